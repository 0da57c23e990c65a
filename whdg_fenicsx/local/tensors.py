"""The tensors of a coupled problem, from the compiled kernels or from the forms."""

import functools
import weakref
from typing import Any

import basix
import numpy as np
from basix import CellType

from whdg_fenicsx import kernels
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.geometry.cells import ALL, Selection
from whdg_fenicsx.local.differentiated import FormLineariser
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.vertices import corner_table, edge_ends, hats, trace_basis
from whdg_fenicsx.reference import elements, facets, polynomials

_described: weakref.WeakKeyDictionary[Model | CoupledState, kernels.Struct] = (
    weakref.WeakKeyDictionary()
)
_from_forms = weakref.WeakKeyDictionary[MixedSpaces, dict[int, FormLineariser]]()


@functools.cache
def _describe_tables(cell: CellType, degree: int, rule: int) -> kernels.Struct:
    facet, basis = facets.facet_type(cell), elements.raviart_thomas_basis(cell, degree)
    points, weights = polynomials.plain_rule(cell, rule)
    facet_points, facet_weights = polynomials.plain_rule(facet, rule)
    sides, density_size = facets.on_facets(cell, facet_points), polynomials.count(cell, degree)
    divergence = elements.raviart_thomas_divergence(cell, degree)[:, :density_size]
    starts, ends = edge_ends(cell)
    members = {
        "dim": points.shape[1],
        "facets": len(sides),
        "vertices": len(basix.geometry(cell)),
        "nodes": facets.facet_vertices(cell).shape[1],
        "edges": len(starts),
        "points": len(weights),
        "facet_points": len(facet_weights),
        "flux_size": len(basis),
        "scalar_size": basis.shape[2],
        "density_size": density_size,
        "trace_size": polynomials.count(facet, degree),
        "weights": weights,
        "facet_weights": facet_weights,
        "table": polynomials.tabulate(cell, degree + 1, points),
        "facet_table": polynomials.tabulate(facet, degree, facet_points),
        "side_table": np.array([polynomials.tabulate(cell, degree + 1, x) for x in sides]),
        "flux_basis": basis,
        "divergence": basix.cell.volume(cell) * divergence,
        "outflows": elements.raviart_thomas_outflows(cell, degree).transpose(1, 0, 2),
        "restrictions": facets.restrictions(cell, degree, degree),
        "turns": facets.transforms(facet, degree),
        "trace_basis": trace_basis(facet, degree),
        "hats": hats(cell, points),
        "vertex_table": corner_table(cell, degree + 1),
        "node_table": corner_table(facet, degree),
        "edge_starts": starts,
        "edge_ends": ends,
    }
    return kernels.Struct("Tables", members)


def _field_at_wall(model: Model, rule: FacetQuadrature) -> np.ndarray:
    """From the coefficients of the mixed field F to E = (ε₀ / ε) F, as [facet, x, point, Q]."""
    spaces, cells = model.spaces, model.cells
    result = np.empty((len(rule.cells), cells.dim, len(rule.weights), spaces.flux_size))
    for facet, points in enumerate(rule.points):
        own, table = (
            rule.cells[rule.local == facet],
            polynomials.tabulate(cells.type, spaces.degree + 1, points),
        )
        jacobians = cells.jacobians(points, own)
        piola = (
            jacobians
            / (np.abs(np.linalg.det(jacobians)) * cells.girths(points, own))[..., None, None]
        )
        if (softness := model.laplacian.softness) is not None:
            piola *= (spaces.projected(softness[own], spaces.degree + 1) @ table)[..., None, None]
        if (skew := model.laplacian.skew) is not None:
            entries = np.broadcast_to(
                np.moveaxis(skew[own], 1, 3), (*piola.shape[::3], cells.dim, len(spaces.weights))
            )
            piola = np.moveaxis(spaces.projected(entries, spaces.degree + 1) @ table, 3, 1) @ piola
        result[rule.local == facet] = np.einsum("cqxa,iaq->cxqi", piola, spaces.flux_basis @ table)
    return result


def _describe_maps(spaces: MixedSpaces) -> dict[str, np.ndarray]:
    rows, first, dim = np.empty((spaces.cells.count, 2), dtype=np.int32), 0, spaces.cells.dim
    for maps in spaces.maps:
        count, points = maps.piola.shape[:2]
        rows[maps.cells, 0], rows[maps.cells, 1] = first + points * np.arange(count), points
        first += count * points
    return {
        "map_rows": rows,
        "piola": np.concatenate([maps.piola.reshape(-1, dim, dim) for maps in spaces.maps]),
        "adjugate": np.concatenate([maps.adjugate.reshape(-1, dim, dim) for maps in spaces.maps]),
    }


