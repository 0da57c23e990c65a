"""What the paper's scheme pays for its weighted balance law, and for a τ that is too small."""

import numpy as np

from whdg_fenicsx.geometry.seams import Seam
from whdg_fenicsx.method.stabilisation import default_tau
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.outflows import term_sizes
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, largest, total
from whdg_fenicsx.trace.boundary import Boundary


def _is_tilted(state: State, seam: Seam) -> bool:
    """Whether the drift drives a flow round the period, however small, so that nothing rests."""
    transport, cells = state.transport, state.density.cells
    falls = transport.drift.mean @ seam.shift / transport.alpha.mean[:, 0] * cells.volume
    return abs(total(cells.comm, falls)) > 1e-6 * total(cells.comm, np.abs(falls))


def effect_of_lost_mass(
    operator: Operator, state: State, boundary: Boundary
) -> tuple[float, float]:
    """Roughly the relative change of the density, and the largest of any condition's outflow."""
    weighted = anywhere(operator.spaces.cells.comm, state.local.weight.peclet > 1e-12)
    if operator.spaces.conservative or not weighted:
        return 0.0, 0.0
    skeleton, comm = operator.spaces.skeleton, operator.spaces.cells.comm
    production, outflows = state.production(), state.outflows[:, :, 0]
    lost, around = production - np.einsum("cf->c", outflows), skeleton.cell_facets
    throughput = total(comm, np.abs(production)) + total(
        comm, np.abs(outflows[skeleton.exterior[around]])
    )
    # Along a decay, the relative errors of the cells add up.
    decays = largest(comm, state.transport.reaction.mean) > 0
    if total(comm, np.abs(lost)) <= throughput / (1000 if decays else 100):
        return 0.0, 0.0
    shares = lost[:, None] / skeleton.per_cell
    traces, changes = operator.respond_roughly(skeleton.sum_from_cells(shares))
    size, worst = largest(comm, np.abs(state.density.mean), initial=1e-300), 0.0
    parts = [(flags[around], False) for _, flags in boundary.places]
    parts += [(seam.sides(skeleton, 0), _is_tilted(state, seam)) for seam in skeleton.seams]
    for sides, is_driven in parts:
        # An outflow that is a small difference, as near equilibrium, has no relative accuracy.
        floor = 0 if is_driven else term_sizes(state) @ sides.any(axis=1) / 1000
        passed = total(comm, np.abs(outflows[sides]).sum() + floor) + 1e-6 * throughput
        worst = max(worst, abs(total(comm, (changes + shares)[sides])) / (passed or np.inf))
    return largest(comm, np.abs(traces)) / size, worst


def check_tau(state: State) -> None:
    """Only τ ties a cell's highest modes to its traces, against sources and round-off."""
    transport, cells = state.transport, state.density.cells
    if transport.tau is None or state.local.spaces.conservative:
        return
    tiny = transport.tau.mean[:, 0] < default_tau(transport, np.ones(cells.count)) / 1e4
    # How far the density in a cell is from lying between its traces.
    traces = state.traces_of_cells()
    excess = tiny * (state.jumps().max(axis=1) - np.ptp(traces[:, :, 0], axis=1))
    if largest(cells.comm, excess) > 1e-3 * largest(cells.comm, np.abs(traces)):
        warn(
            f"tau is so small that the density near {cells.locate_worst(excess)} has come loose "
            'from its traces. Leave tau at None, or use method="conservative", which has none.'
        )
