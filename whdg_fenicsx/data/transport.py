"""The coefficients of j = β u - α ∇u, div j + reaction u = source."""

import functools
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.data.coefficients import Coefficient, Sampler, positive_number
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.support.parallel import anywhere


@dataclass(frozen=True, eq=False)
class Transport:
    """The coefficients of the operator at one moment.

    Attributes:
        potential: ψ, if the drift is -∇ψ.
        tau: The stabilisation, if the user has set it.
        widening: Matrices [cell, x, x] that multiply α where the density piles up, if it does.
    """

    alpha: CellField
    drift: CellField
    potential: CellField | None
    reaction: CellField
    tau: CellField | None
    widening: np.ndarray | None = None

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


class Equation:
    """The user's coefficients, checked, and sampled to the degree that the scheme can use."""

    def __init__(
        self,
        cells: Cells,
        degree: int,
        alpha: Coefficient,
        beta: Coefficient | None,
        potential: Coefficient | None,
        reaction: Coefficient,
        source: Coefficient,
        tau: Coefficient | None,
    ) -> None:
        if beta is not None and potential is not None:
            raise ValueError("Give either beta or potential, not both.")
        self.degree = degree
        self.alpha = Sampler("alpha", alpha, cells)
        self.beta = Sampler("beta", np.zeros(cells.dim) if beta is None else beta, cells, True)
        self.potential = None if potential is None else Sampler("potential", potential, cells)
        self.reaction = Sampler("reaction", reaction, cells)
        self.source = Sampler("source", source, cells)
        self.tau = None if tau is None else Sampler("tau", tau, cells)
        for sampler in (self.alpha, self.tau):
            if sampler is not None and isinstance(sampler.value, np.ndarray):
                positive_number(sampler.name, float(sampler.value))

    def sample_transport(self) -> Transport:
        """The operator's coefficients as they are now."""
        alpha = self.alpha.project_positive(self.degree + 1)
        if self.potential is None:
            potential, drift = None, self.beta.project(self.degree + 1).without_round_off()
        else:
            potential = self.potential.interpolate(self.degree + 2).without_round_off()
            drift = potential.gradient().scaled(-1.0)
            self._check_potential_has_gradient(potential)
        reaction = self.reaction.project(self.degree + 1).without_round_off()
        tau = None if self.tau is None else self.tau.project_positive(0)
        return Transport(alpha, drift, potential, reaction, tau)

    def sample_source(self) -> CellField:
        """The source as it is now."""
        return self.source.project(self.degree + 2)

    @staticmethod
    def _check_potential_has_gradient(potential: CellField) -> None:
        if potential.degree > 0:
            return
        ranges = potential.cells.comm.allgather(np.unique(potential.mean)[:2].tolist())
        if len(set().union(*ranges)) > 1:
            raise ValueError(
                "potential is constant in each cell, so it gives no drift. "
                "Use a continuous potential of degree 1 or more, or pass beta."
            )
