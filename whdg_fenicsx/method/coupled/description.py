"""A coupled problem, bound to one mesh.

Each species s has a density u and, where it is present,

    ∂ storage / ∂t + div j + loss = 0,    j = β u - D (∇u - u ∇δ),    δ = sign ψ + level.

The potential ψ, if there is one, is in units of the thermal voltage, and -div ε ∇ψ = charge.
D, β, the storage, the loss and the charge are the outputs of a `Law`.

A species may also be given by its activity u, which at rest is a multiple of exp(δ) under any
statistics. Its density n is then the storage, and D is n / u times the diffusivity.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import ufl

from whdg_fenicsx.data.laws import Law
from whdg_fenicsx.data.watch import Datum, Watch
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.barriers import Barrier
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.method.coupled.shapes import Shape


@dataclass(frozen=True)
class Amount:
    """How much there is of a species that keeps its number. Its level is that of its mean.

    Attributes:
        mean: Its mean storage in each part of its region.
        saturation: The activity beyond which its storage levels off.
    """

    mean: float
    saturation: float

    @property
    def tails(self) -> tuple[float, float]:
        """The activities beyond which it is as good as absent, or its sites are full."""
        return 1e-7 * self.mean, 1e4 * self.saturation

    @property
    def least_log(self) -> float:
        """Where the logarithm of its activity is cut off, before it underflows."""
        return math.log(self.mean) - 460


@dataclass(frozen=True)
class Terms[T]:
    """The outputs of a cell's law. All but the charge go by species, and the drift then by axis."""

    diffusivity: T
    loss: T
    storage: T
    charge: Any
    drift: T


def law_outputs(terms: Terms[Sequence[Any]]) -> list[Any]:
    """The expressions in the order that the kernels expect."""
    drifts = [component for vector in terms.drift for component in vector]
    return [*terms.diffusivity, *terms.loss, *terms.storage, terms.charge, *drifts]


