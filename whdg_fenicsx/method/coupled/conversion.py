"""Express a state under other regimes, on the same mesh."""

from dataclasses import replace

import numpy as np

from whdg_fenicsx.kernels import solve_definite
from whdg_fenicsx.method.coupled.regimes import Regimes, create_regimes
from whdg_fenicsx.method.coupled.state import CoupledState


def _amplitudes_for(state: CoupledState, regimes: Regimes) -> np.ndarray:
    """Y [cell, species, W] with the same weighted moments of the densities."""
    spaces, table, old = state.model.spaces, state.model.spaces.density_table, state.regimes
    amplitudes = state.amplitudes * ~regimes.monotone[..., None]
    cells, species = np.nonzero(((regimes.theta != old.theta) | old.monotone) & ~regimes.monotone)
    if len(cells):
        delta = state.deltas(spaces.table)[species, cells]
        weights = spaces.weights * np.exp(-delta * regimes.weighted[cells, species, None])
        shaped = weights * np.exp(regimes.theta[cells, species, None] * delta)
        moments = (weights * state.densities()[species, cells]) @ table.T
        amplitudes[cells, species] = solve_definite((table * shaped[:, None]) @ table.T, moments)
    return amplitudes


def _traces_for(state: CoupledState, regimes: Regimes) -> np.ndarray:
    """The traces with the same values at the nodes, or else the same weighted moments."""
    spaces, old, traces = state.model.spaces, state.regimes, state.traces.copy()
    basis, turned = spaces.vertices.trace_basis, old.facet_theta - regimes.facet_theta
    by_nodes = (regimes.nodal != old.nodal) | (regimes.nodal & (turned != 0))
    if by_nodes.any():
        values = state.node_values() * np.exp(turned[..., None] * state.node_deltas())
        values = np.where(state.model.signs[:, None] != 0, np.abs(values), values)
        traces[:, 1:][by_nodes] = 0
        traces[:, 1:, : spaces.vertices.nodes][by_nodes] = values[by_nodes]
    facet, species = np.nonzero((turned != 0) & ~by_nodes)
    delta = state.model.signs[species, None] * traces[facet, 0, 1:] @ spaces.facet_table[1:]
    shapes = (
        np.exp((each.facet_theta[facet, species, None] - 1) * delta) for each in (old, regimes)
    )
    before, after = (basis @ spaces.facet_mass(shape) @ basis.T for shape in shapes)
    moments = np.einsum("fst,ft->fs", before, traces[facet, 1 + species])
    traces[facet, 1 + species] = solve_definite(after, moments)
    return traces


def with_regimes(
    state: CoupledState, kinds: np.ndarray, theta: np.ndarray, sigma: np.ndarray
) -> CoupledState:
    """Nearly the same densities, for these kinds, θ and σ [cell, species]."""
    regimes = create_regimes(state.model, kinds, theta, sigma)
    traces = _traces_for(state, regimes)
    result = replace(state, local=state.local.copy(), traces=traces, regimes=regimes)
    result.fluxes[regimes.monotone] = 0
    result.amplitudes[:] = _amplitudes_for(state, regimes)
    return result
