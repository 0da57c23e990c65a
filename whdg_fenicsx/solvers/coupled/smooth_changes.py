"""The smooth changes of a state, which are the nodal basis of the iterative trace solver.

A density spans many decades, so what is smooth is its relative change. The unknowns at the nodes
are that and the change of the potential, and the equations are the fields' balances around them.
"""

import numpy as np

from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.vertices import hat_coefficients

# A node that is far sparser than the scale of its trace is noise.
_LEAST_SHARE = 1e-3


def hat_traces(spaces: MixedSpaces, fields: int) -> np.ndarray:
    """The hat functions [field, mode, node, field], for the potential and then for species."""
    hats = hat_coefficients(spaces.skeleton.type)
    nodal = np.eye(spaces.trace_size, len(hats))
    return np.einsum("fmn,fg->fmng", [nodal @ hats.T, *[nodal] * (fields - 1)], np.eye(fields))


def smooth_changes(state: CoupledState) -> np.ndarray:
    """Those of the traces [facet, field, mode, node, field]."""
    model, nodes = state.model, state.model.spaces.vertices.nodes
    sizes = state.trace_sizes()
    shapes, scales = state.traces[:, 1:].copy(), np.where(sizes > 0, sizes, 1.0)[:, 1:, :nodes]
    # A density with a floor may vanish or change its sign.
    floored = (model.coupling.floors > 0)[:, None]
    shapes[..., :nodes] = np.where(
        floored, scales, np.maximum(np.abs(shapes[..., :nodes]), _LEAST_SHARE * scales)
    )
    shapes[..., nodes:] *= ~floored
    changes = np.repeat(hat_traces(model.spaces, 1 + model.count)[None], len(shapes), axis=0)
    # The higher modes follow the mean of the nodes.
    changes[:, 1:, nodes:] = np.eye(1 + model.count)[1:, None, None] / nodes
    # A trace is Ŷ exp(θ δ̂), so Ŷ has to make up for a tilt of the potential.
    slopes = state.regimes.facet_theta * model.signs
    changes[:, 1:, :nodes, :, 0] = -slopes[..., None, None] * (np.eye(nodes) - 1 / nodes)
    changes[:, 1:] *= shapes[..., None, None]
    return changes
