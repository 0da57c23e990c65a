"""The van Roosbroeck system, as the laws of some species and a potential.

The species are electrons, holes, and then each kind of ion. Each is solved for as an activity u,
which at rest is a multiple of exp(level + sign ψ), with one level for a whole material. So other
statistics and graded bands change only how a density follows from u.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from whdg_fenicsx.data.laws import Law
from whdg_fenicsx.data.sampling import Samplers, sample_in_cells
from whdg_fenicsx.data.symbols import (
    FORCING,
    LEAST_DENSITY,
    UNBIASED_POTENTIAL,
    Memory,
    Switch,
    Unknown,
    substituted,
    without_dips,
)
from whdg_fenicsx.method.coupled.description import Terms, law_outputs
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.semiconductor.contacts import (
    SHEET_DENSITY,
    VELOCITIES,
    Schottky,
    Surface,
)
from whdg_fenicsx.semiconductor.crystals import in_mesh
from whdg_fenicsx.semiconductor.impurities import Ions, Slotboom
from whdg_fenicsx.semiconductor.materials import (
    BAND_DATA,
    SPACE_CHARGE,
    Insulator,
    Material,
    Semiconductor,
)
from whdg_fenicsx.semiconductor.mobility import mobility_term
from whdg_fenicsx.semiconductor.parameters import (
    CHARGE,
    NOT_NEGATIVE,
    POSITIVE,
    Range,
)
from whdg_fenicsx.semiconductor.recombination import SRH, Rate
from whdg_fenicsx.semiconductor.setting import SIGNS, Setting, numbered
from whdg_fenicsx.semiconductor.statistics import Carriers, Trapping, fermi_factor
from whdg_fenicsx.support.parallel import total

GENERATED = "avalanche", "generation"


class Medium:
    """One material in a setting, and its laws.

    Attributes:
        present: Whether [species] it lives there.
        levels: [species], as for `Coupling`.
    """

    def __init__(self, material: Material, setting: Setting) -> None:
        self.material, self._setting = material, setting
        conducts = isinstance(material, Semiconductor)
        self.present = np.array([conducts] * 2 + [each in material.ions for each in setting.ions])
        self.levels = np.array([0.0, 0.0, *(each.level for each in setting.ions)]) * self.present

    @property
    def has_activities(self) -> bool:
        """As for `Coupling`."""
        return any(each.greatest_density < math.inf for each in self.material.ions)

    def _carrier_terms(self) -> tuple[Terms[list[Any]], list[Memory]]:
        assert isinstance(self.material, Insulator)
        charge = SPACE_CHARGE.term("The charge of an Insulator", self.material.charge)
        return Terms([0, 0], [0, 0], [0, 0], self._setting.written_out(charge), []), []

    def cell_law(self) -> Law:
        """Continuation switches the light on, as the law's forcing."""
        setting, (terms, memories) = self._setting, self._carrier_terms()
        charge = terms.charge
        for ions, u in zip(setting.ions, setting.unknowns[2:], strict=True):
            diffusivity, density = 0, 0
            if ions in self.material.ions:
                diffusivity, density = _ion_terms(ions, u)
                charge += CHARGE * ions.charge * (density - ions.background * ions.density)
            terms.diffusivity.append(setting.written_out(diffusivity))
            terms.loss.append(0)
            terms.storage.append(density)
        return setting.compile(law_outputs(replace(terms, charge=charge)), memories)


