"""When a run in time chooses its regimes anew.

Each change costs a solve and disturbs the solution by its error, so they are kept for as long as
they serve. A small signal keeps them throughout.
"""

import numpy as np

from whdg_fenicsx.method.coupled.selection import (
    RESTING_PECLET,
    with_safe_regimes,
    with_suited_regimes,
)
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.support.parallel import anywhere, largest


def _marks(state: CoupledState) -> tuple[np.ndarray, np.ndarray]:
    """What the regimes are chosen by: the falls [cell], and the log densities [facet, species]."""
    return np.minimum(state.peclet, RESTING_PECLET + 4), state.trace_logs


class RegimeChoice:
    """Cells turn monotone as soon as they must. They return only once much has changed."""

    def __init__(self, state: CoupledState) -> None:
        self._comm, self._time = state.model.cells.comm, 0.0
        self._checked = self._chosen = _marks(state)

    def _changes(
        self, marks: tuple[np.ndarray, np.ndarray], old: tuple[np.ndarray, np.ndarray]
    ) -> list[float]:
        return [largest(self._comm, np.abs(a - b)) for a, b in zip(marks, old, strict=True)]

    def revised(self, state: CoupledState, time: float) -> CoupledState:
        """A solution at some time after a corner, converted if that is due, and else itself."""
        marks, old = _marks(state), state.regimes
        tilted, thinned = self._changes(marks, self._chosen)
        if tilted > 4 or (thinned > 2 and not self._time / 10 < time < 10 * self._time):
            self._checked, self._chosen, self._time = marks, marks, time
            new = (suited := with_suited_regimes(state)).regimes
            turned = np.abs(new.theta - old.theta) * state.peclets > 1
            return suited if anywhere(self._comm, (new.kinds != old.kinds) | turned) else state
        tilted, thinned = self._changes(marks, self._checked)
        if tilted > 1 or thinned > 2:
            self._checked = marks
            return with_safe_regimes(state)
        return state
