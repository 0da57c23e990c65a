"""Two subspaces of the traces of several fields, in which a preconditioner solves exactly.

A node is a facet's own copy of a vertex, and a star is all nodes of one vertex. One space has an
unknown for each field at each vertex, and takes care of smooth errors. The other has one at each
node, and solves each star by itself. Monotone cells tie a star's nodes too tightly for a sweep.
"""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx.geometry.cells import batches
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.parallel import totals
from whdg_fenicsx.trace.matrix import Factors, TraceMatrix
from whdg_fenicsx.trace.rows import FacetBlocks

# By block row, the most points on this rank and on the others.
type Room = tuple[np.ndarray, np.ndarray]
# The arguments of `TraceMatrix.assemble`.
type Parts = tuple[np.ndarray, FacetBlocks | None, Factors]


@dataclass(frozen=True, eq=False)
class NodalBasis:
    """Functions [facet, trace, (node, field)], in the scales of the equilibrated system."""

    tests: np.ndarray
    trials: np.ndarray


def _add(mat: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> None:
    if len(rows):
        mat.setValuesBlockedRCV(rows, columns, blocks.reshape(len(rows), -1), addv=True)


class Subspace:
    """A Petrov-Galerkin matrix, with a block of unknowns for each of some points.

    Attributes:
        points: Their global numbers [facet, node].
        tests: From the unknowns to the traces, like `trials`.
    """

    def __init__(self, fine: TraceMatrix, points: np.ndarray, neighbours: np.ndarray) -> None:
        """This rank has a point for each entry of `neighbours`, which bounds its row."""
        self._fine, self._fields, self.points = fine, fine.fixed.shape[1], points
        count = int(totals(fine.comm, np.array([len(neighbours)]))[0])
        self._sizes = self._fields * len(neighbours), self._fields * count
        self.mat = self._allocate(self._sizes, self._fields, (neighbours, neighbours), "baij")
        self._own = np.arange(*np.array(self.mat.getOwnershipRange()) // self._fields)
        near = np.isin(points[: fine.skeleton.owned], self._own).sum(axis=1)
        sizes, room = fine.mat.getSizes()[0], (near, points.shape[1] - near)
        self.tests, self.trials = (self._allocate(sizes, fine.block_size, room) for _ in range(2))

    def _allocate(
        self, sizes: tuple[int, int], block_size: int, room: Room, kind: str = "aij"
    ) -> PETSc.Mat:
        mat, limits = PETSc.Mat().create(self._fine.comm), (self._sizes[0], np.ptp(self._sizes))
        nonzeros = [
            np.minimum(n, most // self._fields) for n, most in zip(room, limits, strict=True)
        ]
        if kind == "aij":
            nonzeros = [np.repeat(self._fields * each, block_size) for each in nonzeros]
        mat.setSizes((sizes, self._sizes), (block_size, self._fields))
        mat.setType(kind)
        mat.setPreallocationNNZ([n.astype(PETSc.IntType) for n in nonzeros] if sizes[0] else (0, 0))
        return mat

    def begin(self, basis: NodalBasis) -> None:
        """Take a new basis, and empty the matrix."""
        owned = slice(self._fine.skeleton.owned)
        for mat in self.mat, self.tests, self.trials:
            if mat.assembled:
                mat.zeroEntries()
        for mat, functions in (self.tests, basis.tests), (self.trials, basis.trials):
            _add(mat, self._fine.rows[owned, None], self.points[owned], functions[owned])
            mat.assemble()

    def end(self) -> None:
        """Complete the matrix. An unknown whose field is absent or given has no equation yet."""
        self.mat.assemble()
        diagonal, rows = self.mat.getDiagonal(), self._own.astype(PETSc.IntType)[:, None]
        empty = (diagonal.array == 0).reshape(-1, self._fields, 1)
        _add(self.mat, rows, rows, empty * np.eye(self._fields))
        self.mat.assemble()
        diagonal.destroy()


def _star_numbers(skeleton: Skeleton, vertices: np.ndarray) -> tuple[np.ndarray, int]:
    """Numbers [facet, node] that give each node to its vertex's rank, and this rank's count."""
    comm, own = skeleton.comm, vertices[: skeleton.owned].ravel()
    ends = np.array(comm.allgather(skeleton.vertex_map.local_range[1]))
    order = np.argsort(own, kind="stable")
    owners = np.searchsorted(ends, own[order], side="right")
    counts = np.array(comm.allgather(np.bincount(owners, minlength=comm.size)))
    # A rank's rows come in the order of the ranks that own their facets.
    starts = (np.cumsum(counts.T) - counts.T.ravel()).reshape(counts.shape)[:, comm.rank]
    numbers = np.zeros(vertices.shape, PETSc.IntType)
    numbers.ravel()[order] = starts[owners] + np.arange(len(own)) - np.searchsorted(owners, owners)
    return skeleton.share(numbers), int(counts[:, comm.rank].sum())


class NodalSpaces:
    """The subspaces `vertices` and `stars`. The matrix of the latter couples no two ranks."""

    def __init__(self, fine: TraceMatrix, of_nodes: np.ndarray) -> None:
        """Each node [cell, local facet, node] is one of its cell's vertices."""
        skeleton = self._skeleton = fine.skeleton
        self._fields, self._corners = fine.fixed.shape[1], skeleton.cell_vertices.shape[1]
        self._of_nodes = skeleton.cell_vertices[np.arange(len(of_nodes))[:, None, None], of_nodes]
        self._by_vertex = np.argsort(of_nodes.reshape(-1, math.prod(of_nodes.shape[1:])), axis=1)
        vertices = self._on_facets(1.0 * skeleton.global_vertices[:, None]).astype(PETSc.IntType)
        cells = self._at_vertices(
            np.ones((*skeleton.cell_vertices.shape, 1)), skeleton.cell_vertices
        )
        neighbours = 1 + (self._corners - 1) * cells[: skeleton.owned_vertices, 0]
        self.vertices = Subspace(fine, vertices, neighbours)
        numbers, count = _star_numbers(skeleton, vertices)
        self.stars = Subspace(fine, numbers, np.full(count, 2 * skeleton.cells.dim - 1))

    def _at_vertices(self, values: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """Sums [vertex, value] of values [..., value] at vertices [...]."""
        sums = np.zeros((len(self._skeleton.global_vertices), values.shape[-1]))
        np.add.at(sums, vertices, values)
        return self._skeleton.sum_at_vertices(sums)

    def _on_facets(self, values: np.ndarray) -> np.ndarray:
        """Values [vertex, value] as [facet, (node, value)]."""
        count, facets, nodes = self._of_nodes.shape
        own = values[self._of_nodes].reshape(count, facets, nodes * values.shape[1])
        return self._skeleton.sum_over_cells(own) / self._skeleton.cell_counts[:, None]

    def normalised(self, functions: np.ndarray) -> np.ndarray:
        """Those of a `NodalBasis`, scaled to a size of about 1 around each vertex."""
        sizes = np.abs(functions).sum(axis=1).reshape(-1, self._of_nodes.shape[2], self._fields)
        sums = self._at_vertices(sizes[self._skeleton.cell_facets], self._of_nodes)
        return functions / self._on_facets(np.where(sums > 0, sums, 1.0))[:, None]

    def _in_cells(self, functions: np.ndarray, factors: np.ndarray, batch: slice) -> np.ndarray:
        """Those of a basis as [cell, (vertex, its node, field), trace], times the factors."""
        own = functions[self._skeleton.cell_facets[batch]]
        count, per_cell, size, _ = own.shape
        own = (own * factors[batch].reshape(count, per_cell, size, 1)).swapaxes(2, 3)
        facets, nodes = np.divmod(self._by_vertex[batch], self._of_nodes.shape[2])
        cells, places = np.ogrid[:count, : facets.shape[1]]
        spread = np.zeros((*facets.shape, self._fields, per_cell, size))
        spread[cells, places, :, facets] = own.reshape(count, per_cell, -1, self._fields, size)[
            cells, facets, nodes
        ]
        return spread.reshape(count, -1, per_cell * size)

    def _add_cells(
        self, basis: NodalBasis, schur: np.ndarray, factors: Factors, batch: slice
    ) -> None:
        tests = self._in_cells(basis.tests, factors[0], batch)
        trials = -self._in_cells(basis.trials, factors[1], batch)
        count, _, size = tests.shape
        by_vertex, by_node = (count, self._corners, -1, size), (count * self._corners, -1)
        weighed = (tests @ schur[batch]).reshape(by_vertex)
        facets = self._skeleton.cell_facets[batch]
        stars, vertices = (
            np.take_along_axis(space.points[facets].reshape(count, -1), self._by_vertex[batch], 1)
            for space in (self.stars, self.vertices)
        )
        rows = stars.reshape(by_node)
        _add(self.stars.mat, rows, rows, weighed @ trials.reshape(by_vertex).swapaxes(2, 3))
        left, right = (
            each.reshape(count, self._corners, -1, self._fields * size)
            .sum(axis=2)
            .reshape(count, -1, size)
            for each in (weighed, trials)
        )
        rows = np.ascontiguousarray(vertices[:, :: rows.shape[1]])
        _add(self.vertices.mat, rows, rows, left @ right.swapaxes(1, 2))

    def _add_springs(self, basis: NodalBasis, facets: np.ndarray, springs: np.ndarray) -> None:
        blocks = basis.tests[facets].swapaxes(1, 2) @ springs @ basis.trials[facets]
        rows, nodes = self.vertices.points[facets], self._of_nodes.shape[2]
        _add(self.vertices.mat, rows, rows, blocks)
        own = np.einsum("anfng->anfg", blocks.reshape(-1, nodes, self._fields, nodes, self._fields))
        rows = self.stars.points[facets].reshape(-1, 1)
        _add(self.stars.mat, rows, rows, own)

    def assemble(self, basis: NodalBasis, parts: Parts) -> None:
        """Set both matrices, and the maps to the traces."""
        schur, springs, factors = parts
        for space in self.vertices, self.stars:
            space.begin(basis)
        for batch in batches(len(schur), schur.shape[1] ** 2):
            self._add_cells(basis, schur, factors, batch)
        if springs is not None:
            self._add_springs(basis, *springs)
        for space in self.vertices, self.stars:
            space.end()
