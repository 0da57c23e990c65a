"""Solve, estimate, mark and refine, for any problem."""

from collections.abc import Callable, Iterator

import numpy as np

from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import Refinement, is_refinable
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, total
from whdg_fenicsx.support.timing import log_once

_MOST_ROUNDS = 200
# Without an rtol, a larger estimated error earns a warning.
_TOLERATED_ERROR = 0.05


def split(
    skeleton: Skeleton, marked: np.ndarray, max_cells: int, least_size: float
) -> Refinement | None:
    """Split the marked cells, unless that passes a limit. The size is a share of the mesh's."""
    cells = skeleton.cells
    marked = marked & (cells.volume ** (1 / cells.dim) > least_size * cells.extent)
    if not (is_refinable(cells) and anywhere(cells.comm, marked)):
        return None
    refinement = Refinement(skeleton, marked)
    return refinement if total(cells.comm, refinement.fine.cells.count) <= max_cells else None


def refine_until[S](
    rtol: float | None,
    solved: S,
    estimate: Callable[[S], tuple[float, np.ndarray, Skeleton]],
    improve: Callable[[S, float, np.ndarray], S | None],
) -> Iterator[tuple[S, float]]:
    """Solutions on ever finer meshes, each with its estimated error.

    Args:
        rtol: Where to stop. With None, the first solution is the only one.
        solved: The first solution.
        estimate: Gives a solution's error, each cell's part in it, and its mesh.
        improve: From those, the solution on a finer mesh, or None if there can be none.
    """
    current: S | None = solved
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        if current is None:
            return
        error, parts, skeleton = estimate(current)
        count = skeleton.cells.msh.topology.index_map(skeleton.cells.dim).size_global
        log_once(skeleton.comm, "%d cells: estimated error %.2e", count, error)
        yield current, error
        current = improve(current, error, parts) if rtol and error > rtol and rounds_left else None


def is_inaccurate(error: float, rtol: float | None) -> bool:
    """Whether an estimated error earns a warning."""
    return error > (rtol or _TOLERATED_ERROR)


def warn_of_inaccuracy(errors: str, cells: Cells, rtol: float | None, max_cells: int) -> None:
    """Say what the estimated errors are, and what would lower them."""
    if not is_refinable(cells):
        advice = "Only straight simplices can be refined: use a finer mesh or a higher degree."
    elif rtol is None:
        advice = "Pass rtol to refine the mesh."
    else:
        advice = f"Refining stopped at max_cells={max_cells}, or where finer meshes failed."
    verdict = "The mesh is too coarse" if rtol is None else f"rtol={rtol:g} was not met"
    warn(f"{verdict}: the estimated error is {errors}. {advice}")
