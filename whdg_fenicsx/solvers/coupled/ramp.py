"""Follow a solution on one mesh from one setting of the voltages and the forcing to another."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from whdg_fenicsx.method.coupled.selection import with_box_method, with_suited_regimes
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.newton import LOOSE, Newton
from whdg_fenicsx.solvers.coupled.sharpening import sharpen
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest
from whdg_fenicsx.support.timing import log_once

# Lengths of steps, in thermal units.
FIRST_STEP, _SHORT_STEP, _LEAST_STEP = 7.7, 0.4, 4e-5
MOST_SETBACKS, _CAREFUL_SETBACKS = 60, 12

type _Progress = tuple[CoupledState, float]
type Mend = Callable[[CoupledState], CoupledState]


class RampError(SolverError):
    """The path came to an end, at `state`."""

    state: CoupledState

    @classmethod
    def at(cls, state: CoupledState, cause: object) -> Self:
        """With the cause for its message."""
        (failure := cls(cause)).state = state
        return failure


class Ramp:
    """Steps evenly in the voltages and the forcing's logarithm, and shorter after a failure.

    Attributes:
        step: How long a step is likely to succeed, in thermal units.
    """

    def __init__(
        self, newton: Newton, after_step: Mend | None = None, when_stuck: Mend | None = None
    ) -> None:
        """The two callables may move a state to a finer mesh."""
        self._newton, self._after_step, self._when_stuck = newton, after_step, when_stuck
        self.step = FIRST_STEP

    def settle(self, state: CoupledState, tolerance: float = LOOSE) -> CoupledState:
        """Solve at the state's own setting."""
        return self._newton.solve(state, state.voltages, state.forcing, tolerance)

    def polish(self, state: CoupledState) -> CoupledState:
        """Converge fully, in the regimes that suit the result."""
        return sharpen(self._newton, self.settle(state))

    def _prepared(self, state: CoupledState) -> CoupledState:
        """The result of a step, fit to step on from."""
        state = with_suited_regimes(state, held=True)
        return self._after_step(state) if self._after_step else state

    def follow(
        self,
        state: CoupledState,
        voltages: np.ndarray,
        forcing: float,
        most_setbacks: int = MOST_SETBACKS,
    ) -> CoupledState:
        """The solution at another setting."""
        comm, first = state.model.cells.comm, state.voltages
        dimming = state.forcing / forcing if forcing and state.forcing else 1.0
        shifts = state.model.given_traces(voltages) - state.model.given_traces(first)
        span = largest(comm, np.abs(shifts))
        if (span := span + abs(np.log(dimming))) == 0:
            return self.polish(replace(state, voltages=voltages))
        if not state.model.spaces.vertices.usable:
            state = with_suited_regimes(state)
        done, failures, setbacks = 0.0, 0, 0
        start, unfinished = (state, done), 0
        furthest = start
        while done < 1:
            reach = 1.0 if done + 1.3 * self.step / span >= 1 else done + self.step / span
            goal = (1 - reach) * first + reach * voltages, forcing * dimming ** (1 - reach)
            try:
                reached = self._newton.solve(state, *goal, LOOSE)
                iterations = self._newton.iterations
                if reach == 1 or unfinished > 1:
                    unfinished += 1
                    reached = sharpen(self._newton, reached)
                reached = self._prepared(reached) if reach < 1 else reached
            except SolverError as error:
                failures, setbacks, self.step = (
                    failures + 1,
                    setbacks + 1,
                    (reach - done) * span / 3,
                )
                log_once(comm, "No convergence at %s V; trying a shorter step", goal[0])
                if setbacks > most_setbacks or self.step < _LEAST_STEP:
                    raise RampError.at(furthest[0] if unfinished > 2 else state, error) from None
                if unfinished == 2 and reach == 1:
                    # Loose steps have passed over what is wrong. Converge at each from now on.
                    (state, done), failures, unfinished = start, 0, 3
                    self.step = max(self.step, span / 4)
                    setbacks = max(setbacks, most_setbacks - _CAREFUL_SETBACKS)
                elif failures > 1 or self.step < _SHORT_STEP:
                    state, done = self._recover((state, done), start)
                continue
            log_once(comm, "Reached %s V in %d iterations", goal[0], iterations)
            if iterations <= 7:
                easy = iterations <= 4 or anywhere(comm, reached.regimes.monotone)
                self.step = max(self.step, (2 if easy else 1) * (reach - done) * span)
            elif iterations > 12:
                self.step *= 0.7
            state, done, failures = reached, reach, 0
            if unfinished > 2 and done > furthest[1]:
                furthest = state, done
        return state

    def _recover(self, latest: _Progress, start: _Progress) -> _Progress:
        """A sound place to go on from, when short steps fail too."""
        model, box = latest[0].model, latest[0].regimes.box
        comm = model.cells.comm
        if model.spaces.vertices.usable and anywhere(comm, model.present.any(axis=1) & ~box):
            for state, done in (latest, start):
                with contextlib.suppress(SolverError):
                    state = self.settle(with_box_method(state))
                    log_once(comm, "Going on with the box method")
                    self.step = max(self.step, FIRST_STEP)
                    return state, done
        # On a coarse mesh the path can come to an end that the problem's own does not have.
        for state, done in (latest, start):
            with contextlib.suppress(SolverError):
                state = self.polish(state)
                return self._when_stuck(state) if self._when_stuck else state, done
        return start

    def switch_on(self, unforced: CoupledState, forcing: float) -> CoupledState:
        """Find a forcing weak enough to be a small change, and go on from there."""
        for decades in range(0, 100, 4):
            try:
                weak = forcing * 10.0**-decades
                state = self._newton.solve(unforced, unforced.voltages, weak, LOOSE)
                state = self.settle(self._prepared(state), 1e-3)
            except SolverError:
                continue
            return self.follow(state, state.voltages, forcing)
        raise SolverError("Newton's method did not converge even under the faintest forcing.")
