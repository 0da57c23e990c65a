"""What a device's solve and sweep return."""

import csv
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from whdg_fenicsx.data.coefficients import check_choice
from whdg_fenicsx.data.functions import filled_function
from whdg_fenicsx.output.pictures import draw_on_rank_0
from whdg_fenicsx.output.points import sample_line
from whdg_fenicsx.output.vtx import write_frames
from whdg_fenicsx.semiconductor.bands import NAMES, field_functions
from whdg_fenicsx.semiconductor.layout import Layout
from whdg_fenicsx.semiconductor.materials import CHARGE
from whdg_fenicsx.solvers.coupled.continuation import Outcome
from whdg_fenicsx.support.errors import warn, withholding
from whdg_fenicsx.support.files import PathLike, replacing
from whdg_fenicsx.support.parallel import collectively, largest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURRENT_UNITS = {1: "A/m^2", 2: "A/m", 3: "A"}


def describe(bias: dict[str, float]) -> str:
    """Voltages for a message."""
    return ", ".join(f"{name} = {voltage:.6g} V" for name, voltage in bias.items())


class OperatingPoint:
    """A device at one bias.

    The Functions are discontinuous, of a degree that suits the densities. In an insulator, all
    but the potential are zero.

    Attributes:
        bias: The voltage of every contact, in V.
        current: The current into the device at every contact: A/m² in 1D, A/m in 2D, A in 3D.
        errors: By contact, the estimated error of its current, relative to that current. One below
            a millionth of the largest, or a thousandth of the light's, is measured against that.
            In equilibrium, the local error of the potential in kT/q, and so of the charges.
        error: The largest of them.
        mesh: The mesh, which `rtol` may have refined.
        potential: In V.
        electron_density: In m⁻³.
        hole_density: In m⁻³.
        electron_quasi_fermi_level: In eV; -V at an ohmic contact of voltage V.
        hole_quasi_fermi_level: Likewise.
        conduction_band: In eV. For a material given by its intrinsic density, the intrinsic level.
        valence_band: Likewise.
    """

    potential: fem.Function
    electron_density: fem.Function
    hole_density: fem.Function
    electron_quasi_fermi_level: fem.Function
    hole_quasi_fermi_level: fem.Function
    conduction_band: fem.Function
    valence_band: fem.Function

    def __init__(self, outcome: Outcome, misplaced: float) -> None:
        state, layout = outcome.state, outcome.state.model.coupling
        assert isinstance(layout, Layout)
        self.bias = dict(zip(layout.contacts, state.voltages.tolist(), strict=True))
        self.current = {name: CHARGE * flow for name, flow in outcome.flows.items()}
        self.errors = {name: error and error + misplaced for name, error in outcome.errors.items()}
        self.error, self.mesh = max(self.errors.values()), layout.skeleton.cells.msh
        vars(self).update(field_functions(state, outcome.drawing))
        self._conducting, self._drawing = layout.conducting, outcome.drawing.max(axis=1)

    def _by_cell(self, name: str, values: np.ndarray) -> fem.Function:
        nodes = self.potential.function_space.dofmap.list.shape[1]
        return filled_function(
            self.potential, name, np.repeat(values[:, None, None], nodes, axis=1)
        )

    def write_vtx(self, path: PathLike) -> None:
        """Write all the Functions for ParaView, to a name that ends in ``.bp``.

        The further field ``field_error`` is their estimated local error in kT/q.
        """
        fields = {name: getattr(self, name) for name in NAMES}
        write_frames(
            path, [(0.0, fields | {"field_error": self._by_cell("field_error", self._drawing)})]
        )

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
        distance, inside = sample_line(self._by_cell("", self._conducting), start, end, 2000)
        curves = {
            ("conduction band", "k-"): self.conduction_band,
            ("valence band", "C7-"): self.valence_band,
            ("electron quasi-Fermi level", "C0--"): self.electron_quasi_fermi_level,
            ("hole quasi-Fermi level", "C3:"): self.hole_quasi_fermi_level,
        }
        with withholding() as complaints:
            energies = {
                key: sample_line(f, start, end, len(distance))[1] for key, f in curves.items()
            }
        # Less than kT does not show in the diagram.
        if (
            np.nanmax(sample_line(self._by_cell("", self._drawing), start, end, len(distance))[1])
            > 1
        ):
            for complaint in complaints:
                warn(complaint)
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
        errors: By contact, the estimated relative errors; see `OperatingPoint`.
        error: The largest of them.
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
        self.errors = {
            name: np.array([p.errors[name] if p else np.nan for p in points]) for name in voltage
        }
        self.error = np.array([p.error if p else np.nan for p in points])
        self._comm, self._unit = comm, _CURRENT_UNITS[dim]

    def write_csv(self, path: PathLike) -> None:
        """Write a row for each bias, in UTF-8, with units in the header. Call it on every rank."""
        columns = {f"{name} voltage (V)": values for name, values in self.voltage.items()}
        columns |= {f"{name} current ({self._unit})": v for name, v in self.current.items()}
        columns["estimated relative error"] = self.error
        columns |= {f"{name} estimated relative error": v for name, v in self.errors.items()}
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
