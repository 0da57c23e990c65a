"""The cells that no polynomial can serve, for other reasons than the potential."""

from dataclasses import replace

import numpy as np

from whdg_fenicsx.data.anisotropy import Anisotropy
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.walls import on_facets
from whdg_fenicsx.method.inflow import missed_inflow
from whdg_fenicsx.method.pileup import find_widening
from whdg_fenicsx.support.parallel import anywhere, largest, total

# The mixed form takes the harmonic mean of a cell's diffusivity, which would stop a front. It
# serves up to this ratio in the cell, and down to this share of the value at the greatest density.
_MOST_RATIO, _LEAST_SHARE = 8.0, 1e-8
# A cell whose `Transport.gathering` is less holds no layer.
_LEAST_GATHERING = 0.1


def degenerate_cells(state: CoupledState) -> np.ndarray:
    """Whether [cell, species] a diffusivity that follows the densities nearly vanishes."""
    model = state.model
    if not model.degenerate.any():
        return np.zeros(model.present.shape, dtype=bool)
    inputs = state.inputs()
    actual = model.terms(inputs, state.forcing).diffusivity
    for species in range(model.count):
        inputs[species] = largest(model.cells.comm, inputs[species], -np.inf)
    densest = model.terms(inputs, state.forcing).diffusivity
    # Its own jumps, as between materials, are no front.
    shares = actual / np.where(densest > 0, densest, 1)
    ratio = _MOST_RATIO * np.where(state.regimes.monotone.T, 0.5, 1)
    least = np.maximum(shares.max(axis=2) / ratio, _LEAST_SHARE * (densest.min(axis=2) > 0))
    return ~(shares.min(axis=2) > least).T & model.present & model.degenerate


def _transfers(state: CoupledState, inputs: np.ndarray, species: int) -> np.ndarray:
    """By facet, about the outflow of a unit trace, which is infinite where that is given."""
    model, transfers = state.model, np.zeros(state.model.skeleton.count)
    for wall in model.walls:
        if wall.field == 1 + species:
            means = inputs[:, wall.rule.cells] @ model.spaces.weights[:, None]
            slopes = on_facets(wall.law, means * np.ones(wall.measure.shape))[1][0, species]
            transfers[wall.rule.facets] = np.maximum(slopes * wall.measure, 0).sum(axis=1)
    given = model.coupling.given[:, 1 + species]
    return np.where(given, np.inf, model.skeleton.sum_over_ranks(transfers))


def _drift_field(model: Model, drift: np.ndarray, species: int) -> CellField:
    """From the values [species, x, cell, point] of the law."""
    degree, present = model.spaces.degree + 1, model.present[:, species, None]
    values = model.spaces.projected(drift[species] * present, degree)
    return CellField(model.cells, degree, values.transpose(1, 0, 2)).without_round_off()


def misfed_shares(state: CoupledState) -> np.ndarray:
    """The `missed_inflow` [species, cell] of monotone cells, whose β is its mean, as shares."""
    model, spaces, cells = state.model, state.model.spaces, state.model.cells
    shares = np.zeros((model.count, cells.count))
    for species in np.flatnonzero(model.drifting).tolist():
        if not anywhere(cells.comm, monotone := state.regimes.monotone[:, species]):
            continue
        given, present = model.coupling.given[:, 1 + species], model.present[:, species]
        rule = FacetQuadrature(model.skeleton, given, 0, spaces.degree + 1, beside=present)
        terms = state.terms()
        flow = _drift_field(model, terms.drift * cells.girths(spaces.points), species)
        diffusion = terms.diffusivity[species] @ spaces.weights / cells.sizes() + 1e-300
        density = np.abs(state.node_values()[rule.facets, species]).mean(axis=1, keepdims=True)
        true, taken = (rule.restrict(f) / rule.girths[:, None] for f in (flow, flow.of_degree(0)))
        missed, carried = missed_inflow(rule, true, taken, density, diffusion[rule.cells])
        missed = np.bincount(rule.cells, missed, cells.count) * monotone
        shares[species] = missed / (total(cells.comm, carried) or np.inf)
    return shares


def piling_cells(state: CoupledState) -> np.ndarray:
    """Whether [cell, species] β gathers the density in a layer that the cell does not resolve."""
    model, spaces, cells = state.model, state.model.spaces, state.model.cells
    flags = np.zeros(model.present.shape, dtype=bool)
    if not model.drifting.any():
        return flags
    terms = model.terms(inputs := state.inputs(), state.forcing)
    for species in np.flatnonzero(model.drifting).tolist():
        present = model.present[:, species]
        drift = _drift_field(model, terms.drift, species)
        least = 1e-12 * drift.magnitude() * cells.sizes() + 1e-150
        mean = np.fmax(terms.diffusivity[species] @ spaces.weights, least)
        alpha = CellField(cells, 0, mean[:, None, None])
        transport = Transport(alpha, drift, None, alpha.scaled(0.0), None)
        if (shape := model.shape(1 + species)) is not None:
            size, anisotropy = Anisotropy.of_matrices(cells, shape.mean(axis=1))
            transport = replace(transport, alpha=alpha.scaled(size), anisotropy=anisotropy)
        widening = find_widening(spaces, transport, _transfers(state, inputs, species), present)
        transport = replace(transport, widening=widening)
        flags[:, species] = transport.widened & (transport.gathering() > _LEAST_GATHERING)
    return flags
