"""One linear solve with the cells' tensors: condensation, the trace system, and recovery."""

from collections.abc import Callable, Sequence

import numpy as np

from whdg_fenicsx.local.condensation import condense, interleave, interleaved_batches
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.solvers.coupled.floating import Well
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import collectively
from whdg_fenicsx.trace.accuracy import TraceSolver
from whdg_fenicsx.trace.ksp import create_solver
from whdg_fenicsx.trace.matrix import TraceMatrix
from whdg_fenicsx.trace.options import SolverOptions

# Newton's method corrects what is left.
_ACCURACY = 1e-10


def solve_equilibrated(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve a small system whose rows differ widely in size."""
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    try:
        return np.linalg.solve(matrix / rows, rhs / rows)
    except np.linalg.LinAlgError:
        raise SolverError("The level of a floating region is not determined.") from None


class LinearSolver:
    """For the first `fields` fields. It keeps the matrix and its ordering between solves."""

    def __init__(self, model: Model, fields: int, options: SolverOptions) -> None:
        self.model, skeleton, modes = model, model.skeleton, model.spaces.trace_size
        self._shape = skeleton.per_cell, fields, modes
        self._matrix = TraceMatrix(skeleton, modes, model.fixed[:, :fields])
        self._solver = TraceSolver(self._matrix, create_solver(self._matrix, options))
        self._rows = self._columns = np.ones((skeleton.count, fields, modes))
        # The tensors go field by field, and the matrix facet by facet.
        by_field = np.arange(np.prod(self._shape)).reshape(fields, skeleton.per_cell, modes)
        self._order = by_field.transpose(1, 0, 2).ravel()

    def condense(
        self, tensors_of: Callable[[slice], np.ndarray], size: int, sides: int = 1
    ) -> None:
        """Condense and keep tensors [cell, size, size + sides], made for a batch of cells."""
        cells, traces = self.model.cells, len(self._order)
        local = size - traces
        response = np.empty((cells.count, size, traces + sides))
        with collectively(cells.comm):
            for batch in self.model.spaces.batches():
                tensors = tensors_of(batch)
                for own, scratch in interleaved_batches(cells.indices[batch], size, size + sides):
                    interleave(tensors[own[0] - batch.start : own[-1] + 1 - batch.start], scratch)
                    # The diagonal blocks are definite in this order, and the rows' units differ.
                    condense(own, scratch, local, local, response)
        columns = np.r_[self._order, traces : traces + sides]
        self._recovery = response[:, :local, columns]
        self._reduced = response[:, local + self._order[:, None], columns]

    def _of_cells(self, values: np.ndarray) -> np.ndarray:
        """Values [facet, field, mode] as [cell, trace]."""
        return values[self.model.skeleton.cell_facets].reshape(-1, len(self._order))

    def _on_facets(self, values: np.ndarray) -> np.ndarray:
        """Sums [facet, field, mode] of values [cell, trace]."""
        by_facet = values.reshape(len(values), self._shape[0], self._matrix.block_size)
        return self.model.skeleton.sum_over_cells(by_facet).reshape(-1, *self._shape[1:])

    def assemble(
        self,
        sizes: np.ndarray,
        unused: np.ndarray | bool = False,
        wells: Sequence[Well] = (),
        transposed: bool = False,
    ) -> None:
        """Equilibrate the trace system.

        Args:
            sizes: The scales [facet, field, mode] of the state's traces.
            unused: Which coefficients of the traces stay zero.
            wells: The regions to pin.
            transposed: Whether the tensors were those of the adjoint problem.
        """
        schur, skeleton = self._reduced[:, :, : len(self._order)], self.model.skeleton
        used = ~np.broadcast_to(unused, sizes.shape)
        sizes = np.where(sizes > 0, sizes, 1.0) * used
        pattern = "cji,cj->ci" if transposed else "cij,cj->ci"
        terms = self._on_facets(np.einsum(pattern, np.abs(schur), self._of_cells(sizes)))
        inverse_terms = used / np.where(terms > 0, terms, 1.0)
        self._rows, self._columns = (sizes, inverse_terms) if transposed else (inverse_terms, sizes)
        scaled = schur * self._of_cells(self._rows)[:, :, None]
        scaled *= self._of_cells(self._columns)[:, None]
        ones = 1.0 * ~used
        ones[skeleton.owned :] = 0
        for well in wells:
            ones[well.facets, 1 + well.carrier, well.nodes] = 1
        facets = np.flatnonzero(ones.any(axis=(1, 2)))
        size = self._matrix.block_size
        self._matrix.assemble(scaled, (facets, ones[facets].reshape(-1, size, 1) * np.eye(size)))

    def _apply(self, response: np.ndarray, traces: np.ndarray, side: int | None) -> np.ndarray:
        size = len(self._order)
        result = np.einsum("cij,cj->ci", response[:, :, :size], self._of_cells(traces))
        return result if side is None else result + response[:, :, size + side]

    def _solve_scaled(self, rhs: np.ndarray) -> np.ndarray:
        scaled, *_ = self._solver.refine(rhs.reshape(-1, self._matrix.block_size), _ACCURACY)
        return scaled.reshape(rhs.shape) * self._columns

    def solve(self, given: np.ndarray, side: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The local unknowns and traces that cancel a right side, given the fixed traces."""
        rhs = self._on_facets(self._apply(self._reduced, given, side)) * self._rows
        traces = given + self._solve_scaled(rhs)
        return self._apply(self._recovery, traces, side), traces

    def by_cell(self, local: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """The result of a solve as [cell, column of the tensor]."""
        return np.hstack([local, self._of_cells(traces)[:, np.argsort(self._order)]])

    def shift(self, well: Well) -> tuple[np.ndarray, np.ndarray]:
        """The same for a move of a well's pin."""
        rhs = np.zeros((self.model.skeleton.count, *self._shape[1:]))
        rhs[well.facets, 1 + well.carrier, well.nodes] = 1
        traces = self._solve_scaled(self.model.skeleton.sum_over_ranks(rhs))
        return self._apply(self._recovery, traces, None), traces
