"""The rest profile E in the discrete spaces, and the functional that measures it."""

from dataclasses import dataclass

import basix
import numpy as np
from basix import CellType

from whdg_fenicsx import kernels
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.method.rest import Rest
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.reference.exponential import interval_moments, resolving_degree
from whdg_fenicsx.reference.grids import describe_profile_rules

# Cells share a rule up to each of these Péclet numbers.
_RULES = (4.0, 16.0, 64.0)
# For a smooth E, the cosine between its jumps and its flux was never below 0.3.
_LEAST_COSINE = 0.3
# The profile fades between this relative error in the outflows that measure it, and twice it.
_MISSED_OUTFLOW = 0.25


@dataclass(frozen=True, eq=False)
class Profile:
    """The projections of E, with facets as each cell sees them.

    Attributes:
        density: Its projection in the cells.
        traces: Its projections [cell, local facet, mode].
        dual: The amplitude of E is the sum over facets of the mean of dual (Û - U).
        amplitude: That of E itself [cell], which is 1 where the cell rests exactly.
    """

    density: CellField
    traces: np.ndarray
    dual: np.ndarray
    amplitude: np.ndarray


def _project(rest: Rest, own: np.ndarray, degree: int, peclet: float) -> tuple[np.ndarray, ...]:
    """E's coefficients [cell, polynomial], with those that the girth needs, and its traces."""
    cells = rest.exponent.cells
    cell, inner = cells.type, degree + cells.power
    if cells.dim == 1:
        density, ends = interval_moments(rest.exponent.values[own, 0], inner)
        return density, ends[..., None]
    rule = inner + 4 + resolving_degree(peclet, 1e-3)
    data_degree = max(rest.exponent.degree, cells.power * cells.degree)
    rules = describe_profile_rules(cell, inner, degree, data_degree, rule, rest.facet_degree)
    girth = CellField.girth_of(cells).values if cells.symmetry else np.empty((cells.count, 1, 0))
    fields = (
        kernels.Struct("Field", {"size": values.shape[2], "values": values})
        for values in (rest.exponent.values, girth)
    )
    density = np.empty((len(own), polynomials.count(cell, inner)))
    modes = polynomials.count(facets.facet_type(cell), degree)
    traces = np.empty((len(own), len(facets.facet_vertices(cell)), modes))
    kernels.call(
        "project_profile",
        *(rules, *fields, rest.weight_limit, len(own), cells.indices[own], density, traces),
    )
    return density, traces


def _slopes(
    cell: CellType, degree: int, values: np.ndarray, along: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Derivatives [cell, point] of polynomials along reference directions [cell, axis]."""
    table = polynomials.derivatives(cell, degree) @ polynomials.tabulate(cell, degree, points)
    return np.einsum("ca,acq->cq", along, values @ table)


def _outflows(
    spaces: Spaces, rest: Rest, own: np.ndarray, density: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A polynomial's outflows [cell, facet, mode], and the facets' conductances, over α.

    The first outflows are under the drift in which E rests, the second under what that misses.
    """
    cell, inverse = spaces.cells.type, spaces.cells.inverse[own]
    widened = inverse if rest.conductivity is None else inverse @ rest.conductivity[own]
    normals = facets.area_normals(cell)
    directions = np.tensordot(widened @ inverse.transpose(0, 2, 1), normals, axes=(1, 1))
    points, to_modes = polynomials.projection(spaces.skeleton.type, spaces.degree + 1)
    outflows, missed = np.zeros((2, len(own), len(normals), spaces.trace_size))
    for facet, x in enumerate(facets.on_facets(cell, points)):
        along = directions[:, :, facet]
        flux = _slopes(cell, rest.exponent.degree, rest.exponent.values[own, 0], along, x)
        values = density @ polynomials.tabulate(cell, spaces.degree, x)
        flux *= values
        flux -= _slopes(cell, spaces.degree, density, along, x)
        outflows[:, facet] = flux @ to_modes[:, : spaces.trace_size]
        if rest.missed is not None:
            speed = np.einsum("ca,caq->cq", along, rest.missed.at(x, own))
            missed[:, facet] = (speed * values) @ to_modes[:, : spaces.trace_size]
    return outflows, missed, np.einsum("caf,fa->cf", directions, normals)


def _dual(
    spaces: Spaces, rest: Rest, own: np.ndarray, density: np.ndarray, traces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights for the jumps, and the amplitude that they give E.

    They are the outflows of E's polynomial, which the jumps must hold back. Only then does the
    cell still answer a raised trace with an inflow, as stability needs.
    """
    restrictions = facets.restrictions(spaces.cells.type, spaces.degree, spaces.degree)
    jumps = traces - np.tensordot(density, restrictions, axes=(1, 1))
    outflows, missed, conductance = _outflows(spaces, rest, own, density)
    if (cells := spaces.cells).symmetry:
        middles = basix.geometry(cells.type)[facets.facet_vertices(cells.type)].mean(axis=1)
        girths = cells.girths(middles, own)
        girths /= girths.max(axis=1, keepdims=True)
        outflows, missed = outflows * girths[..., None], missed * girths[..., None]
        conductance = conductance * girths

    def squared(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.einsum("cft,cft,cf->c", values, values, weights)

    # Jumps that are small next to what a swirl does to E, or that miss the outflows, would only
    # magnify errors.
    pairing, size = np.einsum("cft,cft->c", outflows, jumps), squared(jumps, conductance)
    # In a thin cell the long facets would outweigh the others, so either norm may vouch for them.
    equal = np.ones_like(conductance)
    strength = squared(outflows, 1 / conductance)
    norms = size * strength, squared(jumps, equal) * squared(outflows, equal)
    floor = _LEAST_COSINE**2 * np.minimum(*norms)
    stiffness = (spaces.degree + 1) * (spaces.degree + 2) / 2
    moved = (rest.swirl[own] / stiffness) ** 2 * squared(traces, conductance)
    divisor = np.maximum(pairing**2, floor) * (size + moved)
    factor = np.divide(pairing * size, divisor, out=np.zeros(len(own)), where=pairing > 0)
    # Where the true drift gives other outflows, a raised trace may be answered with either sign.
    error = np.sqrt(squared(missed, 1 / conductance) / np.where(strength > 0, strength, 1))
    factor *= rest.share[own] * np.clip(2 - error / _MISSED_OUTFLOW, 0, 1)
    return outflows * factor[:, None, None], factor * pairing


def project_profile(spaces: Spaces, rest: Rest) -> Profile:
    """The profile in the cells that have a share of it, and zeros elsewhere."""
    cells = spaces.cells
    inner, amplitude = spaces.degree + cells.power, np.zeros(cells.count)
    values = np.zeros((cells.count, 1, polynomials.count(cells.type, inner)))
    traces, dual = np.zeros((2, cells.count, spaces.skeleton.per_cell, spaces.trace_size))
    rules = np.where(rest.share > 0, np.digitize(rest.peclet, _RULES[:-1]), -1)
    for rule, peclet in enumerate(_RULES):
        if len(own := np.flatnonzero(rules == rule)):
            values[own, 0], traces[own] = _project(rest, own, spaces.degree, peclet)
    density = CellField(cells, inner, values).projected(spaces.degree)
    if len(own := np.flatnonzero(rules >= 0)):
        dual[own], amplitude[own] = _dual(spaces, rest, own, density.values[own, 0], traces[own])
    return Profile(density, traces, dual, amplitude)
