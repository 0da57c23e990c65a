"""Bounds on the error of monotone cells, which a higher degree leaves as they are and cannot see.

A carrier's quasi-Fermi level lies between those at the vertices. So of its density only the part
that rests at the least of them is certain. Its flux is in doubt altogether.
"""

from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import TINY, DeviceState
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.semiconductor.cell_fields import Blocks, Density, Potential, VertexValues
from whdg_fenicsx.semiconductor.monotone import edge_fluxes

# Where δ rises further above all the vertices, they say nothing of the carrier there.
_TRUSTED_BULGE = 4.0


def _density_bounds(
    model: Model, density: Density, own: VertexValues, box: np.ndarray
) -> np.ndarray:
    """Values [low or high, monotone cell, point] between which the density should lie."""
    u, delta = np.abs(own.density[:, :, -1]), own.delta[:, :, -1]
    least = (np.log(u + TINY) - delta).min(axis=1, keepdims=True)
    inside = np.minimum(density.delta[own.cells], delta.max(axis=1, keepdims=True) + _TRUSTED_BULGE)
    resting = np.exp(least + inside)
    moving = np.maximum(u - np.exp(least + delta), 0) @ model.spaces.hats
    values = density.values[own.cells]
    low = np.maximum(resting, (1 - density.theta[own.cells]) * u.min(axis=1, keepdims=True))
    # The box method's linear potential says little of where a depletion layer ends.
    low = np.where(box & (np.ptp(u, axis=1) > u.min(axis=1) / 10)[:, None], 0, low)
    return np.array([np.minimum(low, values), np.maximum(resting + moving, values)])


def _missed_resistance(model: Model, density: Density, own: VertexValues) -> np.ndarray:
    """How many times [monotone cell] ∫ exp(-δ) exceeds that of the linear δ of the edges."""
    corners = own.delta[:, :, -1]
    true, assumed = density.delta[own.cells], corners @ model.spaces.hats
    least = assumed.min(axis=1, keepdims=True)
    true, assumed = (
        np.exp(np.minimum(least - each, 50)) @ model.spaces.weights for each in (true, assumed)
    )
    # Only a barrier between the vertices could add more than a field-free cell's resistance.
    return np.clip(true / assumed, 1, 10 * (1 + np.ptp(corners, axis=1)))


@dataclass(frozen=True, eq=False)
class _Worths:
    """What a unit of each thing does to each current, as arrays [terminal, cell, ...].

    Attributes:
        pair: A recombination that the terminal's own sum counts.
        balance: A loss [carrier] from a cell that is not monotone.
        outflow: An outflow [carrier, local facet, node].
        charge: A charge [point].
    """

    pair: np.ndarray
    balance: np.ndarray
    outflow: np.ndarray
    charge: np.ndarray


def _worths(model: Model, richer: Model, weights: np.ndarray, batch: slice) -> _Worths:
    at, spaces, weights = Blocks(richer), richer.spaces, weights[:, batch]
    shape = *weights.shape[:2], 2, model.skeleton.per_cell, spaces.trace_size
    table = polynomials.tabulate(model.cells.type, spaces.degree + 1, model.spaces.points)
    return _Worths(
        weights[:, :, -1],
        weights[:, :, [block.start for block in at.density]],
        weights[:, :, at.trace[0].start : -1].reshape(shape)[..., : spaces.vertices.nodes],
        np.einsum("tcu,cpu->tcp", weights[:, :, at.potential], spaces.enrichment[batch]) @ table,
    )


def _doubts_in(state: DeviceState, worths: _Worths, batch: slice) -> np.ndarray:
    model, measure, box = state.model, state.model.spaces.measure[batch], state.regimes.box[batch]
    psi = Potential(model, state.potential_unknowns(batch), batch)
    densities = [Density(state, psi, carrier, batch) for carrier in range(2)]
    values = np.array([density.values for density in densities])
    rate = model.net_recombination(values, state.light, batch)[0]
    bounds, per_pair = np.array([values, values]), worths.pair.copy()
    doubts, widths = np.zeros((2, *per_pair.shape))
    for carrier, density in enumerate(densities):
        per_pair += worths.balance[:, :, carrier] * ~density.monotone
        if (own := density.vertices) is None:
            continue
        cells, averages = own.cells, model.spaces.vertices.averages(own.indices)
        worth = np.einsum("cvfn,tcfn->tcv", averages, worths.outflow[:, cells, carrier])
        steps, width = np.abs(worth[..., None] - worth[:, :, None]), np.ptp(worth, axis=2)
        # Each edge counts twice, since its flux may be too large by a factor.
        carried = np.einsum("cij,tcij->tc", np.abs(edge_fluxes(model, carrier, own)), steps)
        doubts[:, cells] += carried * _missed_resistance(model, density, own)
        # A carrier made near the cell's upstream end may as well leave there.
        fallen = density.delta[cells] - own.delta[:, :, -1].min(axis=1, keepdims=True)
        undecided = np.abs(rate * measure)[cells] * np.exp(-np.maximum(fallen, 0) / 4)
        doubts[:, cells] += width * undecided.sum(axis=1)
        per_pair[:, cells] -= worth.mean(axis=2)
        widths[:, cells] += width
        bounds[:, carrier, cells] = _density_bounds(model, density, own, box[cells, None])

    charges = np.abs(bounds - values).max(axis=0).sum(axis=0) * psi.charge_measure
    doubts += np.einsum("tcq,cq->tc", np.abs(worths.charge), charges)
    # The box method also moves each charge to a vertex.
    moved = (np.abs(model.doping[batch]) + np.abs(values).sum(axis=0)) * psi.charge_measure
    doubts += box * np.ptp(worths.charge, axis=2) * moved.sum(axis=1) / 2
    # Generation sets in within about kT/q, which may fall between the quadrature's points.
    monotone, theta = state.regimes.monotone[batch].T, state.regimes.theta[batch].T
    across = len(np.unique(model.spaces.points[:, 0]))
    missed = np.maximum(monotone * theta * state.peclet[batch] / (4 * across) - 0.5, 0)
    blur = np.exp(np.minimum(missed, 20))[..., None]
    candidates = *bounds, values * blur, values / blur
    others = np.array([model.net_recombination(u, state.light, batch)[0] for u in candidates])
    pairs = (np.abs(others - rate).max(axis=0) * measure).sum(axis=1)
    return doubts + (np.abs(per_pair) + widths) * pairs


def monotone_doubts(state: DeviceState, richer: Model, weights: np.ndarray) -> np.ndarray:
    """The bounds [terminal, cell], given how each current depends on the richer model's rows."""
    doubts = np.zeros(weights.shape[:2])
    for batch in state.model.spaces.batches():
        if state.regimes.monotone[batch].any():
            doubts[:, batch] = _doubts_in(
                state, _worths(state.model, richer, weights, batch), batch
            )
    return doubts
