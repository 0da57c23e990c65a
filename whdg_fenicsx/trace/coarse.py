"""The coarse space of the trace solver: the traces of the vertices' hat functions."""

import functools

import basix
import numpy as np
from petsc4py import PETSc

from whdg_fenicsx import kernels
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.support.parallel import anywhere
from whdg_fenicsx.trace.basins import find_basins
from whdg_fenicsx.trace.bisection import Tree
from whdg_fenicsx.trace.dissection import Dissection
from whdg_fenicsx.trace.elimination import CellMatrices
from whdg_fenicsx.trace.smoother import SweptMatrix

_UNSTABILISED, _ALONG_THE_FLOW, _UPWINDED = range(3)
_LEAF_CELLS = 32


@functools.cache
def _hat_traces(cell: basix.CellType, degree: int) -> np.ndarray:
    """Coefficients [local facet, orientation, mode, corner of the facet] of the hat functions."""
    hats = np.linalg.inv(polynomials.tabulate(cell, 1, basix.geometry(cell)))
    own = np.einsum("vp,fps->fsv", hats, facets.restrictions(cell, 1, degree))
    own = np.take_along_axis(own, facets.facet_vertices(cell)[:, None], axis=2)
    turned = np.einsum("ost,fsc->fotc", facets.transforms(facets.facet_type(cell), degree), own)
    return np.ascontiguousarray(polynomials.without_noise(turned))


