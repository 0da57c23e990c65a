"""Materials, and the physical constants."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

from whdg_fenicsx.data.coefficients import Coefficient, finite_numbers, positive_number
from whdg_fenicsx.semiconductor.recombination import Rate

CHARGE = 1.602176634e-19
BOLTZMANN = 1.380649e-23
VACUUM_PERMITTIVITY = 8.8541878128e-12


def _check_permittivity(permittivity: float) -> None:
    if not 0.999 < positive_number("permittivity", permittivity) / VACUUM_PERMITTIVITY < 1e6:
        raise ValueError(
            f"permittivity is in F/m, where that of vacuum is {VACUUM_PERMITTIVITY:.4g}: "
            f"{permittivity} is not physical. Is it relative, or in F/cm?"
        )


@dataclass(frozen=True)
class Insulator:
    """A material without carriers. The permittivity is in F/m."""

    permittivity: float

    def __post_init__(self) -> None:
        _check_permittivity(self.permittivity)


@dataclass(frozen=True, kw_only=True, eq=False)
class Semiconductor:
    """A semiconductor with Boltzmann statistics.

    Give either the intrinsic density, which puts the intrinsic level at 0 eV, or all four band
    parameters. A heterojunction's offsets are the differences of its materials' band edges.
    ``dataclasses.replace`` makes a variant.

    Attributes:
        permittivity: In F/m.
        electron_mobility: In m²/(V s), as any scalar coefficient.
        hole_mobility: Likewise.
        intrinsic_density: In m⁻³.
        conduction_band_edge: In eV, where the potential is zero.
        valence_band_edge: Likewise.
        conduction_band_density: The effective density of states, in m⁻³.
        valence_band_density: Likewise.
        recombination: Rates, which are added: `SRH`, `Auger`, `Radiative`, or a callable
            ``rate(n, p, n_i)`` that returns a UFL expression in m⁻³ s⁻¹.
        temperature: If given, the temperature in K at which these values hold. A device at
            another one warns.
    """

    permittivity: float
    electron_mobility: Coefficient
    hole_mobility: Coefficient
    intrinsic_density: float | None = None
    conduction_band_edge: float | None = None
    valence_band_edge: float | None = None
    conduction_band_density: float | None = None
    valence_band_density: float | None = None
    recombination: Sequence[Rate] = ()
    temperature: float | None = None

    def __post_init__(self) -> None:
        _check_permittivity(self.permittivity)
        for name, value in vars(self).items():
            if name.endswith("edge") and value is not None:
                if not isinstance(value, numbers.Real):
                    raise TypeError(f"{name} must be a number, not {value!r:.80}.")
                finite_numbers(name, float(value))
            elif name.endswith("mobility") and not isinstance(value, numbers.Real):
                continue  # Checked where it is sampled.
            elif name != "recombination" and value is not None:
                positive_number(name, value)
        given = [value for name, value in vars(self).items() if "_band_" in name]
        if given.count(None) != (0 if self.intrinsic_density is None else 4):
            raise ValueError(
                "Give either intrinsic_density, or both band edges and band densities."
            )
        if self.intrinsic_density is None and given[0] <= given[1]:
            raise ValueError("conduction_band_edge must lie above valence_band_edge.")
        if not isinstance(self.recombination, Sequence) or not all(
            map(callable, self.recombination)
        ):
            raise TypeError(
                "recombination must be a list of rates, each a callable of (n, p, n_i)."
            )


def bands(material: Semiconductor) -> tuple[tuple[float, float], ...]:
    """The edge and the density of states for electrons and for holes."""
    if material.intrinsic_density is not None:
        return ((0.0, material.intrinsic_density),) * 2
    return (
        (material.conduction_band_edge or 0.0, material.conduction_band_density or 0.0),
        (material.valence_band_edge or 0.0, material.valence_band_density or 0.0),
    )


def log_densities(material: Semiconductor, thermal_voltage: float) -> tuple[float, float]:
    """The logarithms of n and p where the potential and the Fermi level are zero."""
    (conduction, electrons), (valence, holes) = bands(material)
    return (
        math.log(electrons) - conduction / thermal_voltage,
        math.log(holes) + valence / thermal_voltage,
    )


type Material = Semiconductor | Insulator

# The zero of energy is silicon's intrinsic level. Sources are in docs/semiconductors.md.
_SILICON_CONDUCTION_EDGE = (1.1242 + BOLTZMANN * 300 / CHARGE * math.log(2.86 / 3.10)) / 2
_AFFINITY_STEP = 4.07 - 4.05

SILICON = Semiconductor(
    permittivity=11.8 * VACUUM_PERMITTIVITY,
    electron_mobility=0.14,
    hole_mobility=0.04,
    conduction_band_edge=_SILICON_CONDUCTION_EDGE,
    valence_band_edge=_SILICON_CONDUCTION_EDGE - 1.1242,
    conduction_band_density=2.86e25,
    valence_band_density=3.10e25,
    temperature=300.0,
)
GALLIUM_ARSENIDE = Semiconductor(
    permittivity=1.14219022847298e-10,
    electron_mobility=0.85,
    hole_mobility=0.04,
    conduction_band_edge=_SILICON_CONDUCTION_EDGE - _AFFINITY_STEP,
    valence_band_edge=_SILICON_CONDUCTION_EDGE - _AFFINITY_STEP - 1.424,
    conduction_band_density=4.351959895879690e23,
    valence_band_density=9.139615903601645e24,
    temperature=300.0,
)
SILICON_DIOXIDE = Insulator(permittivity=3.9 * VACUUM_PERMITTIVITY)
