"""A device's potential, densities, levels and bands, as Functions."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.functions import filled_function
from whdg_fenicsx.data.laws import Law
from whdg_fenicsx.method.coupled.drawing import Profiles, output_degree, tabulate_by_cell
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.output.shaped import ShapedFunction
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.semiconductor.layout import Layout
from whdg_fenicsx.semiconductor.setting import SIGNS
from whdg_fenicsx.semiconductor.statistics import fermi_factor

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
# Whose errors each has, of (ψ, species).
_FIELDS = 0, 1, 2, 1, 2, 0, 0


@dataclass(frozen=True, eq=False)
class Formulas:
    """The fields at any points. It keeps only arrays.

    Attributes:
        volt: The thermal voltage.
        conducting: Flags [cell], as are those that are `degenerate`.
        bands: The edges and the logarithms of their densities of states [cell, 4, polynomial].
        degree: That of the `bands`.
        has_activities: See `Coupling.activities`.
        sites: Each ion's greatest density.
    """

    profiles: Profiles
    volt: float
    conducting: np.ndarray
    degenerate: np.ndarray
    bands: np.ndarray
    degree: int
    has_activities: bool
    sites: np.ndarray

    @classmethod
    def of(cls, state: CoupledState) -> Self:
        """Those of a device's state."""
        layout, spaces = state.model.coupling, state.model.spaces
        assert isinstance(layout, Layout)
        degenerate = np.array([getattr(p.material, "is_degenerate", False) for p in layout.parts])
        degree = spaces.rule // 2 * any(isinstance(part.bands, Law) for part in layout.parts)
        samples = layout.bands_at(spaces.points)
        samples[2:] = np.log(samples[2:])
        table = polynomials.tabulate(spaces.cells.type, degree, spaces.points) * spaces.weights
        return cls(
            *(Profiles.of(state), layout.thermal_voltage, layout.conducting),
            *(degenerate[layout.region], (samples @ table.T).swapaxes(0, 1), degree),
            *(layout.activities, np.array([each.greatest_density for each in layout.ions], float)),
        )

    def __call__(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The values [cell, (name, ions), point], with the arguments of `Profiles.at`."""
        (densities, logs, psi), volt = self.profiles.at(cells, points), self.volt
        table = tabulate_by_cell(self.profiles.cell, self.degree, points)
        edges, states = np.split(self.bands[cells] @ table, 2, 1)
        own = self.profiles.levels[cells, :2, None]
        carriers, fermi = densities[:, :2], volt * (SIGNS[:, None] * (logs[:, :2] - own) - psi)
        if self.has_activities:
            occupations = carriers * np.exp(-SIGNS[:, None] * edges / volt - own)
            carriers, own = occupations * np.exp(states), self.degenerate[cells]
            carriers[own] *= fermi_factor(occupations[own])
        mobile = densities[:, 2:] / (1 + np.abs(densities[:, 2:]) / self.sites[:, None])
        energies = np.hstack([carriers, fermi, edges - volt * psi])
        return np.hstack([volt * psi, energies * self.conducting[cells, None, None], mobile])


def field_functions(
    state: CoupledState, formulas: Formulas, errors: np.ndarray, amounts: np.ndarray | None
) -> tuple[dict[str, fem.Function], dict[str, fem.Function]]:
    """Those of `NAMES` and those of the ions, by name, given the `drawing_errors`.

    The ions' Functions hold the `amounts` [cell, species], or else those of the state.
    """
    model, cell, degree = state.model, state.model.cells.type, output_degree(state)
    blank = model.spaces.blank(("DG", degree, ()))
    nodes = blank.function_space.element.interpolation_points
    values = formulas(model.cells.indices, nodes)
    # Where a density nearly vanishes, as at a contact, a polynomial would ring after its logarithm.
    volt = model.coupling.thermal_voltage
    electrochemical = values[:, _LEVELS] + (1 - state.regimes.theta[:, :2, None]) * values[:, :1]
    own, carrier = np.nonzero((np.ptp(electrochemical, axis=2) > 3 * volt) & model.present[:, :2])
    if len(own):
        controls = formulas(own, np.array(polynomials.exponents(cell, degree)) / degree)
        smoothed = controls[np.arange(len(own)), _LEVELS.start + carrier]
        values[own, _LEVELS.start + carrier] = smoothed @ polynomials.bernstein_table(
            cell, degree, nodes
        )

    if model.coupling.amounts:
        if amounts is None:
            amounts = np.einsum("scq,cq->cs", state.terms().storage, model.spaces.measure)
        table = blank.function_space.element.basix_element.tabulate(0, model.spaces.points)[
            0, :, :, 0
        ]
        weights, ionic = model.spaces.measure @ table, values[:, len(NAMES) :]
        missing = amounts[:, 2:] - np.einsum("csn,cn->cs", ionic, weights)
        sizes = np.einsum("csn,cn->cs", np.abs(ionic), weights)
        ionic += np.abs(ionic) * (missing / np.where(sizes > 0, sizes, np.inf))[..., None]

    def function(index: int, name: str, field: int) -> fem.Function:
        plain = filled_function(blank, name, values[:, index, :, None])
        return ShapedFunction(plain, lambda *where: formulas(*where)[:, index], errors[:, field])

    named = {name: function(i, name, _FIELDS[i]) for i, name in enumerate(NAMES)}
    ions = enumerate(model.coupling.names[2:])
    return named, {name: function(len(NAMES) + i, f"{name}_density", 3 + i) for i, name in ions}
