"""What flows in from a reservoir, or is gained by a floating region.

A species' flux where it is dense is the small difference of huge terms, and drowns in their
round-off. So it is taken on a cut that runs where the species is sparse, and what is lost on the
near side of the cut is added.
"""

from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.support.parallel import largest, total

type Region = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Cut:
    """What some regions gain, as a weighted sum.

    Attributes:
        inside: The weights [cell, species] of what is made.
        sides: The weights [cell, species, local facet] of the outflows of the cells around.
    """

    inside: np.ndarray
    sides: np.ndarray

    def row_weights(self, model: Model) -> np.ndarray:
        """The weights [cell, row] of the sum, on the rows of the cells' tensors."""
        at = model.blocks
        weights, traces = np.zeros((model.cells.count, at.height)), at.trace[0].start
        by_node = self.sides[..., None] * model.spaces.vertices.unit_trace
        weights[:, traces : at.size] = by_node.reshape(len(weights), at.size - traces)
        weights[:, at.losses] = -self.inside
        return weights

    def value(self, model: Model, residuals: np.ndarray) -> float:
        """The sum, from a state's residuals [cell, row]."""
        at = model.blocks
        # By themselves, since the losses of species that vanish in pairs cancel exactly.
        lost = np.einsum("cs,cs->c", self.inside, residuals[:, at.losses])
        rows = slice(at.trace[0].start, at.size)
        passed = np.einsum("ci,ci->c", self.row_weights(model)[:, rows], residuals[:, rows])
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
        return reacted + total(cells.comm, diffusing * conductance)


def log_density(state: CoupledState, species: int) -> np.ndarray:
    """About the logarithm [cell] of a species' density."""
    return np.log(state.density_sizes(species) + 1e-300)


def passes(model: Model, species: int, seeds: np.ndarray, density: np.ndarray) -> np.ndarray:
    """By facet, the least density [cell] on the densest path to the flagged facets."""
    return model.skeleton.passes_to(seeds, np.where(model.present[:, species], density, -np.inf))


def dense_region(model: Model, species: int, seeds: np.ndarray, dense: np.ndarray | bool) -> Region:
    """The cells and the facets that dense cells connect to the flagged facets."""
    dense = dense & model.present[:, species]
    reached = model.skeleton.connected_to(seeds, dense)
    return dense & reached[model.skeleton.cell_facets[:, 0]], reached


def surround(model: Model, regions: dict[int, tuple[float, Region]]) -> Cut:
    """The cut around a `dense_region` for each of some species, with a weight for each."""
    cell_facets = model.skeleton.cell_facets
    cut = Cut(np.zeros(model.present.shape), np.zeros((*model.present.shape, cell_facets.shape[1])))
    for species, (weight, (inside, reached)) in regions.items():
        cut.inside[:, species] = weight * inside
        cut.sides[:, species] = weight * (reached[cell_facets] & ~inside[:, None])
    return cut


def _around(model: Model, species: int, density: np.ndarray, own: np.ndarray) -> Region:
    """The dense region of a reservoir, down to the density that would join it to another."""
    others = model.coupling.given[:, 1 + species] & ~own
    joining = largest(model.cells.comm, passes(model, species, own, density)[others], -np.inf)
    # With a margin, lest round-off draw the cut through an even density.
    return dense_region(model, species, own, density > joining + 0.25)


def reservoir_flows(state: CoupledState, residuals: np.ndarray) -> dict[str, tuple[Cut, float]]:
    """For each reservoir, its cut and Σ valence × what flows in from it."""
    model, flows = state.model, {}
    densities = {s: log_density(state, s) for s in np.flatnonzero(model.signs).tolist()}
    for name in model.coupling.reservoirs:
        own = model.coupling.electrodes[name]
        regions = {s: (model.signs[s], _around(model, s, u, own)) for s, u in densities.items()}
        flows[name] = (cut := surround(model, regions)), cut.value(model, residuals)
    return flows
