"""Move a state to a finer mesh or to a higher degree."""

from dataclasses import replace

import basix
import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.regimes import Regimes, create_regimes, weighted_regimes
from whdg_fenicsx.method.coupled.state import TINY, CoupledState, vertex_profiles
from whdg_fenicsx.method.coupled.vertices import hats
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.support.parallel import anywhere

# In thermal units: how far raising the degree may change the potential.
_MOST_SHIFT = 2.0


def _state_from_fields(
    model: Model,
    voltages: np.ndarray,
    electrode_voltages: np.ndarray,
    forcing: float,
    regimes: Regimes,
    potential: CellField,
    amplitudes: CellField,
    fluxes: np.ndarray,
) -> CoupledState:
    """Each trace is the mean of what its cells have on the facet. Nodal ones are left to be set."""
    spaces, skeleton, cell = model.spaces, model.skeleton, model.cells.type
    points, to_modes = polynomials.projection(skeleton.type, spaces.degree + 3)
    to_modes, sides = to_modes[:, : spaces.trace_size], facets.on_facets(cell, points)
    turns = facets.transforms(skeleton.type, spaces.degree)[skeleton.orientation]

    def on_facets(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        modes = np.einsum("cfs,cfst->cft", values @ to_modes, turns)
        return model.average_on_facets(modes, cells)

    traces = np.empty((skeleton.count, 1 + model.count, spaces.trace_size))
    psi = np.stack([potential.at(x)[:, 0] for x in sides], axis=1)
    traces[:, 0] = on_facets(psi, np.ones(model.cells.count))
    own_mean, around = psi @ to_modes[:, :1], skeleton.cell_facets
    for species, sign in enumerate(model.signs):
        shapes = regimes.theta[:, species, None, None] * (psi - potential.values[:, :, :1])
        shapes -= regimes.facet_theta[around, species, None] * (psi - own_mean)
        shapes += regimes.weighted[:, species, None, None] * (traces[around, 0, :1] - own_mean)
        steps = model.facet_levels[around, species] - model.levels[:, species, None]
        counted = model.present[:, species] & ~regimes.monotone[:, species]
        values = np.stack([amplitudes.at(x)[:, species] for x in sides], axis=1)
        values *= np.exp((sign * shapes + steps[..., None]) * counted[:, None, None])
        traces[:, 1 + species] = on_facets(values, counted) @ np.linalg.inv(
            spaces.vertices.trace_basis
        )
    traces[model.fixed] = model.given_traces(electrode_voltages)[model.fixed]
    local = _local_unknowns(spaces.degree, potential, amplitudes, fluxes)
    return CoupledState(model, voltages, forcing, local, traces, regimes)


def _local_unknowns(
    degree: int, potential: CellField, amplitudes: CellField, fluxes: np.ndarray
) -> np.ndarray:
    parts = fluxes, amplitudes.of_degree(degree).values, potential.of_degree(degree).values
    return np.hstack([part.reshape(len(part), part.shape[1] * part.shape[2]) for part in parts])


def state_of_densities(model: Model, densities: np.ndarray, voltages: np.ndarray) -> CoupledState:
    """The projections of densities [species, cell, point], with no flux and no potential inside."""
    cells, degree = model.cells, model.spaces.degree
    amplitudes = CellField(cells, degree, model.spaces.projected(densities, degree).swapaxes(0, 1))
    potential = CellField(cells, 0, np.zeros((cells.count, 1, 1)))
    fluxes, regimes = (
        np.zeros((*model.present.shape, model.spaces.flux_size)),
        weighted_regimes(model, 0.0),
    )
    return _state_from_fields(
        model, voltages, voltages, 1.0, regimes, potential, amplitudes, fluxes
    )


def _with_amounts(state: CoupledState, means: np.ndarray) -> CoupledState:
    """Holding these means [cell, species] of the storage."""
    return replace(state, held=np.repeat(means[..., None], len(state.model.spaces.weights), axis=2))


def _held_means(state: CoupledState) -> np.ndarray:
    assert state.held is not None
    measure = state.model.spaces.measure
    return np.einsum("csq,cq->cs", state.held, measure) / measure.sum(axis=1, keepdims=True)


def _set_nodal_traces(state: CoupledState, species: int, densities: np.ndarray) -> None:
    """From densities [cell, vertex], of which those of the monotone cells count."""
    model, vertices = state.model, state.model.spaces.vertices
    monotone, nodal = state.regimes.monotone[:, species], state.regimes.nodal[:, species]
    cells, logs = np.flatnonzero(monotone), np.zeros(vertices.of_nodes.shape)
    values = densities[cells[:, None, None], vertices.of_nodes[cells]]
    logs[cells] = np.log(
        np.abs(values / state.node_factors(np.full(len(cells), species), cells)) + TINY
    )
    state.traces[nodal, 1 + species] = 0
    means = model.average_on_facets(logs, monotone)
    state.traces[nodal, 1 + species, : vertices.nodes] = np.exp(means[nodal])


def _carry_vertex_densities(
    state: CoupledState, refinement: Refinement, species: int
) -> np.ndarray:
    """The densities [fine cell, vertex] that the monotone cells have at their children's."""
    cells, corners = state.model.cells, basix.geometry(state.model.cells.type)
    shape = state.potential.scaled(state.model.signs[species])
    points = refinement.in_parents(corners)
    weights = hats(cells.type, points.reshape(-1, cells.dim))
    weights = weights.reshape(len(corners), *points.shape[:2]).transpose(1, 0, 2)
    trials = vertex_profiles(
        weights * (weights > 1e-3),
        refinement.inherit(state.regimes.theta[:, species, None]),
        refinement.inherit(state.regimes.sigma[:, species, None]),
        refinement.inherit(shape.at(corners)[:, 0]),
        refinement.carry_field(shape).at(corners)[:, 0],
    )
    densities = refinement.inherit(np.abs(state.vertex_densities[species]))
    return np.maximum(
        np.einsum("cv,cvq->cq", densities, trials), densities.min(axis=1, keepdims=True)
    )


def refine_state(state: CoupledState, refinement: Refinement) -> CoupledState:
    """Nearly the same stationary state, on a finer mesh."""
    coarse, cells, degree = state.model, state.model.cells, state.model.spaces.degree
    model, basis = Model(coarse.coupling.refined(refinement), degree), coarse.spaces.flux_basis
    choices = state.regimes.kinds, state.regimes.theta, state.regimes.sigma
    regimes = create_regimes(model, *map(refinement.inherit, choices))
    potential = refinement.carry_field(state.potential)
    amplitudes = refinement.carry_field(CellField(cells, degree, state.amplitudes))
    shift = (potential.mean - refinement.inherit(state.potential.mean)) * model.present
    amplitudes.values[:] *= np.exp(regimes.theta * ~regimes.monotone * model.signs * shift)[
        :, :, None
    ]
    fluxes = []
    for species in range(model.count):
        physical = cells.jacobian @ np.tensordot(state.fluxes[:, species], basis, 1)
        field = CellField(cells, degree + 1, physical).scaled(1 / np.abs(cells.determinant))
        reference = refinement.carry_field(field).pulled_back(degree + 1)
        reference = reference.scaled(np.sign(model.cells.determinant))
        fluxes.append(np.tensordot(reference.values, basis, ((1, 2), (1, 2))))
    settings = model, state.voltages, state.electrode_voltages, state.forcing
    finer = _state_from_fields(*settings, regimes, potential, amplitudes, np.stack(fluxes, 1))
    finer = replace(finer, drives=state.drives, drag=state.drag)
    if anywhere(cells.comm, regimes.monotone):
        for species in range(model.count):
            _set_nodal_traces(finer, species, _carry_vertex_densities(state, refinement, species))
    if state.held is None:
        return finer
    return _with_amounts(finer, refinement.inherit(_held_means(state)))


def _with_tame_potential(state: CoupledState) -> CoupledState:
    """In a cell that is far too wide, new top modes of ψ would swamp the exponentials."""
    spaces, enrichment = state.model.spaces, state.model.laplacian.enrichment.copy()
    top = enrichment[:, spaces.density_size :]
    modes = np.einsum("cpu,cu->cp", top, state.potential_unknowns())
    shift = np.abs(modes @ spaces.table[spaces.density_size :]).max(axis=1)
    if not anywhere(spaces.cells.comm, shift > _MOST_SHIFT):
        return state
    top /= np.maximum(shift / _MOST_SHIFT, 1)[:, None, None]
    return replace(state, model=state.model.with_enrichment(enrichment))


def _with_new_modes(
    state: CoupledState, model: Model, amplitudes: CellField, fluxes: np.ndarray
) -> CoupledState:
    """At one degree more, with the traces' new modes taken from the cells."""
    lower, settings = state.model.spaces, (model, state.voltages)
    if model.spaces.trace_size == lower.trace_size:
        local = _local_unknowns(model.spaces.degree, state.potential, amplitudes, fluxes)
        return CoupledState(*settings, state.forcing, local, state.traces.copy(), state.regimes)
    raised = _state_from_fields(
        *settings,
        state.electrode_voltages,
        state.forcing,
        state.regimes,
        state.potential,
        amplitudes,
        fluxes,
    )
    basis, free = model.spaces.vertices.trace_basis, ~model.fixed
    traces = np.concatenate([raised.traces[:, :1], raised.traces[:, 1:] @ basis], axis=1)
    traces[:, :1, : lower.trace_size] = state.traces[:, :1]
    traces[:, 1:, : lower.trace_size] = state.traces[:, 1:] @ lower.vertices.trace_basis
    traces[:, 1:] = traces[:, 1:] @ np.linalg.inv(basis)
    raised.traces[free] = traces[free]
    return raised


def lowered(model: Model, richer: Model, values: np.ndarray, rows: bool) -> np.ndarray:
    """A richer model's unknowns [cell, column] or its `rows` [cell, row], in this one's spaces.

    The local rows, which balance by themselves, and the fluxes are left at zero.
    """
    at, theirs, spaces, count = model.blocks, richer.blocks, model.spaces, len(values)
    result = np.zeros((count, at.height if rows else at.size), values.dtype)
    shape = count, 1 + model.count, model.skeleton.per_cell, richer.spaces.trace_size
    sides = values[:, theirs.local : theirs.size].reshape(shape)
    low, high = (each.spaces.vertices.trace_basis for each in (model, richer))
    if rows:
        result[:, at.size :], low, high = (
            values[:, theirs.size :],
            np.linalg.inv(low.T),
            np.linalg.inv(high.T),
        )
    else:
        for own, block in zip(
            [*at.density, at.potential], [*theirs.density, theirs.potential], strict=True
        ):
            result[:, own.start :][:, : spaces.density_size] = values[:, block][
                :, : spaces.density_size
            ]
    to_lower = polynomials.without_noise(high[:, : spaces.trace_size] @ np.linalg.inv(low))
    sides = np.hstack([sides[:, :1, :, : spaces.trace_size], sides[:, 1:] @ to_lower])
    result[:, at.local : at.size] = sides.reshape(count, at.size - at.local)
    return result


def raise_degree(state: CoupledState, richer: Model | None = None) -> CoupledState:
    """The same stationary state at one degree more, by default in its model's `richer` one."""
    model, lower, regimes = richer or state.model.richer, state.model.spaces, state.regimes
    shared = model.spaces.flux_basis[:, :, : lower.flux_basis.shape[2]]
    fluxes = state.fluxes @ np.tensordot(lower.flux_basis, shared, ((1, 2), (1, 2)))
    raised = _with_new_modes(
        state, model, CellField(lower.cells, lower.degree, state.amplitudes), fluxes
    )
    raised = replace(raised, drag=state.drag, drives=state.drives)
    if model.weighted:
        raised = _with_tame_potential(raised)
    if lower.vertices.usable and model.cells.dim > 1:
        # The monotone cells keep their densities, though the potential at a node changes.
        sums = model.skeleton.sum_from_cells(regimes.sigma * regimes.monotone)
        sigma = sums / np.maximum(model.skeleton.sum_from_cells(regimes.monotone), 1)
        shifts = (sigma - regimes.facet_theta)[..., None] * (
            raised.node_deltas() - state.node_deltas()
        )
        values = state.traces[:, 1:, : lower.vertices.nodes] * np.exp(shifts)
        raised.traces[:, 1:][regimes.nodal] = 0
        raised.traces[:, 1:, : lower.vertices.nodes][regimes.nodal] = values[regimes.nodal]
    return raised if state.held is None else _with_amounts(raised, _held_means(state))
