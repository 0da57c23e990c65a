"""The wells and the cuts of a state, which serve the states nearby too.

Any cut gives the same flow but for round-off, and a well is pinned long before it must be.
"""

import functools

import numpy as np

from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.cuts import Cut, reservoir_cuts
from whdg_fenicsx.solvers.coupled.floating import Well, find_wells
from whdg_fenicsx.support.parallel import largest

# The change of a log density that makes them due again.
_MOST_CHANGE = 3.0


class Terrain:
    """Each part is found when it is first asked for, which is collective."""

    def __init__(self, state: CoupledState) -> None:
        self._state = state

    @functools.cached_property
    def wells(self) -> list[Well]:
        """See `find_wells`."""
        return find_wells(self._state)

    @functools.cached_property
    def cuts(self) -> dict[str, Cut]:
        """Those of all electrodes."""
        return reservoir_cuts(self._state, self._state.model.coupling.electrodes)

    def serves(self, state: CoupledState) -> bool:
        """Only steps in time are many and short enough to gain by it."""
        own = self._state
        if not (state.rate and own.rate and state.model.spaces is own.model.spaces):
            return False
        changes = np.abs(state.trace_logs - own.trace_logs)
        return largest(state.model.cells.comm, changes) < _MOST_CHANGE
