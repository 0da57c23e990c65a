"""Solve, estimate, mark and refine, for any problem."""

import collections
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.geometry.seams import MismatchError
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import Refinement, is_refinable
from whdg_fenicsx.support.errors import SolverError, warn
from whdg_fenicsx.support.parallel import anywhere, total
from whdg_fenicsx.support.timing import log_once

_MOST_ROUNDS = 100
# A solve that fails may succeed on a mesh that is finer still.
ATTEMPTS = 3
# Without an rtol, a larger estimated error earns a warning.
_TOLERATED_ERROR = 0.05
# A smaller error that stays as it is on eight times the cells is round-off.
_NEAR_ROUND_OFF = 1e-8


class CannotRefineError(Exception):
    """Its message is a sentence that says why."""


def split(skeleton: Skeleton, marked: np.ndarray, max_cells: int, least_size: float) -> Refinement:
    """Split the marked cells, unless that passes a limit. The size is a share of the mesh's."""
    cells = skeleton.cells
    if not is_refinable(cells):
        raise CannotRefineError(
            "Only straight simplices can be refined: use a finer mesh or a higher degree."
        )
    large = cells.flat_volume ** (1 / cells.dim) > least_size * cells.extent
    if not anywhere(cells.comm, marked & large):
        raise CannotRefineError(
            f"The error lies near {cells.locate_worst(marked / cells.flat_volume)}, in cells as "
            "small as the precision of the coordinates allows."
        )
    try:
        refinement = Refinement(skeleton, marked & large)
    except MismatchError as error:
        raise CannotRefineError(f"A finer mesh would not be periodic. {error}") from error
    if total(cells.comm, refinement.fine.cells.count) > max_cells:
        raise CannotRefineError(f"A finer mesh would pass max_cells={max_cells}.")
    return refinement


@dataclass(frozen=True, eq=False)
class Round[S]:
    """A solution with its estimated error.

    Attributes:
        obstacle: If this is the last and misses the tolerance, a sentence that says why.
    """

    solved: S
    cells: int
    error: float
    obstacle: str = ""


def refine_until[S](
    rtol: float | None,
    solved: S,
    estimate: Callable[[S], tuple[float, np.ndarray, Skeleton]],
    improve: Callable[[S, float, np.ndarray], S],
) -> Iterator[Round[S]]:
    """Solutions on ever finer meshes.

    Args:
        rtol: Where to stop. With None, the first solution is the only one.
        solved: The first solution.
        estimate: Gives a solution's error, each cell's part in it, and its mesh.
        improve: From those, the solution on a finer mesh. It raises if there can be none.
    """
    history: list[tuple[int, float]] = []
    while True:
        error, parts, skeleton = estimate(solved)
        count = skeleton.cells.msh.topology.index_map(skeleton.cells.dim).size_global
        log_once(skeleton.comm, "%d cells: estimated error %.2e", count, error)
        history.append((count, error))
        obstacle = ""
        if rtol is None or error <= rtol:
            break
        try:
            if error < _NEAR_ROUND_OFF and any(
                8 * n <= count and e < 2 * error for n, e in history
            ):
                raise CannotRefineError("Round-off keeps it from falling further.")
            if len(history) == _MOST_ROUNDS:
                raise CannotRefineError(f"It did not fall enough in {_MOST_ROUNDS} refinements.")
            finer = improve(solved, error, parts)
        except CannotRefineError as reason:
            obstacle = str(reason)
            break
        except SolverError as reason:
            obstacle = f"The solves on finer meshes failed: {reason}"
            break
        yield Round(solved, count, error)
        solved = finer
    yield Round(solved, count, error, obstacle)


def last_of[S](rounds: Iterator[Round[S]]) -> Round[S]:
    """Without keeping the others, since each holds a mesh."""
    return collections.deque(rounds, maxlen=1)[0]


def is_inaccurate(error: float, rtol: float | None) -> bool:
    """Whether an estimated error earns a warning."""
    return error > (rtol or _TOLERATED_ERROR)


def warn_of_inaccuracy(errors: str, rtol: float | None, advice: str) -> None:
    """Say what the estimated errors are, and why they are not lower."""
    verdict = "The mesh is too coarse" if rtol is None else f"rtol={rtol:g} was not met"
    warn(f"{verdict}: the estimated error is {errors}. {advice}")


def advice_for(skeleton: Skeleton) -> str:
    """What would lower the error of a solve without an rtol."""
    if is_refinable(skeleton.cells):
        return "Pass rtol to refine the mesh."
    return "Use a finer mesh or a higher degree."
