"""The trace matrix left as the cells' Schur complements, and its solution by nested dissection."""

from collections.abc import Callable

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import largest
from whdg_fenicsx.trace.bisection import Tree
from whdg_fenicsx.trace.dissection import Dissection
from whdg_fenicsx.trace.elimination import CellMatrices
from whdg_fenicsx.trace.rows import FacetBlocks, TraceRows, in_cells


class UnassembledMatrix(TraceRows):
    """Of one field."""

    def __init__(
        self,
        skeleton: Skeleton,
        schur: Callable[[], np.ndarray],
        exchange: FacetBlocks,
        fixed: np.ndarray,
    ) -> None:
        super().__init__(skeleton, schur().shape[1] // skeleton.per_cell, fixed[:, None])
        self._schur, self._exchange = schur, exchange
        self._choose_scale(schur())

    def by_cell(self) -> CellMatrices:
        """Those that add up to minus the matrix."""
        return CellMatrices(self._schur(), *in_cells(self.skeleton, self._exchange))

    def _apply(self, values: np.ndarray, absolute: bool) -> np.ndarray:
        skeleton, sums = self.skeleton, np.zeros_like(values)
        kernels.call(
            "add_cell_products",
            *(CellMatrices(self._schur()).describe(), *skeleton.cell_facets.shape),
            *(skeleton.cell_facets, self.modes, int(absolute), values, sums),
        )
        return sums

    def term_sizes(self, traces: np.ndarray) -> np.ndarray:
        """See `TraceRows`."""
        sums = self._apply(np.repeat(self.magnitudes(traces), self.modes, axis=1), absolute=True)
        return self.skeleton.sum_over_ranks(self.magnitudes(sums) / self.modes)

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """See `TraceRows`."""
        (facets, blocks), fixed = self._exchange, np.flatnonzero(self.fixed)
        free = values.copy()
        free[fixed] = 0
        sums = -self._apply(free, absolute=False)
        np.add.at(sums, facets, np.einsum("fst,ft->fs", blocks, free[facets]))
        sums = self.skeleton.sum_over_ranks(sums)
        sums[fixed] = values[fixed] / self.scale
        return sums


class DissectionSolver:
    """It factorises at the first solve."""

    direct, tolerance, iterations = True, 0.0, 0

    def __init__(self, matrix: UnassembledMatrix, tree: Tree) -> None:
        skeleton = matrix.skeleton
        names = np.where(matrix.fixed[:, 0], -1, skeleton.global_facets)[skeleton.cell_facets]
        owned = range(*skeleton.index_map.local_range)
        self.dissection = Dissection(skeleton.comm, tree, names, owned, matrix.modes)
        self._matrix, self._is_factorised = matrix, False

    def solve(self, rhs: np.ndarray, reduction: float = 0.0) -> np.ndarray:
        """The solution by facet."""
        matrix, skeleton = self._matrix, self._matrix.skeleton
        if not self._is_factorised:
            self.dissection.factorise(matrix.by_cell(), -matrix.scale)
            self._is_factorised = True
        if self.dissection.is_singular:
            raise SolverError("The nested dissection met a zero pivot.")
        # So that nothing on the way underflows or overflows before the solution does.
        shift = int(np.frexp(largest(matrix.comm, np.abs(rhs)))[1])
        values = np.zeros_like(rhs)
        values[: skeleton.owned] = self.dissection.solve(np.ldexp(rhs[: skeleton.owned], -shift))
        with np.errstate(all="ignore"):
            return np.ldexp(skeleton.share(values) * matrix.scale, shift)