class CoarseSpace:
    """The interpolation from the `Basins` to the traces, and the matrices between them."""

    def __init__(self, matrix: SweptMatrix, degree: int, near: np.ndarray) -> None:
        """The `near` sides [cell, local facet] of interfaces are flagged."""
        skeleton = self.skeleton = matrix.skeleton
        self._fine, self._hats = matrix, _hat_traces(skeleton.cells.type, min(degree, 1))
        self._basins = find_basins(skeleton, matrix.conductances, matrix.fixed[:, 0], near)
        self.owned = self._basins.owned
        self._at_interface = near.any(axis=1)
        # One of each facet's sides speaks for it.
        self._sides = np.full(skeleton.count, -1)
        self._sides[skeleton.cell_facets.ravel()] = np.arange(skeleton.cell_facets.size)
        self.interpolation = self._create_interpolation()

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return self.interpolation.getSize()[1]

    @property
    def has_basins(self) -> bool:
        """Whether many vertices have more than one unknown."""
        return self.size > 1.1 * self.skeleton.vertex_map.size_global

    def _on_facets(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The facets' coarse unknowns, and their hat functions [facet, mode, unknown]."""
        cells, local = np.divmod(self._sides[chosen], self.skeleton.per_cell)
        columns = self._basins.unknowns[cells, local].astype(PETSc.IntType)
        return columns, self._hats[local, self.skeleton.orientation[cells, local]]

    def _create_interpolation(self) -> PETSc.Mat:
        fine, owned, (modes, corners) = self._fine, len(self._basins.owned), self._hats.shape[2:]
        chosen = np.flatnonzero((self._sides >= 0) & ~fine.fixed[:, 0])
        columns, hats = self._on_facets(chosen)
        if self.skeleton.seams:
            # In a period of one cell, a facet has a vertex twice. Each entry gets their sum.
            hats = hats @ (columns[:, :, None] == columns[:, None])
        rows = (self.skeleton.global_facets[chosen, None] * fine.modes + np.arange(modes)).astype(
            PETSc.IntType
        )
        room = np.zeros((self.skeleton.owned, fine.modes), dtype=PETSc.IntType)
        room[:, :modes] = corners
        size = sum(fine.comm.allgather(owned))
        nonzeros = [np.minimum(room.ravel(), limit) for limit in (owned, size - owned)]
        mat = PETSc.Mat().createAIJ(
            (fine.mat.getSizes()[0], (owned, size)),
            nnz=nonzeros if room.size else (0, 0),
            comm=fine.comm,
        )
        if len(rows):
            mat.setValuesRCV(rows, columns, hats.reshape(len(rows), -1))
        mat.assemble()
        return mat

    def _describe_hats(self) -> kernels.Struct:
        names = "facets", "orientations", "linear_modes", "corners"
        members = dict(zip(names, self._hats.shape, strict=True)) | {"modes": self._fine.modes}
        corners = facets.facet_vertices(self.skeleton.cells.type)
        return kernels.Struct("Hats", members | {"facet_vertices": corners, "values": self._hats})

    def _width(self) -> int:
        """A bound on the unknowns of a cell."""
        unknowns, vertices = self._basins.unknowns, self.skeleton.cell_vertices.shape[1]
        by_vertex = np.argsort(facets.facet_vertices(self.skeleton.cells.type).ravel())
        nodes = unknowns.reshape(-1, len(by_vertex)).T[by_vertex]
        nodes = nodes.reshape(vertices, self.skeleton.cells.dim, -1)
        return vertices + int((nodes[:, 1:] != nodes[:, :1]).sum(axis=(0, 1)).max(initial=0))

    def _allocate(self, width: int) -> PETSc.Mat:
        owned, comm = len(self._basins.owned), self._fine.comm
        mat = PETSc.Mat().create(comm)
        mat.setSizes(2 * [(owned, self.size)])
        mat.setType("aij")
        # Between basins a bound would be far too generous, and PETSc finds the pattern itself.
        if not anywhere(comm, width > self.skeleton.cell_vertices.shape[1]):
            room = (1 + (width - 1) * self._basins.cell_counts).astype(PETSc.IntType)
            nonzeros = [np.minimum(room, limit) for limit in (owned, self.size - owned)]
            mat.setPreallocationNNZ(nonzeros if owned else (0, 0))
        return mat

    def _project(
        self, schur: np.ndarray, cells: np.ndarray | slice, kinds: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        count, strides = len(schur), [stride // schur.itemsize for stride in schur.strides[:2]]
        columns, matrices = np.empty((count, width), np.int32), np.empty((count, width, width))
        kernels.call(
            "project_on_hats",
            *(self._describe_hats(), count, *strides, kernels.address(schur)),
            *(self.skeleton.orientation[cells], self._basins.unknowns[cells]),
            *(kinds.astype(np.int32), width, columns, matrices),
        )
        return columns, matrices

    def project(self, upwinded: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's unknowns and Galerkin matrix, with some diffusion added to it.

        Algebraic multigrid needs it `upwinded`. A factorisation needs the diffusion only along the
        flow, and then also corrects the slow modes between closed streamlines.
        """
        fine = self._fine.by_cell()
        # A partition makes a cell's matrix skew with no drift.
        kinds = np.where(self._at_interface, _UNSTABILISED, (_ALONG_THE_FLOW, _UPWINDED)[upwinded])
        columns, matrices = self._project(fine.values, slice(None), kinds, width := self._width())
        if fine.cells is not None and fine.extras is not None:
            plain = np.full(len(fine.cells), _UNSTABILISED)
            matrices[fine.cells] += self._project(fine.extras, fine.cells, plain, width)[1]
        if self._fine.modes == 1:
            # The facets' means alone cannot tell all hat functions apart, as in a chequerboard.
            np.einsum("cii->ci", matrices)[:] *= 1 + 1e-13
        matrices *= self._fine.scale
        return columns, matrices

    def stand_in(self) -> PETSc.Mat:
        """A matrix of the right sizes, for a solver that has no use for one."""
        sizes = 2 * [(len(self.owned), self.size)]
        return PETSc.Mat().createConstantDiagonal(sizes, 1.0, comm=self._fine.comm)

    def assemble(self) -> PETSc.Mat:
        """The upwinded matrix."""
        columns, matrices = self.project(upwinded=True)
        mat, unknowns = self._allocate(columns.shape[1]), np.array(self.owned)[:, None]
        for rows, values in (unknowns, np.zeros(len(unknowns))), (columns, matrices):
            if len(rows):
                rows = rows.astype(PETSc.IntType, copy=False)
                mat.setValuesRCV(rows, rows, values.reshape(len(rows), -1), addv=True)
        mat.assemble()
        diagonal = mat.getDiagonal()
        diagonal.array[diagonal.array == 0] = 1
        mat.setDiagonal(diagonal)
        return mat


class ExactCoarseSolve:
    """A preconditioner for PETSc, which factorises the coarse matrix when it is first set up."""

    def __init__(self, space: CoarseSpace, tree: Tree) -> None:
        columns, matrices = space.project(upwinded=False)
        # It holds on to little else, since in parallel PETSc frees it late.
        self._waiting = [CellMatrices(matrices)]
        self.dissection = Dissection(
            space.skeleton.comm, tree.pruned(_LEAF_CELLS), columns, space.owned, 1
        )

    def setUp(self, _: PETSc.PC) -> None:
        """Factorise, once."""
        if self._waiting:
            self.dissection.factorise(self._waiting.pop())

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve."""
        solution.array[:] = self.dissection.solve(rhs.array_r[:, None])[:, 0]
