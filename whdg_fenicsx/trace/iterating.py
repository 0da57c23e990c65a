"""Solve the traces of several fields by iterations, wherever a factorisation would cost more.

All costs are counted in iterations, so the choice is the same in every run and on every rank.
"""

import functools
import logging
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.memory import machine_memory
from whdg_fenicsx.support.parallel import anywhere, largest
from whdg_fenicsx.support.timing import log_once
from whdg_fenicsx.trace.accuracy import TraceSolver
from whdg_fenicsx.trace.corrections import Corrections, create_correcting_solver, measure_errors
from whdg_fenicsx.trace.ksp import PetscSolver
from whdg_fenicsx.trace.matrix import TraceMatrix
from whdg_fenicsx.trace.nodal_spaces import NodalBasis, NodalSpaces, Parts
from whdg_fenicsx.trace.options import SolverOptions

# Accuracies: for a result or a step near it, and for any other step of Newton's method.
FINE, ROUGH = 1e-7, 3e-3
LEAST_UNKNOWNS = 25_000
# Incomplete factors take twice the matrix's memory. Beyond this, they are a last resort.
MOST_ENTRIES_FOR_ILU = 2**27
# An iteration takes as long as this many of a factorisation's operations, by entry of the matrix.
OPERATIONS_PER_ITERATION = 220.0
# The iterations that gain a decade, as a rule.
_USUAL_PACE = 2.0
# After a slow solve, each factorisation brings the next try this much nearer.
_FORGETTING = 0.95
_FIRST_VERDICT, _MOST_ROUGH_ITERATIONS, _MOST_ITERATIONS = 30, 100, 600
# GMRES bounds a norm, which has to be this much smaller than what the worst row may have.
_MARGIN = 30.0
# The accuracy of every row against its own terms alone, and the decades that this takes in all.
_STRICT, _STRICT_DECADES = 1e-10, 20.0


def may_iterate(matrix: TraceMatrix) -> bool:
    """In 1D and 2D, factors are too sparse to be beaten."""
    return matrix.skeleton.cells.dim == 3 and matrix.size >= LEAST_UNKNOWNS


class _Allowance:
    """A test that stops GMRES as soon as it seems to need more iterations than are left."""

    def __init__(self) -> None:
        self.left, self.decades, self.spent = 0.0, 0.0, 0
        self._first = self._last = 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if not 0 < norm < np.inf:
            return PETSc.KSP.ConvergedReason.ITERATING
        if iteration == 0:
            self._first = self._last = norm
            return PETSc.KSP.ConvergedReason.ITERATING
        self.left, self.spent = self.left - 1, self.spent + 1
        self.decades, self._last = self.decades + math.log10(self._last / norm), norm
        gained, wanted = math.log10(self._first / norm), -math.log10(ksp.rtol)
        # GMRES speeds up as it goes, so the pace so far counts for half.
        is_slow = (
            iteration >= _FIRST_VERDICT and (wanted - gained) * iteration > 2 * gained * self.left
        )
        if gained < wanted and (is_slow or self.left <= 0):
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.ITERATING


