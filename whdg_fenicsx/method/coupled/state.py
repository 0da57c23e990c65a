"""The unknowns of a device.

In a cell, a carrier's density is Y exp(θ δ). Here δ is the potential less its cell mean, with the
carrier's sign, and Y is a polynomial. θ = 0 is the paper's density, which is exact where the
carrier drifts. θ = 1 is exact where it rests. On a facet the density is Ŷ exp(θ δ̂) likewise.

A monotone cell has no unknowns of its own. It takes a density u at each vertex from the traces,
and between them has I(u) exp(θ I(δ) + σ (δ - I(δ))) / I(exp(θ δ)), where I interpolates linearly.
That too is exact in uniform drift at θ = 0, and at rest at θ = σ = 1.
"""

import functools
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.geometry.cells import ALL, Selection, times
from whdg_fenicsx.method.coupled.model import SIGNS, Model
from whdg_fenicsx.method.coupled.regimes import Regimes, resting_regimes
from whdg_fenicsx.method.coupled.vertices import corner_table, hats
from whdg_fenicsx.reference import polynomials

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
class DeviceState:
    """A device at one bias, solved or on its way there.

    Attributes:
        voltages: In V, in the contacts' order.
        light: The share of the generation that is switched on.
        local: [cell, (J_n, J_p, Y_n, Y_p, ψ)], where J is a flux of particles.
        traces: [facet, (ψ, Ŷ_n, Ŷ_p), mode]. The carriers' are in `Vertices.trace_basis`.
    """

    model: Model
    voltages: np.ndarray
    light: float
    local: np.ndarray
    traces: np.ndarray
    regimes: Regimes

    def _part(self, first: int, size: int) -> np.ndarray:
        return self.local[:, first : first + 2 * size].reshape(-1, 2, size)

    @property
    def fluxes(self) -> np.ndarray:
        """J [cell, carrier, Q]."""
        return self._part(0, self.model.spaces.flux_size)

    @property
    def amplitudes(self) -> np.ndarray:
        """Y [cell, carrier, W]."""
        return self._part(2 * self.model.spaces.flux_size, self.model.spaces.density_size)

    def potential_unknowns(self, batch: Selection = ALL) -> np.ndarray:
        """The potential's unknowns [cell, (ψ, its traces)]."""
        spaces = self.model.spaces
        own = self.traces[spaces.skeleton.cell_facets[batch], 0]
        own = own.reshape(len(own), spaces.potential_size - spaces.density_size)
        return np.hstack([self.local[batch, -spaces.density_size :], own])

    def unused_modes(self) -> np.ndarray:
        """The coefficients [facet, field, mode] of the traces that stay zero."""
        nodal = np.pad(self.regimes.nodal, ((0, 0), (1, 0)))
        return nodal[:, :, None] & (self.model.spaces.vertices.unit_trace == 0)

    def trace_sizes(self) -> np.ndarray:
        """Scales [facet, field, mode] of the traces: 1 for the potential, else their own."""
        sizes = np.abs(self.traces)
        shared = sizes[:, 1:].max(axis=2, keepdims=True)
        sizes[:, 0], sizes[:, 1:] = 1, np.where(self.regimes.nodal[..., None], sizes[:, 1:], shared)
        return sizes

    @functools.cached_property
    def potential(self) -> CellField:
        """The potential of degree k + 1."""
        spaces = self.model.spaces
        values = np.einsum("cpu,cu->cp", spaces.enrichment, self.potential_unknowns())
        return CellField(spaces.cells, spaces.degree + 1, values[:, None])

    def deltas(self, table: np.ndarray) -> np.ndarray:
        """δ [carrier, cell, point], given the polynomials [polynomial, point]."""
        rise = self.potential.values[:, 0, 1:] @ table[1:] * self.model.conducting[:, None]
        return SIGNS[:, None, None] * rise

    def node_deltas(self) -> np.ndarray:
        """δ̂ [facet, carrier, node]."""
        table = corner_table(self.model.skeleton.type, self.model.spaces.degree)
        return SIGNS[:, None] * (self.traces[:, :1, 1:] @ table[1:])

    def node_values(self) -> np.ndarray:
        """Ŷ [facet, carrier, node]."""
        spaces = self.model.spaces
        table = spaces.vertices.trace_basis @ corner_table(spaces.skeleton.type, spaces.degree)
        return times(self.traces[:, 1:], polynomials.without_noise(table))

    def node_exponents(self, carrier: int, cells: np.ndarray) -> np.ndarray:
        """The potential's part of the logarithm of `node_factors`."""
        model, spaces = self.model, self.model.spaces
        around = model.skeleton.cell_facets[cells]
        corners = self.potential.values[cells, 0] @ corner_table(
            model.cells.type, spaces.degree + 1
        )
        own = corners[np.arange(len(cells))[:, None, None], spaces.vertices.of_nodes[cells]]
        traces = self.traces[around, 0]
        rise = traces[:, :, 1:] @ corner_table(model.skeleton.type, spaces.degree)[1:]
        jumps = self.regimes.sigma[cells, carrier, None, None] * (own - traces[:, :, :1] - rise)
        return SIGNS[carrier] * (self.regimes.facet_theta[around, carrier, None] * rise + jumps)

    def node_factors(self, carrier: int, cells: np.ndarray) -> np.ndarray:
        """From Ŷ to monotone cells' own density [cell, local facet, node].

        Where a cell's potential differs from its facet's, σ = 1 keeps the quasi-Fermi level
        continuous, and σ = 0 the density.
        """
        model, around = self.model, self.model.skeleton.cell_facets[cells]
        steps = model.levels[cells, carrier, None] - model.facet_levels[around, carrier]
        return np.exp(self.node_exponents(carrier, cells) + steps[:, :, None])

    def vertex_densities(self, carrier: int, cells: np.ndarray) -> np.ndarray:
        """The densities u [cell, vertex] of monotone cells."""
        vertices, around = self.model.spaces.vertices, self.model.skeleton.cell_facets[cells]
        values = self.traces[around, 1 + carrier, : vertices.nodes]
        return np.einsum(
            "cvfn,cfn->cv", vertices.averages(cells), values * self.node_factors(carrier, cells)
        )

    def densities(self, points: np.ndarray | None = None) -> np.ndarray:
        """The densities [carrier, cell, point] at reference points, or the quadrature's."""
        spaces, cell, regimes = self.model.spaces, self.model.cells.type, self.regimes
        table, linear = spaces.table, spaces.hats
        if points is not None:
            table, linear = (
                polynomials.tabulate(cell, spaces.degree + 1, points),
                hats(cell, points),
            )
        deltas = self.deltas(table)
        amplitudes = times(self.amplitudes, table[: spaces.density_size]).transpose(1, 0, 2)
        densities = amplitudes * np.exp((regimes.theta * ~regimes.monotone).T[:, :, None] * deltas)
        for carrier in np.flatnonzero(regimes.monotone.any(axis=0)).tolist():
            cells = np.flatnonzero(regimes.monotone[:, carrier])
            corners = self.deltas(corner_table(cell, spaces.degree + 1))[carrier, cells]
            shares = regimes.theta[cells, carrier, None], regimes.sigma[cells, carrier, None]
            trials = vertex_profiles(linear, *shares, corners, deltas[carrier, cells])
            densities[carrier, cells] = np.einsum(
                "cv,cvq->cq", self.vertex_densities(carrier, cells), trials
            )
        return densities

    def density_sizes(self, carrier: int) -> np.ndarray:
        """About how dense a carrier is in each cell: Y, or the largest u."""
        sizes = np.abs(self.amplitudes[:, carrier]).sum(axis=1)
        if len(cells := np.flatnonzero(self.regimes.monotone[:, carrier])):
            sizes[cells] = np.abs(self.vertex_densities(carrier, cells)).max(axis=1)
        return sizes

    @functools.cached_property
    def peclet(self) -> np.ndarray:
        """The range [cell] of the potential in the semiconductor, traces included."""
        inside = self.potential.values[:, 0] @ self.model.spaces.table
        around = self.traces[self.model.skeleton.cell_facets, 0, 0]
        return np.ptp(np.hstack([inside, around]), axis=1) * self.model.conducting


def resting_state(
    model: Model, voltages: np.ndarray, potential: np.ndarray, traces: np.ndarray
) -> DeviceState:
    """Carriers in equilibrium with the ohmic contacts, for ψ [cell, W] and its traces."""
    spaces, layout = model.spaces, model.layout
    fermi = layout.fermi_level(voltages)
    local = np.zeros((model.cells.count, 2 * spaces.flux_size + 3 * spaces.density_size))
    local[:, -spaces.density_size :] = potential
    exponents = model.levels + SIGNS * (potential[:, :1] - fermi)
    means = 2 * spaces.flux_size + spaces.density_size * np.arange(2)
    local[:, means] = np.exp(np.where(model.conducting[:, None], exponents, -np.inf))
    all_traces = model.contact_traces(voltages)
    all_traces[:, 0], free = traces, ~model.fixed[:, 1]
    densities = np.exp(model.facet_levels[free] + SIGNS * (traces[free, :1] - fermi))
    all_traces[free, 1:] = densities[:, :, None] * spaces.vertices.unit_trace
    return DeviceState(model, voltages, 0.0, local, all_traces, resting_regimes(model))
