"""Notice values that were left in centimetres, as most handbooks give them."""

import numbers

import numpy as np

from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.semiconductor.impurities import Slotboom
from whdg_fenicsx.semiconductor.materials import Material, Semiconductor
from whdg_fenicsx.semiconductor.mobility import CaugheyThomas, DopingMobility, low_field
from whdg_fenicsx.semiconductor.parameters import CHARGE
from whdg_fenicsx.semiconductor.recombination import Auger, Radiative
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import largest


def _ask(name: str, value: float, unit: str, factor: str) -> None:
    centimetres = unit.replace("m", "cm")
    warn(f"{name} is {value:.3g} {unit}. Is that in {centimetres}? Then multiply it by {factor}.")


def check_material(material: Material, temperature: float) -> None:
    """Warn of values well beyond those of InSb, which has the lightest carriers in common use."""
    for ions in material.ions:
        if ions.density < 1e19:
            warn(f"The density of Ions is {ions.density:.3g} m⁻³. Is that in cm⁻³, or in mol/m³?")
    if not isinstance(material, Semiconductor):
        return
    if material.temperature is not None and abs(material.temperature - temperature) > 1:
        warn(
            f"A material's values hold at {material.temperature:g} K, but the device is at "
            f"{temperature:g} K. They are not adjusted."
        )
    cooling = (300 / temperature) ** 1.5
    for name, value in vars(material).items():
        if isinstance(value, CaugheyThomas):
            speed = value.saturation_velocity
            if isinstance(speed, numbers.Real) and float(speed) > 2e6:
                _ask("saturation_velocity", float(speed), "m/s", "1e-2")
        for law in (value, getattr(value, "low_field", None)):
            if isinstance(law, DopingMobility | Slotboom) and law.reference < 1e20:
                _ask(f"The reference of {type(law).__name__}", law.reference, "m⁻³", "1e6")
        if not isinstance(number := low_field(value), numbers.Real):
            continue
        if name.endswith("mobility") and float(number) > 20 * max(cooling, 1):
            _ask(name, float(number), "m²/(V s)", "1e-4")
        if name.endswith("band_density") and float(number) * cooling < 1e21:
            _ask(name, float(number), "m⁻³", "1e6")
    if material.avalanche and (field := max(material.avalanche.b_n, material.avalanche.b_p)) < 3e7:
        _ask("The b of Chynoweth", field, "V/m", "100, and a too")
    for rate in material.recombination:
        if not isinstance(rate, Auger | Radiative):
            continue
        value = max(float(v) if isinstance(v, numbers.Real) else 0 for v in vars(rate).values())
        if isinstance(rate, Auger) and value > 1e-35:
            _ask("An Auger coefficient", value, "m⁶/s", "1e-12")
        if isinstance(rate, Radiative) and value > 2e-14:
            _ask("The radiative coefficient", value, "m³/s", "1e-6")


def check_size(
    cells: Cells, doping: np.ndarray, permittivity: float, thermal_voltage: float
) -> None:
    """Warn of an odd size, or of a junction whose doping is too faint to make one."""
    if not 1e-9 < cells.extent < 0.05:
        warn(f"The device is {cells.extent:g} m across. Is its mesh in metres?")
        return
    donors, acceptors = (largest(cells.comm, sign * doping) for sign in (1, -1))
    screening = 4 * permittivity * thermal_voltage / (CHARGE * cells.extent**2)
    if 0 < min(donors, acceptors) < screening and (heaviest := max(donors, acceptors)) < 1e21:
        warn(
            f"The heaviest doping is {heaviest:.3g} m⁻³, too little for a junction in a device "
            f"{cells.extent:.3g} m across. Is the doping in cm⁻³, or the mesh not in metres?"
        )