class Conductor(Medium):
    """A semiconductor, in the flagged cells.

    Attributes:
        bands: The two edges and the two densities of states, as numbers or terms of a law.
    """

    material: Semiconductor

    def __init__(self, material: Semiconductor, setting: Setting, cells: np.ndarray) -> None:
        super().__init__(material, setting)
        given = [0.0, 0.0, *[material.intrinsic_density] * 2]
        if material.intrinsic_density is None:
            given = [getattr(material, name) for name in BAND_DATA]
        narrowing = material.band_gap_narrowing
        if isinstance(narrowing, Slotboom):
            narrowing = narrowing.term()
        terms = [r.term(name, v) for (name, r), v in zip(BAND_DATA.items(), given, strict=True)]
        half = NOT_NEGATIVE.term("band_gap_narrowing", narrowing) / 2
        self.bands = [
            setting.written_out(t) for t in (terms[0] - half, terms[1] + half, *terms[2:])
        ]
        self.band_law = None
        if not all(isinstance(each, float) for each in self.bands):
            self.band_law = setting.compile(self.bands)
        self.levels[:2] = self._mean_levels(cells)
        if self.levels[:2].mean() < math.log(1e-100):
            raise ValueError(
                "The intrinsic density is below 1e-100 m⁻³, too small for double precision."
            )

    def _mean_levels(self, flags: np.ndarray) -> np.ndarray:
        cells, volt = self._setting.cells, self._setting.thermal_voltage
        if self.band_law is None:
            return band_levels(np.array(self.bands), volt)
        points, weights = polynomials.plain_rule(cells.type, 4)
        bands = sample_bands(self.band_law, Samplers(cells), flags, points)
        sums = [total(cells.comm, each @ weights) for each in band_levels(bands, volt)]
        return np.array(sums) / max(total(cells.comm, flags), 1)

    @property
    def has_activities(self) -> bool:
        """As for `Coupling`."""
        material = self.material
        trapping = any(type(rate) is SRH and rate.is_charged for rate in material.recombination)
        others = self.band_law, material.is_degenerate, material.donor, material.acceptor
        return super().has_activities or trapping or any(others)

    @functools.cached_property
    def _scales(self) -> list[Any]:
        """From u to each carrier's density under Boltzmann statistics."""
        if self.band_law is None:
            return [1, 1]
        volt, edges, states = self._setting.thermal_voltage, self.bands[:2], self.bands[2:]
        return [
            states[i] * ufl.exp(-sign * edges[i] / volt - self.levels[i])
            for i, sign in enumerate(SIGNS.tolist())
        ]

    def _factor(self, carrier: int, u: Any) -> Any:
        """γ, for a u that is not negative."""
        if not self.material.is_degenerate:
            return 1
        return fermi_factor(u * self._scales[carrier] / self.bands[2 + carrier])

    @functools.cached_property
    def _least(self) -> float:
        """Far below the minority density of the heaviest doping."""
        return min(LEAST_DENSITY, 1e-45 * math.exp(self.levels[:2].sum()))

    @functools.cached_property
    def _clipped(self) -> list[Any]:
        return [without_dips(u, [u], self._least) for u in self._setting.unknowns[:2]]

    @functools.cached_property
    def _carriers(self) -> Carriers:
        factors = self._factor(0, self._clipped[0]), self._factor(1, self._clipped[1])
        n, p = (u * s * f for u, s, f in zip(self._clipped, self._scales, factors, strict=True))
        intrinsic = math.exp(self.levels[:2].mean())
        if self.band_law is not None:
            intrinsic *= ufl.sqrt(self._scales[0] * self._scales[1])
        return Carriers(n, p, intrinsic, self._setting.thermal_voltage, factors)

    def _ratio(self, carrier: int) -> Any:
        """The density over u."""
        return self._scales[carrier] * self._carriers.factors[carrier]

    def _recombination(self, rate: Rate) -> Trapping:
        setting, carriers = self._setting, self._carriers
        if type(rate) is SRH:
            return carriers.through_trap(float(rate.level), *map(setting.written_out, rate.terms()))
        (n, p), meanings, intrinsic = setting.unknowns[:2], {}, carriers.intrinsic
        if self.material.is_degenerate or self.band_law is not None:
            meanings = {n: n * self._ratio(0), p: p * self._ratio(1)}
            degeneracy = ufl.sqrt(carriers.factors[0] * carriers.factors[1])
            meanings[intrinsic := Unknown("n_i")] = carriers.intrinsic * degeneracy
        value = ufl.as_ufl(rate(n, p, intrinsic))
        if value.ufl_shape:
            raise ValueError("A rate of recombination must be a scalar.")
        value = substituted(without_dips(setting.written_out(value), [n, p], self._least), meanings)
        return Trapping((value, value), 0, [])

    def _doping(self) -> Trapping:
        """Dopants follow their own band at once."""
        setting, dopants = self._setting, (self.material.donor, self.material.acceptor)
        if not any(dopants):
            return Trapping((0, 0), setting.net_doping, [])
        ionised, losses, memories = list(setting.dopants), [0, 0], []
        for i, dopant in enumerate(dopants):
            if dopant is not None:
                depth = dopant.degeneracy * math.exp(
                    min(dopant.energy / setting.thermal_voltage, 600)
                )
                odds = self._clipped[i] * self._scales[i] / self.bands[2 + i] * depth
                ionised[i] /= 1 + odds
                memories.append(neutral := Memory(ionised[i] * odds, 0.0))
                losses[i] = neutral.uptake
        return Trapping((losses[0], losses[1]), ionised[0] - ionised[1], memories)

    def _carrier_terms(self) -> tuple[Terms[list[Any]], list[Memory]]:
        setting, material, doping = self._setting, self.material, self._doping()
        n, p = (setting.unknowns[i] * self._ratio(i) for i in range(2))
        made, charge, memories = (
            FORCING * setting.generation,
            p - n + doping.charge,
            doping.memories,
        )
        if material.avalanche is not None:
            made += Switch("avalanche") * material.avalanche.generation(
                setting.field, setting.fluxes
            )
        losses = [own - made for own in doping.losses]
        names = numbered([*GENERATED, *map(_name_of, material.recombination)])[len(GENERATED) :]
        for name, rate in zip(names, material.recombination, strict=True):
            centres, switch = self._recombination(rate), Switch(name)
            losses = [a + switch * b for a, b in zip(losses, centres.losses, strict=True)]
            charge, memories = charge + centres.charge, memories + centres.memories
        diffusivity = [
            setting.written_out(
                mobility_term(name, in_mesh(name, getattr(material, name), setting.cells.dim)[0])
            )
            * setting.thermal_voltage
            * self._ratio(i)
            for i, name in enumerate(("electron_mobility", "hole_mobility"))
        ]
        return Terms(diffusivity, losses, [n, p], CHARGE * charge, []), memories

    def emission_law(self, contact: Schottky, carrier: int) -> Law:
        """The flux of a carrier into a metal."""
        setting, name = self._setting, VELOCITIES[carrier]
        resting = ufl.exp(self.levels[carrier] + float(SIGNS[carrier]) * UNBIASED_POTENTIAL)
        excess = setting.unknowns[carrier] * self._ratio(carrier)
        excess -= resting * self._scales[carrier] * self._factor(carrier, resting)
        velocity = NOT_NEGATIVE.given(name, getattr(contact, name))
        return setting.compile([setting.written_out(velocity) * excess])

    def trap_laws(self, surface: Surface) -> dict[int, Law]:
        """The fluxes into a surface's traps, by field."""
        setting = self._setting

        def term(allowed: Range, name: str) -> Any:
            return setting.written_out(
                allowed.term(f"The {name} of a Surface", getattr(surface, name))
            )

        delays = (1 / (term(NOT_NEGATIVE, name) + 1e-60) for name in VELOCITIES)
        densities = (term(SHEET_DENSITY, name) for name in ("donors", "acceptors"))
        traps = self._carriers.through_trap(float(surface.level), *delays, *densities)
        if not surface.is_trapping:
            return (
                dict.fromkeys((1, 2), setting.compile(traps.losses[:1]))
                if surface.recombines
                else {}
            )
        fluxes = -CHARGE * traps.charge, *traps.losses
        return {field: setting.compile([each], traps.memories) for field, each in enumerate(fluxes)}


