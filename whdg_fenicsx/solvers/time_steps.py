"""Runge-Kutta steps for d(held)/dt = ..., whose stages are backward Euler steps."""

import math
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.coefficients import check_choice, finite_numbers, positive_number
from whdg_fenicsx.support.progress import progress_bar

_GAMMA = 1 - math.sqrt(0.5)
# L-stable, with one diagonal entry, so that all stages share a matrix. The last stage is the step.
_TABLEAUS = {"euler": [[1.0]], "sdirk2": [[_GAMMA], [1 - _GAMMA, _GAMMA]]}

# From what is held at its start, its length, and the span of the whole step that it stands for,
# to its solution and what that holds.
type Stage[S] = Callable[[np.ndarray, float, float], tuple[S, np.ndarray]]


class Timeline:
    """The time of a problem, and the Constant through which its data know it.

    Attributes:
        time: How far the problem has come.
        stage_share: The length of a stage over that of its step.
    """

    def __init__(self, comm: MPI.Comm, clock: fem.Constant | None, scheme: str) -> None:
        check_choice("scheme", scheme, list(_TABLEAUS))
        if clock is not None and (not isinstance(clock, fem.Constant) or clock.ufl_shape):
            raise TypeError("time must be a scalar dolfinx.fem.Constant.")
        self._comm, self._clock, self._tableau = comm, clock, _TABLEAUS[scheme]
        self.time = 0.0 if clock is None else float(finite_numbers("time", clock.value))
        self.stage_share = self._tableau[0][0]

    def set_clock(self, time: float) -> None:
        """Let the data be those of this time."""
        if self._clock is not None:
            self._clock.value = time

    def checked(self, end_time: float, dt: float) -> tuple[float, float]:
        """The arguments of a run, as floats."""
        end = float(finite_numbers("end_time", end_time))
        if end <= self.time:
            raise ValueError(f"end_time must be later than the current time, {self.time:g}.")
        return end, positive_number("dt", dt)

    def stages[S](
        self, held: np.ndarray, dt: float, end: float, solve: Stage[S]
    ) -> tuple[S, np.ndarray]:
        """The result of a step of `dt` to the time `end`. The timeline itself does not move."""
        changes: list[np.ndarray] = []
        try:
            for (*weights, diagonal), share in zip(self._tableau, self._tableau[-1], strict=True):
                start = held
                for weight, change in zip(weights, changes, strict=True):
                    start = start + change * (weight / diagonal)
                self.set_clock(end - dt * (1 - sum(weights) - diagonal))
                state, reached = solve(start, diagonal * dt, share * dt)
                changes.append(reached - start)
        finally:
            self.set_clock(self.time)
        return state, reached

    def run[S](
        self, end: float, dt: float, every: float, progress: bool, step: Callable[[float, float], S]
    ) -> Iterator[S]:
        """Take even steps, each by `step(dt, its end)`. Yield `every` so many, and the last."""
        begin = self.time
        count = max(1, math.ceil((end - begin) / dt - 1e-9))
        if not math.isclose(count * dt, end - begin, rel_tol=1e-12):
            dt = (end - begin) / count
        with progress_bar(self._comm, count, "step", progress) as advance:
            for i in range(1, count + 1):
                state = step(dt, time := end if i == count else begin + i * dt)
                self.time = time
                self.set_clock(time)
                advance(1)
                if i % every == 0 or i == count:
                    yield state