def _describe_model(model: Model) -> kernels.Struct:
    spaces, skeleton, vertices = model.spaces, model.skeleton, model.spaces.vertices
    walls = [
        {
            "law": wall.law.members,
            "field": wall.field,
            "exchanges": wall.exchanges,
            "measure": wall.measure,
            "fluxes": _field_at_wall(model, wall.rule) if wall.law.law.reads_field else None,
        }
        for wall in model.walls
    ]
    members: dict[str, Any] = {
        "species": model.count,
        "wall_count": len(walls),
        "thermal_voltage": model.coupling.thermal_voltage,
        "signs": model.signs,
        "drifts": model.drifting.astype(np.int32),
        "present": model.present.astype(np.int32),
        "cell_facets": skeleton.cell_facets,
        "orientation": skeleton.orientation,
        "vertex_of_nodes": vertices.of_nodes,
        "levels": model.levels,
        "facet_levels": model.facet_levels,
        "measure": spaces.measure,
        **_describe_maps(spaces),
        "conductances": model.conductances,
        "barrier_rows": model.barriers.rows,
        "barriers": model.barriers.factors,
        "edge_vectors": vertices.edge_vectors()
        if model.drifting.any() or model.reads_flux
        else None,
        "laws": kernels.Struct("Law", [law.members for law in model.laws]),
        "walls": kernels.Struct("Wall", walls),
    }
    if model.shapes is not None:
        members["shapes"] = np.ascontiguousarray(np.moveaxis(model.shapes, 3, 5))
        members["shape_points"] = model.shapes.shape[3]
    if model.coupling.has_potential:
        names = "stiffness", "enrichment", "field", "softness"
        members |= {name: getattr(model.laplacian, name) for name in names}
    return kernels.Struct("Coupled", members)


def _describe_state(state: CoupledState) -> kernels.Struct:
    regimes = state.regimes
    members = {
        "local": state.local,
        "traces": state.traces,
        "theta": regimes.theta,
        "sigma": regimes.sigma,
        "facet_theta": regimes.facet_theta,
        "kinds": regimes.kinds,
        "held": state.held,
        "rate": state.rate,
        "drag": state.drag,
        "blind": state.blind,
    }
    return kernels.Struct("Iterate", members)


def _run_kernels(
    state: CoupledState, cells: Selection, width: int, stiff: bool = True
) -> np.ndarray:
    model, spaces = state.model, state.model.spaces
    if model not in _described:
        _described[model] = _describe_model(model)
    if state not in _described:
        _described[state] = _describe_state(state)
    for law in model.laws:
        law.force(state.forcing)
    indices = model.cells.indices[cells]
    tensors = np.empty((len(indices), model.blocks.height, width))
    tables = _describe_tables(model.cells.type, spaces.degree, spaces.rule)
    structs = tables, _described[model], _described[state]
    kernels.call(
        "linearise_cells", *structs, len(indices), indices, *tensors.shape[1:], stiff, tensors
    )
    return tensors


def _run_forms(state: CoupledState, cells: Selection) -> np.ndarray:
    """A monotone cell is no form, and keeps the kernels' tensor."""
    model, tensors = state.model, _run_kernels(state, cells, state.model.blocks.size + 1)
    indices, linearisers = model.cells.indices[cells], _from_forms.setdefault(model.spaces, {})
    for i, law in enumerate(model.laws):
        if (own := (law.rows[indices] >= 0) & ~state.regimes.monotone[indices].any(axis=1)).any():
            if i not in linearisers:
                linearisers[i] = FormLineariser(model, i)
            tensors[own] = linearisers[i](state, indices[own])
    return tensors


def linearise(state: CoupledState, cells: Selection = ALL) -> np.ndarray:
    """The tensors [cell, row, column], laid out as `Blocks` says."""
    if not state.model.coupling.tuned:
        return _run_forms(state, cells)
    return _run_kernels(state, cells, state.model.blocks.size + 1)


def residuals(state: CoupledState, stiff: bool = True) -> np.ndarray:
    """Their last columns alone [cell, row], which the kernels find without derivatives.

    Unless they are `stiff`, Poisson's rows leave out the `Laplacian`'s term.
    """
    return _run_kernels(state, ALL, 1, stiff)[:, :, 0]
