"""Notice when slender triangles choke the conservative form's radial flux.

A Raviart–Thomas flux that falls with the radius has an axial part too, in proportion to the cell's
length. That part is of the highest degree, and what it dissipates is a false resistance.
"""

from dataclasses import replace

import numpy as np
from basix import CellType

from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, total

# A cell's length over its radius, and a share of the dissipation that costs 5% of the flow.
_SLENDER, _TOLERATED = 4.0, 0.025


def check_slender_triangles(state: State) -> None:
    """Under a cylindrical symmetry."""
    spaces, cells = state.local.spaces, state.density.cells
    if not (spaces.conservative and cells.symmetry and cells.type == CellType.triangle):
        return
    lengths = np.abs(cells.jacobian[:, 1]).max(axis=1)
    if not anywhere(cells.comm, slender := lengths > _SLENDER * cells.midpoints()[:, 0]):
        return
    flux, alpha = spaces.flux_components(state.total_flux()), state.transport.greatest_alpha()
    flux = replace(flux, values=cells.jacobian / cells.determinant[:, None, None] @ flux.values)
    highest = flux + flux.of_degree(spaces.degree).scaled(-1.0)
    whole, false = (
        np.square(each.values).sum(axis=(1, 2)) * cells.volume / alpha for each in (flux, highest)
    )
    # A density that is all but at rest has no flow to hold back.
    whole += (1e-3 * state.density.mean[:, 0] / cells.extent) ** 2 * cells.volume * alpha
    if total(cells.comm, false[slender]) > _TOLERATED * total(cells.comm, whole):
        warn(
            f"The triangles near {cells.locate_worst(false * slender)} are far longer than their "
            'radius, which holds back the radial flux of method="conservative". Use '
            'quadrilaterals, shorter triangles, a higher degree or method="hdg".'
        )
