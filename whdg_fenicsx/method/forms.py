"""The methods, as UFL forms on one cell K and its boundary.

Split the drift as β = -α ∇log μ + β_r. Then J = j - β_r u obeys μ J / α + ∇(μ u) = 0. J, U and
Uhat stand for that flux, the density and its trace; Q, W and xi test them. The paper has β_r = 0.

The conservative form also knows the profile e of a density at rest, from `rest.py`. All its terms
but the reaction act on (J, U, Uhat) - amplitude(U, Uhat) e. In 1D, `local/intervals.py` then
integrates the flux law exactly for the outflows.

Under a symmetry all measures hold the girth g = 2π r or 4π r², and div Q is div(g Q) / g.
"""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import div, inner
from ufl.classes import FacetJacobianDeterminant, ReferenceFacetVolume


@dataclass(frozen=True)
class Scheme:
    """The forms of one method. Standard HDG is the case of a zero exponent.

    Attributes:
        narrowing: The inverse of the matrix that multiplies α, or 1. It holds the anisotropy, and
            what `pileup.py` adds.
        exponent: log μ_K, at most 0 in each cell.
        remainder: β_r, the drift that the weight does not carry.
        upwind: 1 where β_r is upwinded, else 0.
        girth: g, or 1.
        n: The cell's outward normal.
        dx: The measure of K.
        ds: The measure of the boundary of K.
    """

    conservative: bool
    alpha: Any
    narrowing: Any
    exponent: Any
    remainder: Any
    reaction: Any
    tau: Any
    upwind: Any
    girth: Any
    n: Any
    dx: ufl.Measure
    ds: ufl.Measure

    @property
    def mu(self) -> Any:
        """The weight μ_K."""
        return ufl.exp(self.exponent)

    def _tested(self, W: Any) -> Any:
        """The paper weights the balance law too; the conservative form does not."""
        return W if self.conservative else self.mu * W

    def _penalty(self, U: Any, Uhat: Any) -> Any:
        inflow = ufl.max_value(-inner(self.remainder, self.n), 0)
        return (self.tau + self.upwind * inflow) * (U - Uhat)

    def flux_law(self, J: Any, U: Any, Uhat: Any, Q: Any) -> ufl.Form:
        """The weighted flux law, integrated by parts."""
        Q = self.girth * Q
        return (
            self.mu / self.alpha * inner(self.narrowing * J, Q) * self.dx
            - self.mu * U * div(Q) * self.dx
            + self.mu * Uhat * inner(Q, self.n) * self.ds
        )

    def balance(self, J: Any, U: Any, Uhat: Any, W: Any) -> ufl.Form:
        """The left side of the balance law."""
        g, W = self.girth, self._tested(W)
        volume = (div(g * (J + self.remainder * U)) + g * self.reaction * U) * W * self.dx
        return volume + g * self._penalty(U, Uhat) * W * self.ds

    def load(self, source: Any, W: Any) -> ufl.Form:
        """The right side of the balance law."""
        return self.girth * source * self._tested(W) * self.dx

    def outflow(self, J: Any, U: Any, Uhat: Any, xi: Any) -> ufl.Form:
        """The numerical flux. Summed over a facet's cells, it is zero or the Neumann value."""
        flux = inner(J + self.remainder * U, self.n) + self._penalty(U, Uhat)
        return self.girth * flux * xi * self.ds

    def amplitude(self, dual: Any, U: Any, Uhat: Any) -> ufl.Form:
        """How much of the rest profile a cell holds, from means over its reference facets."""
        domain = self.ds.ufl_domain()
        area = 1
        if domain.topological_dimension > 1:
            area = FacetJacobianDeterminant(domain) * ReferenceFacetVolume(domain)
        return dual * Uhat / area * self.ds - dual * U / area * self.ds
