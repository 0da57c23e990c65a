"""Permittivities and mobilities that are matrices.

A matrix may have more rows than the mesh has axes. Nothing varies along the others, so the block of
the mesh's own axes is all that acts.
"""

from typing import Any

import numpy as np
import ufl

from whdg_fenicsx.data.coefficients import finite_numbers, joined


def is_crystalline(value: Any) -> bool:
    """Whether a parameter is a matrix."""
    if isinstance(value := joined(value), ufl.core.expr.Expr):
        return len(value.ufl_shape) == 2
    return isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 2


def principal_values(name: str, value: Any) -> list[float]:
    """The eigenvalues of a matrix of numbers, checked."""
    matrix = finite_numbers(name, value)
    if matrix.shape not in [(2, 2), (3, 3)]:
        raise ValueError(f"{name} must be a number or a 2 x 2 or 3 x 3 matrix: got {matrix.shape}.")
    values = np.linalg.eigvalsh(matrix)
    if np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max() or values[0] <= 0:
        raise ValueError(f"{name} must be symmetric and positive definite: got {matrix.tolist()}.")
    return values.tolist()


def in_mesh(name: str, value: Any, dim: int) -> tuple[Any, Any]:
    """A parameter as a scalar, and the matrix that acts in a mesh if it is one."""
    if not is_crystalline(value):
        return value, None
    is_law = isinstance(value := joined(value), ufl.core.expr.Expr)
    if (shape := value.ufl_shape if is_law else np.shape(value)) not in [(3, 3), (2, 2)][
        : 2 - (dim > 2)
    ]:
        raise ValueError(f"{name} has the shape {shape}, which does not fit a {dim}D mesh.")
    if is_law:
        block = ufl.as_matrix([[value[i, j] for j in range(dim)] for i in range(dim)])
        return ufl.tr(block) / dim, block
    block = np.asarray(value, dtype=float)[:dim, :dim]
    return float(np.trace(block)) / dim, block