def by_role(outputs: np.ndarray, species: int) -> Terms[np.ndarray]:
    """The same order, undone."""
    drift = outputs[3 * species + 1 :]
    by_species = outputs[: 3 * species].reshape(3, species, *outputs.shape[1:])
    drift = drift.reshape(species, len(drift) // species, *outputs.shape[1:])
    return Terms(by_species[0], by_species[1], by_species[2], outputs[3 * species], drift)


@dataclass(frozen=True, eq=False)
class Wall:
    """A law for the flux of a field out of the cells beside some facets.

    Attributes:
        field: 0 for ψ, or else 1 + species.
        facets: Flags, or the share of the flux that each cell beside a facet takes.
        cells: The flags of the cells that count, if not all do.
        exchanges: Whether the flux goes into the electrode on those facets.
        inset: As for `FacetQuadrature`, for data that may jump at the facets.
    """

    field: int
    law: Law
    facets: np.ndarray
    cells: np.ndarray | None = None
    exchanges: bool = False
    inset: float = 0.0

    def refined(self, refinement: Refinement) -> Self:
        """The same on a finer mesh."""
        return replace(
            self,
            law=self.law.carried(refinement.carry),
            facets=refinement.carry_facet_values(self.facets),
            cells=None if self.cells is None else refinement.inherit(self.cells),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Coupling(ABC):
    """What is where. A subclass adds the data that only it can sample.

    Attributes:
        names: The species' names, for messages.
        signs: Minus each species' valence.
        positive: Whether [species] the true density is never negative.
        floors: The share [species] of its greatest value down to which a density is solved for in
            relative terms.
        noise: The density [species] below which it is lost in the round-off of the others.
        present: Whether [cell, species] the species lives there.
        levels: [cell, species]: at rest, a density is a multiple of exp(level + sign ψ).
        laws: Each with the flags of the cells that it holds in.
        shapes: Those of the diffusivities and the permittivity that are matrices.
        barriers: The resistances on interior facets.
        given: Which traces [facet, (ψ, species)] have given values.
        given_theta: The θ of the given traces of the species.
        electrodes: The facets whose potential a voltage sets, by name.
        reservoirs: Those of them that hold the species in equilibrium, or draw them towards it.
        loads: For some of those, the voltage that is lost on the way to it, per unit of its flow.
        amounts: By species, for those that keep their number.
        activities: Whether the storages and the charge are any rising or falling functions of the
            densities, and the diffusivities follow them.
        unit_charge: That of a unit of valence, which turns a flow into a current.
        has_potential: Without one, ψ is zero.
        tuned: Whether the compiled kernels build the tensors, or the UFL forms.
        data: The coefficients that may vary between the quadrature points, where they may.
    """

    skeleton: Skeleton
    names: list[str]
    signs: np.ndarray
    positive: np.ndarray
    floors: np.ndarray
    noise: np.ndarray
    present: np.ndarray
    levels: np.ndarray
    laws: list[tuple[Law, np.ndarray]]
    walls: list[Wall] = field(default_factory=list)
    shapes: list[Shape] = field(default_factory=list)
    barriers: list[Barrier] = field(default_factory=list)
    given: np.ndarray
    given_theta: float
    electrodes: dict[str, np.ndarray] = field(default_factory=dict)
    reservoirs: list[str] = field(default_factory=list)
    loads: dict[str, float] = field(default_factory=dict)
    amounts: dict[int, Amount] = field(default_factory=dict)
    activities: bool = False
    thermal_voltage: float
    unit_charge: float = 1.0
    has_potential: bool = True
    tuned: bool = True
    data: list[Datum] = field(default_factory=list)

    @functools.cached_property
    def watch(self) -> Watch:
        """The surveys of the data, as they were when this was first asked for."""
        return Watch(self.skeleton, self.data)

    @abstractmethod
    def permittivity(self, points: np.ndarray) -> np.ndarray:
        """Values [cell, point], or [cell, 1] where it is constant in every cell."""

    @abstractmethod
    def given_traces(self, spaces: MixedSpaces) -> tuple[np.ndarray, np.ndarray]:
        """The traces [facet, field, mode] at 0 V, and ψ's for one volt [electrode, facet, mode]."""

    def mobile_charges(self, slopes: Terms[np.ndarray]) -> np.ndarray:
        """The charge [species, cell, point] of a unit density, from the slopes of the laws."""
        return slopes.charge

    def resting_level(self, voltages: np.ndarray) -> float:
        """The reservoirs' common voltage in equilibrium, in thermal units."""
        if not self.reservoirs:
            return 0.0
        return voltages[list(self.electrodes).index(self.reservoirs[0])] / self.thermal_voltage

    @property
    def supplied_signs(self) -> np.ndarray:
        """The signs of the species that reservoirs supply, and 0 for those with `amounts`."""
        return np.where([s in self.amounts for s in range(len(self.names))], 0, self.signs)

    def drifting(self) -> np.ndarray:
        """Whether [species] any law gives it a β."""
        flags = [[not isinstance(o, ufl.classes.Zero) for o in law.outputs] for law, _ in self.laws]
        return by_role(np.any(flags, axis=0), len(self.names)).drift.any(axis=1)

    def refined(self, refinement: Refinement) -> Self:
        """The same problem on a finer mesh."""
        carry, on_facets = refinement.carry, refinement.carry_facet_values
        # What was smooth on a cell is so on its parts.
        data = [
            Datum(
                refinement.carry_sampler(d.sampler),
                refinement.inherit(survey.rough),
                d.can_block,
                survey.noise,
            )
            for d, survey in self.watch.rough
        ]
        return replace(
            self,
            data=data,
            skeleton=refinement.fine,
            present=refinement.inherit(self.present),
            levels=refinement.inherit(self.levels),
            laws=[(law.carried(carry), refinement.inherit(cells)) for law, cells in self.laws],
            walls=[wall.refined(refinement) for wall in self.walls],
            shapes=[shape.refined(refinement) for shape in self.shapes],
            barriers=[barrier.refined(refinement) for barrier in self.barriers],
            given=on_facets(self.given),
            electrodes={name: on_facets(flags) for name, flags in self.electrodes.items()},
        )
