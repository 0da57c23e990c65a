"""Notice a stationary problem that has no solution without diffusion.

With α = 0, only the drift or the reaction can take away what a cell gets. Where neither does, as on
closed streamlines, the scheme's own diffusion would give some answer.
"""

import numpy as np

from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, collectively, total


def may_trap(transport: Transport, undiffused: np.ndarray) -> bool:
    """Whether any of the flagged cells has no loss. Raises if one has no drift either."""
    cells, lossless = transport.alpha.cells, undiffused & (transport.reaction.mean[:, 0] <= 0)
    idle = undiffused & ~transport.drift.values.any(axis=(1, 2))
    with collectively(cells.comm):
        if (idle := idle & ~transport.reaction.values.any(axis=(1, 2))).any():
            raise ValueError(
                f"Near {cells.locate(idle)}, alpha, the drift and the reaction are all 0, so no "
                "stationary equation holds there."
            )
    return anywhere(cells.comm, lossless)


def warn_if_trapped(state: State, richer: State) -> None:
    """One degree more has far less diffusion of its own, and so lets far more gather."""
    cells = state.density.cells
    own, theirs = (np.abs(each.density.physical_mean()) * cells.volume for each in (state, richer))
    if total(cells.comm, np.abs(theirs - own)) > total(cells.comm, own) / 4:
        warn(
            f"With alpha = 0, the density near {cells.locate_worst(np.abs(theirs - own))} is set "
            "by the scheme's own diffusion. The flow may never carry it away, and then there is no "
            "stationary state. Give alpha its true value, or refine the mesh."
        )
