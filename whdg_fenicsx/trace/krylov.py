"""A Krylov solver that gives up as soon as its progress shows that it should."""

import functools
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


class Watch:
    """A convergence test that stops an iteration with more to go than its budget.

    GMRES may stall before it speeds up, so it gets an eighth of the budget in any case.

    Attributes:
        budget: What the next resort would cost, in iterations. With none, the iterations' limit.
        remaining: The iterations that were still to go, if it stopped the last solve.
    """

    def __init__(self) -> None:
        self.budget, self._residuals = math.inf, list[float]()
        self.remaining: float | None = None

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int | None:
        """A reason to stop, or None."""
        residuals = self._residuals
        residuals[iteration:] = [residual]
        budget, target = min(self.budget, ksp.max_it), ksp.rtol * residuals[0]
        if iteration < max(budget / 8, _LEAST_ITERATIONS) or not 0 < target < residual < np.inf:
            return None
        if (remaining := iterations_to_go(residuals, target)) <= budget:
            return None
        self.remaining = remaining
        return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT


class WatchedSolver(PetscSolver):
    """Raises `TooSlowError` when its `watch` stops it.

    Attributes:
        sees_slow_modes: Whether the preconditioner alone responds to them as the system does.
    """

    sees_slow_modes = False

    @functools.cached_property
    def watch(self) -> Watch:
        """It outlives a KSP that has failed."""
        return Watch()

    def _create(self) -> None:
        super()._create()
        self.ksp.addConvergenceTest(self.watch, prepend=True)

    def solve(self, rhs: np.ndarray, reduction: float = 0.0) -> np.ndarray:
        """See `PetscSolver`."""
        self.watch.remaining = None
        try:
            return super().solve(rhs, reduction)
        except SolverError as error:
            if (remaining := self.watch.remaining) is None:
                raise
            rate = "has stalled" if remaining > 1e5 else f"needs {remaining:.0f} more"
            raise TooSlowError(f"{error} It was stopped early, since it {rate}.") from None

    def precondition(self, rhs: np.ndarray) -> np.ndarray:
        """Apply the preconditioner of the last solve once."""
        self._matrix.to_vector(rhs * self._matrix.scale, self._rhs)
        self.ksp.getPC().apply(self._rhs, self._solution)
        return self._matrix.from_vector(self._solution)
