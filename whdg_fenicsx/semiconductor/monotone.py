"""The outflows of monotone cells: Scharfetter-Gummel along their edges.

From vertex i to vertex j flows F = D ω [B(δ_i - δ_j) u_i - B(δ_j - δ_i) u_j]. What a vertex gains
by its edges and does not lose by recombination leaves through its nodes. Those are joined to it so
tightly that all cells around a vertex share one quasi-Fermi level there.
"""

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.scharfetter_gummel import bernoulli
from whdg_fenicsx.semiconductor.cell_fields import VertexValues

# The rate of exchange between a vertex and its nodes, over that along all the cell's edges.
_TIGHTNESS = 3e2


def _bernoulli_slope(x: np.ndarray) -> np.ndarray:
    small = np.abs(x) < 1e-4
    return np.where(small, x / 6 - 0.5, bernoulli(x) * (1 - bernoulli(-x)) / np.where(small, 1, x))


def _conductances(model: Model, carrier: int, indices: np.ndarray) -> np.ndarray:
    diffusivity = 1 / (1 / model.diffusivity[carrier, indices] @ model.spaces.weights)
    return model.spaces.vertices.conductances[indices] * diffusivity[:, None, None]


def edge_fluxes(model: Model, carrier: int, own: VertexValues) -> np.ndarray:
    """F [cell, from vertex, to vertex]."""
    delta, density = own.delta[:, :, -1], own.density[:, :, -1]
    onward = bernoulli(delta[:, :, None] - delta[:, None]) * density[:, :, None]
    return _conductances(model, carrier, own.indices) * (onward - onward.transpose(0, 2, 1))


def _gains(rates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What each vertex gains if values [cell, vertex, :] move at rates [cell, from, to]."""
    return rates.transpose(0, 2, 1) @ values - rates.sum(axis=2, keepdims=True) * values


def node_outflows(model: Model, carrier: int, own: VertexValues, sinks: np.ndarray) -> np.ndarray:
    """Dual outflows [cell, local facet, node], given the dual recombination [cell, vertex]."""
    conductances, delta = _conductances(model, carrier, own.indices), own.delta[:, :, -1]
    climbs = delta[:, :, None] - delta[:, None]
    rates, slopes = conductances * bernoulli(climbs), conductances * _bernoulli_slope(climbs)
    gains = _gains(rates, own.density) - sinks
    pulls = slopes * own.density[:, :, -1:]
    gains[:, :, :-1] += _gains(pulls + pulls.transpose(0, 2, 1), own.delta[:, :, :-1])
    at_nodes = np.arange(len(gains))[:, None, None], model.spaces.vertices.of_nodes[own.indices]
    gaps = _TIGHTNESS * (own.density[at_nodes] - own.at_nodes)
    outflows = (
        gains[at_nodes] / model.cells.dim + rates.sum(axis=(1, 2))[:, None, None, None] * gaps
    )
    tightening = np.einsum("cv,cvu->cu", slopes.sum(axis=2) - slopes.sum(axis=1), own.delta)
    outflows[..., :-1] += gaps[..., -1:] * tightening[:, None, None, :-1]
    return outflows
