"""Coefficients that are symmetric, positive definite matrices.

Such a matrix is split as α Q², with a scalar α and det Q = 1. In the coordinates Q⁻¹ x it is α
alone. Polynomials approximate Q and Q⁻¹, not the matrix: their squares cannot lose their sign, and
the weak direction of a matrix that turns is not swamped by the error in the strong one.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import ufl

from whdg_fenicsx.data.coefficients import Sampler, checks_ranges
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.geometry.cells import Cells, adjugate, batches, times
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.parallel import anywhere, collectively


def as_matrices(values: np.ndarray, dim: int) -> np.ndarray:
    """Values [cell, entry, point] as [cell, point, x, x]."""
    return values.transpose(0, 2, 1).reshape(len(values), values.shape[2], dim, dim)


def split(name: str, cells: Cells, matrices: np.ndarray) -> tuple[np.ndarray, ...]:
    """α [cell, point], Q and Q⁻¹ of matrices [cell, point, x, x], which may be 0. Collective."""
    sizes = np.abs(matrices).max(axis=(2, 3))
    unit = matrices / np.where(sizes > 0, sizes, 1)[..., None, None]
    unit[sizes == 0] = np.eye(cells.dim)
    values, axes = np.linalg.eigh((unit + unit.swapaxes(2, 3)) / 2)
    with collectively(cells.comm):
        skewed = (np.abs(unit - unit.swapaxes(2, 3)) > 1e-9).any(axis=(1, 2, 3))
        if checks_ranges.get() and skewed.any():
            raise ValueError(f"{name} must be symmetric, but is not near {cells.locate(skewed)}.")
        # Beyond this ratio, round-off decides the least eigenvalue of a matrix that is turned.
        is_diagonal = ~(unit * (1 - np.eye(cells.dim))).any(axis=(2, 3))
        if (bad := values[..., 0] <= 1e-14 * ~is_diagonal).any():
            found = ", ".join(f"{value:.3g}" for value in values[bad][0] * sizes[bad][0])
            raise ValueError(
                f"{name} must be positive definite, but has the eigenvalues {found} near "
                f"{cells.locate(bad.any(axis=1))}."
            )
    mean = np.exp(np.log(values).mean(axis=2))
    roots = np.sqrt(values / mean[..., None])[:, :, None]
    return mean * sizes, (axes * roots) @ axes.swapaxes(2, 3), (axes / roots) @ axes.swapaxes(2, 3)


def sandwiched(root: np.ndarray, middle: np.ndarray | None) -> np.ndarray:
    """The products root middle root, where None is the identity."""
    return root @ root if middle is None else root @ middle @ root


@dataclass(frozen=True, eq=False)
class Anisotropy:
    """Q and Q⁻¹, as fields of the matrices' entries."""

    root: CellField
    inverse_root: CellField

    @classmethod
    def sampled(cls, sampler: Sampler, degree: int) -> tuple[np.ndarray, Self | None]:
        """α at the points of the projection to a degree, and the rest unless it is the identity."""
        cells = sampler.cells
        points, to_coefficients = polynomials.projection(cells.type, degree)
        alpha, *roots = split(sampler.name, cells, as_matrices(sampler.at(points), cells.dim))
        if not anywhere(cells.comm, np.abs(roots[0] - np.eye(cells.dim)) > 1e-15):
            return alpha, None

        def projected(matrices: np.ndarray) -> CellField:
            entries = matrices.reshape(*alpha.shape, cells.dim**2).transpose(0, 2, 1)
            values = times(entries, to_coefficients)
            noise = 1e-13 * np.abs(values).max(axis=(1, 2), keepdims=True)
            values[:, :, 1:] *= np.abs(values[:, :, 1:]) > noise
            return CellField(cells, degree, values).trimmed()

        return alpha, cls(*map(projected, roots))

    @classmethod
    def of_matrices(cls, cells: Cells, matrices: np.ndarray) -> tuple[np.ndarray, Self]:
        """α [cell] and the rest, of one matrix for each cell."""
        alpha, *roots = split("The diffusivity", cells, matrices[:, None])
        return alpha[:, 0], cls(
            *(CellField(cells, 0, r.reshape(-1, cells.dim**2, 1)) for r in roots)
        )

    @property
    def degree(self) -> int:
        """That of the polynomials."""
        return max(self.root.degree, self.inverse_root.degree)

    @functools.cached_property
    def frame(self) -> np.ndarray:
        """The mean Q⁻¹ [cell, x, x], scaled to keep volumes."""
        dim = self.root.cells.dim
        mean = self.inverse_root.mean.reshape(-1, dim, dim)
        return mean / adjugate(mean)[1][:, None, None] ** (1 / dim)

    def conductivity(self, widening: np.ndarray | None = None) -> np.ndarray:
        """About Q W Q [cell, x, x], for matrices W that act in the `frame`."""
        return sandwiched(adjugate(self.frame)[0], widening)

    def conducted(self, vector: CellField, widening: np.ndarray | None = None) -> CellField:
        """Q W Q times a vector field."""
        return _applied(self.root, widening, vector)

    def resisted(self, vector: CellField, narrowing: np.ndarray | None = None) -> CellField:
        """Q⁻¹ W⁻¹ Q⁻¹ times a vector field."""
        return _applied(self.inverse_root, narrowing, vector)


