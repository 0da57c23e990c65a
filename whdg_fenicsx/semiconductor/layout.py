"""A device's description, bound to one mesh."""

import functools
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.conditions import select_region
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.laws import Law
from whdg_fenicsx.data.sampling import Samplers, sample_on_facets
from whdg_fenicsx.data.watch import Datum, marker_sampler, misplaced_shares
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.description import Coupling, Terms, Wall
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.method.coupled.neutrality import neutral_potential
from whdg_fenicsx.method.coupled.shapes import Shape
from whdg_fenicsx.method.coupled.walls import on_facets
from whdg_fenicsx.semiconductor.contacts import Contact, Gate, Ohmic, Schottky, Surface
from whdg_fenicsx.semiconductor.impurities import Ions
from whdg_fenicsx.semiconductor.materials import Material
from whdg_fenicsx.semiconductor.parameters import CHARGE
from whdg_fenicsx.semiconductor.physics import sample_bands
from whdg_fenicsx.support.parallel import anywhere, collectively, total

# Data are read just inside a cell, since a doping profile may well jump exactly at its facet.
INSET = 1e-7


@dataclass(frozen=True, eq=False)
class Part:
    """One material's share of a `Layout`.

    Attributes:
        marker: The callable that marks its region, if one does.
        present: As for `Coupling`, but for all its cells. So are the `levels`.
        bands: As for a `Conductor`, or its `band_law` if it has one.
        known: The coefficients of its law that may vary, by name.
        permittivity: Its mean over the mesh's axes.
        shapes: By field, the `known_shape` of each parameter that is a matrix.
    """

    material: Material
    marker: Any
    present: np.ndarray
    levels: np.ndarray
    bands: np.ndarray | Law
    known: list[tuple[str, Any]]
    permittivity: float
    shapes: dict[int, Sampler]

    def refined(self, refinement: Refinement) -> Self:
        """The same on a finer mesh."""
        bands = self.bands.carried(refinement.carry) if isinstance(self.bands, Law) else self.bands
        shapes = {field: refinement.carry_sampler(each) for field, each in self.shapes.items()}
        return replace(self, bands=bands, known=refinement.carry(self.known), shapes=shapes)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The walls on some facets, before it is known which materials lie beside them.

    Attributes:
        walls: Each with the place of its material, or None if it is for all.
        side: The flags of the cells that may count.
        known: As for a `Part`, besides the walls' own coefficients.
    """

    walls: list[tuple[int | None, Wall]]
    side: np.ndarray
    known: list[tuple[str, Any]]

    def refined(self, refinement: Refinement) -> "Sheet":
        """The same on a finer mesh."""
        walls = [(i, wall.refined(refinement)) for i, wall in self.walls]
        return Sheet(walls, refinement.inherit(self.side), refinement.carry(self.known))

    def placed(self, skeleton: Skeleton, region: np.ndarray) -> list[Wall]:
        """The cells beside a facet share its flux."""
        counted = self.side & np.isin(region, [i for i, _ in self.walls if i is not None])
        walls = []
        for index, wall in self.walls:
            sharing = np.full(len(region), True) if index is None else counted
            own = sharing if index is None else counted & (region == index)
            if anywhere(skeleton.comm, wall.facets[skeleton.cell_facets[own]]):
                shares = wall.facets / np.maximum(
                    skeleton.sum_from_cells(sharing[:, None])[:, 0], 1
                )
                walls.append(replace(wall, facets=shares, cells=own, inset=INSET))
        return walls


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout(Coupling):
    """Carriers and ions as species, contacts as electrodes, and all but gates as reservoirs.

    Attributes:
        region: By cell, the place of its material in `parts`.
        surfaces: Each with the flags of its facets and of its side.
    """

    parts: list[Part]
    region: np.ndarray
    sheets: list[Sheet]
    contacts: dict[str, Contact]
    surfaces: list[tuple[Surface, np.ndarray, np.ndarray]]
    ions: list[Ions]
    generation: Any

    @property
    def conducting(self) -> np.ndarray:
        """By cell, whether it is a semiconductor."""
        return self.present[:, 0]

    @functools.cached_property
    def _samplers(self) -> Samplers:
        return Samplers(self.skeleton.cells)

    def is_lit(self, points: np.ndarray) -> bool:
        """Whether there is any generation, at these points of the cells or between them."""
        if any(datum.sampler.name == "generation" for datum, _ in self.watch.rough):
            return True
        sampler = Sampler("generation", self.generation, self.skeleton.cells)
        return anywhere(self.skeleton.comm, sampler.at(points, only=self.conducting))

    def permittivity(self, points: np.ndarray) -> np.ndarray:
        """See `Coupling`."""
        return np.array([each.permittivity for each in self.parts])[self.region, None]

    def mobile_charges(self, slopes: Terms[np.ndarray]) -> np.ndarray:
        """Without what the traps and the dopants hold."""
        return -CHARGE * self.signs[:, None, None] * np.einsum("sscq->scq", slopes.storage)

    def bands_at(self, points: np.ndarray) -> np.ndarray:
        """The `Conductor.bands` [4, cell, point]."""
        cells = self.skeleton.cells
        values = np.empty((4, cells.count, len(points)))
        for i, part in enumerate(self.parts):
            if isinstance(part.bands, Law):
                own = sample_bands(part.bands, self._samplers, self.region == i, points)
            values[:, self.region == i] = (
                own if isinstance(part.bands, Law) else part.bands[:, None, None]
            )
        return values

    def _neutral_potential(self, index: int, rule: FacetQuadrature) -> np.ndarray:
        law = sample_on_facets(self.laws[index][0], self._samplers, rule)
        part, count = self.parts[index], len(self.names)

        def charge(densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = on_facets(law, densities)
            return values[3 * count], slopes[3 * count]

        levels = part.levels[:, None, None] * np.ones(rule.measure.shape)
        return neutral_potential(charge, levels, self.supplied_signs)

    def _metal_potential(self, name: str, index: int, rule: FacetQuadrature) -> np.ndarray:
        cells, contact, bands = self.skeleton.cells, self.contacts[name], self.parts[index].bands
        assert isinstance(contact, Schottky)
        if isinstance(bands, Law):
            law = sample_on_facets(bands, self._samplers, rule)
            edges = on_facets(law, np.zeros((len(self.names), *rule.measure.shape)))[0][:2]
        else:
            edges = bands[:2, None, None] * np.ones(rule.measure.shape)
        with collectively(cells.comm):
            if (gaps := edges[0] - edges[1]).size and contact.barrier > gaps.min() + 1e-6:
                raise ValueError(
                    f"The barrier of {name!r} is {contact.barrier:g} eV, more than the band gap of "
                    f"{gaps.min():.4g} eV."
                )
        return (edges[0] - contact.barrier) / self.thermal_voltage

    def _built_in(
        self, spaces: MixedSpaces, flags: np.ndarray, potential: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """The traces [facet, mode] of potential(material's place, rule) beside semiconductors."""
        skeleton, sides = (
            self.skeleton,
            np.zeros((*self.skeleton.cell_facets.shape, spaces.trace_size)),
        )
        touching = flags[skeleton.cell_facets] & self.conducting[:, None]
        for index in range(len(self.parts)):
            if anywhere(skeleton.comm, touching[own := self.region == index]):
                rule = FacetQuadrature(skeleton, flags, spaces.degree, spaces.rule, INSET, own)
                sides[rule.cells, rule.local] = rule.project(potential(index, rule), rule.measure)
        counts = skeleton.sum_over_cells(1.0 * touching[..., None])
        traces = skeleton.sum_over_cells(sides) / np.maximum(counts, 1)
        steps = np.abs(sides - traces[skeleton.cell_facets])[..., 0] * touching
        with collectively(skeleton.comm):
            if (bad := steps.max(axis=1) > 0.01).any():
                raise ValueError(
                    f"The ohmic contact near {skeleton.cells.locate(bad)} lies between different "
                    "dopings or materials, and cannot be neutral on both sides."
                )
        return traces

    def _on_metal(self, spaces: MixedSpaces, name: str) -> np.ndarray:
        """The traces of a Schottky contact. Its field plate has the mean of the rest."""
        skeleton, flags = self.skeleton, self.electrodes[name]
        traces = self._built_in(spaces, flags, functools.partial(self._metal_potential, name))
        active = flags & (skeleton.sum_from_cells(self.present[:, :1])[:, 0] > 0)
        own = traces[: skeleton.owned, 0][active[: skeleton.owned]]
        traces[flags & ~active, 0] = total(skeleton.comm, own) / total(skeleton.comm, len(own))
        return traces

    def given_traces(self, spaces: MixedSpaces) -> tuple[np.ndarray, np.ndarray]:
        """An ohmic contact is neutral and in equilibrium. A metal has its barrier or its offset."""
        skeleton, ohmic = self.skeleton, self.given[:, 1]
        traces = np.zeros((*self.given.shape, spaces.trace_size))
        traces[:, 0] = self._built_in(spaces, ohmic, self._neutral_potential)
        sums = skeleton.sum_from_cells(np.c_[self.levels[:, :2], self.conducting])[ohmic]
        densities = np.exp(sums[:, :2] / sums[:, 2:] + self.signs[:2] * traces[ohmic, 0, :1])
        traces[ohmic, 1:3] = densities[:, :, None] * spaces.vertices.unit_trace
        per_volt = np.zeros((len(self.contacts), skeleton.count, spaces.trace_size))
        per_volt[:, :, 0] = np.array(list(self.electrodes.values())) / self.thermal_voltage
        for (name, contact), pattern in zip(self.contacts.items(), per_volt, strict=True):
            if isinstance(contact, Gate):
                traces[:, 0] -= contact.offset * pattern
            elif not isinstance(contact, Ohmic):
                traces[:, 0] += self._on_metal(spaces, name)
        return traces, per_volt

    def refined(self, refinement: Refinement) -> Self:
        """The same device on a finer mesh."""
        return replace(
            super().refined(refinement),
            parts=[part.refined(refinement) for part in self.parts],
            region=refinement.inherit(self.region),
            sheets=[sheet.refined(refinement) for sheet in self.sheets],
            surfaces=[
                (surface, refinement.carry_facet_values(flags), refinement.inherit(side))
                for surface, flags, side in self.surfaces
            ],
            generation=refinement.carry(self.generation),
        )

    def marker_samplers(self) -> dict[int, Sampler]:
        """The markers as coefficients, by material."""
        cells, markers = self.skeleton.cells, [part.marker for part in self.parts]
        return {i: marker_sampler(m, cells, region_name(i)) for i, m in enumerate(markers) if m}

    def misplaced_regions(self) -> dict[str, np.ndarray]:
        """By name, the `misplaced_shares` of each marked region."""
        return {
            s.name: misplaced_shares(s, self.region == i) for i, s in self.marker_samplers().items()
        }

    def with_markers_read_again(self) -> Self:
        """Each marked cell goes to the one marker that claims it now, if only one does."""
        cells, region, markers = (
            self.skeleton.cells,
            self.region.copy(),
            [p.marker for p in self.parts],
        )
        claims = np.array([select_region(cells, m or [], "", may_be_empty=True) for m in markers])
        moves = np.array([m is not None for m in markers])[region] & (claims.sum(axis=0) == 1)
        region[moves] = claims.argmax(axis=0)[moves]
        laws = [law for law, _ in self.laws]
        return replace(self, **by_region(self.skeleton, region, self.parts, laws, self.sheets))


def region_name(index: int) -> str:
    """For messages."""
    return f"the region of material {index}"


def varying_data(law: Law) -> list[tuple[str, Any]]:
    """Its coefficients that are not plain numbers, each with its name."""
    given = [each for each in law.fields if each.origin and each.value is not None]
    return [(each.name, each.value) for each in given if not isinstance(each.value, numbers.Real)]


def by_region(
    skeleton: Skeleton, region: np.ndarray, parts: list[Part], laws: list[Law], sheets: list[Sheet]
) -> dict[str, Any]:
    """Those attributes of a `Layout` that follow from each cell's material."""
    placed, data = [(w, sheet) for sheet in sheets for w in sheet.placed(skeleton, region)], {}
    places = [(part.known, region == i) for i, part in enumerate(parts)]
    for wall, sheet in placed:
        beside = wall.facets[skeleton.cell_facets].any(axis=1) & wall.cells
        places.append((varying_data(wall.law) + sheet.known, beside))
    for i, (known, cells) in enumerate(places):
        for name, value in known:
            if (key := (name, id(value))) not in data:
                data[key] = Datum(
                    Sampler(name, value, skeleton.cells),
                    region < 0,
                    i < len(parts) and name != "generation",
                )
            data[key].cells[cells] = True
    return {
        "region": region,
        "present": np.array([part.present for part in parts])[region],
        "levels": np.array([part.levels for part in parts])[region],
        "laws": [(law, region == i) for i, law in enumerate(laws)],
        "shapes": [
            Shape(*each, region == i)
            for i, part in enumerate(parts)
            for each in part.shapes.items()
        ],
        "walls": [wall for wall, _ in placed],
        "data": list(data.values()),
    }
