"""What flows in from a reservoir, or is gained by a floating region.

A species' flux where it is dense is the small difference of huge terms, and drowns in their
round-off. So it is taken on a cut that runs where the species is sparse, and what is lost on the
near side of the cut is added.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from whdg_fenicsx.method.coupled.blocks import Blocks
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.outlets import log_density, outlets, wall_transfers
from whdg_fenicsx.support.parallel import largest, total

type Region = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Cut:
    """What some regions gain, as a weighted sum.

    Attributes:
        inside: The weights [cell, species] of what is made.
        sides: The weights [cell, species, local facet] of the outflows of the cells around.
        through: The weights, likewise, of what walls exchange with electrodes.
    """

    inside: np.ndarray
    sides: np.ndarray
    through: np.ndarray
    _weights: dict[Blocks, np.ndarray] = field(default_factory=dict, init=False)

    def row_weights(self, model: Model) -> np.ndarray:
        """The weights [cell, row] of the sum, on the rows of the cells' tensors."""
        if (at := model.blocks) in self._weights:
            return self._weights[at]
        weights, traces = np.zeros((model.cells.count, at.height)), at.trace[0].start
        by_node = self.sides[..., None] * model.spaces.vertices.unit_trace
        weights[:, traces : at.size] = by_node.reshape(len(weights), at.size - traces)
        weights[:, at.losses] = -self.inside
        if count := at.height - at.exchanges.start:
            weights[:, at.exchanges] = self.through.reshape(-1, count)
        weights.flags.writeable, self._weights[at] = False, weights
        return weights

    def value(self, model: Model, residuals: np.ndarray) -> float:
        """The sum, from a state's residuals [cell, row]."""
        at = model.blocks
        # By themselves, since the losses of species that vanish in pairs cancel exactly.
        lost = np.einsum("cs,cs->c", self.inside, residuals[:, at.losses])
        weights, parts = self.row_weights(model), (slice(at.trace[0].start, at.size), at.exchanges)
        passed = sum(np.einsum("ci,ci->c", weights[:, rows], residuals[:, rows]) for rows in parts)
        return total(model.cells.comm, passed - lost)

    def gross(self, state: CoupledState) -> float:
        """About the size of the opposing flows whose difference the sum is."""
        model, cells, inputs = state.model, state.model.cells, state.inputs()
        terms, slopes = model.terms_and_slopes(inputs, state.forcing)
        densities = np.abs(inputs[: model.count])
        reacting = np.abs(np.einsum("cs,srcq->rcq", self.inside, slopes.loss)) * densities
        diffusing = np.abs(self.sides).sum(axis=2).T * (terms.diffusivity * densities).min(axis=2)
        conductance = cells.volume * np.einsum("cax,cax->c", cells.inverse, cells.inverse)
        reacted = total(cells.comm, reacting.max(axis=0) * model.spaces.measure)
        exchanged = 0.0
        for wall in model.walls:
            if wall.field:
                own, species = wall.rule.cells, wall.field - 1
                weights = (
                    self.through[own, species, wall.rule.local]
                    if wall.exchanges
                    else self.inside[own, species]
                )
                density, velocity = wall_transfers(state, wall)
                exchanged += total(
                    cells.comm, np.abs(weights) * density * velocity * wall.measure.sum(axis=1)
                )
        return reacted + exchanged + total(cells.comm, diffusing * conductance)


def passes(model: Model, species: int, ends: np.ndarray, density: np.ndarray) -> np.ndarray:
    """By facet, the least density [cell] on the densest path to some `outlets`."""
    return model.skeleton.passes_to(ends, np.where(model.present[:, species], density, -np.inf))


def dense_region(model: Model, species: int, seeds: np.ndarray, dense: np.ndarray | bool) -> Region:
    """The cells and the facets that dense cells connect to the flagged facets."""
    dense = dense & model.present[:, species]
    reached = model.skeleton.connected_to(seeds, dense)
    return dense & reached[model.skeleton.cell_facets[:, 0]], reached


def surround(
    model: Model, regions: dict[int, tuple[float, Region]], electrode: np.ndarray | None = None
) -> Cut:
    """The cut around a `dense_region` for each of some species, with a weight for each.

    The electrode on the flagged facets counts as a part of each region.
    """
    cell_facets = model.skeleton.cell_facets
    sides, through = np.zeros((2, *model.present.shape, cell_facets.shape[1]))
    cut = Cut(np.zeros(model.present.shape), sides, through)
    own = 0.0 if electrode is None else 1.0 * electrode[cell_facets]
    for species, (weight, (inside, reached)) in regions.items():
        cut.inside[:, species] = weight * inside
        cut.sides[:, species] = weight * (reached[cell_facets] & ~inside[:, None])
        cut.through[:, species] = weight * (own - inside[:, None])
    return cut


def _around(
    model: Model, species: int, density: np.ndarray, ways_out: np.ndarray, own: np.ndarray
) -> Region:
    """The dense region of a reservoir, down to the density that would join it to another."""
    paths = passes(model, species, np.where(own, ways_out, -np.inf), density)
    # With a margin, lest round-off draw the cut through an even density.
    least = largest(model.cells.comm, np.minimum(paths, ways_out)[~own], -np.inf) + 0.25
    return dense_region(model, species, own & (ways_out > least), density > least)


def reservoir_cuts(state: CoupledState, names: Collection[str]) -> dict[str, Cut]:
    """For each of some electrodes, the cut that gives Σ valence × what flows in from it."""
    model, cuts = state.model, {}
    supplied = np.flatnonzero(model.coupling.supplied_signs).tolist()
    needed = set(names) & set(model.coupling.reservoirs)
    heights = {s: (log_density(state, s), outlets(state, s)) for s in supplied if needed}
    for name in names:
        if name not in model.coupling.reservoirs:
            cuts[name] = surround(model, {})
            continue
        own = model.coupling.electrodes[name]
        regions = {s: (model.signs[s], _around(model, s, *h, own)) for s, h in heights.items()}
        cuts[name] = surround(model, regions, own)
    return cuts