class IterativeSolver:
    """For an equilibrated matrix. It leaves to the caller's factorisation what it cannot do."""

    def __init__(self, matrix: TraceMatrix, of_nodes: np.ndarray, options: SolverOptions) -> None:
        """See `NodalSpaces` for the nodes."""
        self._matrix, self._of_nodes, self._options = matrix, of_nodes, options
        self._allowance, self._pace = _Allowance(), _USUAL_PACE
        self._entries = matrix.size * matrix.block_size * (2 * matrix.skeleton.per_cell - 1)
        self._backend: PetscSolver | None = None
        # The cost and the size of the factors, first for a cube. Slenderer bodies have less.
        self._cost = matrix.size / 8 / OPERATIONS_PER_ITERATION
        fill = 0.55 * matrix.skeleton.index_map.size_global ** (1 / 3)
        self._fits = self._has_room_for(fill * self._entries)
        self._is_on, self._is_gauged, self._accuracy, self._decades = False, False, 0.0, 0.0

    @functools.cached_property
    def _spaces(self) -> NodalSpaces:
        return NodalSpaces(self._matrix, self._of_nodes)

    @functools.cached_property
    def _corrections(self) -> Corrections:
        return Corrections(self._matrix, self._spaces, self._entries > MOST_ENTRIES_FOR_ILU)

    def normalised(self, functions: np.ndarray) -> np.ndarray:
        """See `NodalSpaces.normalised`."""
        return self._spaces.normalised(functions)

    def _gauge_factorisation(self) -> None:
        """Its fronts are those on the vertices, each wider by a factor that is fitted to MUMPS."""
        matrix, skeleton = self._matrix, self._matrix.skeleton
        operations, entries = self._corrections.coarse_cost()
        facets = skeleton.index_map.size_global / skeleton.vertex_map.size_global
        widening = matrix.modes * facets ** (2 / 3)
        self._cost = operations * (0.43 * widening) ** 3 / self._entries / OPERATIONS_PER_ITERATION
        self._fits = self._has_room_for(entries * (0.55 * widening) ** 2)

    def _has_room_for(self, entries: float) -> bool:
        return not anywhere(self._matrix.comm, 8 * entries > machine_memory() / 3)

    def _pays(self) -> bool:
        return not self._fits or self._pace * self._decades < self._cost

    def prepare(
        self, basis: Callable[[], NodalBasis], parts: Parts, solves: int, accuracy: float
    ) -> None:
        """Take up the matrix anew, if that pays.

        Args:
            basis: Makes the functions of the preconditioner.
            parts: What the matrix has just been assembled from.
            solves: About how many will follow.
            accuracy: For each row's residual, relative to its terms plus the largest right side.
                At 0, each row is solved to ten digits of its own terms, however small they are.
        """
        self._accuracy = accuracy
        self._decades = solves * (math.log10(_MARGIN / accuracy) if accuracy else _STRICT_DECADES)
        self._is_on = self._pays()
        if not self._is_on:
            self._pace = max(_USUAL_PACE, _FORGETTING * self._pace)
            return
        self._corrections.assemble(basis(), parts)
        if not self._is_gauged:
            self._gauge_factorisation()
            self._is_on, self._is_gauged = self._pays(), True
        # A little more than a factorisation costs, since that would then come on top.
        self._allowance.left = min(1.5 * self._cost, solves * _MOST_ITERATIONS)

    def _to_accuracy(self, rhs: np.ndarray, unit: float) -> np.ndarray:
        if self._backend is None:
            self._backend = create_correcting_solver(self._matrix, self._corrections, self._options)
            self._backend.ksp.addConvergenceTest(self._allowance)
        matrix, backend, accuracy = self._matrix, self._backend, self._accuracy
        rhs = np.where(np.repeat(matrix.fixed, matrix.modes, axis=1), 0.0, rhs)
        floor = min(unit, largest(matrix.comm, np.abs(rhs)))
        solution, residual, reduction = np.zeros_like(rhs), rhs, accuracy / _MARGIN
        if floor == 0:
            return solution
        backend.tolerance = FINE / _MARGIN
        measure_errors(backend.ksp, True)
        for _ in range(3 * (accuracy > 0)):
            solution += backend.solve(residual, reduction)
            residual = rhs - matrix.multiply(solution)
            errors = matrix.magnitudes(residual) / (matrix.term_sizes(solution) + floor)
            if (error := largest(matrix.comm, errors)) <= accuracy:
                return solution
            # Where a density is far below what flows in, its change has swamped the others' error.
            measure_errors(backend.ksp, False)
            reduction = accuracy / error / _MARGIN
        # The solution spans too many decades for one norm.
        measure_errors(backend.ksp, False)
        solution, error, _ = TraceSolver(matrix, backend).refine(rhs, _STRICT, patience=2)
        if error > 100 * _STRICT:
            raise SolverError(f"The trace solver left a residual of {error:.1e} of a row's terms.")
        return solution

    def _change_course(self) -> bool:
        """Whether another preconditioner is left to try, where no factorisation fits."""
        corrections = self._corrections
        if corrections.is_lean:
            corrections.is_lean = False
        elif corrections.has_coarse_level and self._accuracy >= ROUGH:
            # Far from a solution, the state's own shape can make a harmful coarse level.
            corrections.has_coarse_level = False
        else:
            return False
        return True

    def solve(self, rhs: np.ndarray, unit: float) -> np.ndarray | None:
        """Values by facet, or None if a factorisation is due.

        The right side counts for no more than `unit` in the accuracy.
        """
        allowance, comm = self._allowance, self._matrix.comm
        while self._is_on:
            allowance.spent, allowance.decades = 0, 0.0
            if not self._fits:
                is_rough = self._accuracy >= ROUGH and self._corrections.has_coarse_level
                allowance.left = _MOST_ROUGH_ITERATIONS if is_rough else _MOST_ITERATIONS
            try:
                solution = self._to_accuracy(rhs, unit)
            except SolverError as error:
                self._backend = None
                log_once(comm, "The iterative trace solver gave up after %d steps", allowance.spent)
                if self._fits:
                    self._is_on, self._pace = False, max(self._pace, 2 * self._cost / self._decades)
                is_lost = not (self._fits or self._change_course())
                self._corrections.start_afresh()
                if is_lost:
                    raise SolverError(
                        f"{error} A factorisation would take over a third of the memory. To try "
                        "one anyway, pass petsc_options={'pc_type': 'lu'}."
                    ) from None
                continue
            log_once(comm, "Traces in %d iterations", allowance.spent, level=logging.DEBUG)
            if allowance.decades > 1:
                self._pace = (self._pace + allowance.spent / allowance.decades) / 2
            return solution
        return None
