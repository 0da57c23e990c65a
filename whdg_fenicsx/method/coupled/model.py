"""A coupled problem's data at the quadrature points of one mesh and one degree."""

import copy
import functools
from collections.abc import Collection
from dataclasses import replace
from typing import Self

import numpy as np

from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.sampling import Samplers, sample_in_cells, sample_on_facets
from whdg_fenicsx.data.translation import POTENTIAL_INPUTS
from whdg_fenicsx.geometry.cells import ALL, Selection
from whdg_fenicsx.method.coupled.barriers import Barriers
from whdg_fenicsx.method.coupled.blocks import Blocks
from whdg_fenicsx.method.coupled.description import Coupling, Terms, by_role
from whdg_fenicsx.method.coupled.laplacian import Laplacian, create_laplacian
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.method.coupled.neutrality import neutral_potential
from whdg_fenicsx.method.coupled.shapes import sample_shapes
from whdg_fenicsx.method.coupled.walls import SampledWall


class Model:
    """It holds the data as they were when it was made.

    Attributes:
        facet_levels: [facet, species]: the mean level of the cells in which the species is present.
        fixed: Which traces [facet, (ψ, species)] are not unknowns.
        fields: The range of (ψ, species) that is solved for.
        degenerate: Whether [species] its diffusivity follows a density, and so may vanish.
        per_volt: The potential's traces [electrode, facet, mode] for one volt.
        drifting: Whether [species] it has a β.
        curved: Whether [species] it has no valence, and a loss or a storage not linear in it.
        reads_flux: Whether the laws' inputs hold the fluxes.
        samplers: Those of the laws' fields.
        shapes: The result of `sample_shapes`.
    """

    def __init__(self, coupling: Coupling, degree: int, rule: int | None = None) -> None:
        self.coupling, self.skeleton, self.cells = (
            coupling,
            coupling.skeleton,
            coupling.skeleton.cells,
        )
        self.signs, self.present, self.levels = coupling.signs, coupling.present, coupling.levels
        self.count, self.weighted = len(self.signs), bool(self.signs.any())
        self.spaces = MixedSpaces(self.skeleton, degree, self.weighted, rule)
        self.blocks = Blocks(self.spaces, self.count, any(w.exchanges for w in coupling.walls))
        sums = self.skeleton.sum_from_cells(np.hstack([self.present, self.present * self.levels]))
        touching = sums[:, : self.count]
        self.facet_levels = sums[:, self.count :] / np.maximum(touching, 1)
        self.fixed = coupling.given.copy()
        self.fixed[:, 1:] |= touching == 0
        self.fixed[:, 0] |= not coupling.has_potential
        self.fields = slice(int(not coupling.has_potential), 1 + self.count)
        self.drifting = coupling.drifting()
        self.degenerate = (not coupling.activities) & np.array(
            [any(law.follows_density(s) for law, _ in coupling.laws) for s in range(self.count)]
        )
        self.reads_flux = any(law.reads_flux for law, _ in coupling.laws)
        self.curved = (self.signs == 0) & [
            any(
                (role * self.count + s, s) in law.curved
                for law, _ in coupling.laws
                for role in (1, 2)
            )
            for s in range(self.count)
        ]
        self._rules = [
            FacetQuadrature(self.skeleton, w.facets > 0, degree, self.spaces.rule, w.inset, w.cells)
            for w in coupling.walls
        ]
        self.samplers = Samplers(self.cells)
        self._laplacian: Laplacian | None = None
        self._sample()

    def _sample(self) -> None:
        coupling, spaces = self.coupling, self.spaces
        self.laws = [
            sample_in_cells(law, self.samplers, own, spaces.points) for law, own in coupling.laws
        ]
        self._at_zero, self.per_volt = coupling.given_traces(spaces)
        self.walls = [
            SampledWall(
                wall.field,
                sample_on_facets(wall.law, self.samplers, rule, self._at_zero[:, 0]),
                rule,
                1.0 * wall.facets[rule.facets],
                wall.exchanges,
            )
            for wall, rule in zip(coupling.walls, self._rules, strict=True)
        ]
        self.shapes = sample_shapes(coupling.shapes, self.cells, 1 + self.count, spaces.points)
        self.barriers = Barriers(coupling.barriers, spaces, self.count)
        if coupling.has_potential:
            permittivity = coupling.thermal_voltage * coupling.permittivity(spaces.points)
            skew = self.shape(0, inverse=True)
            if not (self._laplacian and self._laplacian.serves(permittivity, skew)):
                self._laplacian = create_laplacian(spaces, permittivity, skew)

    def shape(self, field: int, inverse: bool = False) -> np.ndarray | None:
        """S [cell, point or 1, x, x] of ψ or of 1 + a species, if it has one."""
        if self.shapes is None or all(each.field != field for each in self.coupling.shapes):
            return None
        return self.shapes[:, field, int(inverse)]

    @functools.cached_property
    def conductances(self) -> np.ndarray:
        """Those of `Vertices` [cell, species, edge]."""
        vertices, shapes = self.spaces.vertices, [self.shape(1 + s) for s in range(self.count)]
        own = [
            vertices.conductances if S is None else vertices.conductances_for(S.mean(axis=1))
            for S in shapes
        ]
        return np.stack(own, axis=1)

    def resampled(self, resurvey: bool = False) -> Self:
        """The model with the data as they are now. Their surveys stay, unless asked for anew."""
        model = copy.copy(self)
        if resurvey:
            model.coupling = replace(self.coupling)
        for stale in (
            "charges",
            "conductances",
            "neutral_potential",
            "richer",
            "richer_alike",
            "screening_densities",
        ):
            vars(model).pop(stale, None)
        model._sample()
        return model

    @functools.cached_property
    def richer(self) -> "Model":
        """The model of one degree more."""
        return Model(self.coupling, self.spaces.degree + 1)

    @functools.cached_property
    def richer_alike(self) -> "Model":
        """The same with the same points, at which what a time step holds is known."""
        return Model(self.coupling, self.spaces.degree + 1, self.spaces.rule)

    def data_doubts(self) -> dict[str, np.ndarray]:
        """By name, each cell's part of the error from data that the rule's points miss."""
        return self.coupling.watch.doubts(self.spaces.points, self.spaces.weights)

    def with_enrichment(self, enrichment: np.ndarray) -> Self:
        """The model with other further terms of the potential."""
        model = copy.copy(self)
        model._laplacian = replace(self.laplacian, enrichment=enrichment)
        return model

    def without_walls(self) -> Self:
        """The model without its boundary laws."""
        model = copy.copy(self)
        model.walls = []
        return model

    def reacts(self, species: int) -> bool:
        """Whether what a species loses can depend on the densities."""
        return any(law.follows_density(self.count + species) for law, _ in self.coupling.laws)

    @property
    def laplacian(self) -> Laplacian:
        """The matrices of Poisson's equation."""
        assert self._laplacian is not None
        return self._laplacian

    def given_traces(self, voltages: np.ndarray) -> np.ndarray:
        """The fixed traces [facet, (ψ, species), mode], for voltages in the electrodes' order."""
        traces = self._at_zero.copy()
        traces[:, 0] += np.einsum("e,eft->ft", voltages, self.per_volt)
        return traces

    def one_volt(self, electrode: str) -> np.ndarray:
        """The change of the `given_traces` for one volt more on an electrode."""
        traces = np.zeros_like(self._at_zero)
        traces[:, 0] = self.per_volt[list(self.coupling.electrodes).index(electrode)]
        return traces

    def average_on_facets(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Means by facet of values [cell, local facet, value] in the flagged cells."""
        counted = np.dstack([values, np.ones(values.shape[:2])]) * cells[:, None, None]
        sums = self.skeleton.sum_over_cells(counted)
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1)

    def cut_off(self, logs: np.ndarray) -> np.ndarray:
        """Log densities [species, ...], those with `amounts` within the range of floats."""
        logs = logs.copy()
        for species, amount in self.coupling.amounts.items():
            logs[species] = np.clip(logs[species], amount.least_log, 600)
        return logs

    def inputs_for(self, densities: np.ndarray) -> np.ndarray:
        """The laws' inputs for densities [species, cell, point], with no potential or flux."""
        others = POTENTIAL_INPUTS + 3 * self.count * self.reads_flux
        return np.concatenate([densities, np.zeros((others, *densities.shape[1:]))])

    def _evaluate(
        self, inputs: np.ndarray, forcing: float, cells: Selection, slopes: np.ndarray | None
    ) -> Terms[np.ndarray]:
        values = np.empty((len(self.laws[0].law.outputs), *inputs.shape[1:]))
        for law in self.laws:
            law.force(forcing)
            law.apply(self.cells.indices[cells], inputs, values, slopes)
        return by_role(values, self.count)

    def terms(
        self, inputs: np.ndarray, forcing: float, cells: Selection = ALL
    ) -> Terms[np.ndarray]:
        """The laws' outputs [..., cell, point] for inputs [input, cell, point]."""
        return self._evaluate(inputs, forcing, cells, None)

    def switched_terms(
        self, inputs: np.ndarray, forcing: float, names: Collection[str]
    ) -> Terms[np.ndarray]:
        """The `terms` with only these of the laws' switches on."""
        for law in self.laws:
            law.switch_on(names)
        terms = self.terms(inputs, forcing)
        for law in self.laws:
            law.switch_on(None)
        return terms

    def terms_and_slopes(
        self, inputs: np.ndarray, forcing: float, cells: Selection = ALL
    ) -> tuple[Terms[np.ndarray], Terms[np.ndarray]]:
        """The `terms`, and their derivatives [..., by which density, cell, point]."""
        slopes = np.zeros((len(self.laws[0].law.outputs), self.count, *inputs.shape[1:]))
        return self._evaluate(inputs, forcing, cells, slopes), by_role(slopes, self.count)

    @functools.cached_property
    def charges(self) -> np.ndarray:
        """About the charge [cell, species] of a unit density."""
        charges = np.zeros(self.present.shape)
        for batch in self.spaces.batches() if self.weighted else ():
            empty = np.zeros((self.count, *self.spaces.measure[batch].shape))
            _, slopes = self.terms_and_slopes(self.inputs_for(empty), 0.0, batch)
            charges[batch] = (self.coupling.mobile_charges(slopes) @ self.spaces.weights).T
        return charges * self.present

    def charge_and_slopes(
        self, densities: np.ndarray, cells: Selection = ALL
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of densities [species, cell, point], with no potential."""
        terms, slopes = self.terms_and_slopes(self.inputs_for(densities), 0.0, cells)
        return terms.charge, slopes.charge

    def find_neutral_potential(self, mean: bool) -> np.ndarray:
        """The ψ [cell, point or 1] at which resting species are neutral, or are so in the mean."""
        weights, signs = self.spaces.weights, self.coupling.supplied_signs
        potential = np.zeros((self.cells.count, 1 if mean else len(weights)))
        for batch in self.spaces.batches():

            def charge(densities: np.ndarray, own: slice = batch) -> tuple[np.ndarray, np.ndarray]:
                spread = densities * self.present[own].T[..., None] * np.ones(len(weights))
                rho, slopes = self.charge_and_slopes(spread, own)
                return (
                    (rho @ weights[:, None], slopes @ weights[:, None]) if mean else (rho, slopes)
                )

            levels = np.repeat(self.levels[batch].T[..., None], potential.shape[1], axis=2)
            potential[batch] = neutral_potential(charge, levels, signs)
        return potential

    @functools.cached_property
    def neutral_potential(self) -> np.ndarray:
        """That at every point."""
        return self.find_neutral_potential(mean=False)

    @functools.cached_property
    def screening_densities(self) -> np.ndarray:
        """The densities [cell, species] whose Debye length is the cell's least width."""
        curvature = np.einsum("cax,cax->c", self.cells.inverse, self.cells.inverse)
        response = np.maximum(np.abs(self.charges * self.signs), 1e-150)
        return (self.laplacian.mean_permittivity * curvature)[:, None] / response
