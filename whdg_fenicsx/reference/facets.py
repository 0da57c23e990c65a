"""The facets of a reference cell, and the ways in which two cells can see the same facet."""

import functools
import itertools

import basix
import numpy as np
from basix import CellType

from whdg_fenicsx.reference import polynomials


@functools.cache
def facet_type(cell: CellType) -> CellType:
    """The shape of the cell's facets."""
    return basix.cell.subentity_types(cell)[-2][0]


@functools.cache
def facet_vertices(cell: CellType) -> np.ndarray:
    """Cell vertices [facet, facet vertex]."""
    return np.array(basix.topology(cell)[-2], dtype=np.int32)


@functools.cache
def area_normals(cell: CellType) -> np.ndarray:
    """Outward normals [facet, axis], as long as the facet's measure over the cell's."""
    dim = polynomials.dimension(cell)
    if polynomials.is_simplex(cell) and dim > 1:
        return dim * np.vstack([np.ones(dim), -np.eye(dim)])
    return 2 * basix.geometry(cell)[facet_vertices(cell)].mean(axis=1) - 1


def _span(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    return corners[0] + points @ (corners[1 : points.shape[1] + 1] - corners[0])


def on_facets(cell: CellType, points: np.ndarray) -> np.ndarray:
    """Cell coordinates [facet, point, axis] of points of the reference facet."""
    return np.array([_span(c, points) for c in basix.geometry(cell)[facet_vertices(cell)]])


@functools.cache
def restrictions(cell: CellType, degree: int, facet_degree: int) -> np.ndarray:
    """Projections [facet, cell polynomial, facet polynomial]."""
    facet = facet_type(cell)
    points, to_coefficients = polynomials.projection(facet, max(degree, facet_degree))
    values = np.array([polynomials.tabulate(cell, degree, x) for x in on_facets(cell, points)])
    size = polynomials.count(facet, facet_degree)
    return polynomials.without_noise(values @ to_coefficients[:, :size])


@functools.cache
def symmetries(facet: CellType) -> list[tuple[int, ...]]:
    """Each symmetry as the local vertices that take the shared positions 0, 1, ..."""
    orders = itertools.permutations(range(len(basix.topology(facet)[0])))
    return [p for p in orders if facet != CellType.quadrilateral or p[0] + p[3] == 3]


def orientations(facet: CellType, vertices: np.ndarray) -> np.ndarray:
    """Which symmetry turns each facet, given by global vertices [..., vertex], the shared way.

    The shared way starts at the lowest vertex and goes on to its lowest neighbour.
    """
    if facet == CellType.point:
        return np.zeros(vertices.shape[:-1], dtype=np.int32)
    if facet == CellType.interval:
        return (vertices[..., 0] > vertices[..., 1]).astype(np.int32)
    first = vertices.argmin(axis=-1)
    kinds = np.zeros(first.shape, dtype=np.int32)
    for kind, order in enumerate(symmetries(facet)):
        kinds[(first == order[0]) & (vertices[..., order[1]] < vertices[..., order[2]])] = kind
    return kinds


@functools.cache
def transforms(facet: CellType, degree: int) -> np.ndarray:
    """Orthogonal matrices [symmetry, local polynomial, shared polynomial]."""
    if facet == CellType.point:
        return np.ones((1, 1, 1))
    points, to_coefficients = polynomials.projection(facet, degree)
    corners = basix.geometry(facet)
    turned = (_span(corners[list(order)], points) for order in symmetries(facet))
    values = np.array([polynomials.tabulate(facet, degree, x) for x in turned])
    matrices = polynomials.without_noise(values @ to_coefficients)
    # Exact signs keep the constant exact, and with it the balance of mass.
    return np.where(np.abs(np.abs(matrices) - 1) < 1e-12, np.sign(matrices), matrices)
