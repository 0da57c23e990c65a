"""How each cell treats each carrier. `selection.py` chooses, and docs/method.md explains."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from whdg_fenicsx.method.coupled.model import Model


class Regime(IntEnum):
    """The flux law of a carrier in a cell."""

    WEIGHTED = 0
    """The paper's, with the full weight: the carrier rests, or the cell resolves the weight."""
    UPWIND = 1
    """With no weight, and the drift upwinded: the carrier drifts at a smooth density."""
    MONOTONE = 2
    """Scharfetter-Gummel along the edges: neither of the above."""
    BOX = 3
    """Monotone for both carriers, with a linear potential and lumped charges: the last resort."""


@dataclass(frozen=True, eq=False)
class Regimes:
    """The choices that one Newton step holds fixed.

    Attributes:
        kinds: The `Regime` [cell, carrier].
        theta: The share [cell, carrier] of the potential in the density's shape.
        sigma: For monotone cells, the share of the potential's departure from a linear one.
        facet_theta: θ [facet, carrier] for the trace.
        nodal: Whether [facet, carrier] a monotone cell restricts the trace to its hat functions.
    """

    kinds: np.ndarray
    theta: np.ndarray
    sigma: np.ndarray
    facet_theta: np.ndarray
    nodal: np.ndarray

    @property
    def weighted(self) -> np.ndarray:
        """Flags [cell, carrier]."""
        return self.kinds == Regime.WEIGHTED

    @property
    def monotone(self) -> np.ndarray:
        """Flags [cell, carrier]."""
        return self.kinds >= Regime.MONOTONE

    @property
    def box(self) -> np.ndarray:
        """Flags [cell]."""
        return self.kinds[:, 0] == Regime.BOX


def create_regimes(
    model: Model, kinds: np.ndarray, theta: np.ndarray, sigma: np.ndarray
) -> Regimes:
    """Complete the cells' choices: a trace takes the shape of the weighted cells beside it."""
    weighted = (kinds == Regime.WEIGHTED) & model.conducting[:, None]
    values = np.hstack([theta * weighted, weighted, kinds >= Regime.MONOTONE])
    sums = model.skeleton.sum_from_cells(values)
    facet_theta = np.where(model.fixed[:, 1:], 1.0, sums[:, :2] / np.maximum(sums[:, 2:4], 1))
    return Regimes(kinds, theta, sigma, facet_theta, (sums[:, 4:] > 0) & ~model.fixed[:, 1:])


def resting_regimes(model: Model) -> Regimes:
    """Those of equilibrium."""
    shape = model.cells.count, 2
    return create_regimes(model, np.full(shape, Regime.WEIGHTED), np.ones(shape), np.ones(shape))
