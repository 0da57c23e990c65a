"""Hold a run in time to the bound that the equation puts on ∫|u|.

That integral grows by no more than the sources and the boundary supply. A solution that outgrows
this is unstable, whatever the cause.
"""

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import total


def _size(field: CellField) -> np.ndarray:
    """By cell, a bound on the integral of a field's magnitude."""
    return np.abs(field.values[:, 0]) @ np.ones(field.values.shape[2]) * field.cells.volume


class Budget:
    """What has been supplied so far, and what the paper's scheme has lost. It warns once."""

    def __init__(self, initial: CellField) -> None:
        self._comm, self._warned = initial.cells.comm, False
        self._supplied, self._lost = float(_size(initial).sum()), 0.0

    def after_stage(
        self, state: State, source: CellField, reaction: CellField, span: float
    ) -> None:
        """Take a stage that stands for this span of time, with the equation's own data."""
        # Without boundary data, the density can only leave.
        fed = state.fed[state.local.spaces.skeleton.cell_facets]
        supply = np.abs(state.outflows[fed]).sum() + _size(source).sum()
        if (growth := np.maximum(reaction.variation() - reaction.mean[:, 0], 0)).any():
            supply += growth @ _size(state.density)
        self._supplied += span * supply
        if not state.local.spaces.conservative:
            self._lost += span * (state.production().sum() - state.outflows[:, :, 0].sum())

    def check(self, density: CellField) -> None:
        """Warn if a step's density is out of bounds."""
        if self._warned:
            return
        supplied = total(self._comm, self._supplied)
        held = total(self._comm, np.abs(density.physical_mean()) * density.cells.volume)
        if abs(total(self._comm, self._lost)) > supplied / 5:
            self._warned = True
            warn(
                'method="whdg" does not conserve mass, and over this run the error has reached a '
                'fifth of it. Use method="conservative", a higher degree or a finer mesh.'
            )
        elif held > 3 * supplied:
            self._warned = True
            warn(
                "The solution has grown to three times what its data supply, so the scheme is "
                'unstable here. Refine the mesh, and use method="conservative" with its defaults.'
            )
