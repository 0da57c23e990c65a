"""Warnings of a gradient that may be much less accurate than expected. All are collective."""

from collections.abc import Callable

import numpy as np

from whdg_fenicsx.solvers.gradients.differences import RELATIVE_STEP, Slopes
from whdg_fenicsx.solvers.gradients.lagrangian import Lagrangian
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, total

# A gradient gets a warning if it is this uncertain, unless the goal barely feels the difference.
_DOUBTFUL, _UNFELT = 1e-4, 1e-7
# As for a result without a tolerance, the estimated error that gets a warning.
_BLURRED = 0.05

type Add = Callable[[np.ndarray], float]


def is_doubtful(of: Lagrangian, errors: np.ndarray, size: float, slopes: Slopes, add: Add) -> bool:
    """For errors [site], the gradient's size, and the function that adds over the sites."""
    if add(errors) <= _DOUBTFUL * size:
        return False
    felt, comm = add(errors * slopes.steps), of.skeleton.comm
    if not of.goal:
        # Where nothing flows, as in equilibrium, a gradient of round-off is the right one.
        return not felt <= 100 * total(comm, of.noise)
    unsure = anywhere(comm, ~slopes.smooth | (slopes.hidden > 0))
    return unsure or not felt <= _UNFELT * RELATIVE_STEP * abs(of.goal)


def warn_of_differences(
    of: Lagrangian, name: str, errors: np.ndarray, size: float, slopes: Slopes, add: Add
) -> None:
    """If they are doubtful, or do not go to zero with the step."""
    errors = errors + slopes.hidden + 4 * np.finfo(float).eps * slopes.gross
    if is_doubtful(of, errors, size, slopes, add):
        warn(
            f"The gradient by {name} is uncertain by {add(errors) / (size or add(errors)):.0e} of "
            f"its size. It is lost in round-off, or the equations are not smooth in it.{of.caveat}"
        )
    jump, goal = abs(add(slopes.jumps)), abs(of.goal)
    if jump > _DOUBTFUL * goal + add(slopes.gross * slopes.steps) / 10 and goal:
        warn(
            f"The result jumps by {jump / goal:.0e} of its size as soon as {name} changes, since "
            "the scheme then makes another choice. The gradient leaves that jump out."
        )


def warn_if_blurred(of: Lagrangian, name: str, effect: float) -> None:
    """Given the goal's response to the parameter, Σ |value × derivative|."""
    if 0 < _BLURRED * effect < of.blur:
        warn(
            f"The gradient by {name} may be off by {of.blur / effect:.0e} of its size. The mesh "
            "leaves cells of lowest order, and the result's own error is not small beside its "
            "response to this parameter. Solve with a smaller rtol."
        )
