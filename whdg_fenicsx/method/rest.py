"""The profile E = exp(-ψ / α) that a density has at rest, as one more shape in each cell.

A polynomial that drifts has no jump between a cell and its traces, but the projections of E do.
So the jumps tell how much of E a cell holds. That part carries no flux, and the conservative form
transports only what is left. This is Scharfetter and Gummel's a + b E at every degree: polynomials
stay exact, and so does equilibrium, with the mass of each cell.
"""

import functools
from dataclasses import dataclass

import numpy as np
from basix import CellType

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.geometry.cells import ALL, Selection, adjugate, times
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.method.weight import Weight, cell_peclet
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.reference.exponential import resolving_degree
from whdg_fenicsx.support.parallel import anywhere, largest

# In 2D and 3D the profile fades between this Péclet number and twice it.
_FULL_UP_TO = 30.0
# Beyond this degree, the rules on a triangle are not symmetric, so two cells would disagree.
_SYMMETRIC_RULES = 30
# In 1D it fades between this depth, in α, of a well and a barrier in one cell, and twice it.
_RIPPLE = 0.02
# It is gone where det Σ n ⊗ n over the facets falls to this, as for an angle of 165°.
_FLAT = 0.1
# A smaller swirl is the round-off of a gradient.
_NO_SWIRL = 1e-10


@dataclass(frozen=True, eq=False)
class Rest:
    """Where, and with which shape, the density may rest.

    Attributes:
        exponent: log E, up to a constant in each cell.
        share: The fraction [cell] of E that is kept from the transport.
        peclet: The exponent's range [cell].
        bend: Roughly the range [cell] of its part that is not linear.
        swirl: The Péclet number [cell] of the drift that is not a gradient, and so moves E.
        missed: That drift over α along the reference axes, unless there is none.
        conductivity: As in `Transport`.
        weight_limit: The Péclet number up to which a trace is a weighted projection.
        facet_degree: The degree of the rule on facets, which two cells must agree on.
    """

    exponent: CellField
    share: np.ndarray
    peclet: np.ndarray
    bend: np.ndarray
    swirl: np.ndarray
    missed: CellField | None
    conductivity: np.ndarray | None
    weight_limit: float
    facet_degree: int

    def trace_weights(self, exponent: np.ndarray) -> np.ndarray:
        """The weight under which E is projected, from log E [..., point, facet] on facets.

        It is μ where the cells have their full weight, so those need no profile to rest.
        `kernels/profile.c` takes the same weight.
        """
        least = exponent.min(axis=-2, keepdims=True)
        steepness = (exponent.max(axis=-2, keepdims=True) - least) / self.weight_limit
        logarithm = exponent - least
        logarithm *= -1 / np.maximum(steepness, 1) ** 2
        return np.exp(logarithm, out=logarithm)


