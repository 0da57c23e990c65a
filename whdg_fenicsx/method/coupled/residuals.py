"""The method for coupled species, as UFL forms on one cell K and its boundary.

It is the conservative form of `forms.py`, with a weight that follows the unknown potential. Let δ
be sign × (ψ less its mean in K), and δ̂ the same for a facet's trace of ψ. Then

    μ_K = exp(-s δ),    u = Y exp(θ δ),    û = Ŷ exp(θ̂ δ̂),

where Y and Ŷ are polynomials, and the share s is 1 in a weighted cell and 0 in an upwind one. The
drift that the weight does not carry is b = β + (1 - s) D S ∇δ. Q, W and xi test J, Y and Ŷ.

S is the `Shape` of a diffusivity that is a matrix, or 1. Under a symmetry, J and V hold
the girth; see `MixedSpaces`.
"""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import div, inner


@dataclass(frozen=True)
class Potential:
    """ψ in thermal units.

    Attributes:
        value: The enriched potential in the cell, and `mean` its mean.
        trace: That on a facet, and `trace_mean` its mean there.
        field: -∇ψ, from the mixed form.
    """

    value: Any
    mean: Any
    trace: Any
    trace_mean: Any
    field: Any


@dataclass(frozen=True)
class SpeciesForms:
    """The unknowns of one species, and its forms.

    Attributes:
        level_step: The cell's level less the facet's.
        barrier: The resistance of a `Barrier`, times its partition; or 0.
        V: The projection of b to the fluxes, whose normal part is upwinded.
    """

    psi: Potential
    sign: Any
    share: Any
    theta: Any
    facet_theta: Any
    level_step: Any
    barrier: Any
    shape: Any
    inverse_shape: Any
    J: Any
    Y: Any
    Yhat: Any
    V: Any
    girth: Any
    n: Any
    dx: ufl.Measure
    ds: ufl.Measure

    @property
    def u(self) -> Any:
        """The density."""
        return self.Y * ufl.exp(self.theta * self.sign * (self.psi.value - self.psi.mean))

    @property
    def uhat(self) -> Any:
        """Its trace."""
        delta = self.sign * (self.psi.trace - self.psi.trace_mean)
        return self.Yhat * ufl.exp(self.facet_theta * delta + self.level_step)

    @property
    def _seen(self) -> Any:
        """The trace on the cell's own side of a barrier."""
        return self.uhat + self.barrier * inner(self.J, self.n) / self.girth

    def _mu(self, psi: Any) -> Any:
        """The weight μ_K. On the facets it takes the trace of ψ, so that equilibrium is exact."""
        return ufl.exp(-self.share * self.sign * (psi - self.psi.mean))

    def remainder(self, D: Any, beta: Any) -> Any:
        """The drift b."""
        return beta - (1 - self.share) * self.sign * D * (self.shape * self.psi.field)

    def _penalty(self) -> Any:
        inside = self.u * self._mu(self.psi.value) / self._mu(self.psi.trace)
        return ufl.max_value(-inner(self.V, self.n), 0) * (inside - self._seen)

    def flux_law(self, D: Any, b: Any, drag: Any, Q: Any) -> ufl.Form:
        """The weighted flux law, integrated by parts. The drag is that of `drag.py`."""
        mu = self._mu(self.psi.value)
        resistance = 1 / D + self.share * drag * ufl.max_value(self.u, 0)
        return (
            mu
            * resistance
            * inner(self.inverse_shape * (self.J / self.girth - b * self.u), Q)
            * self.dx
            - mu * self.u * div(Q) * self.dx
            + self._mu(self.psi.trace) * self._seen * inner(Q, self.n) * self.ds
        )

    def balance(self, lost: Any, W: Any) -> ufl.Form:
        """The balance law, where `lost` is what reacts or is stored."""
        return (div(self.J) + self.girth * lost) * W * self.dx + self._penalty() * W * self.ds

    def outflow(self, xi: Any) -> ufl.Form:
        """The numerical flux. Summed over a facet's cells, it is zero or a boundary law's."""
        return (inner(self.J, self.n) + self._penalty()) * xi * self.ds

    def projection(self, b: Any, Q: Any) -> ufl.Form:
        """What defines V: a mean over the reference cell, where the fluxes are orthonormal."""
        domain = self.dx.ufl_domain()
        K, determinant = ufl.JacobianInverse(domain), ufl.JacobianDeterminant(domain)
        volume = ufl.classes.ReferenceCellVolume(domain)
        return inner(K * (self.V - self.girth * b), K * Q) * abs(determinant) / volume * self.dx
