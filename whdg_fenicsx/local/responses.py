"""The local problems of all cells, solved for any traces and any load."""

import itertools
from collections.abc import Iterator

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.local.condensation import Condensation, apply_response, interleaved_batches
from whdg_fenicsx.local.generated import FormAssembler
from whdg_fenicsx.local.inputs import Assemblers, LocalProblem
from whdg_fenicsx.local.intervals import mend_outflows
from whdg_fenicsx.local.subtraction import RestAssembler, Subtraction
from whdg_fenicsx.local.tuned import AffineAssembler, CurvedAssembler
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, collectively


def _assemblers_by_shape(problem: LocalProblem) -> Assemblers:
    cells = problem.spaces.cells
    if not problem.tuned:
        return [(FormAssembler(problem), cells.indices)]
    chosen: Assemblers = []
    if cells.any_affine:
        chosen.append((AffineAssembler(problem), cells.indices[cells.affine]))
    if not cells.all_affine:
        chosen.append((CurvedAssembler(problem), cells.curved))
    return chosen


def choose_assemblers(problem: LocalProblem) -> Assemblers:
    """Assemblers, each with the cells that it serves."""
    chosen = _assemblers_by_shape(problem)
    if problem.rest is None:
        return chosen
    subtraction = Subtraction(problem, chosen)
    return [(RestAssembler(plain, subtraction), served) for plain, served in chosen]


def _balance_first(spaces: Spaces, tensors: np.ndarray) -> None:
    """The conservative form in 1D, in the order that keeps couplings of size exp(-Pe) exact.

    The balance law gives the flux but for its mean, and the flux law for a constant Q gives that.
    """
    flux, local = spaces.flux_size, spaces.local_size
    tensors[:, :local] = np.roll(tensors[:, :local], -flux, axis=1)
    tensors[:, :, :flux] = np.roll(tensors[:, :, :flux], -1, axis=2)


def condensed_batches(
    problem: LocalProblem, assemblers: Assemblers, loads: np.ndarray, out: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of cells with their maps [cell, (J, U, outflow), (trace, load)].

    Args:
        problem: The data.
        assemblers: The cells to go through, and their assemblers.
        loads: The loads [cell, W, load] whose responses are wanted.
        out: Each cell's map goes to its own place here, and this is what is yielded.
    """
    spaces = problem.spaces
    condensation = Condensation(spaces, loads)
    (rows, columns), flux = condensation.shape, spaces.flux_size
    # Under a symmetry, the order of intervals can meet a zero pivot.
    are_intervals = spaces.conservative and spaces.cells.dim == 1 and not spaces.cells.symmetry
    balance_first = are_intervals & ~problem.stagnant
    for (assembler, served), reordered in itertools.product(assemblers, (False, True)):
        alike = served[balance_first[served] == reordered]
        plain, rest = assembler, None
        if isinstance(assembler, RestAssembler):
            plain, rest = assembler.plain, assembler.vectors
        if isinstance(plain, AffineAssembler) and not reordered and out is not None:
            # One kernel does it all, and needs no batches.
            plain.condense(condensation, rest, alike, out)
            yield alike, out
            continue
        for cells, tensors in interleaved_batches(alike, rows, columns):
            assembler.tensors(cells, tensors)
            condensation.set_loads(cells, tensors)
            if out is None:
                places = np.arange(len(cells), dtype=np.int32)
                response = np.empty((len(cells), rows, columns - spaces.local_size))
            else:
                places, response = cells, out
            if reordered:
                _balance_first(spaces, tensors)
            condensation(cells, tensors, places, response)
            if reordered:
                response[places, :flux] = response[places[:, None], np.roll(np.arange(flux), 1)]
            yield cells, response


def assemble_loads(spaces: Spaces, assemblers: Assemblers, source: CellField) -> np.ndarray:
    """The right sides [cell, W] of the balance law."""
    loads = np.empty((spaces.cells.count, spaces.density_size))
    for assembler, served in assemblers:
        assembler.loads(source, served, loads)
    return loads


class LocalSolvers:
    """Each cell's linear map from its traces and its load to its solution and its outflows.

    At first it knows the response to one load only, which nearly halves its time and memory.
    The first different load makes it learn them all.

    Attributes:
        losses: For conservative intervals, what a unit trace loses to the reaction [cell, end].
    """

    def __init__(self, problem: LocalProblem, assemblers: Assemblers, loads: np.ndarray) -> None:
        spaces = self._spaces = problem.spaces
        self._problem, self._assemblers = problem, assemblers
        self.losses: np.ndarray | None = None
        self._traces = spaces.tensor_size - spaces.local_size
        self._only_loads: np.ndarray | None = loads
        self._multiples = np.ones((len(loads), 1))
        self._condense(loads[:, :, None])

    def _condense(self, loads: np.ndarray) -> None:
        shape = len(loads), self._spaces.tensor_size, self._traces + loads.shape[2]
        with collectively(self._spaces.cells.comm):
            response = np.empty(shape)
            for _ in condensed_batches(self._problem, self._assemblers, loads, response):
                pass
            if self._spaces.conservative and self._spaces.cells.dim == 1:
                self.losses = mend_outflows(self._problem, loads, response)
            if self._problem.jumps:
                self._problem.jumps.rewrite(response, self._spaces.skeleton.per_cell, self.losses)
        self._response = response

    def set_loads(self, loads: np.ndarray) -> None:
        """Use these loads [cell, W] from now on."""
        if self._only_loads is not None:
            if not anywhere(self._spaces.cells.comm, loads != self._only_loads):
                return
            count, size = loads.shape
            self._condense(np.broadcast_to(np.eye(size), (count, size, size)))
            self._only_loads = None
        self._multiples = loads

    def outflow_of_traces(self) -> np.ndarray:
        """The Schur complements [cell, trace, trace]."""
        return self._response[:, self._spaces.local_size :, : self._traces]

    def density_of_traces(self) -> np.ndarray:
        """The responses [cell, W, trace]."""
        return self._response[:, self._spaces.flux_size : self._spaces.local_size, : self._traces]

    def _apply(self, first_row: int, traces: np.ndarray) -> np.ndarray:
        skeleton = self._spaces.skeleton
        result = apply_response(self._response, first_row, skeleton, traces, self._multiples)
        with collectively(skeleton.comm):
            if not np.isfinite(result).all():
                where = skeleton.cells.locate(~np.isfinite(result).all(axis=1))
                raise SolverError(f"The local problem near {where} is singular or overflows.")
        return result

    def _by_facet(self, outflows: np.ndarray) -> np.ndarray:
        return outflows.reshape(-1, self._spaces.skeleton.per_cell, self._spaces.trace_size)

    def outflows(self, traces: np.ndarray) -> np.ndarray:
        """Moments [cell, local facet, mode] of the numerical flux, for traces [facet, mode]."""
        return self._by_facet(self._apply(self._spaces.local_size, traces))

    def recover(self, traces: np.ndarray) -> tuple[np.ndarray, ...]:
        """The flux [cell, Q], the density [cell, W] and the `outflows`."""
        ends = [self._spaces.flux_size, self._spaces.local_size]
        flux, density, outflows = np.hsplit(self._apply(0, traces), ends)
        return flux, density, self._by_facet(outflows)
