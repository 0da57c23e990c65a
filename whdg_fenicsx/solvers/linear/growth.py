"""Notice a time step that is too long for the rate at which a negative reaction multiplies u."""

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import total


def too_long(rate: float) -> SolverError:
    """The error for a stage that outlasts the growth's own time."""
    return SolverError(
        f"The time step is too long for the growth that the reaction causes, at a rate of up to "
        f"{rate:.3g}. Use a dt well below {1 / rate:.3g}, or leave dt out and pass rtol."
    )


def growth_rate(operator: Operator, reaction: CellField, length: float, bound: float) -> float:
    """That of the fastest mode, which transport may keep below the reaction's own `bound`.

    A stage keeps a density positive only as long as it is shorter than 1 / this rate.
    """
    cells = reaction.cells
    growing = np.maximum(-reaction.mean / operator.transport.storage.mean, 0) / bound
    mode = CellField(cells, 0, growing[..., None])
    for _ in range(6):
        before = total(cells.comm, mode.physical_mean() * growing[:, 0] * cells.volume)
        mode = operator.respond(operator.transport.held(mode).scaled(1 / length)).density
        after = total(cells.comm, mode.physical_mean() * growing[:, 0] * cells.volume)
        if not 0 < after < 1e6 * before:
            raise too_long(bound)
    return (1 - before / after) / length
