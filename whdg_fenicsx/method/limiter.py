"""How much of the weight each cell keeps.

The weight fits a cell's polynomials to its upstream corner, and the cell extrapolates from there.
Past some Péclet number that amplifies errors from cell to cell. `docs/choosing.md` has the
measurements behind the constants here.
"""

import math

import numpy as np

from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.method.weight import Weight
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import largest

# Beyond the first, nothing tells a weight from upwinding.
_MAX_PECLET, _MAX_CURVED_PECLET = 1e20, 4096.0


def safe_peclet(spaces: Spaces) -> float:
    """The default limit in 2D and 3D."""
    return 1.0 if spaces.degree == 0 and not spaces.conservative else 2.0


def stable_peclet(spaces: Spaces) -> float:
    """Past this, the full weight's error was 10 times standard HDG's for some drift."""
    return 6.0 if spaces.conservative else 2.0 if spaces.degree < 2 else 5.0


def round_off_peclet(degree: int, growth: float) -> float:
    """Where extrapolating a polynomial of this degree across the cell amplifies by `growth`."""
    if degree == 0:
        return math.inf
    return (growth * math.factorial(degree) * math.comb(2 * degree, degree)) ** (1 / degree)


def _is_even(field_variation: np.ndarray, transport: Transport) -> np.ndarray:
    return field_variation <= np.abs(transport.drift.mean[:, 0]) / 4


def _carries_any_weight(transport: Transport, full: Weight) -> np.ndarray:
    """The cells that are stable at any Péclet number.

    An interval has no corner. But with a reaction, a symmetry or much drift outside the weight,
    it would step through the cell explicitly from its upstream end.
    """
    cells = transport.alpha.cells
    if cells.dim > 1 or cells.symmetry:
        return np.zeros(cells.count, dtype=bool)
    inert = ~transport.reaction.values.any(axis=(1, 2))
    return inert & _is_even(full.remainder.variation(), transport)


def choose_limits(
    spaces: Spaces,
    transport: Transport,
    full: Weight,
    max_peclet: float | None,
    fitted: np.ndarray,
    cautious: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The Péclet number [cell] up to which the full exponent is kept, and the share that is.

    The cells flagged `fitted` have exact rules. The intervals flagged `cautious` get the limit of
    2D and 3D.
    """
    peclet, robust = full.peclet, _carries_any_weight(transport, full)
    if cautious is not None:
        robust &= ~cautious
    # Round-off grows with the square. The conservative form loses nothing by giving up early.
    round_off = round_off_peclet(spaces.flux_degree, 30 if spaces.conservative else 1e3)
    resolved = peclet <= np.where(fitted, _MAX_PECLET, _MAX_CURVED_PECLET)
    bearable = robust & resolved & (peclet <= round_off)
    limit = np.full(len(peclet), max_peclet or safe_peclet(spaces))
    if spaces.conservative:
        limit[robust & ~bearable] = min(max_peclet or math.inf, safe_peclet(spaces))
    elif max_peclet is None:
        limit[bearable] = math.inf
    # Squared, so that the weight fades in the advective limit, where it would cost an order.
    share = np.divide(limit, peclet, out=np.ones(len(peclet)), where=peclet > limit) ** 2
    if max_peclet is not None:
        stable = np.where(
            robust,
            np.where(resolved, round_off_peclet(spaces.flux_degree, 1e5), 0),
            stable_peclet(spaces),
        )
        kept = share * peclet
        if worst := largest(spaces.cells.comm, kept[kept > stable * (1 + 1e-9)]):
            warn(
                f"The weight reaches a cell Péclet number of {worst:.3g}, past the scheme's "
                "stability boundary: errors can grow exponentially along the flow. "
                "Leave max_peclet at None, or refine the mesh."
            )
    return limit, share
