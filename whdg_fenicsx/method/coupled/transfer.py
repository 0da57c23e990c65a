"""Move a state to a finer mesh or to a higher degree."""

from dataclasses import replace

import basix
import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.model import SIGNS, Model
from whdg_fenicsx.method.coupled.regimes import Regimes, create_regimes
from whdg_fenicsx.method.coupled.state import TINY, DeviceState, vertex_profiles
from whdg_fenicsx.method.coupled.vertices import hats
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.support.parallel import anywhere

# In kT/q: how far raising the degree may change the potential.
_MOST_SHIFT = 2.0


def _state_from_fields(
    model: Model,
    old: DeviceState,
    regimes: Regimes,
    potential: CellField,
    amplitudes: CellField,
    fluxes: np.ndarray,
) -> DeviceState:
    """Each trace is the mean of what its cells have on the facet. Nodal ones are left to be set."""
    spaces, skeleton, cell = model.spaces, model.skeleton, model.cells.type
    points, to_modes = polynomials.projection(skeleton.type, spaces.degree + 3)
    to_modes, sides = to_modes[:, : spaces.trace_size], facets.on_facets(cell, points)
    turns = facets.transforms(skeleton.type, spaces.degree)[skeleton.orientation]

    def on_facets(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        modes = np.einsum("cfs,cfst->cft", values @ to_modes, turns)
        return model.average_on_facets(modes, cells)[0]

    traces = np.empty((skeleton.count, 3, spaces.trace_size))
    psi = np.stack([potential.at(x)[:, 0] for x in sides], axis=1)
    traces[:, 0] = on_facets(psi, np.ones(model.cells.count))
    own_mean, around = psi @ to_modes[:, :1], skeleton.cell_facets
    for carrier, sign in enumerate(SIGNS):
        shapes = regimes.theta[:, carrier, None, None] * (psi - potential.values[:, :, :1])
        shapes -= regimes.facet_theta[around, carrier, None] * (psi - own_mean)
        shapes += regimes.weighted[:, carrier, None, None] * (traces[around, 0, :1] - own_mean)
        steps = model.facet_levels[around, carrier] - model.levels[:, carrier, None]
        counted = model.conducting & ~regimes.monotone[:, carrier]
        values = np.stack([amplitudes.at(x)[:, carrier] for x in sides], axis=1)
        values *= np.exp((sign * shapes + steps[..., None]) * counted[:, None, None])
        traces[:, 1 + carrier] = on_facets(values, counted) @ np.linalg.inv(
            spaces.vertices.trace_basis
        )
    traces[model.fixed] = model.contact_traces(old.voltages)[model.fixed]

    parts = (
        fluxes,
        amplitudes.of_degree(spaces.degree).values,
        potential.of_degree(spaces.degree).values,
    )
    local = np.hstack([part.reshape(len(part), part.shape[1] * part.shape[2]) for part in parts])
    return replace(old, model=model, local=local, traces=traces, regimes=regimes)


def _set_nodal_traces(state: DeviceState, carrier: int, densities: np.ndarray) -> None:
    """From densities [cell, vertex], of which those of the monotone cells count."""
    model, vertices = state.model, state.model.spaces.vertices
    monotone, nodal = state.regimes.monotone[:, carrier], state.regimes.nodal[:, carrier]
    cells, logs = np.flatnonzero(monotone), np.zeros(vertices.of_nodes.shape)
    values = densities[cells[:, None, None], vertices.of_nodes[cells]]
    logs[cells] = np.log(np.abs(values / state.node_factors(carrier, cells)) + TINY)
    state.traces[nodal, 1 + carrier] = 0
    means, _ = model.average_on_facets(logs, monotone)
    state.traces[nodal, 1 + carrier, : vertices.nodes] = np.exp(means[nodal])


def _carry_vertex_densities(state: DeviceState, refinement: Refinement, carrier: int) -> np.ndarray:
    """The densities [fine cell, vertex] that the monotone cells have at their children's."""
    cells, corners = state.model.cells, basix.geometry(state.model.cells.type)
    monotone = np.flatnonzero(state.regimes.monotone[:, carrier])
    densities = np.zeros((cells.count, len(corners)))
    densities[monotone] = state.vertex_densities(carrier, monotone)
    shape = state.potential.scaled(SIGNS[carrier])
    points = refinement.in_parents(corners)
    weights = hats(cells.type, points.reshape(-1, cells.dim))
    weights = weights.reshape(len(corners), *points.shape[:2]).transpose(1, 0, 2)
    trials = vertex_profiles(
        weights * (weights > 1e-3),
        refinement.inherit(state.regimes.theta[:, carrier, None]),
        refinement.inherit(state.regimes.sigma[:, carrier, None]),
        refinement.inherit(shape.at(corners)[:, 0]),
        refinement.carry_field(shape).at(corners)[:, 0],
    )
    densities = refinement.inherit(np.abs(densities))
    return np.maximum(
        np.einsum("cv,cvq->cq", densities, trials), densities.min(axis=1, keepdims=True)
    )


def refine_state(state: DeviceState, marked: np.ndarray) -> DeviceState:
    """Nearly the same state, on a mesh in which the marked cells are split."""
    coarse, cells, degree = state.model, state.model.cells, state.model.spaces.degree
    refinement = Refinement(coarse.skeleton, marked)
    model, basis = Model(coarse.layout.refined(refinement), degree), coarse.spaces.flux_basis
    choices = state.regimes.kinds, state.regimes.theta, state.regimes.sigma
    regimes = create_regimes(model, *map(refinement.inherit, choices))
    potential = refinement.carry_field(state.potential)
    amplitudes = refinement.carry_field(CellField(cells, degree, state.amplitudes))
    shift = (potential.mean - refinement.inherit(state.potential.mean)) * model.conducting[:, None]
    amplitudes.values[:] *= np.exp(regimes.theta * ~regimes.monotone * SIGNS * shift)[:, :, None]
    fluxes = []
    for carrier in range(2):
        physical = cells.jacobian @ np.tensordot(state.fluxes[:, carrier], basis, 1)
        field = CellField(cells, degree + 1, physical).scaled(1 / np.abs(cells.determinant))
        reference = refinement.carry_field(field).pulled_back(degree + 1)
        reference = reference.scaled(np.sign(model.cells.determinant))
        fluxes.append(np.tensordot(reference.values, basis, ((1, 2), (1, 2))))
    finer = _state_from_fields(model, state, regimes, potential, amplitudes, np.stack(fluxes, 1))
    if anywhere(cells.comm, regimes.monotone):
        for carrier in range(2):
            _set_nodal_traces(finer, carrier, _carry_vertex_densities(state, refinement, carrier))
    return finer


def raise_degree(state: DeviceState) -> DeviceState:
    """The same state at one degree more. Only the traces' new modes are guessed."""
    lower = state.model.spaces
    model = Model(state.model.layout, lower.degree + 1)
    shared = model.spaces.flux_basis[:, :, : lower.flux_basis.shape[2]]
    fluxes = state.fluxes @ np.tensordot(lower.flux_basis, shared, ((1, 2), (1, 2)))
    amplitudes = CellField(lower.cells, lower.degree, state.amplitudes)
    regimes = state.regimes
    raised = _state_from_fields(model, state, regimes, state.potential, amplitudes, fluxes)
    basis, free = model.spaces.vertices.trace_basis, ~model.fixed
    traces = np.concatenate([raised.traces[:, :1], raised.traces[:, 1:] @ basis], axis=1)
    traces[:, :1, : lower.trace_size] = state.traces[:, :1]
    traces[:, 1:, : lower.trace_size] = state.traces[:, 1:] @ lower.vertices.trace_basis
    traces[:, 1:] = traces[:, 1:] @ np.linalg.inv(basis)
    raised.traces[free] = traces[free]
    # In a cell that is far too wide, the new top modes of ψ would swamp the exponentials.
    top = model.spaces.enrichment[:, model.spaces.density_size :]
    modes = np.einsum("cpu,cu->cp", top, raised.potential_unknowns())
    shift = np.abs(modes @ model.spaces.table[model.spaces.density_size :]).max(axis=1)
    top /= np.maximum(shift / _MOST_SHIFT, 1)[:, None, None]
    if lower.vertices.usable:
        # The monotone cells keep their densities, though the potential at a node changes.
        sums = model.skeleton.sum_from_cells(regimes.sigma * regimes.monotone)
        sigma = sums / np.maximum(model.skeleton.sum_from_cells(regimes.monotone), 1)
        shifts = (sigma - regimes.facet_theta)[..., None] * (
            raised.node_deltas() - state.node_deltas()
        )
        values = state.traces[:, 1:, : lower.vertices.nodes] * np.exp(shifts)
        raised.traces[:, 1:][regimes.nodal] = 0
        raised.traces[:, 1:, : lower.vertices.nodes][regimes.nodal] = values[regimes.nodal]
    return raised
