"""Solve the trace system so that small densities keep their relative accuracy.

A linear solver makes the residual small next to the system's largest terms, which says nothing
about rows whose terms are 1e20 times smaller. So each row's residual is scaled by that row's own
terms. Rows that fail are solved for again with the others' round-off masked out, and each such
pass reaches further down by the solver's accuracy.
"""

import math

import numpy as np

from whdg_fenicsx.support.errors import SolverError, warn
from whdg_fenicsx.support.parallel import anywhere, largest
from whdg_fenicsx.trace.chain import ChainSolver
from whdg_fenicsx.trace.krylov import WatchedSolver
from whdg_fenicsx.trace.ksp import PetscSolver
from whdg_fenicsx.trace.rows import TraceRows
from whdg_fenicsx.trace.unassembled import DissectionSolver

_ROUND_OFF = 2e-14
_MAX_PASSES = 50
_ITERATIVE_RANGE = 1e-40
_NEAR_UNDERFLOW = 1e-295


class IllConditionedError(SolverError):
    """No solver would do better."""


class TraceSolver:
    """Solves with one matrix, for any number of right sides."""

    def __init__(
        self, matrix: TraceRows, backend: PetscSolver | DissectionSolver | ChainSolver
    ) -> None:
        self.matrix, self.backend = matrix, backend
        self._conditioning_known = isinstance(backend, ChainSolver)

    def _as_right_side(self, sources: np.ndarray) -> np.ndarray:
        rhs = np.zeros((len(sources), self.matrix.block_size))
        rhs[:, :: self.matrix.modes] = sources * ~self.matrix.fixed
        return rhs

    def rough_response(self, sources: np.ndarray) -> np.ndarray:
        """Roughly the traces that sources [facet, field] on the facets would cause."""
        return self.backend.solve(self._as_right_side(sources), 1e-3)

    def _correction(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        """An iteration reduces the error's norm. A slow mode can fill that, and hide the rows."""
        matrix, backend = self.matrix, self.backend
        change = backend.solve(residual, reduction)
        if backend.direct or reduction <= backend.tolerance:
            return change
        left = residual - matrix.multiply(change)
        before, after = (largest(matrix.comm, np.abs(each)) for each in (residual, left))
        return change if after <= before / 2 else backend.solve(residual)

    def refine(
        self, rhs: np.ndarray, accepted: float, patience: int = 0
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The best solution, its largest scaled residual, and the rows' terms [facet, field].

        It gives up once more than `patience` passes have gained nothing.
        """
        matrix, backend = self.matrix, self.backend
        rhs = np.where(np.repeat(matrix.fixed, matrix.modes, axis=1), 0.0, rhs)
        solution, previous = backend.solve(rhs), np.inf
        for _ in range(_MAX_PASSES):
            if not np.isfinite(largest(matrix.comm, np.abs(solution))):
                raise SolverError("The traces overflow, or the trace system is singular.")
            residual = rhs - matrix.multiply(solution)
            terms = matrix.term_sizes(solution) + matrix.magnitudes(rhs)
            floor = 0 if backend.direct else _ITERATIVE_RANGE * largest(matrix.comm, terms)
            terms += floor + _NEAR_UNDERFLOW * max(1.0, 1 / matrix.scale)
            sizes = matrix.magnitudes(residual)
            errors = sizes / terms
            if (error := largest(matrix.comm, errors)) <= accepted:
                break
            failing = errors > accepted / 4
            if (worst := largest(matrix.comm, sizes[errors > accepted])) > previous / 2:
                if not patience:
                    break
                patience -= 1
            previous = worst
            masked = residual * np.repeat(failing, matrix.modes, axis=1)
            solution = solution + self._correction(masked, accepted / error / 10)
        return solution, error, terms

    def solve(self, rhs: np.ndarray, checked: bool = True) -> np.ndarray:
        """The correction [facet, mode] for a right side, whose fixed entries are ignored.

        Unless it is `checked`, the caller answers for the effect of round-off.
        """
        backend = self.backend
        accepted = max(_ROUND_OFF, 10 * backend.tolerance, min(1e3 * backend.tolerance, 1e-8))
        # Round-off can lift a large row over the bar again, while the small ones still improve.
        solution, error, terms = self.refine(rhs, accepted, patience=3 * backend.direct)
        if error > 1e3 * accepted:
            raise SolverError(
                f"The trace solver did not converge: a residual of {error:.1e} remains, relative "
                "to the terms of its row. Check petsc_options, and that the solution is unique."
            )
        if checked and not self._conditioning_known:
            self._check_conditioning(solution, terms)
        return solution

    def _is_plainly_well_conditioned(self, terms: np.ndarray, size: float) -> bool:
        """By a test that is cheaper than a solve. A trap shows as a wide range of densities."""
        backend, comm, free = self.backend, self.matrix.comm, terms[~self.matrix.fixed]
        if not (isinstance(backend, WatchedSolver) and backend.sees_slow_modes):
            return False
        if anywhere(comm, free < 1e-7 * largest(comm, free)):
            return False
        response = backend.precondition(self._as_right_side(terms / size))
        return math.ulp(1.0) * largest(comm, np.abs(response)) < 1e-8

    def _check_conditioning(self, solution: np.ndarray, terms: np.ndarray) -> None:
        """Estimate the error from the solution's response to round-off in every row."""
        matrix = self.matrix
        if (size := largest(matrix.comm, np.abs(solution))) < 1e-250:
            return
        if self._is_plainly_well_conditioned(terms, size):
            return
        error = (
            largest(matrix.comm, np.abs(self.rough_response(np.finfo(float).eps * terms))) / size
        )
        cause = (
            "The problem has no unique solution or is close to it, as when the drift traps the "
            "density far from any boundary that fixes it."
        )
        if error > 0.1:
            raise IllConditionedError(f"The trace system is singular to double precision. {cause}")
        if error > 1e-4:
            warn(f"Round-off may change the solution by {error:.0e} of its size. {cause}")
        self._conditioning_known = True
