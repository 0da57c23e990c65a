"""Hold a run in time to the bound that the equation puts on ∫ capacity |u|.

That integral grows by no more than the sources and the boundary supply. A solution that outgrows
this is unstable, whatever the cause.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.parallel import total


def _size(field: CellField) -> np.ndarray:
    """By cell, a bound on the integral of a field's magnitude."""
    return np.abs(field.values[:, 0]) @ np.ones(field.values.shape[2]) * field.cells.volume


@dataclass(frozen=True)
class Budget:
    """What has been supplied to a rank's cells so far, and what the paper's scheme has lost."""

    supplied: float
    capacity: np.ndarray | float
    lost: float = 0.0

    @classmethod
    def starting_from(cls, initial: CellField, capacity: CellField | None) -> Self:
        """That of a run's start."""
        means = capacity.mean[:, 0] if capacity else 1.0
        return cls(float((means * _size(initial)).sum()), means)

    def after_stage(
        self, state: State, source: CellField, reaction: CellField, span: float
    ) -> Self:
        """With a stage that stands for this span of time, given the equation's own data."""
        # Without boundary data, the density can only leave.
        fed = state.fed[state.local.spaces.skeleton.cell_facets]
        supply, loss = np.abs(state.outflows[fed]).sum() + _size(source).sum(), 0.0
        if (growth := np.maximum(reaction.variation() - reaction.mean[:, 0], 0)).any():
            supply += growth @ _size(state.density)
        if not state.local.spaces.conservative:
            loss = state.production().sum() - state.outflows[:, :, 0].sum()
        capacity, supplied = self.capacity, self.supplied + span * supply
        if state.transport.capacity:
            capacity = state.transport.capacity.mean[:, 0]
            supplied += np.maximum(capacity - self.capacity, 0) @ _size(state.density)
        return type(self)(supplied, capacity, self.lost + span * loss)

    def complaint(self, density: CellField, tolerated_loss: float) -> str | None:
        """What is wrong with a step's density, if it is out of bounds."""
        comm = density.cells.comm
        supplied = total(comm, self.supplied)
        if abs(total(comm, self.lost)) > tolerated_loss * supplied:
            return (
                'method="whdg" does not conserve mass, and over this run the error has reached '
                f'{tolerated_loss:.0%} of it. Use method="conservative", a higher degree or a '
                "finer mesh."
            )
        masses = self.capacity * density.physical_mean() * density.cells.volume
        if total(comm, np.abs(masses)) > 3 * supplied:
            return (
                "The solution has grown to three times what its data supply, so the scheme is "
                'unstable here. Refine the mesh, and use method="conservative" with its defaults.'
            )
        return None
