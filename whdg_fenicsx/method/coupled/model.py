"""A device's data at the quadrature points of one mesh and one degree."""

from typing import Any

import numpy as np

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.semiconductor.contacts import Gate
from whdg_fenicsx.semiconductor.layout import Layout
from whdg_fenicsx.semiconductor.materials import CHARGE
from whdg_fenicsx.semiconductor.recombination import rests_in_equilibrium
from whdg_fenicsx.support.parallel import anywhere, collectively

# Electrons gather where the potential is high, and holes where it is low.
SIGNS = np.array([1.0, -1.0])
_MOST_DOPING = 1e29


class Model:
    """Potentials are in units of the thermal voltage. Carriers are indexed electrons, holes.

    Attributes:
        levels: [cell, carrier]: in equilibrium at 0 V, a density is exp(level + sign ψ).
        facet_levels: [facet, carrier]: the mean over the facet's semiconductor cells.
        fixed: [facet, (ψ, n, p)]: which traces are not unknowns.
        ohmic: By facet, whether it is on an ohmic contact.
        balanced: Whether equal voltages at the ohmic contacts mean thermal equilibrium.
    """

    def __init__(self, layout: Layout, degree: int) -> None:
        self.layout, self.spaces = layout, MixedSpaces(layout.skeleton, degree)
        self.skeleton, self.cells = layout.skeleton, layout.skeleton.cells
        self.conducting = layout.conducting
        self.permittivity = layout.by_cell(
            {i: m.permittivity for i, m in enumerate(layout.materials)}
        )
        self.levels = layout.by_cell(
            {i: m.material._log_densities(layout.thermal_voltage) for i, m in layout.media.items()}
        )
        self.facet_levels, touched = self.average_on_facets(
            np.repeat(self.levels[:, None], self.skeleton.per_cell, axis=1), self.conducting
        )
        self.doping = self._sample("doping", layout.doping, self.conducting)
        self.generation = self._sample("generation", layout.generation, self.conducting)
        self._require(np.abs(self.doping) < _MOST_DOPING, "doping exceeds the density of atoms")
        self._require(self.generation >= 0, "generation must not be negative")
        self._sample_media()
        self._bind_contacts(touched)
        rates = [rate for medium in layout.media.values() for rate in medium.material.recombination]
        self.lit = anywhere(self.cells.comm, self.generation)
        self.balanced = not self.lit and all(map(rests_in_equilibrium, rates))

    def average_on_facets(self, values: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Means by facet of values [cell, local facet, value] in flagged cells, and if any is."""
        counted = np.dstack([values, np.ones(values.shape[:2])]) * cells[:, None, None]
        sums = self.skeleton.sum_over_cells(counted)
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1), sums[:, -1] > 0

    def _sample(self, name: str, value: Any, cells: np.ndarray) -> np.ndarray:
        return Sampler(name, value, self.cells).at(self.spaces.points, only=cells)[:, 0]

    def _require(self, holds: np.ndarray, complaint: str) -> None:
        with collectively(self.cells.comm):
            if not holds.all():
                raise ValueError(f"{complaint}, near {self.cells.locate(~holds.all(axis=1))}.")

    def _sample_media(self) -> None:
        self.diffusivity = np.ones((2, *self.doping.shape))
        self._rate_fields = {}
        for i, medium in self.layout.media.items():
            own = self.layout.region == i
            for carrier, name in enumerate(("electron_mobility", "hole_mobility")):
                mobility = self._sample(name, medium.mobilities[carrier], own)
                self.diffusivity[carrier, own] = self.layout.thermal_voltage * mobility[own]
                self._require(self.diffusivity[carrier] > 0, f"{name} must be positive")
            self._rate_fields[i] = [self._sample("A rate", f, own) for f in medium.rate_fields]

    def neutral_potential(self, doping: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        """The potential [cell, point] at which the carriers cancel the doping."""
        electrons, holes = self.levels[cells].T[:, :, None]
        return (holes - electrons) / 2 + np.arcsinh(doping / 2 / np.exp((electrons + holes) / 2))

    def screening_density(self) -> np.ndarray:
        """The density [cell] whose Debye length is the cell's least width."""
        curvature = (self.cells.inverse**2).sum(axis=(1, 2))
        return self.permittivity * self.layout.thermal_voltage / CHARGE * curvature

    def _bind_contacts(self, touched: np.ndarray) -> None:
        layout, spaces = self.layout, self.spaces
        self.fixed = np.column_stack(
            [np.any(list(layout.facets.values()), axis=0), ~touched, ~touched]
        )
        ohmic = np.any([layout.facets[name] for name in layout.ohmic], axis=0)
        self.fixed[ohmic] = True
        # Just inside, since a doping profile may well end exactly at the contact.
        rule = FacetQuadrature(self.skeleton, ohmic, spaces.degree, spaces.rule, inset=1e-10)
        doping = rule.sample(Sampler("doping", layout.doping, self.cells))
        built_in = np.zeros((self.skeleton.count, spaces.trace_size))
        built_in[rule.facets] = rule.project(
            self.neutral_potential(doping, rule.cells), rule.measure
        )
        self._built_in, self.ohmic = self.skeleton.sum_over_ranks(built_in), ohmic

    def contact_traces(self, voltages: np.ndarray) -> np.ndarray:
        """The fixed traces [facet, (ψ, n, p), mode], for voltages in the contacts' order."""
        traces, ohmic = np.zeros((self.skeleton.count, 3, self.spaces.trace_size)), self.ohmic
        traces[:, 0] = self._built_in
        for (name, contact), voltage in zip(self.layout.contacts.items(), voltages, strict=True):
            offset = contact.offset if isinstance(contact, Gate) else 0.0
            traces[self.layout.facets[name], 0, 0] += (
                voltage - offset
            ) / self.layout.thermal_voltage
        densities = np.exp(self.facet_levels[ohmic] + SIGNS * self._built_in[ohmic, :1])
        traces[ohmic, 1:] = densities[:, :, None] * self.spaces.vertices.unit_trace
        return traces

    def net_recombination(self, densities: np.ndarray, light: float, batch: slice) -> np.ndarray:
        """R - light G and its derivatives by n and p [3, cell, point]."""
        result = np.zeros((3, *densities.shape[1:]))
        for i, medium in self.layout.media.items():
            if medium.material.recombination and (own := self.layout.region[batch] == i).any():
                fields = [values[batch][own] for values in self._rate_fields[i]]
                result[:, own] = medium.rate(densities[:, own], fields)
        result[0] -= light * self.generation[batch]
        return result
