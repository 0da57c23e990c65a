"""A device's description, bound to one mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from dolfinx import mesh

from whdg_fenicsx.data.coefficients import Coefficient, Sampler, positive_number
from whdg_fenicsx.data.conditions import select_disjoint, select_region, select_regions
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.laws import Law
from whdg_fenicsx.data.watch import Datum, marker_sampler, misplaced_shares
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.description import Coupling
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.semiconductor import units
from whdg_fenicsx.semiconductor.contacts import Gate, Ohmic
from whdg_fenicsx.semiconductor.materials import (
    BOLTZMANN,
    CHARGE,
    Insulator,
    Material,
    Semiconductor,
    log_densities,
)
from whdg_fenicsx.semiconductor.physics import CARRIERS, SIGNS, material_law, neutral_potential
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, collectively

type Materials = Material | Mapping[Any, Material] | Sequence[tuple[Any, Material]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout(Coupling):
    """Electrons and holes as species, contacts as electrodes, and ohmic ones as reservoirs.

    Attributes:
        region: By cell, the place of its material in `materials`.
        markers: By material, the callable that marks its region, if one does.
        material_levels: The `levels` [material, carrier].
    """

    materials: list[Material]
    region: np.ndarray
    markers: list[Any]
    material_levels: np.ndarray
    contacts: dict[str, Ohmic | Gate]
    doping: Any
    generation: Any

    @property
    def conducting(self) -> np.ndarray:
        """By cell, whether it is a semiconductor."""
        return self.present[:, 0]

    def is_lit(self, points: np.ndarray) -> bool:
        """Whether there is any generation, at these points of the cells or between them."""
        if any(datum.sampler.name == "generation" for datum, _ in self.watch.rough):
            return True
        sampler = Sampler("generation", self.generation, self.skeleton.cells)
        return anywhere(self.skeleton.comm, sampler.at(points, only=self.conducting))

    def permittivity(self, points: np.ndarray) -> np.ndarray:
        """See `Coupling`."""
        return np.array([each.permittivity for each in self.materials])[self.region, None]

    def neutral_potential(self, spaces: MixedSpaces, mean: bool = False) -> np.ndarray:
        """See `Coupling`."""
        sampler = Sampler("doping", self.doping, spaces.cells)
        doping = sampler.at(spaces.points, only=self.conducting)[:, 0]
        return neutral_potential(self.levels, doping @ spaces.weights[:, None] if mean else doping)

    def given_traces(self, spaces: MixedSpaces) -> tuple[np.ndarray, np.ndarray]:
        """An ohmic contact is neutral and in equilibrium. A gate has its offset."""
        skeleton = self.skeleton
        # Just inside, since a doping profile may well end exactly at the contact.
        rule = FacetQuadrature(skeleton, self.given[:, 1], spaces.degree, spaces.rule, inset=1e-10)
        doping, levels = (
            rule.sample(Sampler("doping", self.doping, spaces.cells)),
            self.levels[rule.cells],
        )
        built_in = rule.project(neutral_potential(levels, doping), rule.measure)
        densities = np.exp(levels + SIGNS * built_in[:, :1])
        traces = np.zeros((skeleton.count, 3, spaces.trace_size))
        traces[rule.facets, 0] = built_in
        traces[rule.facets, 1:] = densities[:, :, None] * spaces.vertices.unit_trace
        traces = skeleton.sum_over_ranks(traces)
        per_volt = np.zeros((len(self.contacts), skeleton.count, spaces.trace_size))
        per_volt[:, :, 0] = np.array(list(self.electrodes.values())) / self.thermal_voltage
        for contact, pattern in zip(self.contacts.values(), per_volt, strict=True):
            if isinstance(contact, Gate):
                traces[:, 0] -= contact.offset * pattern
        return traces, per_volt

    def refined(self, refinement: Refinement) -> Self:
        """The same device on a finer mesh."""
        return replace(
            super().refined(refinement),
            region=refinement.inherit(self.region),
            doping=refinement.carry(self.doping),
            generation=refinement.carry(self.generation),
        )

    def marker_samplers(self) -> dict[int, Sampler]:
        """The markers as coefficients, by material."""
        cells = self.skeleton.cells
        return {
            i: marker_sampler(m, cells, _region_name(i)) for i, m in enumerate(self.markers) if m
        }

    def misplaced_regions(self) -> dict[str, np.ndarray]:
        """By name, the `misplaced_shares` of each marked region."""
        return {
            s.name: misplaced_shares(s, self.region == i) for i, s in self.marker_samplers().items()
        }

    def with_markers_read_again(self) -> Self:
        """Each marked cell goes to the one marker that claims it now, if only one does."""
        cells, region = self.skeleton.cells, self.region.copy()
        claims = np.array(
            [select_region(cells, m or [], "", may_be_empty=True) for m in self.markers]
        )
        moves = np.array([m is not None for m in self.markers])[region] & (claims.sum(axis=0) == 1)
        region[moves] = claims.argmax(axis=0)[moves]
        laws = [law for law, _ in self.laws]
        layout = replace(
            self, **_by_region(region, self.materials, self.material_levels, laws, cells)
        )
        _check_contacts(layout)
        return layout


def _region_name(index: int) -> str:
    return f"the region of material {index}"


def _by_region(
    region: np.ndarray, materials: list[Material], levels: np.ndarray, laws: list[Law], cells: Cells
) -> dict[str, Any]:
    """Those attributes of a `Layout` that follow from each cell's material."""
    conducts, data = np.array([isinstance(each, Semiconductor) for each in materials]), {}
    for i, law in enumerate(laws):
        for field in law.fields:
            key = field.name, id(field.value)
            if key not in data:
                sampler = Sampler(field.name, field.value, cells)
                data[key] = Datum(sampler, region < 0, field.name != "generation")
            data[key].cells[region == i] = True
    return {
        "region": region,
        "present": np.repeat(conducts[region, None], 2, axis=1),
        "levels": levels[region],
        "laws": [(law, region == i) for i, law in enumerate(laws)],
        "data": list(data.values()),
    }


