"""The weight μ_K = exp(exponent), and the part of the drift that it leaves over."""

from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.parallel import anywhere


@dataclass(frozen=True, eq=False)
class Weight:
    """A split of the drift: β = -α ∇exponent + remainder.

    Attributes:
        exponent: log μ_K, shifted in each cell so that μ_K peaks at 1 and cannot overflow.
        remainder: The drift that stays in the equations.
        peclet: The exponent's range [cell].
        share: The fraction [cell] of the full exponent that is kept.
        follows_potential: Whether the full exponent is ψ / α.
        linear: Whether the exponent is linear in every affine cell, on all ranks.
    """

    exponent: CellField
    remainder: CellField
    peclet: np.ndarray
    share: np.ndarray
    follows_potential: bool
    linear: bool


def _fitted_to_mean_drift(transport: Transport) -> tuple[CellField, CellField]:
    """The exponent -β·x / α for the cell means of β and α, and the drift that it misses."""
    alpha, drift, cells = transport.alpha, transport.drift, transport.alpha.cells
    resisted = transport.resisted(drift).mean
    exponent = np.einsum("cx,cxp->cp", -resisted / alpha.mean, cells.offsets)[:, None]
    relative = alpha.values / alpha.values[:, :, :1]
    carried = CellField(cells, alpha.degree, resisted[:, :, None] * relative)
    if transport.anisotropy:
        carried = transport.anisotropy.conducted(carried)
    return CellField(cells, cells.degree, exponent), drift + carried.scaled(-1.0)


def full_weight(transport: Transport) -> Weight:
    """The paper's weight, which carries as much of the drift as a weight can."""
    alpha, potential, cells = transport.alpha, transport.potential, transport.alpha.cells
    if potential is None or transport.anisotropy or anywhere(cells.comm, alpha.values[:, :, 1:]):
        potential = None
        exponent, remainder = _fitted_to_mean_drift(transport)
    else:
        exponent, remainder = potential.scaled(1 / alpha.mean), transport.drift.scaled(0.0)
    bends = exponent.values[:, :, polynomials.nonlinear(cells.type, exponent.degree)]
    linear = not anywhere(cells.comm, bends[cells.affine])
    exponent.values[:, 0, 0] = 0
    top, bottom = exponent.extremes(linear)
    if linear:
        top[cells.curved], bottom[cells.curved] = exponent.extremes(own=cells.curved)
    exponent.values[:, 0, 0] = -top
    peclet = top - bottom
    return Weight(exponent, remainder, peclet, np.ones(cells.count), potential is not None, linear)


def share_of(full: Weight, transport: Transport, share: np.ndarray) -> Weight:
    """The weight that keeps a fraction [cell] of the full exponent."""
    exponent, remainder = full.exponent.scaled(share), full.remainder
    if (share != 1).any():
        remainder = remainder.scaled(share) + transport.drift.scaled(1 - share)
    if transport.widening is not None:
        # Under more diffusion, the same weight carries more drift.
        added = transport.widening - np.eye(exponent.cells.dim)
        conducted = (
            transport.anisotropy.conducted if transport.anisotropy else CellField.transformed
        )
        slope, alpha = conducted(exponent.gradient(), added).trimmed(), transport.alpha.trimmed()
        remainder += slope.product(alpha, max(slope.degree, alpha.degree))
    return replace(
        full, exponent=exponent, remainder=remainder, peclet=share * full.peclet, share=share
    )


def cell_peclet(transport: Transport, full: Weight) -> np.ndarray:
    """The Péclet number [cell] of the whole drift, with the part that no weight can carry."""
    size, remainder = transport.isotropic.alpha.cells.sizes(), full.remainder
    if transport.anisotropy:
        remainder = remainder.transformed(transport.anisotropy.frame)
    return full.peclet + remainder.variation() * size / transport.alpha.mean[:, 0]
