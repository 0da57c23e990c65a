"""Diffusivities and permittivities that are matrices.

A law gives a matrix's mean eigenvalue, which may follow the unknowns. Its shape S, the matrix over
that number, is known beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from whdg_fenicsx.data.anisotropy import as_matrices, split
from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.symbols import Unknown, substituted
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.parallel import anywhere


@dataclass(frozen=True, eq=False)
class Shape:
    """Any multiple of S as a coefficient, for ψ (0) or a species (1 + s), in the flagged cells."""

    field: int
    matrix: Sampler
    cells: np.ndarray

    def refined(self, refinement: Refinement) -> Self:
        """The same on a finer mesh."""
        matrix = refinement.carry_sampler(self.matrix)
        return replace(self, matrix=matrix, cells=refinement.inherit(self.cells))


def _unit_shapes(matrix: Sampler, points: np.ndarray, only: np.ndarray | None) -> np.ndarray:
    """S [cell, point, x, x]. It is the identity where the matrix is 0."""
    cells = matrix.cells
    _, root, _ = split(matrix.name, cells, as_matrices(matrix.at(points, only=only), cells.dim))
    squares = root @ root
    return squares * (cells.dim / np.einsum("cqxx->cq", squares))[..., None, None]


def known_shape(name: str, law: Any, cells: Cells) -> Sampler:
    """A multiple of a matrix law that holds no unknown. Collective."""
    held = extract_type(law, Unknown) if isinstance(law, ufl.core.expr.Expr) else ()
    if not held:
        return Sampler(name, law, cells, 2)
    x, trials = ufl.SpatialCoordinate(cells.msh), []
    for size in (0.37, 0.61):
        # They have slopes too, for laws of the field.
        slope = sum(size**i * x[i] for i in range(cells.dim)) / cells.extent
        wave = size + ufl.sin(slope) / 10
        values = {u: wave ** (1 + i / 7) for i, u in enumerate(sorted(held, key=str))}
        trials.append(Sampler(name, substituted(law / ufl.tr(law), values), cells, 2))
    points = polynomials.plain_rule(cells.type, 2)[0]
    if anywhere(cells.comm, np.abs(trials[0].at(points) - trials[1].at(points)) > 1e-10):
        raise ValueError(
            f"The axes of {name[0].lower()}{name[1:]}, or the ratios along them, depend on the "
            "unknowns. A matrix law must be a scalar law times a matrix that holds no unknown."
        )
    return trials[0]


def sample_shapes(
    shapes: Sequence[Shape], cells: Cells, fields: int, points: np.ndarray
) -> np.ndarray | None:
    """S and its inverse [cell, field, 2, point or 1, x, x], unless all are the identity."""
    if not shapes:
        return None
    if all(each.matrix.degree == 0 for each in shapes):
        points = points[:1]
    values = np.tile(np.eye(cells.dim), (cells.count, fields, 2, len(points), 1, 1))
    for each in shapes:
        own = _unit_shapes(each.matrix, points, each.cells)[each.cells]
        values[each.cells, each.field] = np.stack([own, np.linalg.inv(own)], axis=1)
    return values
