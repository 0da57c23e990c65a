"""A state's densities as they are drawn and written."""

from dataclasses import dataclass
from typing import Self

import basix
import numpy as np

from whdg_fenicsx.method.coupled.regimes import Regime
from whdg_fenicsx.method.coupled.state import TINY, CoupledState, vertex_profiles
from whdg_fenicsx.method.coupled.vertices import corner_table, hat_coefficients
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.reference.exponential import resolving_degree
from whdg_fenicsx.support.parallel import largest

_MOST_DEGREE = {1: 22, 2: 9, 3: 4}


def output_degree(state: CoupledState) -> int:
    """High enough for polynomials to follow the densities' exponentials, within reason."""
    cells, shaped = state.model.cells, state.regimes.kinds != Regime.UPWIND
    peclet = min(largest(cells.comm, state.peclets * shaped), 20.0)
    wanted = resolving_degree(peclet, 1e-4 * np.exp(-peclet))
    return max(state.model.spaces.degree + 1, min(wanted, _MOST_DEGREE[cells.dim]))


def _amplitudes_at_reservoirs(state: CoupledState, nodes: np.ndarray) -> np.ndarray:
    """The Y [cell, species, node] of equilibrium at the nodes of given traces, and 0 elsewhere."""
    model, cell, psi = state.model, state.model.cells.type, state.potential.at(nodes)
    coupling, amplitudes = model.coupling, np.zeros((*model.present.shape, len(nodes)))
    offsets = nodes - basix.geometry(cell)[facets.facet_vertices(cell)[:, :1]]
    on_facet = np.abs(np.einsum("fa,fna->fn", facets.area_normals(cell), offsets)) < 1e-9
    shapes = psi - state.regimes.theta[..., None] * (psi - state.potential.values[..., :1])
    for flags, voltage in zip(coupling.electrodes.values(), state.electrode_voltages, strict=True):
        for species, given in enumerate(coupling.given.T[1:]):
            sides = (flags & given)[model.skeleton.cell_facets] & model.present[:, species, None]
            own, node = np.nonzero(sides @ on_facet)
            shift = shapes[own, species, node] - voltage / coupling.thermal_voltage
            exponents = model.levels[own, species] + model.signs[species] * shift
            amplitudes[own, species, node] = np.exp(exponents)
    return amplitudes


