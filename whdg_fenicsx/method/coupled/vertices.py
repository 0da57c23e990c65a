"""The cells' vertices and edges, on which the monotone scheme of lowest order lives."""

import functools

import basix
import numpy as np
from basix import CellType

from whdg_fenicsx.geometry.cells import Cells, Selection
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import facets, polynomials

# Keeps every edge open, so that a vertex is a trap only if it is lower than all its neighbours.
_LEAST_CONDUCTANCE = 1e-3


@functools.cache
def corner_table(cell: CellType, degree: int) -> np.ndarray:
    """The polynomials of a degree at the vertices [polynomial, vertex]."""
    corners = np.zeros((1, 0)) if cell == CellType.point else basix.geometry(cell)
    return polynomials.tabulate(cell, degree, corners)


@functools.cache
def hat_coefficients(cell: CellType) -> np.ndarray:
    """The hat functions λ [vertex, polynomial of degree 1]."""
    return np.linalg.inv(corner_table(cell, 1))


def hats(cell: CellType, points: np.ndarray) -> np.ndarray:
    """The hat functions λ [vertex, point], with exact zeros."""
    return polynomials.without_noise(hat_coefficients(cell) @ polynomials.tabulate(cell, 1, points))


@functools.cache
def edge_ends(cell: CellType) -> tuple[np.ndarray, np.ndarray]:
    """The vertices at which the edges start and end, with each edge taken both ways."""
    first, second = np.array(basix.topology(cell)[1], dtype=np.int32).T
    return np.concatenate([first, second]), np.concatenate([second, first])


@functools.cache
def trace_basis(facet: CellType, degree: int) -> np.ndarray:
    """The basis [function, mode] of a density's trace; see `Vertices`."""
    basis, nodes = np.eye(polynomials.count(facet, degree)), corner_table(facet, 1).shape[1]
    if len(basis) >= nodes:
        basis[:nodes, :nodes] = hat_coefficients(facet)
    return basis


class Vertices:
    """A facet's own copy of one of its vertices is called a node.

    A density's trace is held in the basis of the facet's hat functions, followed by its
    polynomials of degree 2 and more. Where those vanish, the coefficients are the values at the
    nodes, and a small one is not lost in the round-off of a large one.

    Attributes:
        usable: Whether the traces have a value for each node, as they do from degree 1 on.
        nodes: How many of a trace's basis functions are hats.
        trace_basis: That basis [function, mode].
        unit_trace: The coefficients of the constant 1.
        of_nodes: The cell's vertex [cell, local facet, node].
    """

    def __init__(self, skeleton: Skeleton, degree: int) -> None:
        self._cells, facet = skeleton.cells, skeleton.type
        size, corners = polynomials.count(facet, degree), facets.facet_vertices(self._cells.type)
        self.usable = size >= corners.shape[1]
        self.nodes = corners.shape[1] if self.usable else 1
        self.trace_basis = trace_basis(facet, degree)
        self.unit_trace = 1.0 * (np.arange(size) < self.nodes)
        orders = np.array(facets.symmetries(facet) if self._cells.dim > 1 else [(0,)])
        self.of_nodes = corners[np.arange(len(corners))[:, None], orders[skeleton.orientation]]

    def averages(self, batch: Selection) -> np.ndarray:
        """The matrix [cell, vertex, local facet, node] from the nodes to their vertex's mean."""
        vertices = np.arange(len(basix.geometry(self._cells.type)))[:, None, None]
        return (self.of_nodes[batch, None] == vertices) / self._cells.dim

    def edge_vectors(self) -> np.ndarray:
        """From each edge's start to its end [cell, edge, x]."""
        cells, (starts, ends) = self._cells, edge_ends(self._cells.type)
        corners = (cells.offsets @ corner_table(cells.type, cells.degree)).transpose(0, 2, 1)
        return corners[:, ends] - corners[:, starts]

    @functools.cached_property
    def conductances(self) -> np.ndarray:
        """Those of the edges [cell, edge]."""
        return self._conductances(self._cells)

    def conductances_for(self, shapes: np.ndarray) -> np.ndarray:
        """The same under matrices [cell, x, x] that multiply the diffusivity."""
        roots = np.linalg.cholesky(shapes)
        sizes = np.linalg.det(roots)[:, None] ** (1 / self._cells.dim)
        frames = np.linalg.inv(roots) * sizes[..., None]
        return sizes**2 * self._conductances(self._cells.stretched(frames))

    def _conductances(self, cells: Cells) -> np.ndarray:
        """Weights ω [cell, edge] with Σ ω (u_i - u_j)² ≈ ∫ |∇u|² over the edges.

        They are those of linear elements, integrated at the vertices. An obtuse angle makes one
        negative. That one is dropped, and the rest are scaled so that the cell conducts no better
        than it should in any direction: a false resistance shows in the error estimate, where a
        short circuit would not.
        """
        cell = cells.type
        if cells.dim == 1:
            return np.repeat(cells.volume[:, None] / cells.jacobian[:, 0] ** 2, 2, axis=1)
        slopes = hat_coefficients(cell) @ polynomials.derivatives(cell, 1) @ corner_table(cell, 1)
        count, (starts, ends) = slopes.shape[1], edge_ends(cell)
        metric = cells.inverse @ cells.inverse.transpose(0, 2, 1)
        products = np.einsum("aeq,beq->abe", slopes[:, starts], slopes[:, ends]) / count
        least = _LEAST_CONDUCTANCE * np.linalg.eigvalsh(metric)[:, :1] / count
        weights = np.maximum(-np.tensordot(metric, products, 2), least)
        steps = basix.geometry(cell)[ends] - basix.geometry(cell)[starts]
        tensor = np.tensordot(weights, steps[:, :, None] * steps[:, None] / 2, 1)
        best = np.linalg.eigvalsh(cells.jacobian @ tensor @ cells.jacobian.transpose(0, 2, 1))
        return weights * (cells.volume / best[:, -1])[:, None]
