"""The current state of a coupled problem, and the checks on its runs."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from whdg_fenicsx.data.summaries import Summary, may_follow
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import raise_degree
from whdg_fenicsx.solvers.coupled import plausibility
from whdg_fenicsx.solvers.coupled.evolution import (
    Instant,
    holdings,
    initial_state,
    time_step,
    whole_step,
    with_fluxes,
)
from whdg_fenicsx.solvers.coupled.newton import Newton
from whdg_fenicsx.solvers.coupled.resolution import cell_errors, cell_norms, least_sizes
from whdg_fenicsx.solvers.time_steps import Timeline
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import root_of_squares, total

# A run looks at its data at so many times.
_LOOKS = 5


class History:
    """An `Evolution`. It gives each warning once between two stationary solves.

    Args:
        newton: The solver.
        timeline: The time.
        model: The problem.
        initial: By degree, the first densities [species, cell, point].
        summary: That of the data.
    """

    current: Instant

    def __init__(
        self,
        newton: Newton,
        timeline: Timeline,
        model: Model,
        initial: dict[int, np.ndarray],
        summary: Summary,
    ) -> None:
        self._newton, self._timeline, self._model, self._summary = newton, timeline, model, summary
        self._initial, self._begin, self._looked = initial, timeline.time, 0.0
        self._solved: CoupledState | None = None  # The latest that solves its equations.
        self._warned: set[str] = set()
        self._missed = 0.0

    def resume(self) -> CoupledState:
        """The last good state, with the data as they are now."""
        self._timeline.set_clock(self._timeline.time)
        model = self._model.resampled(resurvey=True)
        if self._solved is None:
            state = initial_state(self._newton, model, self._initial[model.spaces.degree])
        else:
            state = replace(self._solved, model=model, held=holdings(self._solved), rate=0.0)
        plausibility.check_laws(state)
        return state

    def settle(self, state: CoupledState) -> None:
        """Go on from a stationary state."""
        self._solved, self._warned = replace(state, held=None), set()
        self.current = Instant(self._solved)

    def _warn(self, complaints: Iterable[str]) -> None:
        for complaint in list(complaints):
            if complaint not in self._warned:
                self._warned.add(complaint)
                warn(complaint)

    def scan(self, times: list[float]) -> None:
        """See `Evolution`."""
        timeline, comm = self._timeline, self._model.cells.comm
        with contextlib.ExitStack() as stack:
            stack.callback(timeline.set_clock, timeline.time)
            for time in times:
                timeline.set_clock(time)
                model = self._model.resampled(resurvey=True)
                self._warn(plausibility.data_complaints(model, 0.05))
                self._missed = max(
                    self._missed, sum(total(comm, d) for d in model.data_doubts().values())
                )

    def _look_at_data(self, end: float) -> None:
        """Of many short runs in a row, only a few look."""
        if end - self._begin > 1.25 * self._looked:
            self._looked, clock = end - self._begin, self._timeline.clock
            changing = any(may_follow(d.sampler.value, clock) for d in self._model.coupling.data)
            self.scan(np.linspace(self._timeline.time, end, _LOOKS if changing else 1).tolist())

    def prepare(self, end: float) -> None:
        """Before a run to this time."""
        self._signs = plausibility.SignWatch(self._model)
        self.current = Instant(self.resume(), self.current.speeds if self._solved else None)
        self._look_at_data(end)

    def state(self, dt: float) -> CoupledState:
        """The current one. At the start, a very short step finds the fluxes and the traces."""
        return self._solved or with_fluxes(self._newton, self.current.state, dt)

    def step(self, start: Instant, dt: float, end: float, insist: bool) -> Instant:
        """See `Evolution`."""
        return (time_step if insist else whole_step)(self._newton, self._timeline, start, dt, end)

    def accept(self, reached: Instant, dt: float) -> None:
        """See `Evolution`."""
        self.current, self._solved = reached, reached.state
        self._signs.record(reached.state)
        self._warn(plausibility.diffusion_complaints(reached.state))

    def audit(self, at_end: bool) -> None:
        """See `Evolution`."""
        self._warn(plausibility.layer_complaints(self.current.state))
        if at_end:
            self._warn(
                [*self._signs.complaints(), *plausibility.jump_complaints(self.current.state)]
            )

    def richer(self) -> Instant:
        """See `Evolution`."""
        if self._solved:
            return Instant(replace(raise_degree(self.current.state), held=None))
        model = self.current.state.model.richer
        return Instant(initial_state(self._newton, model, self._initial[model.spaces.degree]))

    def _whole(self, norms: np.ndarray) -> np.ndarray:
        return np.array([root_of_squares(self._model.cells.comm, each) for each in norms])

    def norms(self, state: Instant, other: Instant | None = None) -> np.ndarray:
        """See `Evolution`."""
        if other:
            return self._whole(cell_norms(state.state, other.state))
        cells = self._model.cells
        least = total(cells.comm, cells.volume) ** 0.5 * least_sizes(self._model)
        return np.maximum(self._whole(cell_norms(state.state)), least)

    def errors(self, state: Instant, richer: Instant) -> np.ndarray:
        """See `Evolution`."""
        return self._whole(cell_errors(state.state, richer.state)) + self._missed * self.norms(
            state
        )

    def summary(self, time: float) -> np.ndarray:
        """See `Evolution`."""
        self._timeline.set_clock(time)
        return self._summary()
