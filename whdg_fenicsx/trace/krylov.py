"""A Krylov solver that gives up as soon as its progress shows that it should."""

import math

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.trace.ksp import PetscSolver

_LEAST_ITERATIONS = 6


class TooSlowError(SolverError):
    """An iteration was stopped before it had failed."""


def iterations_to_go(residuals: list[float], target: float) -> float:
    """At the rate of the latter half of the residuals' history."""
    count = len(residuals) // 2
    gained = math.log(residuals[-1 - count] / residuals[-1])
    return count * math.log(residuals[-1] / target) / gained if gained > 0 else math.inf


class WatchedSolver(PetscSolver):
    """Raises `TooSlowError` when more iterations remain than its `budget`.

    GMRES may stall before it speeds up, so it gets an eighth of the budget in any case.

    Attributes:
        budget: What the next resort would cost, in iterations. With none, the iterations' limit.
        sees_slow_modes: Whether the preconditioner alone responds to them as the system does.
    """

    budget = math.inf
    sees_slow_modes = False

    def _create(self) -> None:
        super()._create()
        residuals, verdict = list[float](), list[float]()
        self._verdict, self._limits = verdict, (limits := [math.inf])

        # It must not refer to this solver, or only the garbage collector could free that.
        def watch(ksp: PETSc.KSP, iteration: int, residual: float) -> int | None:
            del residuals[iteration:]
            residuals.append(residual)
            budget, target = min(limits[0], ksp.max_it), ksp.rtol * residuals[0]
            if iteration < max(budget / 8, _LEAST_ITERATIONS) or not 0 < target < residual < np.inf:
                return None
            if (remaining := iterations_to_go(residuals, target)) <= budget:
                return None
            verdict.append(remaining)
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT

        self.ksp.addConvergenceTest(watch, prepend=True)

    def solve(self, rhs: np.ndarray, reduction: float = 0.0) -> np.ndarray:
        """See `PetscSolver`."""
        if self._failed:
            self._create()
        self._limits[0] = self.budget
        try:
            return super().solve(rhs, reduction)
        except SolverError as error:
            if not self._verdict:
                raise
            rate = "has stalled" if self._verdict[0] > 1e5 else f"needs {self._verdict[0]:.0f} more"
            raise TooSlowError(f"{error} It was stopped early, since it {rate}.") from None

    def precondition(self, rhs: np.ndarray) -> np.ndarray:
        """Apply the preconditioner of the last solve once."""
        self._matrix.to_vector(rhs * self._matrix.scale, self._rhs)
        self.ksp.getPC().apply(self._rhs, self._solution)
        return self._matrix.from_vector(self._solution)
