"""Check the equations of a `CoupledProblem`, and bind them to its mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from dolfinx import mesh

from whdg_fenicsx.data.anisotropy import along, mean_eigenvalue, telling_directions
from whdg_fenicsx.data.coefficients import Sampler, finite_numbers, is_matrix, positive_number
from whdg_fenicsx.data.conditions import (
    Condition,
    Dirichlet,
    Interface,
    Periodic,
    is_closed,
    is_number,
    select_disjoint,
    select_region,
)
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.periodicity import common_skeleton
from whdg_fenicsx.data.sums import Sum
from whdg_fenicsx.data.symbols import Unknown
from whdg_fenicsx.data.watch import Datum, marker_sampler, misplaced_shares
from whdg_fenicsx.geometry.cells import Cells, Symmetry
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.description import Coupling, Wall
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.method.coupled.shapes import Shape
from whdg_fenicsx.problems.equations import Poisson, Species
from whdg_fenicsx.problems.partitions import Interfaces
from whdg_fenicsx.problems.writing import LawWriter
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, collectively, largest, total

# A charged species spans many decades, and is solved for in relative terms over this many of them.
_CHARGED_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class _Held:
    """A Dirichlet condition on a field: 0 for ψ, else 1 + species."""

    field: int
    value: Sampler
    facets: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundEquations(Coupling):
    """Its one electrode is all of the potential's Dirichlet data, which are whole at 1 "volt".

    Attributes:
        boundary_data: On the first mesh, the known terms of the conditions, each with its facets.
    """

    held: list[_Held]
    permittivities: Sampler
    boundary_data: list[tuple[Sampler, np.ndarray]]

    def permittivity(self, points: np.ndarray) -> np.ndarray:
        """See `Coupling`."""
        sampler, cells = self.permittivities, self.skeleton.cells
        values = sampler.at(points)[:, 0]
        with collectively(cells.comm):
            if (bad := (values <= 0).any(axis=1)).any():
                raise ValueError(f"{sampler.name} must be positive, near {cells.locate(bad)}.")
        return values if anywhere(cells.comm, values != values[:, :1]) else values[:, :1]

    def given_traces(self, spaces: MixedSpaces) -> tuple[np.ndarray, np.ndarray]:
        """See `Coupling`."""
        traces = np.zeros((*self.given.shape, spaces.trace_size))
        for each in self.held:
            rule = FacetQuadrature(self.skeleton, each.facets, spaces.degree, spaces.rule)
            traces[rule.facets, each.field] = rule.project(rule.sample(each.value), rule.measure)
        traces = self.skeleton.sum_over_ranks(traces)
        per_volt = np.repeat(traces[None, :, 0], len(self.electrodes), axis=0)
        traces[:, 0], traces[:, 1:] = 0, traces[:, 1:] @ np.linalg.inv(spaces.vertices.trace_basis)
        return traces, per_volt / self.thermal_voltage

    def refined(self, refinement: Refinement) -> Self:
        """The same problem on a finer mesh."""
        held = [
            _Held(
                h.field, refinement.carry_sampler(h.value), refinement.carry_facet_values(h.facets)
            )
            for h in self.held
        ]
        permittivities = refinement.carry_sampler(self.permittivities)
        return replace(super().refined(refinement), held=held, permittivities=permittivities)


def _by_field(
    species: Sequence[Species], potential: Poisson | None
) -> dict[int, Species | Poisson]:
    equations: dict[int, Species | Poisson] = {0: potential} if potential else {}
    return equations | dict(enumerate(species, start=1))


def _check_equations(msh: mesh.Mesh, species: Sequence[Species], potential: Poisson | None) -> None:
    if not isinstance(species, Sequence) or not all(isinstance(s, Species) for s in species):
        raise TypeError("species must be a list of Species.")
    if not species:
        raise ValueError("A CoupledProblem needs at least one species.")
    if not isinstance(potential, Poisson | None):
        raise TypeError(f"potential must be a Poisson equation, not {type(potential).__name__}.")
    names = []
    for each in _by_field(species, potential).values():
        if not isinstance(each.unknown, Unknown):
            raise TypeError("An equation's first argument must come from whdg_fenicsx.unknown.")
        if each.unknown.ufl_function_space().ufl_domain() != msh.ufl_domain():
            raise ValueError(f"The unknown {each.unknown} belongs to another mesh.")
        if each.unknown.name in names:
            raise ValueError(f"There are two equations for unknowns named {each.unknown}.")
        if not isinstance(each.bcs, Sequence) or not all(
            isinstance(c, Condition) for c in each.bcs
        ):
            raise TypeError(f"The bcs of {each.unknown} must be a list of whdg_fenicsx conditions.")
        names.append(each.unknown.name)
    for each in species:
        if finite_numbers(f"The valence of {each.unknown}", each.valence).shape:
            raise ValueError(f"The valence of {each.unknown} must be one number.")
        if each.valence and not potential:
            raise ValueError(f"{each.unknown} has a valence, but the problem has no potential.")
        if each.valence and each.signed:
            raise ValueError(f"{each.unknown} has a valence, so it is a density and not signed.")


def _is_immobile(each: Species | Poisson) -> bool:
    """Such a species takes no conditions, not even periodic ones."""
    return isinstance(each, Species) and each.drift is None and is_number(each.diffusivity, 0)


def _conditions(
    skeleton: Skeleton, each: Species | Poisson, present: np.ndarray
) -> list[tuple[str, Condition, np.ndarray]]:
    """Each with its name, and its facets beside the flagged cells."""
    bcs = {
        f"bcs[{i}] ({type(c).__name__}) of {each.unknown}": c
        for i, c in enumerate(each.bcs)
        if not (isinstance(c, Periodic | Interface) or (skeleton.cells.symmetry and is_closed(c)))
    }
    places = select_disjoint(skeleton, {name: c.where for name, c in bcs.items()})
    beside = skeleton.sum_from_cells(present[:, None])[:, 0] > 0
    for name, facets in zip(bcs, places, strict=True):
        if not anywhere(skeleton.comm, facets & beside):
            raise ValueError(f"{name} lies outside its region.")
    return [(n, c, f & beside) for (n, c), f in zip(bcs.items(), places, strict=True)]


def _check_potential_is_held(coupling: Coupling) -> None:
    if any(law.follows_potential(3 * law.species) for law, _ in coupling.laws):
        return  # By its charge.
    skeleton, anchors = coupling.skeleton, coupling.given[:, 0].copy()
    for wall in coupling.walls:
        anchors |= (wall.facets > 0) & (wall.field == 0 and wall.law.follows_potential(0))
    loose = ~skeleton.connected_to(anchors)[skeleton.cell_facets[:, 0]]
    advice = "Give it a Dirichlet or a Robin condition."
    if not anywhere(skeleton.comm, skeleton.exterior):
        advice = "All sides are periodic, so subtract a small multiple of it from the charge."
    with collectively(skeleton.comm):
        if loose.any():
            raise ValueError(
                f"The potential around {skeleton.cells.locate(loose)} is determined only up to a "
                f"constant. {advice}"
            )


def _noise(cells: Cells, each: Species, present: np.ndarray) -> float:
    """A closed species that is used up is left with the round-off of what it was."""
    if each.initial is None or not all(isinstance(c, Periodic) for c in each.bcs):
        return 0.0
    initial = Sum(f"The initial of {each.unknown}", each.initial, cells)
    points = polynomials.plain_rule(cells.type, 9)[0]
    values = sum(sampler.at(points, only=present) for sampler in initial.samplers)
    if initial.points:
        values = values + initial.points.project(0).values
    return 1e-15 * largest(cells.comm, np.abs(values))


def _check_region_is_meshed(cells: Cells, each: Species, taken: np.ndarray) -> None:
    if callable(each.region):
        shares = misplaced_shares(marker_sampler(each.region, cells, "region"), taken)
        if (share := total(cells.comm, shares)) > 0.01:
            warn(
                f"The region of {each.unknown} ends within cells, as at "
                f"{cells.locate_worst(shares)}, which changes {share:.0%} of it. Let its edge "
                "lie on facets."
            )


def bind(
    msh: mesh.Mesh,
    degree: int,
    species: Sequence[Species],
    potential: Poisson | None,
    tuned: bool,
    symmetry: Symmetry,
) -> BoundEquations:
    """The problem for the engine. Collective."""
    cells = Cells(msh, symmetry)
    _check_equations(msh, species, potential)
    moving = [each for each in _by_field(species, potential).values() if not _is_immobile(each)]
    skeleton = common_skeleton(cells, {each.unknown.name: each.bcs for each in moving})
    unit = positive_number("thermal_voltage", potential.thermal_voltage) if potential else 1.0
    writer = LawWriter(cells, degree, species, potential)
    present = np.column_stack(
        [np.full(cells.count, True)]
        + [select_region(cells, s.region, f"the region of {s.unknown}") for s in species]
    )
    for pair in zip(species, present.T[1:], strict=True):
        _check_region_is_meshed(cells, *pair)
    boundary_data, inner = [], Interfaces(skeleton, writer, len(species))
    held, walls, given = [], [], np.zeros((skeleton.count, 1 + len(species)), dtype=bool)
    for field, each in _by_field(species, potential).items():
        for name, condition, facets in _conditions(skeleton, each, present[:, field]):
            if isinstance(condition, Dirichlet):
                held.append(
                    _Held(field, Sampler(f"The value of {name}", condition.value, cells), facets)
                )
                given[:, field] |= facets
                writer.known.append(held[-1].value)
            else:
                walls.append(Wall(field, writer.wall_law(name, each, condition), facets))
            boundary_data += [(sampler, facets) for sampler in writer.known]
            writer.known.clear()
        inner.add(field, each, present[:, field])
    law, signs = writer.cell_law(), -np.array([float(each.valence) for each in species])
    for field, each in _by_field(species, potential).items():
        if each.unknown in writer.points:
            writer.points[each.unknown].check_within(present[:, field])
    shapes = [Shape(1 + s, matrix, present[:, 1 + s]) for s, matrix in writer.shapes.items()]
    value = potential.permittivity if potential else 1.0
    permittivities = Sampler(
        "permittivity", value, cells, 2 * is_matrix("permittivity", value, cells)
    )
    known = [*writer.known, permittivities]
    if permittivities.rank:
        shapes.append(Shape(0, permittivities, present[:, 0]))
        directions = telling_directions("permittivity", cells.dim).items()
        known[-1:] = [along(*pair, permittivities) for pair in directions]
        permittivities = mean_eigenvalue(permittivities)
    data = [
        Datum(each, present[:, 0], not each.name.startswith(("The source", "The storage")))
        for each in known
    ]
    coupling = BoundEquations(
        data=data,
        boundary_data=boundary_data + inner.data,
        skeleton=skeleton,
        names=[each.unknown.name for each in species],
        signs=signs,
        positive=np.array([each.unknown in writer.clipped for each in species]) | (signs != 0),
        floors=np.where(signs, _CHARGED_FLOOR, 1.0),
        noise=np.array([_noise(cells, each, present[:, 1 + s]) for s, each in enumerate(species)]),
        present=np.ascontiguousarray(present[:, 1:]),
        levels=inner.levels,
        laws=[(law, present[:, 0])],
        walls=walls + inner.walls,
        shapes=shapes,
        barriers=inner.barriers,
        given=given,
        given_theta=0.0,
        electrodes={"potential": given[:, 0]} if any(h.field == 0 for h in held) else {},
        thermal_voltage=unit,
        has_potential=potential is not None,
        tuned=tuned,
        held=held,
        permittivities=permittivities,
    )
    if potential:
        _check_potential_is_held(coupling)
    return coupling
