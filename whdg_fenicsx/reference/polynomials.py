"""Orthonormal polynomials: P_k on simplices, Q_k on quadrilaterals and hexahedra.

They are ordered by degree, so a change of degree pads or truncates a list of coefficients.
The reference measure is normalised to 1, so the first coefficient is the mean.
"""

import functools
import itertools
import math

import basix
import numpy as np
from basix import CellType

_MOST_KEPT_POINTS = 100


@functools.cache
def dimension(cell: CellType) -> int:
    """The topological dimension of a cell."""
    return len(basix.topology(cell)) - 1


@functools.cache
def is_simplex(cell: CellType) -> bool:
    """Whether the cell is a point, an interval, a triangle or a tetrahedron."""
    return cell not in (CellType.quadrilateral, CellType.hexahedron)


@functools.cache
def count(cell: CellType, degree: int) -> int:
    """The number of polynomials up to a degree."""
    dim = dimension(cell)
    return math.comb(degree + dim, dim) if is_simplex(cell) else (degree + 1) ** dim


@functools.cache
def exponents(cell: CellType, degree: int) -> list[tuple[int, ...]]:
    """The degree of each polynomial along each axis."""
    order = sum if is_simplex(cell) else max
    candidates = itertools.product(range(degree + 1), repeat=dimension(cell))
    return sorted(candidates, key=order)[: count(cell, degree)]


