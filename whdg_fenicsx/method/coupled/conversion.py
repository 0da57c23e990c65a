"""Express a state under other regimes, on the same mesh."""

from dataclasses import replace

import numpy as np

from whdg_fenicsx.kernels import solve_definite
from whdg_fenicsx.method.coupled.model import SIGNS
from whdg_fenicsx.method.coupled.regimes import Regimes, create_regimes
from whdg_fenicsx.method.coupled.state import DeviceState


def _amplitudes_for(state: DeviceState, regimes: Regimes) -> np.ndarray:
    """Y [cell, carrier, W] with the same weighted moments of the densities."""
    spaces, table, old = state.model.spaces, state.model.spaces.density_table, state.regimes
    amplitudes = state.amplitudes * ~regimes.monotone[..., None]
    cells, carrier = np.nonzero(((regimes.theta != old.theta) | old.monotone) & ~regimes.monotone)
    if len(cells):
        delta = state.deltas(spaces.table)[carrier, cells]
        weights = spaces.weights * np.exp(-delta * regimes.weighted[cells, carrier, None])
        shaped = weights * np.exp(regimes.theta[cells, carrier, None] * delta)
        moments = (weights * state.densities()[carrier, cells]) @ table.T
        amplitudes[cells, carrier] = solve_definite((table * shaped[:, None]) @ table.T, moments)
    return amplitudes


def _traces_for(state: DeviceState, regimes: Regimes) -> np.ndarray:
    """The traces with the same values at the nodes, or else the same weighted moments."""
    spaces, old, traces = state.model.spaces, state.regimes, state.traces.copy()
    basis, turned = spaces.vertices.trace_basis, old.facet_theta - regimes.facet_theta
    by_nodes = (regimes.nodal != old.nodal) | (regimes.nodal & (turned != 0))
    if by_nodes.any():
        values = np.abs(state.node_values()) * np.exp(turned[..., None] * state.node_deltas())
        traces[:, 1:][by_nodes] = 0
        traces[:, 1:, : spaces.vertices.nodes][by_nodes] = values[by_nodes]
    facet, carrier = np.nonzero((turned != 0) & ~by_nodes)
    delta = SIGNS[carrier, None] * traces[facet, 0, 1:] @ spaces.facet_table[1:]
    shapes = (
        np.exp((each.facet_theta[facet, carrier, None] - 1) * delta) for each in (old, regimes)
    )
    before, after = (basis @ spaces.facet_mass(shape) @ basis.T for shape in shapes)
    moments = np.einsum("fst,ft->fs", before, traces[facet, 1 + carrier])
    traces[facet, 1 + carrier] = solve_definite(after, moments)
    return traces


def with_regimes(
    state: DeviceState, kinds: np.ndarray, theta: np.ndarray, sigma: np.ndarray
) -> DeviceState:
    """Nearly the same densities, for these kinds, θ and σ [cell, carrier]."""
    regimes = create_regimes(state.model, kinds, theta, sigma)
    traces = _traces_for(state, regimes)
    result = replace(state, local=state.local.copy(), traces=traces, regimes=regimes)
    result.fluxes[regimes.monotone] = 0
    result.amplitudes[:] = _amplitudes_for(state, regimes)
    return result
