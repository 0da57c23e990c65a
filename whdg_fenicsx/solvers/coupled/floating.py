"""Regions dense with a carrier that reaches no contact but through a barrier, like an open base.

Their level hangs on conductances below the round-off of those inside them, so the Jacobian is
singular to double precision. The linear solver pins one trace in each, and the region's balance,
taken on a cut through the barrier, then sets the level.
"""

from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.method.coupled.state import DeviceState
from whdg_fenicsx.solvers.coupled.cuts import Terminal, dense_region, log_density, surround
from whdg_fenicsx.support.parallel import anywhere, largest

# In logarithms of the density: the depth that counts as a well, and the steps of the search.
_DEPTH, _STEP = 12.0, 4.0
_MOST_WELLS = 16


@dataclass(frozen=True, eq=False)
class Well:
    """A floating region.

    Attributes:
        facets: The pinned facet on the rank that pins it; empty on the others.
        nodes: Likewise, the pinned coefficient of its trace.
        balance: The net gain of the region's carriers, which vanishes at a solution.
    """

    carrier: int
    facets: np.ndarray
    nodes: np.ndarray
    balance: Terminal


def _barriers(state: DeviceState, density: np.ndarray) -> np.ndarray:
    """By cell, about the least density on the best path to an ohmic contact."""
    model, comm = state.model, state.model.cells.comm
    barrier, pending = density.copy(), model.conducting.copy()
    level = largest(comm, density[pending], -np.inf)
    while anywhere(comm, pending):
        level = min(level, largest(comm, density[density <= level], -np.inf)) - _STEP
        found = pending & dense_region(model, model.ohmic, density > level)[0]
        barrier[found], pending = level, pending & ~found
    return barrier


def _densest_node(state: DeviceState, carrier: int, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """By cell, a facet and its node. In a monotone cell, others may lie outside the well."""
    around, nodes = state.model.skeleton.cell_facets[cells], state.model.spaces.vertices.nodes
    values = state.traces[around, 1 + carrier, :nodes].reshape(len(cells), around.shape[1] * nodes)
    facet, node = np.divmod(values.argmax(axis=1), nodes)
    return around[np.arange(len(cells)), facet], node


def find_wells(state: DeviceState) -> list[Well]:
    """The wells of both carriers, deepest first."""
    model, comm = state.model, state.model.cells.comm
    wells: list[Well] = []
    for carrier in range(2):
        density = log_density(state, carrier)
        barrier = _barriers(state, density)
        depth = (density - barrier) * model.conducting
        while (deepest := largest(comm, depth)) > _DEPTH and len(wells) < _MOST_WELLS:
            cells = np.flatnonzero(depth == deepest)[:1]
            cells = cells[: comm.allgather(len(cells)).index(1) == comm.rank]
            facets, nodes = _densest_node(state, carrier, cells)
            seed = np.zeros(model.skeleton.count, bool)
            seed[facets] = True
            rim = largest(comm, barrier[cells], -np.inf) + _STEP
            inside, reached = dense_region(
                model, model.skeleton.sum_over_ranks(seed), density > rim
            )
            balance = surround(model, {carrier: (inside, reached)})
            wells.append(Well(carrier, facets, nodes, balance))
            depth[inside] = 0
    return wells