@functools.cache
def plain_rule(cell: CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Interior points, and positive weights that sum to 1. From degree 9 on, also FFCx's rule."""
    if cell == CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    # Basix's default rules of low degree have points on the facets, where data may jump.
    rule = basix.QuadratureType.default
    if cell in (CellType.triangle, CellType.tetrahedron) and 0 < degree < 9:
        rule = basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(cell, degree, rule)
    return np.asarray(points), np.asarray(weights) / np.sum(weights)


def _norm(cell: CellType, index: tuple[int, ...]) -> float:
    if not is_simplex(cell):
        return math.prod(2 * n + 1 for n in index) ** -0.5
    sums = itertools.accumulate(index)
    return math.prod((2 * n + d + 1) / (d + 1) for d, n in enumerate(sums)) ** -0.5


@functools.cache
def recurrence(cell: CellType, degree: int) -> np.ndarray:
    """Rows (axis, previous, before, a, b, c) of P = (a x + b s) P_previous - c s² P_before.

    This is the Jacobi recurrence in collapsed coordinates: x is the coordinate along the axis
    and s is the cell's extent along it.
    """
    indices = exponents(cell, degree)
    position = {index: i for i, index in enumerate(indices)}
    steps = np.zeros((len(indices), 6))
    for i, index in enumerate(indices[1:], start=1):
        axis = max(d for d, n in enumerate(index) if n)
        n, head, tail = index[axis], index[:axis], index[axis + 1 :]
        power = 2 * sum(head) + axis if is_simplex(cell) else 0
        m = 2 * n + power
        slope = (m - 1) * m / (2 * n * (n + power))
        shift = power / 2 if n == 1 else slope * power**2 / (m * (m - 2))
        lag = 0 if n == 1 else (n + power - 1) * (n - 1) * m / (n * (n + power) * (m - 2))
        previous, before = (*head, n - 1, *tail), (*head, max(n - 2, 0), *tail)
        near, far = (_norm(cell, other) / _norm(cell, index) for other in (previous, before))
        factors = 2 * slope * near, (shift - slope) * near, lag * far
        steps[i] = axis, position[previous], position[before], *factors
    return steps


def tabulate(cell: CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """Values [polynomial, point]. The tables of few points are kept, and so are read-only."""
    if len(points) > _MOST_KEPT_POINTS:
        return _tabulate(cell, degree, points)
    return _kept_table(cell, degree, points.shape, np.asarray(points, dtype=float).tobytes())


@functools.lru_cache(maxsize=256)
def _kept_table(cell: CellType, degree: int, shape: tuple[int, ...], points: bytes) -> np.ndarray:
    table = _tabulate(cell, degree, np.frombuffer(points).reshape(shape))
    table.flags.writeable = False
    return table


def _tabulate(cell: CellType, degree: int, points: np.ndarray) -> np.ndarray:
    steps, simplex = recurrence(cell, degree), is_simplex(cell)
    table, x = np.empty((len(steps), len(points))), np.ascontiguousarray(points.T)
    table[0] = 1
    spans = [1 - x[axis + 1 :].sum(axis=0) if simplex else 1.0 for axis in range(len(x))]
    for i in range(1, len(steps)):
        axis, previous, before = steps[i, :3].astype(int)
        a, b, c = steps[i, 3:]
        np.multiply(a * x[axis] + b * spans[axis], table[previous], out=table[i])
        if c:
            table[i] -= c * spans[axis] ** 2 * table[before]
    return table


@functools.cache
def projection(cell: CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Interior points, and the matrix [point, polynomial] from values there to coefficients."""
    points, weights = plain_rule(cell, 2 * degree)
    return points, np.ascontiguousarray((tabulate(cell, degree, points) * weights).T)


@functools.cache
def interpolation(cell: CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Like `projection`, at Lagrange nodes, so that continuous data stay continuous."""
    warp = basix.LatticeSimplexMethod.warp
    points = np.asarray(basix.create_lattice(cell, degree, basix.LatticeType.gll, True, warp))
    return points, np.linalg.inv(tabulate(cell, degree, points))


def without_noise(table: np.ndarray) -> np.ndarray:
    """Restore the exact zeros of a table whose other entries are of order one."""
    return np.where(np.abs(table) < 1e-11, 0.0, table)


@functools.cache
def in_basix_polynomials(cell: CellType, degree: int) -> np.ndarray:
    """Coefficients [polynomial, Basix's orthonormal polynomial]."""
    points, weights = plain_rule(cell, 2 * degree)
    theirs = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    ours = tabulate(cell, degree, points) * weights * basix.cell.volume(cell)
    return without_noise(ours @ np.asarray(theirs).T)


@functools.cache
def derivatives(cell: CellType, degree: int) -> np.ndarray:
    """Coefficients [axis, polynomial, polynomial] of the reference derivatives."""
    points, to_coefficients = projection(cell, degree)
    theirs = basix.polynomials.tabulate_polynomial_set(
        cell, basix.PolysetType.standard, degree, 1, points
    )
    return without_noise(in_basix_polynomials(cell, degree) @ theirs[1:] @ to_coefficients)


def bernstein_table(cell: CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """Values [polynomial, point] of Bernstein's polynomials, which peak at `exponents` / degree."""
    powers = np.array(exponents(cell, degree))[:, None, :]
    factorial = np.array([math.factorial(n) for n in range(degree + 1)], dtype=float)
    values = np.prod(points**powers / factorial[powers], axis=2)
    if is_simplex(cell):
        rest = degree - powers.sum(axis=2)
        return values * factorial[degree] / factorial[rest] * (1 - points.sum(axis=1)) ** rest
    rests = degree - powers
    return values * np.prod(factorial[degree] / factorial[rests] * (1 - points) ** rests, axis=2)


@functools.cache
def to_bernstein(cell: CellType, degree: int) -> np.ndarray:
    """The matrix [polynomial, Bernstein polynomial] from our coefficients to Bernstein's.

    A polynomial lies between its least and its greatest Bernstein coefficient, in the whole cell.
    """
    points, to_coefficients = projection(cell, degree)
    return np.linalg.inv(bernstein_table(cell, degree, points) @ to_coefficients)


def nonlinear(cell: CellType, degree: int) -> np.ndarray:
    """Which of the polynomials are not linear functions."""
    return np.array([sum(index) > 1 for index in exponents(cell, degree)])


@functools.cache
def peaks(cell: CellType, degree: int) -> np.ndarray:
    """The largest magnitude of each polynomial, sampled at Lagrange nodes."""
    return np.abs(tabulate(cell, degree, interpolation(cell, degree + 1)[0])).max(axis=1)
