"""How each cell treats each species. `selection.py` chooses, and docs/method.md explains."""

import functools
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from whdg_fenicsx.method.coupled.model import Model


class Regime(IntEnum):
    """The flux law of a species in a cell."""

    WEIGHTED = 0
    """The paper's, with the full weight: the species rests, or the cell resolves the weight."""
    UPWIND = 1
    """With no weight, and the drift upwinded: the species drifts at a smooth density."""
    MONOTONE = 2
    """Scharfetter-Gummel along the edges: neither of the above."""
    BOX = 3
    """Monotone for all species, with a linear potential and lumped charges: the last resort."""


@dataclass(frozen=True, eq=False)
class Regimes:
    """The choices that one Newton step holds fixed.

    Attributes:
        kinds: The `Regime` [cell, species].
        theta: The share [cell, species] of the potential in the density's shape.
        sigma: For monotone cells, the share of the potential's departure from a linear one.
        facet_theta: θ [facet, species] for the trace.
        nodal: Whether [facet, species] a monotone cell restricts the trace to its hat functions.
    """

    kinds: np.ndarray
    theta: np.ndarray
    sigma: np.ndarray
    facet_theta: np.ndarray
    nodal: np.ndarray

    @functools.cached_property
    def weighted(self) -> np.ndarray:
        """Flags [cell, species]."""
        return self.kinds == Regime.WEIGHTED

    @functools.cached_property
    def monotone(self) -> np.ndarray:
        """Flags [cell, species]."""
        return self.kinds >= Regime.MONOTONE

    @functools.cached_property
    def box(self) -> np.ndarray:
        """Flags [cell]."""
        return (self.kinds == Regime.BOX).any(axis=1)


def create_regimes(
    model: Model, kinds: np.ndarray, theta: np.ndarray, sigma: np.ndarray
) -> Regimes:
    """Complete the cells' choices: a trace takes the shape of the weighted cells beside it."""
    # A monotone cell has no flux of its own for a barrier to act on.
    kinds = np.where(model.barriers.cells & (kinds >= Regime.MONOTONE), Regime.WEIGHTED, kinds)
    weighted, fixed = (kinds == Regime.WEIGHTED) & model.present, model.fixed[:, 1:]
    values = np.hstack([theta * weighted, weighted, kinds >= Regime.MONOTONE])
    sums = model.skeleton.sum_from_cells(values).reshape(-1, 3, model.count)
    facet_theta = np.where(
        fixed, model.coupling.given_theta, sums[:, 0] / np.maximum(sums[:, 1], 1)
    )
    return Regimes(kinds.astype(np.int32), theta, sigma, facet_theta, (sums[:, 2] > 0) & ~fixed)


def weighted_regimes(model: Model, theta: float) -> Regimes:
    """The full weight everywhere. θ = 1 suits equilibrium, and θ = 0 any polynomial."""
    shares = np.full(model.present.shape, theta)
    return create_regimes(model, np.full(shares.shape, Regime.WEIGHTED), shares, shares)
