"""The unknowns of a coupled problem.

In a cell, a species' density is Y exp(θ δ). Here δ is the potential less its cell mean, times the
species' sign, and Y is a polynomial. θ = 0 is the paper's density, which is exact where the
species drifts. θ = 1 is exact where it rests. On a facet the density is Ŷ exp(θ δ̂) likewise.

A monotone cell has no unknowns of its own. It takes a density u at each vertex from the traces,
and between them has I(u) exp(θ I(δ) + σ (δ - I(δ))) / I(exp(θ δ)), where I interpolates linearly.
That too is exact in uniform drift at θ = 0, and at rest at θ = σ = 1.
"""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.translation import POTENTIAL_INPUTS
from whdg_fenicsx.geometry.cells import ALL, Selection, times
from whdg_fenicsx.method.coupled.description import Terms
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.regimes import Regimes
from whdg_fenicsx.method.coupled.vertices import corner_table, edge_ends, hats
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.reference.exponential import bernoulli
from whdg_fenicsx.support.parallel import largest

TINY = 1e-280


def vertex_weights(hat_values: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ_v exp(e_v) / I(exp(e)) [cell, vertex, point], and log I(exp(e)) [cell, point].

    From λ [(cell,) vertex, point] and the exponents e [cell, vertex].
    """
    exponents = np.where(hat_values > 0, exponents[:, :, None], -np.inf)
    top = exponents.max(axis=1)
    terms = hat_values * np.exp(exponents - top[:, None])
    sums = terms.sum(axis=1)
    return terms / sums[:, None], top + np.log(sums)


def vertex_profiles(
    hat_values: np.ndarray,
    theta: np.ndarray,
    sigma: np.ndarray,
    at_vertices: np.ndarray,
    at_points: np.ndarray,
) -> np.ndarray:
    """A monotone cell's density [cell, vertex, point] for a unit u at one vertex.

    From λ, from θ and σ [cell, 1], and from δ at the vertices and at the points.
    """
    linear = (hat_values * at_vertices[:, :, None]).sum(axis=1)
    _, logs = vertex_weights(hat_values, theta * at_vertices)
    return hat_values * np.exp(theta * linear + sigma * (at_points - linear) - logs)[:, None]


@dataclass(frozen=True, eq=False)
class CoupledState:
    """A problem at one setting, solved or on its way there.

    What is derived from the unknowns is kept. So they may be edited only while a state is built.

    Attributes:
        voltages: In the electrodes' order, before any loads.
        forcing: The share of the laws' forcing that is switched on.
        local: [cell, (each J, each Y, ψ)]. J leaves out the upwinding's part of the flux.
        traces: [facet, (ψ, each Ŷ), mode]. The species' are in `Vertices.trace_basis`.
        held: The storage [cell, species, point] that a time step starts from. With a `rate` of 0,
            it gives the amounts of what cannot leave.
        rate: 1 / the length of the step.
        drag: A further resistivity of the species; see `drag.py`.
        blind: Whether the laws take the fluxes for zero.
        drives: By electrode, the flows that are set. The `voltages` of those are only guesses.
        held_charges: The electrodes' charges that a time step starts from, if their flows count.
    """

    model: Model
    voltages: np.ndarray
    forcing: float
    local: np.ndarray
    traces: np.ndarray
    regimes: Regimes
    held: np.ndarray | None = None
    rate: float = 0.0
    drag: float = 0.0
    blind: bool = False
    drives: Mapping[str, float] = dataclasses.field(default_factory=dict)
    held_charges: np.ndarray | None = None

    def _part(self, first: int, size: int) -> np.ndarray:
        count = self.model.count
        return self.local[:, first : first + count * size].reshape(-1, count, size)

    @property
    def fluxes(self) -> np.ndarray:
        """J [cell, species, Q]."""
        return self._part(0, self.model.spaces.flux_size)

    @property
    def amplitudes(self) -> np.ndarray:
        """Y [cell, species, W]."""
        return self._part(self.model.blocks.density[0].start, self.model.spaces.density_size)

    def moved(self, change: Self, share: float = 1.0) -> Self:
        """Plus a share of a change of the unknowns."""
        local, traces = self.local + share * change.local, self.traces + share * change.traces
        return replace(self, local=local, traces=traces)

    @property
    def loaded(self) -> list[str]:
        """The electrodes whose voltage is an unknown, since they have a load or are driven."""
        coupling = self.model.coupling
        return [n for n in coupling.electrodes if n in coupling.loads or n in self.drives]

    @functools.cached_property
    def electrode_voltages(self) -> np.ndarray:
        """The voltages behind the loads, which the traces hold. Collective."""
        model, voltages = self.model, self.voltages.copy()
        for i, (name, flags) in enumerate(model.coupling.electrodes.items()):
            if name in self.loaded:
                rises = (self.traces - model.given_traces(0 * voltages))[flags, 0, 0]
                voltages[i] = largest(
                    model.cells.comm, rises / model.per_volt[i, flags, 0], -np.inf
                )
        return voltages

    def potential_unknowns(self, batch: Selection = ALL) -> np.ndarray:
        """The potential's unknowns [cell, (ψ, its traces)]."""
        spaces = self.model.spaces
        own = self.traces[spaces.skeleton.cell_facets[batch], 0]
        own = own.reshape(len(own), spaces.potential_size - spaces.density_size)
        return np.concatenate([self.local[batch, -spaces.density_size :], own], axis=1)

    def unused_modes(self) -> np.ndarray:
        """The coefficients [facet, field, mode] of the traces that stay zero."""
        unused = np.zeros(self.traces.shape, dtype=bool)
        unused[:, 1:, self.model.spaces.vertices.nodes :] = self.regimes.nodal[..., None]
        return unused

    def trace_sizes(self) -> np.ndarray:
        """Scales [facet, field, mode] of the traces: 1 for the potential, else their own."""
        sizes = np.abs(self.traces)
        shared = sizes[:, 1:].max(axis=2, keepdims=True)
        sizes[:, 0], sizes[:, 1:] = 1, np.where(self.regimes.nodal[..., None], sizes[:, 1:], shared)
        for species in np.flatnonzero(floors := self.model.coupling.floors):
            own = sizes[:, 1 + species]
            own += floors[species] * largest(self.model.cells.comm, own)
        return sizes

    @functools.cached_property
    def trace_logs(self) -> np.ndarray:
        """About the logarithms [facet, species] of the densities."""
        sizes = np.abs(self.traces[:, 1:, : self.model.spaces.vertices.nodes]).max(axis=2)
        return np.log(sizes + TINY)

    @functools.cached_property
    def potential(self) -> CellField:
        """The potential of degree k + 1."""
        model, spaces = self.model, self.model.spaces
        values = np.zeros((model.cells.count, len(spaces.table)))
        if model.coupling.has_potential:
            values = np.einsum("cpu,cu->cp", model.laplacian.enrichment, self.potential_unknowns())
        return CellField(spaces.cells, spaces.degree + 1, values[:, None])

    def deltas(self, table: np.ndarray) -> np.ndarray:
        """δ [species, cell, point], given the polynomials [polynomial, point]."""
        signs = (self.model.signs * self.model.present).T[:, :, None]
        return signs * (self.potential.values[:, 0, 1:] @ table[1:])

    def node_deltas(self) -> np.ndarray:
        """δ̂ [facet, species, node]."""
        table = corner_table(self.model.skeleton.type, self.model.spaces.degree)
        return self.model.signs[:, None] * (self.traces[:, :1, 1:] @ table[1:])

    def node_values(self) -> np.ndarray:
        """Ŷ [facet, species, node]."""
        spaces = self.model.spaces
        table = spaces.vertices.trace_basis @ corner_table(spaces.skeleton.type, spaces.degree)
        return times(self.traces[:, 1:], polynomials.without_noise(table))

    def node_exponents(self, species: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The potential's part of the logarithm of `node_factors`."""
        model, spaces, regimes = self.model, self.model.spaces, self.regimes
        around, table = (
            model.skeleton.cell_facets[cells],
            corner_table(model.cells.type, spaces.degree + 1),
        )
        corners = self.potential.values[cells, 0] @ table
        own = corners[np.arange(len(cells))[:, None, None], spaces.vertices.of_nodes[cells]]
        traces = self.traces[around, 0]
        rise = traces[:, :, 1:] @ corner_table(model.skeleton.type, spaces.degree)[1:]
        jumps = regimes.sigma[cells, species, None, None] * (own - traces[:, :, :1] - rise)
        shapes = regimes.facet_theta[around, species[:, None], None] * rise + jumps
        return model.signs[species, None, None] * shapes

    def node_factors(self, species: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """From Ŷ to monotone cells' own density [pair, local facet, node].

        The species and the cells go in pairs. Where a cell's potential differs from its facet's,
        σ = 1 keeps the electrochemical potential continuous, and σ = 0 the density.
        """
        model, around = self.model, self.model.skeleton.cell_facets[cells]
        steps = model.levels[cells, species, None] - model.facet_levels[around, species[:, None]]
        return np.exp(self.node_exponents(species, cells) + steps[:, :, None])

    @functools.cached_property
    def vertex_densities(self) -> np.ndarray:
        """The densities u [species, cell, vertex] of the monotone cells, and zeros elsewhere."""
        model, vertices, monotone = self.model, self.model.spaces.vertices, self.regimes.monotone
        densities = np.zeros((*monotone.shape[::-1], len(model.spaces.hats)))
        if monotone.any():
            cells, species = np.nonzero(monotone)
            values = self.traces[
                model.skeleton.cell_facets[cells], 1 + species[:, None], : vertices.nodes
            ]
            values *= self.node_factors(species, cells)
            densities[species, cells] = np.einsum("cvfn,cfn->cv", vertices.averages(cells), values)
        return densities

    def densities(self, points: np.ndarray | None = None) -> np.ndarray:
        """The densities [species, cell, point] at reference points, or the quadrature's."""
        return self._at_quadrature if points is None else self._densities_at(points)

    @functools.cached_property
    def _at_quadrature(self) -> np.ndarray:
        densities = self._densities_at(self.model.spaces.points)
        densities.flags.writeable = False
        return densities

    def _densities_at(self, points: np.ndarray) -> np.ndarray:
        spaces, cell, regimes = self.model.spaces, self.model.cells.type, self.regimes
        table = polynomials.tabulate(cell, spaces.degree + 1, points)
        deltas = self.deltas(table)
        amplitudes = times(self.amplitudes, table[: spaces.density_size]).transpose(1, 0, 2)
        densities = amplitudes * np.exp((regimes.theta * ~regimes.monotone).T[:, :, None] * deltas)
        if regimes.monotone.any():
            cells, species = np.nonzero(regimes.monotone)
            corners = self.deltas(corner_table(cell, spaces.degree + 1))[species, cells]
            shares = regimes.theta[cells, species, None], regimes.sigma[cells, species, None]
            trials = vertex_profiles(hats(cell, points), *shares, corners, deltas[species, cells])
            densities[species, cells] = np.einsum(
                "cv,cvq->cq", self.vertex_densities[species, cells], trials
            )
        return densities

    def density_sizes(self, species: int) -> np.ndarray:
        """About how dense a species is in each cell: Y, or the largest u."""
        at_vertices = np.abs(self.vertex_densities[species]).max(axis=1)
        polynomial = np.abs(self.amplitudes[:, species]).sum(axis=1)
        return np.where(self.regimes.monotone[:, species], at_vertices, polynomial)

    def field(self) -> np.ndarray:
        """-∇ψ of the mixed form [x, cell, point]."""
        laplacian = self.model.laplacian
        mixed = np.einsum("ciu,cu->ci", laplacian.field, self.potential_unknowns())
        values = self.model.spaces.flux_values(mixed)
        if laplacian.skew is not None:
            values = (laplacian.skew @ values.transpose(1, 2, 0)[..., None])[..., 0].transpose(
                2, 0, 1
            )
        return values if laplacian.softness is None else values * laplacian.softness

    def inputs(self) -> np.ndarray:
        """Those of the laws [input, cell, point], in the user's units."""
        model, inputs = self.model, self.model.inputs_for(self.densities())
        laws = [law.law for law in model.laws] + [wall.law.law for wall in model.walls]
        if any(law.reads_potential for law in laws):
            inputs[model.count] = self.potential.values[:, 0] @ model.spaces.table
        if any(law.reads_field for law in laws):
            inputs[model.count + 1 :][: model.cells.dim] = self.field()
        inputs[model.count :] *= model.coupling.thermal_voltage
        if model.reads_flux and not self.blind:
            fluxes = inputs[model.count + POTENTIAL_INPUTS :]
            for species, flux in enumerate(self.flux_values(inputs)):
                fluxes[3 * species :][: model.cells.dim] = flux
        return inputs

    def mean_diffusivity(self, species: int, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """That [cell] of monotone cells, from values [cell, point], as in ``monotone.c``."""
        mean = 1 / (1 / values @ (weights := self.model.spaces.weights))
        for law in self.model.laws:
            if law.law.follows_density(species):
                mean = np.where(law.rows[cells] >= 0, values @ weights, mean)
        return mean

    def edge_flows(self, species: int, cells: np.ndarray, diffusivity: np.ndarray) -> np.ndarray:
        """The net flows [cell, edge] of monotone cells with no β, as in ``monotone.c``."""
        model, spaces = self.model, self.model.spaces
        (starts, ends), u = edge_ends(model.cells.type), self.vertex_densities[species, cells]
        corners = self.deltas(corner_table(model.cells.type, spaces.degree + 1))[species, cells]
        climbs = corners[:, starts] - corners[:, ends]
        mean = self.mean_diffusivity(species, cells, diffusivity)[:, None]
        forth, back = (
            mean * bernoulli(climbs) * u[:, starts],
            mean * bernoulli(-climbs) * u[:, ends],
        )
        slowing = 1 + self.drag * np.maximum(np.minimum(forth, back), 0)
        return model.conductances[cells, species] * (forth - back) / slowing

    def flux_values(self, inputs: np.ndarray) -> np.ndarray:
        """J [species, x, cell, point]. A monotone cell has its mean, given the laws' `inputs`."""
        model, spaces = self.model, self.model.spaces
        values = np.array([spaces.flux_values(each) for each in self.fluxes.swapaxes(0, 1)])
        for species in np.flatnonzero(self.regimes.monotone.any(axis=0)).tolist():
            cells = np.flatnonzero(self.regimes.monotone[:, species])
            diffusivity = model.terms(inputs[:, cells], self.forcing, cells).diffusivity[species]
            flows = self.edge_flows(species, cells, diffusivity) / model.cells.volume[cells, None]
            means = np.einsum("ce,cex->xc", flows, spaces.vertices.edge_vectors()[cells]) / 2
            values[species][:, cells] = means[..., None]
        return values

    @functools.cached_property
    def activity_factors(self) -> np.ndarray:
        """About the storage [cell, species] for a unit of each activity; or else 1."""
        model, weights = self.model, self.model.spaces.weights
        if not model.coupling.activities:
            return np.ones(model.present.shape)
        densities = np.abs(self.densities()) + TINY
        stored = model.terms(model.inputs_for(densities), 0.0).storage
        return np.where(model.present, (stored @ weights / (densities @ weights)).T, 1)

    def responses(self) -> np.ndarray:
        """How much [cell, species] the mean charge changes with each density's logarithm."""
        model, densities = self.model, np.abs(self.densities())
        if model.coupling.activities:
            return (
                np.abs(model.charge_and_slopes(densities)[1] * densities) @ model.spaces.weights
            ).T
        return (densities @ model.spaces.weights).T * np.abs(model.charges)

    def terms(self) -> Terms[np.ndarray]:
        """The laws' outputs at the points."""
        return self.model.terms(self.inputs(), self.forcing)

    @functools.cached_property
    def peclets(self) -> np.ndarray:
        """The range [cell, species] of δ where the species is present, traces included."""
        model = self.model
        inside = model.spaces.table.T @ self.potential.values[:, 0].T
        values = np.concatenate([inside, self.traces[model.skeleton.cell_facets.T, 0, 0]])
        ranges = values.max(axis=0) - values.min(axis=0)
        return ranges[:, None] * (np.abs(model.signs) * model.present)

    @functools.cached_property
    def peclet(self) -> np.ndarray:
        """The greatest of the `peclets` [cell]."""
        return self.peclets.max(axis=1)