def _regions(material: Materials) -> list[tuple[Any, Material]]:
    if isinstance(material, Semiconductor | Insulator):
        return [(None, material)]
    pairs = list(material.items()) if isinstance(material, Mapping) else material
    if not isinstance(pairs, Sequence) or not all(
        isinstance(pair, Sequence)
        and len(pair) == 2
        and isinstance(pair[1], Semiconductor | Insulator)
        for pair in pairs
    ):
        raise TypeError("material must be a Semiconductor, or a list of (region, material) pairs.")
    return list(pairs)


def _levels(material: Material, temperature: float, thermal_voltage: float) -> tuple[float, float]:
    if not isinstance(material, Semiconductor):
        return 0.0, 0.0
    if material.temperature is not None and abs(material.temperature - temperature) > 1:
        warn(
            f"A material's values hold at {material.temperature:g} K, but the device is at "
            f"{temperature:g} K. They are not adjusted."
        )
    units.check_material(material, temperature)
    return log_densities(material, thermal_voltage)


def _check_contacts(layout: Layout) -> None:
    skeleton, conducting = layout.skeleton, layout.conducting
    contacted, supplied = layout.given[:, 0], layout.given[:, 1]
    for name in layout.reservoirs:
        if anywhere(skeleton.comm, layout.electrodes[name][skeleton.cell_facets[~conducting]]):
            raise ValueError(f"The ohmic contact {name!r} lies on an insulator. Use a Gate there.")
    # Piece by piece, since neither carriers nor a field can come from elsewhere.
    cut_off = ~skeleton.connected_to(supplied, conducting)[skeleton.cell_facets[:, 0]] & conducting
    cut_off |= ~skeleton.connected_to(contacted)[skeleton.cell_facets[:, 0]]
    with collectively(skeleton.comm):
        if cut_off.any():
            raise ValueError(
                f"The part of the device around {skeleton.cells.locate(cut_off)} reaches no ohmic "
                "contact, so its state is not determined."
            )


def create_layout(
    msh: mesh.Mesh,
    material: Materials,
    doping: Coefficient,
    generation: Coefficient,
    contacts: Mapping[str, Ohmic | Gate],
    temperature: float,
) -> Layout:
    """Check a description and bind it to its mesh."""
    skeleton = Skeleton(cells := Cells(msh))
    thermal_voltage = BOLTZMANN * positive_number("temperature", temperature) / CHARGE
    if not isinstance(contacts, Mapping) or not contacts:
        raise ValueError("contacts must be a dict of named contacts, with at least one.")
    for name, contact in contacts.items():
        if not isinstance(contact, Ohmic | Gate):
            raise TypeError(f"The contact {name!r} must be Ohmic or a Gate, not {contact!r:.60}.")
    places = {f"The contact {name!r}": contact.where for name, contact in contacts.items()}
    facets = dict(zip(contacts, select_disjoint(skeleton, places), strict=True))
    pairs = _regions(material)
    named = [(_region_name(i), region) for i, (region, _) in enumerate(pairs)]
    region, materials = select_regions(cells, named, "material"), [each for _, each in pairs]
    conducts = np.array([isinstance(each, Semiconductor) for each in materials])
    if not conducts.any():
        raise ValueError("A device needs a semiconductor.")
    sampler, permittivity = Sampler("doping", doping, cells), max(m.permittivity for m in materials)
    sampled = sampler.at(polynomials.plain_rule(cells.type, 4)[0], only=conducts[region])
    units.check_size(cells, sampled, permittivity, thermal_voltage)
    doping = sampler.value
    generation = Sampler("generation", generation, cells).value
    laws = [material_law(cells.comm, m, doping, generation, thermal_voltage) for m in materials]
    ohmic = [name for name, contact in contacts.items() if isinstance(contact, Ohmic)]
    given = np.zeros((skeleton.count, 3), dtype=bool)
    for name, flags in facets.items():
        given[flags, : 3 if name in ohmic else 1] = True
    levels = np.array([_levels(m, temperature, thermal_voltage) for m in materials])
    layout = Layout(
        skeleton=skeleton,
        names=CARRIERS,
        signs=SIGNS,
        positive=np.full(2, True),
        floors=np.zeros(2),
        noise=np.zeros(2),
        **_by_region(region, materials, levels, laws, cells),
        material_levels=levels,
        markers=[where if callable(where) else None for where, _ in pairs],
        given=given,
        given_theta=1.0,
        electrodes=facets,
        reservoirs=ohmic,
        thermal_voltage=thermal_voltage,
        materials=materials,
        contacts=dict(contacts),
        doping=doping,
        generation=generation,
    )
    for i, marker in layout.marker_samplers().items():
        if not anywhere(cells.comm, region == i) and not anywhere(
            cells.comm, misplaced_shares(marker, region == i)
        ):
            raise ValueError(f"There is no cell in {marker.name}.")
    _check_contacts(layout)
    return layout
