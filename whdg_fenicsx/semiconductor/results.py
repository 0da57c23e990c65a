"""What a device's solve and sweep return."""

import csv
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from whdg_fenicsx.data.coefficients import check_choice
from whdg_fenicsx.data.functions import filled_function
from whdg_fenicsx.method.coupled.drawing import densities_at, output_degree
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.vertices import hats
from whdg_fenicsx.output.pictures import draw_on_rank_0
from whdg_fenicsx.output.points import sample_line
from whdg_fenicsx.output.vtx import write_frames
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.semiconductor.layout import Layout
from whdg_fenicsx.semiconductor.materials import CHARGE, Semiconductor, bands
from whdg_fenicsx.semiconductor.physics import SIGNS
from whdg_fenicsx.solvers.coupled.continuation import Outcome
from whdg_fenicsx.support.files import PathLike, replacing
from whdg_fenicsx.support.parallel import collectively, largest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURRENT_UNITS = {1: "A/m^2", 2: "A/m", 3: "A"}


def describe(bias: dict[str, float]) -> str:
    """Voltages for a message."""
    return ", ".join(f"{name} = {voltage:.6g} V" for name, voltage in bias.items())


def _carriers_at(state: CoupledState, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The densities, and the quasi-Fermi levels in eV, both [carrier, cell, point]."""
    model, cell = state.model, state.model.cells.type
    vertices = basix.geometry(cell)
    both, count = np.vstack([points, vertices]), len(points)
    delta = state.deltas(polynomials.tabulate(cell, model.spaces.degree + 1, both))
    densities, monotone = densities_at(state, both), state.regimes.monotone.T
    # An under-resolved density can dip below zero, where it has no level.
    floor = 1e-3 * np.abs(densities).min(axis=2, keepdims=True) + 1e-300
    logs = np.log(np.maximum(densities, floor))
    levels = SIGNS[:, None, None] * (logs - model.levels.T[:, :, None])
    levels -= state.potential.at(both)[:, 0]
    # Where a density nearly vanishes, as at a contact, a polynomial would ring after its logarithm.
    steep = np.ptp(logs - state.regimes.theta.T[:, :, None] * delta, axis=2) > 3
    steep &= ~monotone
    levels[steep, :count] = levels[steep, count:] @ hats(cell, points)
    volts = model.coupling.thermal_voltage * model.present[:, :1]
    return densities[:, :, :count], volts * levels[:, :, :count]


class OperatingPoint:
    """A device at one bias.

    The Functions are discontinuous, of a degree that suits the densities. In an insulator, all
    but the potential are zero.

    Attributes:
        bias: The voltage of every contact, in V.
        current: The current into the device at every contact: A/m² in 1D, A/m in 2D, A in 3D.
        error: The estimated error of the currents, relative to the largest. In equilibrium, the
            potential's mean error relative to kT/q.
        mesh: The mesh, which `rtol` may have refined.
        potential: In V.
        electron_density: In m⁻³.
        hole_density: In m⁻³.
        electron_quasi_fermi_level: In eV; -V at an ohmic contact of voltage V.
        hole_quasi_fermi_level: Likewise.
        conduction_band: In eV. For a material given by its intrinsic density, the intrinsic level.
        valence_band: Likewise.
    """

    def __init__(self, outcome: Outcome) -> None:
        state, model = outcome.state, outcome.state.model
        layout, cells, degree = model.coupling, model.cells, output_degree(state)
        assert isinstance(layout, Layout)
        self.bias = dict(zip(layout.contacts, state.voltages.tolist(), strict=True))
        self.current = {name: CHARGE * flow for name, flow in outcome.flows.items()}
        self.error, self.mesh = outcome.error, cells.msh
        blank = model.spaces.blank(("DG", degree, ()))
        nodes, volt, inside = (
            blank.function_space.element.interpolation_points,
            layout.thermal_voltage,
            layout.conducting,
        )

        def function(name: str, values: np.ndarray) -> fem.Function:
            return filled_function(blank, name, values[..., None])

        psi = state.potential.at(nodes)[:, 0]
        densities, levels = _carriers_at(state, nodes)
        edges = [
            [edge for edge, _ in bands(each)] if isinstance(each, Semiconductor) else [0.0, 0.0]
            for each in layout.materials
        ]
        energies = (np.array(edges)[layout.region].T[:, :, None] - volt * psi) * inside[:, None]
        self.potential = function("potential", volt * psi)
        self.electron_density = function("electron_density", densities[0])
        self.hole_density = function("hole_density", densities[1])
        self.electron_quasi_fermi_level = function("electron_quasi_fermi_level", levels[0])
        self.hole_quasi_fermi_level = function("hole_quasi_fermi_level", levels[1])
        self.conduction_band = function("conduction_band", energies[0])
        self.valence_band = function("valence_band", energies[1])
        self._conducting = inside

    def write_vtx(self, path: PathLike) -> None:
        """Write all the Functions for ParaView, to a name that ends in ``.bp``."""
        fields = {n: f for n, f in vars(self).items() if isinstance(f, fem.Function)}
        write_frames(path, [(0.0, fields)])

    def plot_bands(
        self,
        path: PathLike | None = None,
        start: npt.ArrayLike | None = None,
        end: npt.ArrayLike | None = None,
    ) -> "Figure | None":
        """Draw the band diagram along a line, which in 1D is by default the whole device.

        Call it on every rank. It returns the figure on rank 0.
        """
        comm, x = self.mesh.comm, self.mesh.geometry.x[:, 0]
        if start is None or end is None:
            if self.mesh.topology.dim > 1:
                raise ValueError(
                    "A band diagram in 2D or 3D needs the start and the end of a line."
                )
            start, end = -largest(comm, -x, -np.inf), largest(comm, x, -np.inf)
        nodal = self.potential.function_space.dofmap.list.shape[1]
        flags = np.repeat(self._conducting[:, None, None], nodal, axis=1)
        distance, inside = sample_line(filled_function(self.potential, "", flags), start, end, 2000)
        curves = {
            ("conduction band", "k-"): self.conduction_band,
            ("valence band", "C7-"): self.valence_band,
            ("electron quasi-Fermi level", "C0--"): self.electron_quasi_fermi_level,
            ("hole quasi-Fermi level", "C3:"): self.hole_quasi_fermi_level,
        }
        energies = {key: sample_line(f, start, end, len(distance))[1] for key, f in curves.items()}
        if np.array_equal(energies["conduction band", "k-"], energies["valence band", "C7-"], True):
            del energies["valence band", "C7-"]
            energies["intrinsic level", "k-"] = energies.pop(("conduction band", "k-"))

        def draw(ax: Any) -> None:
            for (label, style), values in energies.items():
                ax.plot(1e6 * distance, np.where(inside > 0.5, values, np.nan), style, label=label)
            ax.set(xlabel="distance (µm)", ylabel="energy (eV)", title=describe(self.bias))
            ax.legend()

        return draw_on_rank_0(comm, draw, path)


class Curve:
    """The result of a sweep, in the order asked. Points that were not reached hold NaN or None.

    Attributes:
        contact: The swept contact.
        voltage: By contact, the voltages in V.
        current: By contact, the currents into the device.
        error: The estimated relative errors; see `OperatingPoint`.
        points: The `OperatingPoint` at each bias.
    """

    def __init__(
        self,
        contact: str,
        voltage: dict[str, np.ndarray],
        points: Sequence[OperatingPoint | None],
        comm: MPI.Comm,
        dim: int,
    ) -> None:
        self.contact, self.voltage, self.points = contact, voltage, list(points)
        self.current = {
            name: np.array([p.current[name] if p else np.nan for p in points]) for name in voltage
        }
        self.error = np.array([p.error if p else np.nan for p in points])
        self._comm, self._unit = comm, _CURRENT_UNITS[dim]

    def write_csv(self, path: PathLike) -> None:
        """Write a row for each bias, in UTF-8, with units in the header. Call it on every rank."""
        columns = {f"{name} voltage (V)": values for name, values in self.voltage.items()}
        columns |= {f"{name} current ({self._unit})": v for name, v in self.current.items()}
        columns["estimated relative error"] = self.error
        with replacing(self._comm, path) as draft, collectively(self._comm):
            if self._comm.rank == 0:
                with draft.open("w", newline="", encoding="utf-8") as file:
                    csv.writer(file).writerows(
                        [columns, *np.transpose(list(columns.values())).tolist()]
                    )

    def plot(
        self, path: PathLike | None = None, contact: str | None = None, *, log: bool = True
    ) -> "Figure | None":
        """Draw a contact's current against the swept voltage. Call it on every rank.

        Args:
            path: Where to save the picture, if anywhere.
            contact: By default the swept one, or for a gate the one with the largest current.
            log: Draw the current's magnitude on a logarithmic scale.

        Returns:
            The figure on rank 0.
        """
        if contact is None:
            strongest = max(self.current, key=lambda name: np.nansum(self.current[name]))
            contact = self.contact if np.nan_to_num(self.current[self.contact]).any() else strongest
        check_choice("contact", contact, list(self.current))
        order = np.argsort(self.voltage[self.contact])
        voltage, current = self.voltage[self.contact][order], self.current[contact][order]

        def draw(ax: Any) -> None:
            ax.plot(voltage, np.abs(np.where(current, current, np.nan)) if log else current, "o-")
            name = f"|{contact} current|" if log else f"{contact} current"
            ax.set(
                xlabel=f"{self.contact} voltage (V)",
                ylabel=f"{name} ({self._unit.replace('^2', '²')})",
            )
            ax.set_yscale("log" if log and np.nan_to_num(current).any() else "linear")

        return draw_on_rank_0(self._comm, draw, path)
