"""The coarse space of the trace solver: continuous, linear functions on the mesh's vertices."""

import basix
import numpy as np
from dolfinx import la
from petsc4py import PETSc

from whdg_fenicsx.geometry.cells import batches
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.trace.matrix import FacetBlocks, TraceMatrix


def _hat_traces(cell: basix.CellType, degree: int) -> np.ndarray:
    """Coefficients [local facet, orientation, mode, cell vertex] of the vertices' hat functions."""
    hats = np.linalg.inv(polynomials.tabulate(cell, 1, basix.geometry(cell)))
    own = np.einsum("vp,fps->fsv", hats, facets.restrictions(cell, 1, degree))
    turned = np.einsum("ost,fsv->fotv", facets.transforms(facets.facet_type(cell), degree), own)
    return polynomials.without_noise(turned)


def _upwinded(matrices: np.ndarray) -> np.ndarray:
    """Add the least diffusion that outweighs the drift: multigrid diverges on central schemes."""
    mirrored = matrices.transpose(0, 2, 1)
    extra = np.maximum(np.abs(matrices - mirrored) + np.minimum(matrices + mirrored, 0), 0) / 2
    result = matrices - extra
    np.einsum("cvv->cv", result)[:] += np.einsum("cvw->cv", extra)
    return result


class CoarseSpace:
    """The coarse matrix, and the interpolation from its unknowns to the traces.

    Vertices of fixed facets are left out, and get rows of the identity.
    """

    def __init__(
        self, matrix: TraceMatrix, degree: int, schur: np.ndarray, exchange: FacetBlocks
    ) -> None:
        skeleton = self._skeleton = matrix.skeleton
        self._fine, self._hats = matrix, _hat_traces(skeleton.cells.type, degree)
        self._vertex_map = skeleton.vertex_map
        self._corners = facets.facet_vertices(skeleton.cells.type)
        cells, local = np.nonzero(matrix.fixed[skeleton.cell_facets, 0])
        pinned = self._count(skeleton.cell_vertices[cells[:, None], self._corners[local]]) > 0
        numbers = np.where(pinned, -1, skeleton.global_vertices).astype(PETSc.IntType)
        self._columns = numbers[skeleton.cell_vertices]
        # One of each facet's sides speaks for it.
        self._sides = np.full(skeleton.count, -1)
        self._sides[skeleton.cell_facets.ravel()] = np.arange(skeleton.cell_facets.size)
        self.interpolation = self._create_interpolation()
        self.matrix = self._create_matrix(schur, exchange, pinned)

    def _count(self, vertices: np.ndarray) -> np.ndarray:
        """How often each vertex occurs, on all ranks."""
        counts = la.vector(self._vertex_map)
        counts.array[:] = np.bincount(vertices.ravel(), minlength=len(counts.array))
        counts.scatter_reverse(la.InsertMode.add)
        counts.scatter_forward()
        return counts.array

    def _on_facets(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The facets' coarse unknowns, and their hat functions [facet, mode, unknown]."""
        cells, local = np.divmod(self._sides[chosen], self._skeleton.per_cell)
        own = np.take_along_axis(self._hats, self._corners[:, None, None, :], axis=3)
        columns = self._columns[cells[:, None], self._corners[local]]
        return columns, own[local, self._skeleton.orientation[cells, local]]

    def _create_interpolation(self) -> PETSc.Mat:
        fine, vertices = self._fine, self._vertex_map
        chosen = np.flatnonzero((self._sides >= 0) & ~fine.fixed[:, 0])
        columns, hats = self._on_facets(chosen)
        if self._skeleton.seams:
            # In a period of one cell, a facet has a vertex twice. Each entry gets their sum.
            hats = hats @ (columns[:, :, None] == columns[:, None])
        modes = np.flatnonzero(self._hats.any(axis=(0, 1, 3)))
        rows = (fine.rows[chosen, None] * fine.modes + modes).astype(PETSc.IntType)
        room = np.zeros((self._skeleton.owned, fine.modes), dtype=PETSc.IntType)
        room[:, modes] = columns.shape[1]
        limits = vertices.size_local, vertices.size_global - vertices.size_local
        mat = PETSc.Mat().createAIJ(
            (fine.mat.getSizes()[0], (vertices.size_local, vertices.size_global)),
            nnz=[np.minimum(room.ravel(), limit) for limit in limits] if room.size else (0, 0),
            comm=fine.comm,
        )
        if len(rows):
            mat.setValuesRCV(rows, columns, hats[:, modes].reshape(len(rows), -1))
        mat.assemble()
        return mat

    def _create_matrix(
        self, schur: np.ndarray, exchange: FacetBlocks, pinned: np.ndarray
    ) -> PETSc.Mat:
        skeleton, scale, vertices = self._skeleton, self._fine.scale, self._vertex_map
        owned, corners = vertices.size_local, self._columns.shape[1]
        room = (1 + (corners - 1) * self._count(skeleton.cell_vertices)[:owned]).astype(
            PETSc.IntType
        )
        sizes = owned, vertices.size_global
        nonzeros = [np.minimum(room, limit) for limit in (owned, sizes[1] - owned)]
        mat = PETSc.Mat().createAIJ(
            (sizes, sizes), nnz=nonzeros if owned else (0, 0), comm=self._fine.comm
        )

        def add(rows: np.ndarray, values: np.ndarray) -> None:
            if len(rows):
                mat.setValuesRCV(rows, rows, values.reshape(len(rows), -1), addv=True)

        for batch in batches(len(schur), schur.shape[1] ** 2):
            hats = self._hats[np.arange(skeleton.per_cell), skeleton.orientation[batch]]
            hats = hats.reshape(len(hats), -1, corners)
            galerkin = hats.transpose(0, 2, 1) @ (schur[batch] @ hats)
            add(self._columns[batch], _upwinded(galerkin * -scale))
        columns, hats = self._on_facets(exchange[0])
        add(columns, scale * hats.transpose(0, 2, 1) @ exchange[1] @ hats)
        left_out = skeleton.global_vertices[:owned][pinned[:owned], None].astype(PETSc.IntType)
        add(left_out, np.ones(len(left_out)))
        mat.assemble()
        return mat
