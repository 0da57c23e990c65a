"""A device's description, bound to one mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import mesh

from whdg_fenicsx.data.coefficients import Coefficient, Sampler, positive_number
from whdg_fenicsx.data.conditions import select_disjoint, select_regions
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.reference.elements import modal_element
from whdg_fenicsx.semiconductor.contacts import Gate, Ohmic
from whdg_fenicsx.semiconductor.materials import (
    BOLTZMANN,
    CHARGE,
    Insulator,
    Material,
    Semiconductor,
)
from whdg_fenicsx.semiconductor.rate_law import RateLaw
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, collectively

type Materials = Material | Mapping[Any, Material] | Sequence[tuple[Any, Material]]


@dataclass(frozen=True, eq=False)
class Medium:
    """A semiconductor, with its data that may vary in space."""

    material: Semiconductor
    mobilities: list[Any]
    rate: RateLaw
    rate_fields: list[Any]


@dataclass(frozen=True, eq=False)
class Layout:
    """What is where.

    Attributes:
        media: The semiconductors, by their place in `materials`.
        region: By cell, the place of its material.
        facets: By contact, which facets it covers.
    """

    skeleton: Skeleton
    thermal_voltage: float
    materials: list[Material]
    media: dict[int, Medium]
    region: np.ndarray
    contacts: dict[str, Ohmic | Gate]
    facets: dict[str, np.ndarray]
    doping: Any
    generation: Any

    @property
    def ohmic(self) -> list[str]:
        """The contacts that pass current."""
        return [name for name, contact in self.contacts.items() if isinstance(contact, Ohmic)]

    @property
    def conducting(self) -> np.ndarray:
        """By cell, whether it is a semiconductor."""
        return np.isin(self.region, list(self.media))

    def fermi_level(self, voltages: np.ndarray) -> float:
        """The ohmic contacts' common voltage in equilibrium, in units of kT/q."""
        return voltages[list(self.contacts).index(self.ohmic[0])] / self.thermal_voltage

    def by_cell(self, values: Mapping[int, Any]) -> np.ndarray:
        """Values [cell, ...] from values by material. The other materials get zeros."""
        zero = np.zeros_like(next(iter(values.values())), dtype=float)
        return np.array([values.get(i, zero) for i in range(len(self.materials))])[self.region]

    def refined(self, refinement: Refinement) -> Self:
        """The same device on a finer mesh."""
        carry = refinement.carry
        media = {
            i: replace(
                medium, mobilities=carry(medium.mobilities), rate_fields=carry(medium.rate_fields)
            )
            for i, medium in self.media.items()
        }
        return replace(
            self,
            skeleton=refinement.fine,
            media=media,
            region=refinement.inherit(self.region),
            facets={name: refinement.carry_facet_values(f) for name, f in self.facets.items()},
            doping=carry(self.doping),
            generation=carry(self.generation),
        )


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


def _medium(material: Semiconductor, cells: Cells, temperature: float) -> Medium:
    if material.temperature is not None and abs(material.temperature - temperature) > 1:
        warn(
            f"A material's values hold at {material.temperature:g} K, but the device is at "
            f"{temperature:g} K. They are not adjusted."
        )
    intrinsic = float(np.exp(np.mean(material._log_densities(BOLTZMANN * temperature / CHARGE))))
    if intrinsic < 1e-100:
        raise ValueError(
            "The intrinsic density is below 1e-100 m⁻³, too small for double precision."
        )
    # On a stand-in for the mesh, since UFL's caches keep what it has differentiated alive.
    domain = ufl.Mesh(cells.msh.ufl_domain().ufl_coordinate_element())
    scalars = ufl.FunctionSpace(domain, modal_element(cells.type, 1))
    rate = RateLaw(material.recombination, intrinsic, scalars)
    return Medium(material, [material.electron_mobility, material.hole_mobility], rate, rate.fields)


def _check_contacts(layout: Layout) -> None:
    skeleton, conducting = layout.skeleton, layout.conducting
    supplied = np.zeros(skeleton.count, dtype=bool)
    for name in layout.ohmic:
        supplied |= layout.facets[name]
        if anywhere(skeleton.comm, layout.facets[name][skeleton.cell_facets[~conducting]]):
            raise ValueError(f"The ohmic contact {name!r} lies on an insulator. Use a Gate there.")
    # Piece by piece, since neither carriers nor a field can come from elsewhere.
    cut_off = ~skeleton.connected_to(supplied, conducting)[skeleton.cell_facets[:, 0]] & conducting
    contacted = np.any(list(layout.facets.values()), axis=0)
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
    if not 1e-9 < cells.extent < 0.05:
        warn(f"The device is {cells.extent:g} m across. Is its mesh in metres?")
    if not isinstance(contacts, Mapping) or not contacts:
        raise ValueError("contacts must be a dict of named contacts, with at least one.")
    for name, contact in contacts.items():
        if not isinstance(contact, Ohmic | Gate):
            raise TypeError(f"The contact {name!r} must be Ohmic or a Gate, not {contact!r:.60}.")
    places = {f"The contact {name!r}": contact.where for name, contact in contacts.items()}
    facets = dict(zip(contacts, select_disjoint(skeleton, places), strict=True))
    pairs = _regions(material)
    named = [(f"the region of material {i}", region) for i, (region, _) in enumerate(pairs)]
    region, materials = select_regions(cells, named, "material"), [each for _, each in pairs]
    media = {
        i: _medium(each, cells, temperature)
        for i, each in enumerate(materials)
        if isinstance(each, Semiconductor)
    }
    if not media:
        raise ValueError("A device needs a semiconductor.")
    data = Sampler("doping", doping, cells).value, Sampler("generation", generation, cells).value
    layout = Layout(
        skeleton, thermal_voltage, materials, media, region, dict(contacts), facets, *data
    )
    _check_contacts(layout)
    return layout
