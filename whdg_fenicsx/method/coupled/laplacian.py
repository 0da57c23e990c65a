"""Poisson's equation in hybrid mixed form, with the field eliminated in each cell.

With the mean permittivity ε₀ of a cell, the unknown F = -(ε / ε₀) ∇ψ obeys, for all Q,

    ((ε₀ / ε) F, Q) = (ψ, div Q) - <ψ̂, Q·n>.

The rows of ψ are then ε₀ (div F, W), and those of its traces -ε₀ <F·n, xi>.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from basix import CellType

from whdg_fenicsx.geometry.cells import batches, times
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.reference import elements, facets, polynomials


@dataclass(frozen=True, eq=False)
class Laplacian:
    """Matrices [cell, :, (ψ, its traces)].

    Attributes:
        permittivity: What it was made for, times the thermal voltage [cell, point or 1].
        mean_permittivity: ε₀ [cell], likewise.
        softness: ε₀ / ε [cell, point], or None where that is 1.
        skew: If ε is a matrix, the inverse of its `Shape` [cell, point or 1, x, x].
        stiffness: The rows above.
        field: To the coefficients of F.
        enrichment: To a potential of degree k + 1, whose further terms best fit the field.
    """

    permittivity: np.ndarray
    mean_permittivity: np.ndarray
    softness: np.ndarray | None
    skew: np.ndarray | None
    stiffness: np.ndarray
    field: np.ndarray
    enrichment: np.ndarray

    def serves(self, permittivity: np.ndarray, skew: np.ndarray | None) -> bool:
        """Whether it was made for these."""
        same_skew = skew is None or self.skew is None or np.array_equal(skew, self.skew)
        return same_skew and np.array_equal(permittivity, self.permittivity)


@functools.cache
def _reference_parts(cell: CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """<Q·n, xi> [facet, orientation, Q, mode], and the fit [further term, axis, polynomial]."""
    turns = facets.transforms(facets.facet_type(cell), degree)
    outflows = np.einsum("ifs,ost->foit", elements.raviart_thomas_outflows(cell, degree), turns)
    slopes = polynomials.derivatives(cell, degree + 1)[:, 1:]
    fit = np.linalg.solve(np.einsum("aip,ajp->ij", slopes, slopes), slopes)
    return outflows, fit[:, polynomials.count(cell, degree) - 1 :].transpose(1, 0, 2)


def _products(spaces: MixedSpaces, left: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Reference means [cell, i, Q] of left[i]·metric Q, for a metric [cell, point or 1, a, b]."""
    right, dim = spaces.flux_basis, spaces.cells.dim
    if metric.shape[1] == 1:
        return np.tensordot(metric[:, 0], np.einsum("iap,jbp->abij", left, right), 2)
    moments = np.zeros((len(metric), len(right), dim, len(spaces.table)))
    for b in range(dim):
        # Most functions have one component only.
        own = np.flatnonzero(right[:, b].any(axis=1))
        column = np.ascontiguousarray(metric[..., b].transpose(0, 2, 1))
        values = column[:, None] * (right[own, b] @ spaces.table * spaces.weights)[:, None]
        moments[:, own] += times(values, spaces.table.T)
    return np.tensordot(moments, left, ((2, 3), (1, 2))).transpose(0, 2, 1)


def _metrics(
    spaces: MixedSpaces, softness: np.ndarray | None, skew: np.ndarray | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of cells, with the Jacobian's transpose times ε₀ / ε times the Piola map."""
    cells, size = spaces.cells, spaces.flux_size
    for maps in spaces.maps:
        points = max(each.shape[1] for each in (maps.piola, softness, skew) if each is not None)
        for batch in batches(len(maps.cells), size * (points + size)):
            own, piola = maps.cells[batch], maps.piola[batch]
            factor = spaces.measure[own, :points] / spaces.weights[:points] / cells.reference_volume
            factor = factor if softness is None else factor * softness[own]
            image = piola if skew is None else skew[own] @ piola
            yield own, np.einsum("cqxa,cqxb->cqab", piola, image) * factor[..., None, None]


def create_laplacian(
    spaces: MixedSpaces, permittivity: np.ndarray, skew: np.ndarray | None
) -> Laplacian:
    """For a permittivity [cell, point or 1]."""
    cells, skeleton, size = spaces.cells, spaces.skeleton, spaces.density_size
    varies = permittivity.shape[1] > 1
    mean = permittivity @ spaces.weights if varies else permittivity[:, 0]
    softness = mean[:, None] / permittivity if varies else None
    outflows, fit = _reference_parts(cells.type, spaces.degree)
    stiffness, field, enrichment = (
        np.zeros((cells.count, rows, spaces.potential_size))
        for rows in (spaces.potential_size, spaces.flux_size, len(spaces.table))
    )
    enrichment[:, :size, :size] = np.eye(size)
    tested = np.concatenate([cells.reference_volume * spaces.flux_basis, fit])
    for batch, metric in _metrics(spaces, softness, skew):
        own = outflows[np.arange(skeleton.per_cell), skeleton.orientation[batch]]
        divergence = np.broadcast_to(spaces.divergence(), (len(own), spaces.flux_size, size))
        right = np.dstack([divergence, *-own.transpose(1, 0, 2, 3)])
        mass, fitted = np.hsplit(_products(spaces, tested, metric), [spaces.flux_size])
        field[batch] = solved = np.linalg.solve(mass, right)
        stiffness[batch] = right.transpose(0, 2, 1) @ solved * mean[batch, None, None]
        enrichment[batch, size:] = -fitted @ solved
    return Laplacian(permittivity, mean, softness, skew, stiffness, field, enrichment)
