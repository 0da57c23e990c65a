"""One linear solve with the cells' tensors: condensation, the trace system, and recovery."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.local.condensation import apply_response
from whdg_fenicsx.method.coupled.blocks import Blocks
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.smooth_changes import hat_traces, smooth_changes
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import collectively
from whdg_fenicsx.trace.accuracy import TraceSolver
from whdg_fenicsx.trace.iterating import IterativeSolver, may_iterate
from whdg_fenicsx.trace.ksp import create_line_solver, create_solver, factorises_blocks
from whdg_fenicsx.trace.matrix import TraceMatrix
from whdg_fenicsx.trace.nodal_spaces import NodalBasis, Parts
from whdg_fenicsx.trace.options import SolverOptions
from whdg_fenicsx.trace.rows import FacetBlocks

# Newton's method corrects what is left.
_ACCURACY = 1e-10
_BATCH_VALUES = 2**17
# A solver with so many condensed values is cheaper to make again than to keep beside another.
_LARGE = 2**26

type Unknowns = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Pin:
    """A coefficient of a trace that gets a spring. Both arrays are empty on all ranks but one."""

    field: int
    facets: np.ndarray
    nodes: np.ndarray


class LinearSolver:
    """For some of the fields, while the others stay. It keeps the matrix between solves."""

    dtype: type[float | complex] = float

    def __init__(self, model: Model, blocks: Blocks, fields: slice, options: SolverOptions) -> None:
        self._skeleton, self._blocks, self._fields = model.skeleton, blocks, fields
        modes, blocked = model.spaces.trace_size, factorises_blocks(options)
        fixed = np.tile(model.fixed[:, fields], 1 + (self.dtype is complex))
        self._matrix = TraceMatrix(model.skeleton, modes, fixed, blocked=blocked)
        self._options = options
        self._is_quick = blocked and model.cells.dim == model.cells.comm.size == 1
        self._solver = self._create_solver()
        self._local, self._traces = blocks.of_fields(fields)
        self._shape = fixed.shape[1], modes
        self._response, self._spaces = np.empty(0), model.spaces
        cells = model.skeleton.cells.msh.topology.index_map(model.cells.dim).size_global
        self.is_large = cells * len(self._traces) * (len(self._local) + len(self._traces)) > _LARGE
        self._iterative: IterativeSolver | None = None
        if blocked and model.spaces.vertices.usable and may_iterate(self._matrix):
            self._iterative = IterativeSolver(self._matrix, model.spaces.vertices.of_nodes, options)

    def _create_solver(self) -> TraceSolver:
        if self._is_quick:
            return TraceSolver(self._matrix, create_line_solver(self._matrix, self._options))
        return TraceSolver(
            self._matrix, create_solver(self._matrix, self._options, equilibrated=True)
        )

    def _solve_traces(self, rhs: np.ndarray) -> np.ndarray:
        """By iterations where they pay, and by the quick solver for as long as that is accurate."""
        # A change of the state is measured against the state. An adjoint has no such scale.
        unit = np.inf if self._transposed else 1.0
        if self._iterative and (found := self._iterative.solve(rhs, unit)) is not None:
            return found
        if self._is_quick:
            with contextlib.suppress(SolverError):
                solution, error, _ = self._solver.refine(rhs, _ACCURACY)
                if error <= _ACCURACY:
                    return solution
            self._is_quick = False
            self._solver = self._create_solver()
        return self._solver.refine(rhs, _ACCURACY)[0]

    def batches(self) -> list[slice]:
        """The ranges of cells whose tensors are made and condensed together."""
        step = 8 * max(1, _BATCH_VALUES // 8 // self._blocks.size**2)
        return [slice(first, first + step) for first in range(0, self._skeleton.cells.count, step)]

    def condense(
        self,
        tensors_of: Callable[[slice], tuple[np.ndarray, np.ndarray]],
        sides: int = 1,
        transposed: bool = False,
    ) -> None:
        """Condense tensors [cell, row, column] with right sides [cell, side, row], by batches.

        There is no pivoting: the diagonal blocks are definite in this order, and the rows' units
        differ.
        """
        count, picks = self._skeleton.cells.count, np.concatenate([self._local, self._traces])
        if self._response.shape != (shape := (count, len(picks), len(self._traces) + sides)):
            self._response = np.empty(shape, self.dtype)
        self._sides, self._transposed = sides, transposed
        with collectively(self._skeleton.comm):
            for batch in self.batches():
                tensors, rhs = map(np.ascontiguousarray, tensors_of(batch))
                _, height, width = tensors.shape
                kernels.call(
                    "condense_complex" if self.dtype is complex else "condense_picked",
                    *(len(tensors), tensors.view(float), height * width),
                    *((1, width) if transposed else (width, 1)),
                    *(len(picks), picks, len(self._local)),
                    *(sides, rhs.shape[2], rhs.view(float), self._response[batch].view(float)),
                )

    def _of_cells(self, values: np.ndarray) -> np.ndarray:
        """Values [facet, field, mode] as [cell, trace]."""
        size = self._skeleton.per_cell * self._matrix.block_size
        return values[self._skeleton.cell_facets].reshape(-1, size)

    def _on_facets(self, values: np.ndarray) -> np.ndarray:
        """Sums [facet, field, mode] of values [cell, trace]."""
        by_facet = values.reshape(len(values), self._skeleton.per_cell, self._matrix.block_size)
        return self._skeleton.sum_over_cells(by_facet).reshape(-1, *self._shape)

    def assemble(
        self, state: CoupledState | None = None, pins: Sequence[Pin] = (), accuracy: float = 0.0
    ) -> None:
        """Equilibrate the trace system: a column by its unknown's size, and a row by its terms.

        Args:
            state: It gives the sizes of the species' traces, and tells which modes are used.
            pins: Where to add a spring.
            accuracy: What will do if the solves are iterative; see `IterativeSolver.prepare`.
        """
        schur = self._response[:, len(self._local) :, : len(self._traces)]
        sizes = np.ones((self._skeleton.count, *self._shape))
        used = sizes > 0
        if state:
            sizes, used = (
                state.trace_sizes()[:, self._fields],
                ~state.unused_modes()[:, self._fields],
            )
        parts = self._assemble(schur, sizes, used, pins)
        if self._iterative:
            basis = functools.partial(self._nodal_basis, self._iterative, state)
            self._iterative.prepare(basis, parts, self._sides + len(pins), accuracy)

    def _scaled(self, functions: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Functions [facet, field, mode, node, field] of all fields, as in a `NodalBasis`."""
        functions = functions[:, self._fields, :, :, self._fields]
        if self.dtype is complex:
            functions = np.einsum("ab,cfmng->cafmnbg", np.eye(2), functions)
        is_free, size = (scales > 0) & ~self._matrix.fixed[..., None], self._matrix.block_size
        inverses = np.divide(1, scales, out=np.zeros(scales.shape), where=is_free)
        shape = len(functions), size, self._spaces.vertices.nodes * self._shape[0]
        return functions.reshape(shape) * inverses.reshape(-1, size, 1)

    def _nodal_basis(self, solver: IterativeSolver, state: CoupledState | None) -> NodalBasis:
        hats = hat_traces(self._spaces, self._fields.stop)[None]
        inverse_terms, sizes = (self._rows, self._columns)[:: -1 if self._transposed else 1]
        balances = solver.normalised(self._scaled(hats, inverse_terms))
        changes = self._scaled(smooth_changes(state) if state else hats, sizes)
        return NodalBasis(changes, balances) if self._transposed else NodalBasis(balances, changes)

    def _assemble(
        self, schur: np.ndarray, sizes: np.ndarray, used: np.ndarray, pins: Sequence[Pin]
    ) -> Parts:
        sizes = np.where(sizes > 0, sizes, 1.0) * used
        terms, strides = np.empty(schur.shape[:2]), [each // 8 for each in schur.strides[:2]]
        kernels.call(
            "absolute_products",
            *(len(schur), *strides, schur.shape[1], kernels.address(schur), self._transposed),
            *(self._of_cells(sizes), terms),
        )
        terms = self._on_facets(terms)
        inverse_terms = used / np.where(terms > 0, terms, 1.0)
        self._rows, self._columns = (inverse_terms, sizes)[:: -1 if self._transposed else 1]
        factors = self._of_cells(self._rows), self._of_cells(self._columns)
        parts = schur, self._springs(used, pins), factors
        self._matrix.assemble(*parts)
        return parts

    def _springs(self, used: np.ndarray, pins: Sequence[Pin]) -> FacetBlocks | None:
        """Ones on the diagonal, for the pins and for what is not used."""
        if used.all() and not pins:
            return None
        ones = 1.0 * ~used
        ones[self._skeleton.owned :] = 0
        for pin in pins:
            ones[pin.facets, pin.field - self._fields.start, pin.nodes] = 1
        facets, size = np.flatnonzero(ones.any(axis=(1, 2))), self._matrix.block_size
        return facets, ones[facets].reshape(-1, size, 1) * np.eye(size)

    def _apply(self, first_row: int, traces: np.ndarray, side: int | None) -> np.ndarray:
        multiples = np.zeros((len(self._response), self._sides))
        if side is not None:
            multiples[:, side] = 1
        traces = traces.reshape(-1, self._matrix.block_size)
        return apply_response(self._response, first_row, self._skeleton, traces, multiples)

    def _solve_scaled(
        self, rhs: np.ndarray, given: np.ndarray | float, side: int | None
    ) -> Unknowns:
        scaled = self._solve_traces(rhs.reshape(-1, self._matrix.block_size))
        own = given + scaled.reshape(rhs.shape) * self._columns
        local = np.zeros((len(self._response), self._blocks.local))
        local[:, self._local] = self._apply(0, own, side)[:, : len(self._local)]
        traces = np.zeros((len(own), 1 + len(self._blocks.trace), own.shape[2]))
        traces[:, self._fields] = own
        return local, traces

    def solve(self, given: np.ndarray, side: int | None = 0) -> Unknowns:
        """The unknowns that cancel a right side, if any, given the fixed traces."""
        given = given[:, self._fields]
        rhs = self._on_facets(self._apply(len(self._local), given, side)) * self._rows
        return self._solve_scaled(rhs, given, side)

    def shift(self, pin: Pin) -> Unknowns:
        """The same for a pull on a pin."""
        rhs = np.zeros((self._skeleton.count, *self._shape))
        rhs[pin.facets, pin.field - self._fields.start, pin.nodes] = 1
        return self._solve_scaled(self._skeleton.sum_over_ranks(rhs), 0.0, None)

    def by_cell(self, local: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """Unknowns as [cell, column of the tensor]."""
        own = traces[self._skeleton.cell_facets].transpose(0, 2, 1, 3)
        return np.hstack([local, own.reshape(len(local), self._blocks.size - self._blocks.local)])
