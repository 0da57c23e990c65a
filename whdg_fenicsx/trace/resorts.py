"""Which trace solver to try first, and which to turn to when that is too slow or fails."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from petsc4py import PETSc

from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.timing import log_once
from whdg_fenicsx.trace.accuracy import IllConditionedError, TraceSolver
from whdg_fenicsx.trace.krylov import TooSlowError, WatchedSolver
from whdg_fenicsx.trace.matrix import TraceMatrix
from whdg_fenicsx.trace.multigrid import Multigrid
from whdg_fenicsx.trace.options import SolverOptions

# Trace unknowns, by dimension.
_DIRECT_UP_TO = {1: math.inf, 2: 50_000, 3: 20_000}
_DIRECT_WHEN_REUSED = {1: math.inf, 2: 2_000_000, 3: 50_000}
_DIRECT_WHEN_IT_PAYS = {1: math.inf, 2: 2_000_000, 3: 100_000}
# Beyond these, only MUMPS is tried, and held to the memory that is free.
_SURELY_FITS = {1: math.inf, 2: 5_000_000, 3: 600_000}
# In iterations: a coarse factorisation that is worth trying first, and the solve that follows it.
_CHEAP, _SOLVE = 12, 25


def is_large(spaces: Spaces, options: SolverOptions) -> bool:
    """Whether an iteration should be tried before a factorisation."""
    dim = spaces.cells.dim
    # At degree 0 in 2D, the coarse problem costs nearly as much as the whole.
    favours_direct = options.reused or (dim == 2 and spaces.degree == 0)
    limit = (_DIRECT_WHEN_REUSED if favours_direct else _DIRECT_UP_TO)[dim]
    return spaces.skeleton.index_map.size_global * spaces.trace_size > limit


def _direct_cost(matrix: TraceMatrix) -> float:
    """That of factorising the trace system, in iterations, as measured with MUMPS."""
    return 35 if matrix.skeleton.cells.dim < 3 else 12 + matrix.size / 900


def _coarse_cost(matrix: TraceMatrix, size: int) -> float:
    """The same for a coarse problem. Infinite if its factors would outgrow everything else."""
    skeleton = matrix.skeleton
    entries = matrix.size * matrix.block_size * (2 * skeleton.per_cell - 1)
    if skeleton.cells.dim == 3 and 25 * size ** (4 / 3) > max(5e8, 8 * entries):
        return math.inf
    work = 360 * size + 0.5 * size**1.5 if skeleton.cells.dim == 2 else 240 * size + 0.1 * size**2
    # A factorisation gains less from more ranks than an iteration does.
    return work / entries * skeleton.comm.size**0.25


@dataclass(frozen=True)
class Resort:
    """A solver that is made when it is needed, at a cost in iterations."""

    name: str
    create: Callable[[], TraceSolver]
    cost: float = 0.0


class Resorts:
    """Solvers from the quickest to the surest. One that is given up is not tried again.

    Attributes:
        solver: The one in use.
    """

    def __init__(self, resorts: list[Resort], pays_after: float = math.inf) -> None:
        """The last takes over for a new right side once `pays_after` iterations are spent."""
        self._later, self._pays_after = resorts, pays_after
        self._given_up: list[str] = []
        self._advance()

    @classmethod
    def of_multigrid(cls, multigrid: Multigrid, may_factorise: bool) -> "Resorts":
        """With GAMG on the coarse level, then with a factorisation there, then of the whole."""
        matrix, coarse = multigrid.matrix, multigrid.coarse
        dim = matrix.skeleton.cells.dim

        fits = matrix.size <= _SURELY_FITS[dim]
        may_factorise &= fits or PETSc.Sys.hasExternalPackage("mumps")
        whole = _direct_cost(matrix) if may_factorise else math.inf
        cost, resorts = _coarse_cost(matrix, coarse.size), []
        # Between basins GAMG is slow, and even an exact coarse solve leaves many iterations.
        starts_exact = cost <= _CHEAP + (_SOLVE if coarse.has_basins else 0)
        if not starts_exact:
            resorts.append(Resort("multigrid", partial(multigrid.create_solver, exact=False)))
        if cost + _SOLVE < whole or (starts_exact and not coarse.has_basins):
            exact = partial(multigrid.create_solver, exact=True)
            resorts.append(Resort("an exact coarse solve", exact, cost + _SOLVE))
        if may_factorise:
            direct = partial(multigrid.create_direct_solver, within_memory=not fits)
            resorts.append(Resort("a direct solver", direct, whole))
        return cls(resorts, whole if matrix.size <= _DIRECT_WHEN_IT_PAYS[dim] else math.inf)

    def _advance(self) -> None:
        first, *self._later = self._later
        self.solver = first.create()
        PETSc.garbage_cleanup(self.solver.matrix.comm)
        if isinstance(self.solver.backend, WatchedSolver) and self._later:
            self.solver.backend.watch.budget = self._later[0].cost

    def run[T](self, action: Callable[[TraceSolver], T]) -> T:
        """With the first solver that succeeds."""
        if self._later and self.solver.backend.iterations > self._pays_after:
            self._later = self._later[-1:]
            self._advance()
        while True:
            try:
                return action(self.solver)
            except SolverError as error:
                if not self._later or isinstance(error, IllConditionedError):
                    for note in self._given_up:
                        error.add_note(f"Before that: {note}")
                    raise
                self._given_up.append(str(error))
                level = logging.INFO if isinstance(error, TooSlowError) else logging.WARNING
                message, comm = "%s Falling back to %s.", self.solver.matrix.comm
                log_once(comm, message, str(error), self._later[0].name, level=level)
            self._advance()