def _ion_terms(ions: Ions, u: Any) -> tuple[Any, Any]:
    """Their diffusivity and their density."""
    diffusivity, sites = (
        POSITIVE.term("The diffusivity of Ions", ions.diffusivity),
        ions.greatest_density,
    )
    if sites == math.inf:
        return diffusivity, u
    vacancy = ions.vacancy(positive := without_dips(u, [u]))
    # The slope of the first form cancels where the sites are full.
    return diffusivity * vacancy, ufl.conditional(
        u < sites, u * vacancy, sites / (1 + sites / positive)
    )


def _name_of(rate: Rate) -> str:
    name = getattr(rate, "__name__", type(rate).__name__)
    return name if name.isidentifier() else "rate"


def band_levels(bands: np.ndarray, thermal_voltage: float) -> np.ndarray:
    """The logarithms [carrier, ...] of Boltzmann's densities at ψ = φ = 0, for bands [4, ...]."""
    return np.log(bands[2:]) - (SIGNS * bands[:2].T).T / thermal_voltage


def sample_bands(law: Law, samplers: Samplers, flags: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A `Conductor.band_law` [4, flagged cell, point]. Collective."""
    own = samplers.cells.indices[flags]
    values, unread = np.empty((4, len(own), len(points))), np.empty((0, len(own), len(points)))
    sample_in_cells(law, samplers, flags, points).apply(own, unread, values, None)
    return values
