"""From a user's description of a device to its `Layout`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import mesh

from whdg_fenicsx.data.coefficients import Coefficient, Sampler, positive_number
from whdg_fenicsx.data.conditions import (
    Periodic,
    axis_facets,
    select_disjoint,
    select_facets,
    select_region,
    select_regions,
)
from whdg_fenicsx.data.laws import Law
from whdg_fenicsx.data.periodicity import create_skeleton
from whdg_fenicsx.data.watch import misplaced_shares
from whdg_fenicsx.geometry.cells import Cells, Symmetry
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.method.coupled.description import Amount, Wall
from whdg_fenicsx.method.coupled.shapes import known_shape
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.semiconductor import units
from whdg_fenicsx.semiconductor.checks import check_layout
from whdg_fenicsx.semiconductor.contacts import Contact, Gate, Ohmic, Schottky, Surface
from whdg_fenicsx.semiconductor.crystals import in_mesh
from whdg_fenicsx.semiconductor.layout import (
    Layout,
    Part,
    Sheet,
    by_region,
    region_name,
    varying_data,
)
from whdg_fenicsx.semiconductor.light import BeerLambert
from whdg_fenicsx.semiconductor.materials import Insulator, Material, Semiconductor
from whdg_fenicsx.semiconductor.parameters import BOLTZMANN, CHARGE, is_zero
from whdg_fenicsx.semiconductor.physics import Conductor, Medium
from whdg_fenicsx.semiconductor.setting import SIGNS, Setting
from whdg_fenicsx.support.parallel import anywhere

type Materials = Material | Mapping[Any, Material] | Sequence[tuple[Any, Material]]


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


def _contact_facets(skeleton: Skeleton, contacts: Mapping[str, Contact]) -> dict[str, np.ndarray]:
    if not isinstance(contacts, Mapping) or not contacts:
        raise ValueError("contacts must be a dict of named contacts, with at least one.")
    for name, contact in contacts.items():
        if not isinstance(contact, Ohmic | Schottky | Gate):
            raise TypeError(
                f"The contact {name!r} must be Ohmic, Schottky or a Gate, not {contact!r:.60}."
            )
    places = {f"The contact {name!r}": contact.where for name, contact in contacts.items()}
    return dict(zip(contacts, select_disjoint(skeleton, places, "instead"), strict=True))


def _placed_surfaces(
    skeleton: Skeleton, surfaces: Sequence[Surface]
) -> list[tuple[Surface, np.ndarray, np.ndarray]]:
    if not isinstance(surfaces, Sequence) or not all(isinstance(s, Surface) for s in surfaces):
        raise TypeError("surfaces must be a list of Surface.")
    placed, cells = [], skeleton.cells
    for i, surface in enumerate(surfaces):
        flags = select_facets(skeleton, surface.where, f"surfaces[{i}]", "too")
        flags = flags & ~axis_facets(skeleton)
        if callable(surface.where):
            filled = select_region(cells, surface.where, "", may_be_empty=True)
            if anywhere(cells.comm, filled & flags[skeleton.cell_facets].all(axis=1)):
                raise ValueError(
                    f"surfaces[{i}] marks whole cells, and not a sheet between them. Narrow its "
                    "marker. By default, np.isclose takes all within 10 nm."
                )
        placed.append(
            (surface, flags, select_region(cells, surface.side, f"the side of surfaces[{i}]"))
        )
    return placed


def _part(medium: Medium, where: Any, setting: Setting) -> tuple[Part, Law]:
    law = medium.cell_law()
    known = varying_data(law) + setting.take_known()
    marker = where if callable(where) else None
    bands: np.ndarray | Law = np.array([0.0, 0.0, 1.0, 1.0])
    if isinstance(medium, Conductor):
        bands = medium.band_law or np.array(medium.bands)
    cells, material, shapes = setting.cells, medium.material, {}
    for field, name in enumerate(("permittivity", "electron_mobility", "hole_mobility")):
        if (matrix := in_mesh(name, getattr(material, name, None), cells.dim)[1]) is not None:
            shapes[field] = known_shape(name, matrix, cells)
    own = known, in_mesh("permittivity", material.permittivity, cells.dim)[0], shapes
    return Part(material, marker, medium.present, medium.levels, bands, *own), law


def _metal_sheet(
    contact: Schottky, flags: np.ndarray, media: list[Medium], setting: Setting
) -> Sheet:
    walls: list[tuple[int | None, Wall]] = [
        (i, Wall(1 + carrier, medium.emission_law(contact, carrier), flags, exchanges=True))
        for i, medium in enumerate(media)
        if isinstance(medium, Conductor)
        for carrier in range(2)
    ]
    return Sheet(walls, np.full(setting.cells.count, True), setting.take_known())


def _surface_sheet(
    surface: Surface, flags: np.ndarray, side: np.ndarray, media: list[Medium], setting: Setting
) -> Sheet:
    walls: list[tuple[int | None, Wall]] = [
        (i, Wall(field, law, flags))
        for i, medium in enumerate(media)
        if isinstance(medium, Conductor)
        for field, law in medium.trap_laws(surface).items()
    ]
    if not is_zero(surface.charge):
        walls.append((None, Wall(0, setting.sheet_law(surface), flags)))
    return Sheet(walls, side, setting.take_known())


def create_layout(
    msh: mesh.Mesh,
    material: Materials,
    contacts: Mapping[str, Contact],
    surfaces: Sequence[Surface],
    temperature: float,
    periodic: Sequence[Periodic] = (),
    symmetry: Symmetry = None,
    **data: Coefficient,
) -> Layout:
    """Check a description and bind it to its mesh. The data are those of a `Setting`."""
    if not isinstance(periodic, Sequence) or not all(isinstance(p, Periodic) for p in periodic):
        raise TypeError("periodic must be a list of whdg_fenicsx.Periodic conditions.")
    skeleton = create_skeleton(cells := Cells(msh, symmetry), periodic, "periodic[{}]")
    thermal_voltage = BOLTZMANN * positive_number("temperature", temperature) / CHARGE
    facets, pairs = _contact_facets(skeleton, contacts), _regions(material)
    named = [(region_name(i), region) for i, (region, _) in enumerate(pairs)]
    region, materials = select_regions(cells, named, "material"), [each for _, each in pairs]
    conducts = np.array([isinstance(each, Semiconductor) for each in materials])[region]
    samplers = {name: Sampler(name, value, cells) for name, value in data.items()}
    if isinstance(light := data["generation"], BeerLambert):
        light.check_meets(cells)
    points = polynomials.plain_rule(cells.type, 4)[0]
    net, donors, acceptors = (
        samplers[name].at(points, only=conducts) for name in ("doping", "donors", "acceptors")
    )
    permittivity = max(in_mesh("permittivity", m.permittivity, cells.dim)[0] for m in materials)
    units.check_size(cells, net + donors - acceptors, permittivity, thermal_voltage)
    data = {name: value if is_zero(value) else samplers[name].value for name, value in data.items()}
    ions = list(dict.fromkeys(each for own in materials for each in own.ions))
    setting, media, built = Setting(cells, thermal_voltage, ions, **data), list[Medium](), []
    for i, (where, each) in enumerate(pairs):
        units.check_material(each, temperature)
        conductor = isinstance(each, Semiconductor) and Conductor(each, setting, region == i)
        media.append(conductor or Medium(each, setting))
        built.append(_part(media[-1], where, setting))
    parts, laws = [part for part, _ in built], [law for _, law in built]
    placed = _placed_surfaces(skeleton, surfaces)
    sheets = [_surface_sheet(*each, media, setting) for each in placed]
    given = np.zeros((skeleton.count, 1 + len(setting.names)), dtype=bool)
    for name, contact in contacts.items():
        given[facets[name], : 3 if isinstance(contact, Ohmic) else 1] = True
        if isinstance(contact, Schottky):
            sheets.append(_metal_sheet(contact, facets[name], media, setting))
    passing = {name: each for name, each in contacts.items() if not isinstance(each, Gate)}
    layout = Layout(
        skeleton=skeleton,
        names=setting.names,
        signs=np.append(SIGNS, [-float(each.charge) for each in ions]),
        positive=np.full(len(setting.names), True),
        floors=np.zeros(len(setting.names)),
        noise=np.zeros(len(setting.names)),
        **by_region(skeleton, region, parts, laws, sheets),
        given=given,
        given_theta=1.0,
        electrodes=facets,
        reservoirs=list(passing),
        loads={name: CHARGE * each.resistance for name, each in passing.items() if each.resistance},
        amounts={2 + i: Amount(each.density, each.greatest_density) for i, each in enumerate(ions)},
        activities=any(m.has_activities for m in media) or any(s.is_trapping for s in surfaces),
        thermal_voltage=thermal_voltage,
        unit_charge=CHARGE,
        parts=parts,
        sheets=sheets,
        contacts=dict(contacts),
        surfaces=placed,
        ions=ions,
        generation=data["generation"],
    )
    for i, marker in layout.marker_samplers().items():
        if not anywhere(cells.comm, region == i) and not anywhere(
            cells.comm, misplaced_shares(marker, region == i)
        ):
            raise ValueError(f"There is no cell in {marker.name}.")
    check_layout(layout)
    return layout
