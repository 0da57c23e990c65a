"""The current through each contact.

A carrier's flux where it is dense is the small difference of huge terms, and drowns in their
round-off. So it is taken on a cut around the contact that runs where the carrier is sparse, and
the recombination between the cut and the contact is added.
"""

from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.method.coupled.model import SIGNS, Model
from whdg_fenicsx.method.coupled.state import DeviceState
from whdg_fenicsx.semiconductor.cell_fields import Blocks
from whdg_fenicsx.semiconductor.materials import CHARGE
from whdg_fenicsx.support.parallel import anywhere, largest, total


@dataclass(frozen=True, eq=False)
class Terminal:
    """A contact's current into the device, as a weighted sum.

    Attributes:
        sources: The weights [cell] of the net generation.
        sides: The weights [cell, carrier, local facet] of the outflows.
    """

    sources: np.ndarray
    sides: np.ndarray

    def row_weights(self, model: Model) -> np.ndarray:
        """The weights [cell, row] of the sum, on the rows of the cells' tensors."""
        at = Blocks(model)
        weights = np.zeros((model.cells.count, at.size + 1))
        by_node = self.sides[..., None] * model.spaces.vertices.unit_trace
        weights[:, at.trace[0].start : -1] = by_node.reshape(
            len(weights), at.size - at.trace[0].start
        )
        weights[:, -1] = -self.sources
        return weights

    def shares(self, model: Model, exchanges: np.ndarray) -> np.ndarray:
        """Each cell's term of the sum, from the `exchanges` of a state."""
        return np.einsum("ci,ci->c", self.row_weights(model), exchanges)

    def gross(self, state: DeviceState) -> float:
        """About the size of the opposing flows whose difference the current is."""
        model, spaces, cells = state.model, state.model.spaces, state.model.cells
        densities = state.densities()
        slopes = model.net_recombination(densities, 0.0, slice(None))[1]
        recombining = np.abs(self.sources[:, None] * slopes * densities[0]) * spaces.measure
        diffusing = np.abs(self.sides).sum(axis=2).T * (model.diffusivity * np.abs(densities)).min(
            axis=2
        )
        conductance = cells.volume * (cells.inverse**2).sum(axis=(1, 2))
        return total(cells.comm, recombining) + total(cells.comm, diffusing * conductance)


def log_density(state: DeviceState, carrier: int) -> np.ndarray:
    """About the logarithm [cell] of a carrier's density."""
    return np.log(state.density_sizes(carrier) + 1e-300)


def dense_region(
    model: Model, seeds: np.ndarray, dense: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the facets that dense cells connect to the flagged facets."""
    dense = dense & model.conducting
    reached = model.skeleton.connected_to(seeds, dense)
    return dense & reached[model.skeleton.cell_facets[:, 0]], reached


def surround(model: Model, regions: dict[int, tuple[np.ndarray, np.ndarray]]) -> Terminal:
    """What is made in a `dense_region` for each carrier, or flows into it, as a current."""
    cell_facets = model.skeleton.cell_facets
    sources, sides = (
        np.zeros(len(cell_facets)),
        np.zeros((len(cell_facets), 2, cell_facets.shape[1])),
    )
    for carrier, (inside, reached) in regions.items():
        sources += SIGNS[carrier] * CHARGE * inside
        sides[:, carrier] = SIGNS[carrier] * CHARGE * (reached[cell_facets] & ~inside[:, None])
    return Terminal(sources, sides)


def _around_contact(state: DeviceState, name: str, carrier: int) -> tuple[np.ndarray, np.ndarray]:
    """The dense region of a contact, down to the density that would join it to another."""
    model, comm, density = state.model, state.model.cells.comm, log_density(state, carrier)
    own = model.layout.facets[name]
    low = -largest(comm, -density[model.conducting], -np.inf) - 1
    high = largest(comm, density, -np.inf)
    while high - low > 0.5:
        middle = (low + high) / 2
        _, reached = dense_region(model, own, density > middle)
        low, high = (
            (middle, high) if anywhere(comm, reached & model.ohmic & ~own) else (low, middle)
        )
    return dense_region(model, own, density > high)


def create_terminal(state: DeviceState, name: str) -> Terminal:
    """The cuts for an ohmic contact."""
    return surround(state.model, {each: _around_contact(state, name, each) for each in range(2)})


def terminal_currents(
    state: DeviceState, exchanges: np.ndarray
) -> dict[str, tuple[Terminal, float]]:
    """For each ohmic contact, its cuts and the current into the device."""
    terminals = {name: create_terminal(state, name) for name in state.model.layout.ohmic}
    comm = state.model.cells.comm
    return {
        name: (each, total(comm, each.shares(state.model, exchanges)))
        for name, each in terminals.items()
    }
