"""The coefficients of j = β u - α ∇u, div j + reaction u = source."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.data.anisotropy import Anisotropy
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.support.parallel import anywhere

# A cell is stagnant if its reaction is this many times as fast as anything that crosses it.
_STAGNANT = 1e12
# Beyond this Péclet number, the drift's round-off would show in what diffusion alone determines.
_LOST_PECLET = 1e8


@dataclass(frozen=True, eq=False)
class Transport:
    """The coefficients of the operator at one moment.

    Attributes:
        potential: ψ, if the drift is -∇ψ.
        tau: The stabilisation, if the user has set it.
        widening: Matrices [cell, x, x] that multiply α where the density piles up, if it does.
            They act in the coordinates of `isotropic`.
        crossing_time: For the default τ, a value to use for the sum of the `crossing_times`.
        anisotropy: If the diffusivity is a matrix, all of it but the factor `alpha`.
        capacity: The factor on ∂u/∂t, if there is one. The operator holds it in its reaction.
        pierced: The flags of the cells that hold a point source, if there is any.
    """

    alpha: CellField
    drift: CellField
    potential: CellField | None
    reaction: CellField
    tau: CellField | None
    widening: np.ndarray | None = None
    crossing_time: float | None = None
    anisotropy: Anisotropy | None = None
    capacity: CellField | None = None
    pierced: np.ndarray | None = None

    @property
    def storage(self) -> CellField:
        """The capacity, which by default is 1."""
        return self.capacity or CellField.constant(self.alpha.cells, 1)

    def held(self, density: CellField) -> CellField:
        """The capacity times a density."""
        if self.capacity is None:
            return density
        return self.capacity.product(density, self.capacity.degree + density.degree)

    @functools.cached_property
    def _stretched(self) -> "Transport":
        assert self.anisotropy is not None
        frame = self.anisotropy.frame
        cells = self.alpha.cells.stretched(frame)
        alpha, drift, reaction = (
            replace(field, cells=cells)
            for field in (self.alpha, self.drift.transformed(frame), self.reaction)
        )
        return Transport(alpha, drift, None, reaction, None, self.widening)

    @property
    def isotropic(self) -> "Transport":
        """The same in each cell's own coordinates, in which its mean diffusivity is a scalar.

        What compares the drift or a cell's width with α is measured there.
        """
        return self if self.anisotropy is None else self._stretched

    @functools.cached_property
    def conductivity(self) -> np.ndarray | None:
        """The mean matrices [cell, x, x] that multiply α, widened. None is the identity."""
        return self.anisotropy.conductivity(self.widening) if self.anisotropy else self.widening

    def greatest_alpha(self) -> np.ndarray:
        """The mean diffusivity [cell] in the direction in which it is greatest."""
        if self.anisotropy is None:
            return self.alpha.mean[:, 0]
        return self.alpha.mean[:, 0] * np.linalg.eigvalsh(self.anisotropy.conductivity())[:, -1]

    @functools.cached_property
    def stagnant(self) -> np.ndarray:
        """The cells whose outflow would drown in the round-off of source - reaction u."""
        sizes, drift = self.alpha.cells.sizes(), np.abs(self.drift.values).sum(axis=(1, 2))
        speeds = drift + self.greatest_alpha() / sizes
        return np.abs(self.reaction.mean[:, 0]) * sizes > _STAGNANT * speeds

    def fanning(self, points: np.ndarray) -> np.ndarray:
        """What a symmetry adds [cell, point] to the divergence of a drift that leaves the axis."""
        cells = self.drift.cells
        if not cells.symmetry:
            return np.zeros((cells.count, len(points)))
        return cells.power * np.maximum(self.drift.at(points)[:, 0], 0) / cells.positions(points)[0]

    def missing_diffusion(self) -> np.ndarray:
        """The speed [cell] by which α / h falls short of outweighing the drift's round-off."""
        diffusion = self.alpha.mean[:, 0] / self.alpha.cells.sizes()
        return np.maximum(self.drift.magnitude() / _LOST_PECLET - diffusion, 0)

    def resisted(self, vector: CellField, narrowing: np.ndarray | None = None) -> CellField:
        """A vector field times the inverse of the matrix that multiplies α."""
        if self.anisotropy:
            return self.anisotropy.resisted(vector, narrowing)
        return vector if narrowing is None else vector.transformed(narrowing)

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

    def gathering(self) -> np.ndarray:
        """Up to 1, the drift that a widened cell stops over that which clears it [cell].

        The drift's projection has small kinks everywhere. Those are widened too, but gather little.
        """
        inverse, drift = self.isotropic.alpha.cells.inverse, self.isotropic.drift
        stopped = (1 + self.added_diffusion) * self.alpha.mean[:, 0]
        stopped *= np.einsum("cax,cax->c", inverse, inverse)
        return stopped / np.maximum(stopped, drift.magnitude() / drift.cells.extent)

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
        return self.resisted(self.drift).transformed(axes / self.alpha.mean[:, :, None])

    def _arrays(self) -> list[np.ndarray]:
        fields = self.alpha, self.potential or self.drift, self.reaction, self.tau
        shape = [self.anisotropy.root] if self.anisotropy else []
        return [field.values for field in (*fields, *shape) if field]

    def equals(self, other: "Transport") -> bool:
        """Whether nothing differs, on any rank."""
        own, theirs = self._arrays(), other._arrays()
        same = len(own) == len(theirs) and all(map(np.array_equal, own, theirs))
        return not anywhere(self.alpha.cells.comm, not same)