def _applied(root: CellField, middle: np.ndarray | None, vector: CellField) -> CellField:
    cells = root.cells
    if root.degree == 0:
        return vector.transformed(sandwiched(root.mean.reshape(-1, cells.dim, cells.dim), middle))
    degree = max(root.degree, vector.degree)
    points, to_coefficients = polynomials.projection(cells.type, degree)
    values = np.empty((cells.count, cells.dim, to_coefficients.shape[1]))
    for batch in batches(cells.count, 16 * len(points)):
        own = None if middle is None else middle[batch, None]
        matrices = sandwiched(as_matrices(root.at(points, batch), cells.dim), own)
        samples = np.einsum("cqxy,cyq->cxq", matrices, vector.at(points, batch))
        values[batch] = times(samples, to_coefficients)
    return replace(vector, degree=degree, values=values)


def telling_directions(name: str, dim: int) -> dict[str, np.ndarray]:
    """Unit vectors n whose n·A n together determine a symmetric matrix A, by the names of those."""
    axes = list(np.eye(dim, dtype=int))
    steps = axes + [a + b for a, b in itertools.combinations(axes, 2)]
    return {f"{name} along {tuple(n.tolist())}": n / np.linalg.norm(n) for n in steps}


def along(name: str, direction: np.ndarray, sampler: Sampler) -> Sampler:
    """The scalar n·A n of a matrix. It is positive, so it can be surveyed like a scalar α."""
    return _contracted(name, np.outer(direction, direction), sampler)


def mean_eigenvalue(sampler: Sampler) -> Sampler:
    """That of a matrix."""
    return _contracted(sampler.name, np.eye(sampler.cells.dim) / sampler.cells.dim, sampler)


def entry(sampler: Sampler, row: int, column: int) -> Sampler:
    """One of a matrix."""
    unit = np.eye(sampler.cells.dim)
    return _contracted(sampler.name, np.outer(unit[row], unit[column]), sampler)


def _contracted(name: str, factors: np.ndarray, sampler: Sampler) -> Sampler:
    value = sampler.value
    if isinstance(value, np.ndarray):
        return Sampler(name, np.sum(factors * value), sampler.cells)
    if isinstance(value, ufl.core.expr.Expr):
        return Sampler(name, ufl.inner(ufl.as_matrix(factors.tolist()), value), sampler.cells)
    return Sampler(name, lambda x: factors.ravel() @ sampler.call(x[:, None])[0], sampler.cells)