def tabulate_by_cell(cell: basix.CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """The polynomials [(cell,) polynomial, point] at points [point, axis] or [cell, 1, axis]."""
    if points.ndim == 2:
        return polynomials.tabulate(cell, degree, points)
    return polynomials.tabulate(cell, degree, points[:, 0]).T[..., None]


@dataclass(frozen=True, eq=False)
class Profiles:
    """The densities at any points. It keeps only arrays, and not the state's model.

    Towards a reservoir a density may fall by decades within a cell, and its polynomial's error
    would swamp it. So the polynomial is made to take the reservoir's value there.

    Attributes:
        degree: That of the `potential`, which is one more than that of the `amplitudes`.
        signs: [cell, species], and zero where a species is absent.
        floors: The least amplitudes [cell, species] that have a logarithm.
        at_vertices: The densities [cell, species, vertex] of the monotone cells.
    """

    cell: basix.CellType
    degree: int
    signs: np.ndarray
    levels: np.ndarray
    potential: np.ndarray
    amplitudes: np.ndarray
    floors: np.ndarray
    theta: np.ndarray
    sigma: np.ndarray
    monotone: np.ndarray
    at_vertices: np.ndarray

    @classmethod
    def of(cls, state: CoupledState) -> Self:
        """Those of a state."""
        model, regimes, cell = state.model, state.regimes, state.model.cells.type
        amplitudes, degree = state.amplitudes.copy(), model.spaces.degree
        floors = 1e-3 * np.abs(amplitudes[..., 0])
        if model.coupling.reservoirs and degree:
            nodes, to_coefficients = polynomials.interpolation(cell, degree)
            given = _amplitudes_at_reservoirs(state, nodes)
            own = amplitudes @ polynomials.tabulate(cell, degree, nodes)
            amplitudes = np.where(given > 0, given, own) @ to_coefficients
            floors = np.minimum(floors, np.where(given > 0, given, np.inf).min(axis=2))
        return cls(
            *(cell, degree + 1, model.signs * model.present, model.levels, state.potential.values),
            *(amplitudes, floors, regimes.theta, regimes.sigma, regimes.monotone),
            state.vertex_densities.swapaxes(0, 1),
        )

    def at(
        self, cells: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The densities and their logarithms [cell, species, point], and ψ [cell, 1, point].

        The reference points are [point, axis] for all cells, or [cell, 1, axis].
        """
        table = tabulate_by_cell(self.cell, self.degree, points)

        def values(coefficients: np.ndarray) -> np.ndarray:
            return coefficients @ table[..., : coefficients.shape[-1], :]

        psi, signs, monotone = (
            values(self.potential[cells]),
            self.signs[cells],
            self.monotone[cells],
        )
        deltas = signs[..., None] * (psi - self.potential[cells, :, :1])
        shapes = (self.theta[cells] * ~monotone)[..., None] * deltas
        amplitudes, floors = values(self.amplitudes[cells]), self.floors[cells, :, None]
        noise = 1e-13 * np.abs(self.amplitudes[cells, :, :1])
        amplitudes = np.where(np.abs(amplitudes) < noise, floors, amplitudes)
        densities = amplitudes * np.exp(shapes)
        # An under-resolved density can dip below zero, where it has no logarithm.
        logs = np.log(np.maximum(amplitudes, floors) + TINY) + shapes
        if monotone.any():
            rows, species = np.nonzero(monotone)
            own, hats = cells[rows], polynomials.without_noise(values(hat_coefficients(self.cell)))
            corners = self.potential[own, 0, 1:] @ corner_table(self.cell, self.degree)[1:]
            trials = vertex_profiles(
                hats if hats.ndim == 2 else hats[rows],
                self.theta[own, species, None],
                self.sigma[own, species, None],
                signs[rows, species, None] * corners,
                deltas[rows, species],
            )
            u = self.at_vertices[own, species]
            # The profile of a resting species falls without end, where the real one meets a floor.
            found = np.maximum(np.einsum("cv,cvq->cq", u, trials), u.min(axis=1, keepdims=True))
            densities[rows, species], logs[rows, species] = found, np.log(np.abs(found) + TINY)
        return densities, logs, psi

    def activities(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The logarithm [cell, species, point] of each density over that of one at rest."""
        _, logs, psi = self.at(cells, points)
        return logs - self.levels[cells, :, None] - self.signs[cells, :, None] * psi

    def least_activities(self, points: np.ndarray) -> np.ndarray:
        """The `activities` in all cells below which their polynomials tell nothing."""
        psi = self.potential @ tabulate_by_cell(self.cell, self.degree, points)
        signs, shapes = self.signs[..., None], psi - self.potential[:, :, :1]
        logs = np.log(self.floors + TINY)[..., None] + self.theta[..., None] * signs * shapes
        return np.where(
            self.monotone[..., None], -np.inf, logs - self.levels[..., None] - signs * psi
        )


def drawing_errors(state: CoupledState, falls: np.ndarray) -> np.ndarray:
    """About the errors [cell, field] of ψ and of the densities' logarithms, from their jumps.

    The `falls` [cell, local facet] of ψ are those that the mesh misses altogether.
    """
    model, cell, own = state.model, state.model.cells.type, state.model.cells.indices
    middles = basix.geometry(cell)[facets.facet_vertices(cell)].mean(axis=1)
    profiles, around = Profiles.of(state), model.skeleton.cell_facets
    activities, least = profiles.activities(own, middles), profiles.least_activities(middles)
    # Where a band edge swallows a carrier, its level dives too steeply for any mesh.
    for i, counted in enumerate(model.present.T):
        is_lost = counted[:, None] & (activities[:, i] < least[:, i] + 1e-9)
        floors = np.stack([np.where(is_lost, least[:, i], 0), is_lost], axis=2)
        total, count = model.skeleton.sum_over_cells(floors)[around].transpose(2, 0, 1)
        activities[:, i] = np.where(
            count > 0, np.maximum(activities[:, i], total / np.maximum(count, 1)), activities[:, i]
        )
    present = np.column_stack([own >= 0, model.present])
    fields = np.concatenate([state.potential.at(middles), activities], axis=1)
    errors = np.zeros(present.shape)
    for i, (values, counted) in enumerate(zip(fields.swapaxes(0, 1), present.T, strict=True)):
        shared = model.average_on_facets(values[..., None], counted)[around, 0]
        errors[:, i] = 2 * counted * np.abs(values - shared).max(axis=1)
    errors[:, 0] += falls.max(axis=1)
    if state.regimes.monotone.any():
        # A monotone cell knows only that both lie between their values at the vertices.
        corners = basix.geometry(cell)
        ranges = np.ptp([profiles.activities(own, corners), profiles.at(own, corners)[1]], axis=3)
        errors[:, 1:] += ranges.min(axis=0) * state.regimes.monotone / 4
    for species, amount in model.coupling.amounts.items():
        u, (empty, full) = (
            np.abs(profiles.at(own, basix.geometry(cell))[0][:, species]),
            amount.tails,
        )
        errors[:, 1 + species] *= (u.max(axis=1) > empty) & (u.min(axis=1) < full)
    return np.maximum(errors, errors[:, :1]) * present