@functools.cache
def _gradient_fit(cell: CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices from a reference vector field to its best potential, and to what that misses."""
    dim = polynomials.dimension(cell)
    # Measured on the regular simplex, so that the numbering of the vertices does not matter.
    metric = np.linalg.cholesky(np.eye(dim) - polynomials.is_simplex(cell) / (dim + 1))
    root = np.kron(metric, np.eye(polynomials.count(cell, degree)))
    gradients = np.hstack(list(polynomials.derivatives(cell, degree))) @ root
    fit = root @ np.linalg.pinv(gradients, 1e-10)
    return polynomials.without_noise(fit), polynomials.without_noise(root - fit @ gradients)


def _slopes(transport: Transport, degree: int) -> CellField:
    """β / α along the reference axes."""
    cells, alpha = transport.alpha.cells, transport.alpha.trimmed()
    drift = transport.resisted(transport.drift, transport.narrowing)

    def projected(points: np.ndarray, to_coefficients: np.ndarray, own: Selection) -> np.ndarray:
        ratios = drift.at(points, own) / alpha.at(points, own)
        slopes = np.einsum("cqxa,cxq->caq", cells.jacobians(points, own), ratios)
        return times(slopes, to_coefficients)

    if alpha.degree:
        return CellField(cells, degree, projected(*polynomials.projection(cells.type, degree), ALL))
    slopes = drift.transformed(cells.jacobian.transpose(0, 2, 1)).scaled(1 / alpha.mean)
    if cells.all_affine:
        return slopes
    exact = drift.degree + cells.degree - polynomials.is_simplex(cells.type)
    slopes = slopes.of_degree(max(drift.degree, min(degree, exact)))
    for own, points, to_coefficients in cells.curved_batches(2 * slopes.degree, slopes.degree):
        slopes.values[own] = projected(points, to_coefficients, own)
    return slopes


def _exponent(
    transport: Transport, full: Weight, degree: int
) -> tuple[CellField, np.ndarray, CellField | None]:
    """The exponent of E, and the `swirl` and `missed` of the drift that it does not account for."""
    cells, given = transport.alpha.cells, full.exponent.scaled(-1.0)
    if full.follows_potential and transport.widening is None:
        return given, np.zeros(cells.count), None
    # The exact fluxes of intervals have no other error than this projection's.
    slopes = _slopes(transport, degree + (5 if cells.dim == 1 else 1))
    degree = max(slopes.degree + (not full.follows_potential), given.degree)
    fit, misfit = _gradient_fit(cells.type, degree)
    values = slopes.of_degree(degree).values.reshape(cells.count, len(fit))
    exponent, missed = (values @ fit)[:, None], values @ misfit
    swirl = np.sqrt(np.einsum("cp,cp->c", missed, missed))
    if full.follows_potential:
        exact = ~transport.widened
        exponent[exact], swirl[exact] = given.of_degree(degree).values[exact], 0
    fitted = CellField(cells, degree, exponent)
    if not anywhere(cells.comm, swirl > _NO_SWIRL):
        return fitted, swirl, None
    left = values - exponent[:, 0] @ np.hstack(list(polynomials.derivatives(cells.type, degree)))
    left[swirl <= _NO_SWIRL] = 0
    shape = cells.count, cells.dim, exponent.shape[2]
    return fitted, swirl, CellField(cells, degree, left.reshape(shape))


def _deepest_dip(values: np.ndarray) -> np.ndarray:
    """How far values [cell, point] fall below the lower of the peaks on their two sides."""
    before, after = (np.maximum.accumulate(values[:, ::way], axis=1)[:, ::way] for way in (1, -1))
    return (np.minimum(before, after) - values).max(axis=1)


def trust_in_profile(transport: Transport) -> np.ndarray:
    """1, or down to 0 in the cells where the profile would be unstable.

    A flat cell cannot tell jumps on its facets apart. And one shape cannot stand for a well and a
    barrier in one interval, as in the ripples of a drift that stops abruptly there. In 2D and 3D
    such a cell is widened first. A stagnant interval could not take its outflows from its balance.
    """
    drift, cells = transport.drift, transport.isotropic.drift.cells
    if cells.dim > 1:
        normals = facets.area_normals(cells.type) @ cells.inverse
        normals /= np.sqrt(np.einsum("cfx,cfx->cf", normals, normals))[..., None]
        _, spread = adjugate(normals.transpose(0, 2, 1) @ normals)
        return np.clip(spread / _FLAT - 1, 0, 1)
    own, ripples = (
        np.flatnonzero(drift.variation() > np.abs(drift.mean[:, 0])),
        np.zeros(cells.count),
    )
    steps = drift.at((np.arange(64)[:, None] + 0.5) / 64, own)[:, 0] / 64
    exponent = np.cumsum(steps * cells.flat_volume[own, None] / transport.alpha.mean[own], axis=1)
    ripples[own] = np.minimum(_deepest_dip(exponent), _deepest_dip(-exponent))
    return np.clip(2 - ripples / _RIPPLE, 0, 1) * ~transport.stagnant


def find_rest(
    spaces: Spaces, transport: Transport, full: Weight, limit: np.ndarray, least_degree: int
) -> Rest | None:
    """The cells that need the profile, if any do.

    Args:
        spaces: The spaces.
        transport: The coefficients.
        full: The full weight.
        limit: The Péclet number [cell] up to which that is kept.
        least_degree: The least degree of the rule on facets.
    """
    cells, degree = spaces.cells, spaces.degree
    steep = (full.peclet > 4 * _FULL_UP_TO) & ~transport.widened & (cells.dim > 1)
    # A curved exponent is further from a polynomial than its range says, and further still from
    # a weight that knows only the mean drift.
    bend = transport.peclet_field().variation() / 2
    margin = bend if full.follows_potential else 4 * bend
    if not anywhere(cells.comm, (cell_peclet(transport, full) + margin > limit / 4) & ~steep):
        return None
    exponent, swirl, missed = _exponent(transport, full, degree)
    peclet = np.subtract(*exponent.extremes())
    # Well below the limit, the weight alone rests with nearly the right mass.
    share = np.clip(4 * (peclet + margin) / limit - 1, 0, 1) * trust_in_profile(transport)
    if cells.dim > 1:
        # Beyond this E is a spike at a corner, which holds nothing and is dear to integrate.
        share *= np.clip(2 - peclet / _FULL_UP_TO, 0, 1)
    if not (steepest := largest(cells.comm, peclet[share > 0])):
        return None
    needed = 2 * degree + resolving_degree(2 ** np.ceil(np.log2(min(steepest, 64))), 1e-14)
    needed = min(needed, _SYMMETRIC_RULES) if cells.dim == 3 else needed
    facet_degree = max(least_degree, 2 * degree + 6, needed)
    least_limit = -largest(cells.comm, -limit, -np.inf)
    shape = exponent, share, peclet, bend, swirl, missed
    return Rest(*shape, transport.conductivity, least_limit, facet_degree)
