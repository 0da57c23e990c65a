"""Keep the mass of a conservative time step, however long it is.

The trace matrix's round-off acts like a small reaction. Over many short steps that would add up to
a drift of the mass, and in one long step it can outweigh the escape from a well. Single-valued
fluxes have no such error, so they measure what each cell's mass is off by.
"""

from dataclasses import replace

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import largest

# Relative to the largest density. The measure has the round-off of the fluxes times the step.
_NEGLIGIBLE = 1e-7


def _net(outflows: np.ndarray) -> np.ndarray:
    """By Knuth's exact sums. A long step would multiply the round-off of a flow that passes by."""
    net, lost = outflows[:, 0], 0.0
    for term in outflows.T[1:]:
        added = (rounded := net + term) - net
        net, lost = rounded, lost + (net - (rounded - added)) + (term - added)
    return net + lost


def balanced(
    operator: Operator, state: State, unforced: np.ndarray, reaction: CellField, length: float
) -> State:
    """The state of a backward Euler step, with each cell's balance restored.

    Args:
        operator: The step's operator.
        state: Its solution.
        unforced: The means [cell] of capacity U that the step would reach with no flux and no
            reaction.
        reaction: The reaction, without the step's own.
        length: The length of the step.
    """
    cells, previous, capacity = reaction.cells, np.inf, operator.transport.capacity
    room = capacity.physical_mean() if capacity else 1.0
    while True:
        loss = state.density.physical_mean(reaction)
        means = unforced - length * (loss + _net(state.matched_outflows()) / cells.volume)
        defect = means - state.density.physical_mean(capacity)
        negligible = _NEGLIGIBLE * largest(cells.comm, np.abs(state.density.values))
        if largest(cells.comm, np.abs(defect / room)) <= negligible:
            means = state.density.physical_mean() + defect / room if capacity else means
            return replace(state, density=state.density.with_mean(means))
        if operator.system.never_subtracts:
            return state
        correction = operator.respond(CellField(cells, 0, defect[:, None, None] / length))
        state = state.corrected(correction)
        if (size := largest(cells.comm, np.abs(correction.density.values))) <= negligible / 100:
            return state
        if not size < previous / 2:
            raise SolverError(
                "The time step is singular to double precision: some of the density takes far "
                "longer to leave its region than to cross a cell, as in a closed domain or a deep "
                "well. Take shorter steps."
            )
        previous = size
