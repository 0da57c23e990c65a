"""The coefficients of j = β u - α ∇u, div j + reaction u = source."""

import functools
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.support.parallel import anywhere


@dataclass(frozen=True, eq=False)
class Transport:
    """The coefficients of the operator at one moment.

    Attributes:
        potential: ψ, if the drift is -∇ψ.
        tau: The stabilisation, if the user has set it.
        widening: Matrices [cell, x, x] that multiply α where the density piles up, if it does.
        crossing_time: For the default τ, a value to use for the sum of the `crossing_times`.
    """

    alpha: CellField
    drift: CellField
    potential: CellField | None
    reaction: CellField
    tau: CellField | None
    widening: np.ndarray | None = None
    crossing_time: float | None = None

    @functools.cached_property
    def added_diffusion(self) -> np.ndarray:
        """The multiples of α [cell] that `widening` adds, summed over the directions."""
        if self.widening is None:
            return np.zeros(self.alpha.cells.count)
        return np.einsum("cxx->c", self.widening) - self.alpha.cells.dim

    @property
    def widened(self) -> np.ndarray:
        """The cells whose `widening` is not the identity."""
        return self.added_diffusion > 0

    @functools.cached_property
    def narrowing(self) -> np.ndarray | None:
        """The inverses of `widening`."""
        if self.widening is None:
            return None
        inverses = self.widening.copy()
        inverses[self.widened] = np.linalg.inv(self.widening[self.widened])
        return inverses

    def peclet_field(self) -> CellField:
        """β / α along each cell's own axes, in which a long cell counts only along the drift."""
        axes = self.alpha.cells.jacobian.transpose(0, 2, 1)
        return self.drift.transformed(axes / self.alpha.mean[:, :, None])

    def _arrays(self) -> list[np.ndarray]:
        fields = self.alpha, self.potential or self.drift, self.reaction, self.tau
        return [field.values for field in fields if field]

    def equals(self, other: "Transport") -> bool:
        """Whether nothing differs, on any rank."""
        same = all(map(np.array_equal, self._arrays(), other._arrays()))
        return not anywhere(self.alpha.cells.comm, not same)
