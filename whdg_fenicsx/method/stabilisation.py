"""The default τ, from the problem's own scales, so that a change of units changes nothing."""

import numpy as np

from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.support.parallel import total


def crossing_times(transport: Transport) -> np.ndarray:
    """Each cell's volume over its speed, α / L + |β|."""
    cells, drift = transport.alpha.cells, transport.drift.mean
    speed = np.sqrt(np.einsum("cx,cx->c", drift, drift))
    return cells.volume / (transport.greatest_alpha() / cells.extent + speed)


def default_tau(transport: Transport, not_upwinded: np.ndarray) -> np.ndarray:
    """A multiple of α / L, plus the drift that carries across the whole domain.

    A source needs τ of the order of |β|, which upwinding supplies for its share of the drift.
    But τ is also a spurious flux in equilibrium, which ruins problems with strong local fields
    between quiet regions. The harmonic mean of the speed is |β| in the first kind of problem and
    about α / L in the second. The factors are where the errors of smooth solutions were least.

    Args:
        transport: The coefficients.
        not_upwinded: The share [cell] of the drift that upwinding leaves to τ.
    """
    cells, drift = transport.alpha.cells, transport.drift.mean
    lengths = np.full(cells.count, cells.extent)
    if cells.symmetry:
        # No polynomial is a flux that falls with the radius, and a smaller τ would choke it.
        lengths = np.minimum(lengths, 2 / cells.power * cells.midpoints()[:, 0])
    speed = np.sqrt(np.einsum("cx,cx->c", drift, drift))
    if transport.pierced is not None:
        # A point source leaves its cell across the jumps, which are as large as 1 / τ.
        lengths = np.where(transport.pierced, np.minimum(lengths, cells.sizes() / 4), lengths)
    diffusion = transport.greatest_alpha() / lengths
    slowness = transport.crossing_time or total(cells.comm, crossing_times(transport))
    transit = not_upwinded * np.minimum(speed, total(cells.comm, cells.volume) / slowness)
    return (1 if cells.dim == 1 else 6) * diffusion + transit / 4
