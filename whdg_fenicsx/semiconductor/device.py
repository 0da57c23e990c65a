"""A device, and all that can be asked of it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy.typing as npt
from dolfinx import mesh

from whdg_fenicsx import kernels
from whdg_fenicsx.data.coefficients import Coefficient, whole_number
from whdg_fenicsx.data.conditions import Periodic
from whdg_fenicsx.geometry.cells import Symmetry
from whdg_fenicsx.semiconductor import sweeps
from whdg_fenicsx.semiconductor.admittance import Admittance, checked_frequencies, find_admittance
from whdg_fenicsx.semiconductor.biases import Biases, Current
from whdg_fenicsx.semiconductor.construction import Materials, create_layout
from whdg_fenicsx.semiconductor.contacts import Contact, Surface
from whdg_fenicsx.semiconductor.curve import Curve
from whdg_fenicsx.semiconductor.parameters import ANY_NUMBER
from whdg_fenicsx.semiconductor.results import OperatingPoint
from whdg_fenicsx.semiconductor.solar import SolarCell, solve_solar_cell
from whdg_fenicsx.semiconductor.study import Study
from whdg_fenicsx.semiconductor.switching import Transient, Wave, create_protocol, run_transient
from whdg_fenicsx.trace.options import SolverOptions

type Bias = Mapping[str, npt.ArrayLike | Current]


class Device:
    """Poisson's equation with electrons, holes and ions, in the conservative weighted form.

    Each call starts afresh from this mesh, or from its `start`, and reads the coefficients' current
    values. Call all methods on every rank.

    Args:
        msh: The mesh, in metres.
        material: A material, or a list of (region, material) pairs that cover the mesh.
            A region is a marker callable of the cells' midpoints, an array of cell indices or
            ``(cell_tags, value)``.
        contacts: `Ohmic`, `Schottky` and `Gate` contacts by name. The rest of the boundary is
            insulating.
        doping: Donors less acceptors in m⁻³, as a scalar coefficient. Insulators ignore it.
        generation: Pairs made by light in m⁻³ s⁻¹, as a scalar coefficient or `BeerLambert`.
        donors: Donors besides the `doping`, for laws that count compensated dopants too.
        acceptors: Likewise.
        surfaces: Each `Surface` with traps or charge.
        periodic: A `Periodic` condition for each direction in which the device repeats.
        symmetry: ``"cylindrical"`` or ``"spherical"``, with ``x[0]`` as the radius. Currents and
            charges are then those of the whole body; of a 1D cylinder, per metre of its length.
        temperature: In K.
        degree: The polynomial degree of the densities. The potential has one more.
        petsc_options: Options for the trace solver. By default it iterates where that pays, in 3D.
        petsc_options_prefix: Their prefix in PETSc's database.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        *,
        material: Materials,
        contacts: Mapping[str, Contact],
        doping: Coefficient = 0.0,
        generation: Coefficient = 0.0,
        donors: Coefficient = 0.0,
        acceptors: Coefficient = 0.0,
        surfaces: Sequence[Surface] = (),
        periodic: Sequence[Periodic] = (),
        symmetry: Symmetry = None,
        temperature: float = 300.0,
        degree: int = 2,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "whdg_",
    ) -> None:
        self._degree = whole_number("degree", degree, 0)
        self._options = SolverOptions.checked(petsc_options, petsc_options_prefix)
        kernels.prepare(msh.comm)
        data = {
            "doping": doping,
            "donors": donors,
            "acceptors": acceptors,
            "generation": generation,
        }
        self._layout = create_layout(
            msh, material, contacts, surfaces, temperature, periodic, symmetry, **data
        )

    def _study(
        self,
        rtol: float | None,
        max_cells: int,
        fields: bool | None,
        start: OperatingPoint | None = None,
    ) -> Study:
        return Study(self._layout, self._degree, self._options, rtol, max_cells, fields, start)

    def sweep(
        self,
        contact: str,
        voltages: npt.ArrayLike | Current,
        rtol: float | None = None,
        *,
        bias: Bias | None = None,
        start: OperatingPoint | None = None,
        max_cells: int = 30_000,
        fields: bool | None = None,
        progress: bool = True,
    ) -> Curve:
        """Solve at each voltage of a contact. Each point starts from the nearest solved one.

        Args:
            contact: The contact to sweep.
            voltages: Its voltages in V, in any order; or its currents, as a `Current`.
            rtol: Refine the mesh until each current's estimated relative error is this small; see
                `OperatingPoint`. With None the mesh stays as it is.
            bias: The voltages of other contacts: one number each, or one for each point.
                Contacts that are not named are at 0 V. A `Current` may stand for any of them.
            start: A stationary point of this device, or one from a file, to go on from in place of
                equilibrium. Its mesh is used too, if `rtol` has refined it.
            max_cells: No larger mesh is solved on.
            fields: With `rtol`, also refine until the densities and the levels are right at every
                point, to a few per cent and about 1 meV, and the contacts' charges meet `rtol`.
                By default that is done in 1D alone.
            progress: Show a progress bar on rank 0.

        Raises:
            SweepError: If a bias is not reached. Its ``curve`` holds the points that were.

        Warns:
            AccuracyWarning: If `rtol` is not met, or without one, if an error exceeds 5%.
        """
        biases = Biases.swept(self._layout, contact, voltages, bias)
        return sweeps.sweep(self._study(rtol, max_cells, fields, start), contact, biases, progress)

    def solve(
        self,
        bias: Mapping[str, float | Current] | None = None,
        rtol: float | None = None,
        *,
        start: OperatingPoint | None = None,
        max_cells: int = 30_000,
        fields: bool | None = None,
    ) -> OperatingPoint:
        """Solve at one bias, by default at 0 V on all contacts. The rest is as for `sweep`."""
        biases, first = (
            Biases.checked(self._layout, bias or {}, 1),
            next(iter(self._layout.contacts)),
        )
        study = self._study(rtol, max_cells, fields, start)
        (point,) = sweeps.sweep(study, first, biases, False).points
        assert point is not None
        return point

    def trace(
        self,
        contact: str,
        voltage: float,
        current: float,
        rtol: float | None = None,
        *,
        bias: Mapping[str, float | Current] | None = None,
        max_cells: int = 30_000,
        fields: bool | None = None,
        progress: bool = True,
    ) -> Curve:
        """Follow a contact's curve through its folds, as in breakdown and snap-back.

        It chooses the points, in steps of at most a tenth of the voltage or a factor of about 3
        in the current, and returns them in their order along the curve. At each, the error is that
        of the current or of the voltage, whichever changes more slowly there.

        Args:
            contact: It starts at 0 V, unless `bias` says otherwise.
            voltage: The curve ends where it reaches this, in V.
            current: Or this, if that comes first. One of the two may be infinite.
            rtol: As for `sweep`, and so are the rest.
            bias: Where the contacts start, and where the others stay.
            max_cells: See `sweep`.
            fields: See `sweep`.
            progress: See `sweep`.
        """
        start = Biases.checked(self._layout, bias or {}, 1)
        Biases.checked(self._layout, {**(bias or {}), contact: Current(0.0)}, 1)
        for name, value in (("voltage", voltage), ("current", current)):
            if not (isinstance(value, float) and math.isinf(value)):
                ANY_NUMBER.check(name, value)
        if math.isinf(voltage) and math.isinf(current):
            raise ValueError("The voltage or the current at which the curve ends must be finite.")
        study = self._study(rtol, max_cells, fields)
        return sweeps.trace(study, contact, start, float(voltage), float(current), progress)

    def solar_cell(
        self,
        contact: str,
        rtol: float | None = None,
        *,
        bias: Mapping[str, float] | None = None,
        max_cells: int = 30_000,
        fields: bool | None = None,
    ) -> SolarCell:
        """Solve for short circuit, open circuit and the maximum power, with a load on a contact.

        The `bias` is for gates. The rest is as for `sweep`.
        """
        start = Biases.swept(self._layout, contact, 0.0, bias)
        return solve_solar_cell(self._study(rtol, max_cells, fields), contact, start)

    def admittance(
        self,
        contact: str,
        voltages: npt.ArrayLike | Current,
        frequencies: npt.ArrayLike,
        rtol: float | None = None,
        *,
        bias: Bias | None = None,
        max_cells: int = 30_000,
        progress: bool = True,
    ) -> Admittance:
        """Find the response to a small sine on a contact, at each of its voltages.

        Args:
            contact: The one with the signal. Others keep their voltage, or their set current.
            voltages: As for `sweep`.
            frequencies: In Hz. At 0 the response is quasi-static.
            rtol: Refine the mesh until each conductance and each capacitance is this accurate; see
                `Admittance`. With None the mesh stays as it is.
            bias: See `sweep`.
            max_cells: See `sweep`.
            progress: See `sweep`.

        Raises:
            SweepError: If a bias is not reached. Its ``curve`` holds those that were.
        """
        biases, frequency = (
            Biases.swept(self._layout, contact, voltages, bias),
            checked_frequencies(frequencies),
        )
        return find_admittance(
            self._study(rtol, max_cells, False), contact, biases, frequency, progress
        )

    def transient(
        self,
        waveforms: Mapping[str, Wave | Current],
        times: npt.ArrayLike,
        rtol: float | None = None,
        *,
        light: Wave | None = None,
        max_cells: int = 30_000,
        fields: bool | None = None,
        progress: bool = True,
    ) -> Transient:
        """Follow the device in time, from the stationary state before its waveforms begin.

        Args:
            waveforms: By contact, the voltage in V, or a `Current`. Each is a number, a list of
                corners (t, value) with a repeated t for a jump, or a callable of t that counts
                from t = 0. Corners hold their first and last values. Other contacts are at 0 V.
            times: Those of the results, in s. They must increase, and do not limit the steps.
            rtol: Choose the steps and refine the mesh until the currents and the charges are this
                accurate; see `Transient`. With None the mesh stays, and the steps are for 1e-3.
            light: A waveform of the factor on the device's `generation`.
            max_cells: See `sweep`.
            fields: See `sweep`.
            progress: See `sweep`.

        Raises:
            SweepError: If a time is not reached. Its ``curve`` holds those that were.
        """
        study = self._study(rtol, max_cells, fields)
        return run_transient(study, create_protocol(study, waveforms, times, light), progress)
