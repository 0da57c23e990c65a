"""A device's potential, densities, levels and bands, as Functions."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.functions import filled_function
from whdg_fenicsx.method.coupled.drawing import Profiles, output_degree
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.output.shaped import ShapedFunction
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.semiconductor.layout import Layout
from whdg_fenicsx.semiconductor.materials import Semiconductor, bands
from whdg_fenicsx.semiconductor.physics import SIGNS

NAMES = [
    "potential",
    "electron_density",
    "hole_density",
    "electron_quasi_fermi_level",
    "hole_quasi_fermi_level",
    "conduction_band",
    "valence_band",
]
_LEVELS = slice(3, 5)


def _formulas(state: CoupledState) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From cells and points, as for `Profiles.at`, to the values [cell, name, point]."""
    layout, profiles = state.model.coupling, Profiles(state)
    assert isinstance(layout, Layout)
    volt, inside, levels = layout.thermal_voltage, layout.conducting[:, None, None], layout.levels
    edges = np.array(
        [
            [edge for edge, _ in bands(each)] if isinstance(each, Semiconductor) else [0.0, 0.0]
            for each in layout.materials
        ]
    )[layout.region]

    def values(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        densities, logs, psi = profiles.at(cells, points)
        fermi = volt * (SIGNS[:, None] * (logs - levels[cells, :, None]) - psi)
        energies = np.hstack([densities, fermi, edges[cells, :, None] - volt * psi])
        return np.hstack([volt * psi, energies * inside[cells]])

    return values


def field_functions(state: CoupledState, errors: np.ndarray) -> dict[str, fem.Function]:
    """By name, given the `drawing_errors`."""
    model, cell, degree = state.model, state.model.cells.type, output_degree(state)
    formulas, blank = _formulas(state), model.spaces.blank(("DG", degree, ()))
    nodes = blank.function_space.element.interpolation_points
    values = formulas(model.cells.indices, nodes)
    # Where a density nearly vanishes, as at a contact, a polynomial would ring after its logarithm.
    volt = model.coupling.thermal_voltage
    electrochemical = values[:, _LEVELS] + (1 - state.regimes.theta[..., None]) * values[:, :1]
    own, carrier = np.nonzero((np.ptp(electrochemical, axis=2) > 3 * volt) & model.present)
    if len(own):
        controls = formulas(own, np.array(polynomials.exponents(cell, degree)) / degree)
        smoothed = controls[np.arange(len(own)), _LEVELS.start + carrier]
        values[own, _LEVELS.start + carrier] = smoothed @ polynomials.bernstein_table(
            cell, degree, nodes
        )

    def function(index: int) -> fem.Function:
        plain = filled_function(blank, NAMES[index], values[:, index, :, None])
        own = errors[:, 1 + (index + 1) % 2] if 1 <= index < _LEVELS.stop else errors[:, 0]
        return ShapedFunction(plain, lambda cells, points: formulas(cells, points)[:, index], own)

    return {name: function(i) for i, name in enumerate(NAMES)}
