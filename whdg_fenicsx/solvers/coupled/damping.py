"""How large a Newton step is, and how far it may be followed."""

import numpy as np

from whdg_fenicsx.data.symbols import LEAST_DENSITY
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.vertices import corner_table
from whdg_fenicsx.support.parallel import largest

# How far a step may tilt the potential within a cell.
MOST_BEND = 3.0


def _monotone_bends(
    state: CoupledState, change: CoupledState, species: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    model, spaces, count = state.model, state.model.spaces, len(state.model.spaces.weights)
    # Between the vertices, only a rise above the densest of them matters.
    table = np.hstack([spaces.table, corner_table(spaces.cells.type, spaces.degree + 1)])[1:].T
    before, step = (
        table @ each.potential.values[cells, 0, 1:].T * model.signs[species]
        for each in (state, change)
    )
    old, new = (
        np.maximum(delta[:count].max(axis=0) - delta[count:].max(axis=0), 0)
        for delta in (before, before + step)
    )
    bulges = state.regimes.sigma[cells, species] * (new - old)
    # At a node, a change matters once it could make the species dense.
    u = np.abs(state.vertex_densities[species, cells])
    sparseness = np.log(model.screening_densities[cells, species, None] / u)
    sparseness = sparseness[np.arange(len(cells))[:, None, None], spaces.vertices.of_nodes[cells]]
    shifts = np.abs(change.node_exponents(species, cells)) / np.maximum(sparseness / MOST_BEND, 1)
    return np.maximum(bulges, shifts.max(axis=(1, 2), initial=0))


def bends(state: CoupledState, change: CoupledState) -> np.ndarray:
    """How far [cell, species] a step changes the exponents that were linearised."""
    result = change.peclets * state.regimes.weighted
    cells, species = np.nonzero(state.regimes.monotone * state.model.signs)
    if len(cells):
        result[cells, species] = _monotone_bends(state, change, species, cells)
    return result


def _decay_instead(
    before: np.ndarray, after: np.ndarray, unit: np.ndarray, may: np.ndarray
) -> None:
    """Where a step takes coefficients @ unit below zero, let them decay exponentially instead."""
    old, new = before @ unit, after @ unit
    flipped = (old > 0) & (new <= 0) & may
    if flipped.any():
        after[flipped] = before[flipped] * np.exp(np.clip(new / old - 1, -20, -1)[flipped, None])


def keep_positive(before: CoupledState, after: CoupledState) -> None:
    """For the mean of each polynomial density, and for the nodes of monotone cells."""
    spaces, nodal, may = before.model.spaces, before.regimes.nodal, before.model.coupling.positive
    _decay_instead(before.amplitudes, after.amplitudes, np.eye(spaces.density_size)[0], may)
    old, new, free = before.traces[:, 1:], after.traces[:, 1:], may & ~before.model.fixed[:, 1:]
    _decay_instead(old[..., None], new[..., None], np.ones(1), (free & nodal)[..., None])
    _decay_instead(old, new, spaces.vertices.unit_trace, free & ~nodal)


def _sizes(state: CoupledState) -> np.ndarray:
    """Of each polynomial and each nodal trace [cell or facet, species]."""
    polynomial = state.model.present & ~state.regimes.monotone
    in_cells = np.abs(state.amplitudes).sum(axis=2) * polynomial
    return np.vstack([in_cells, np.abs(state.traces[:, 1:]).sum(axis=2) * state.regimes.nodal])


class StepSizes:
    """Measures the steps of one solve, relative to the unknowns."""

    def __init__(self, start: CoupledState) -> None:
        self._comm, self._floors = start.model.cells.comm, start.model.coupling.floors
        self._greatest = np.append(0, 1e15 * start.model.coupling.noise)

    def _scale(self, field: int, values: np.ndarray) -> float:
        """A field's size. One that tends to zero is measured against what it has been."""
        size = largest(self._comm, values)
        self._greatest[field] = max(self._greatest[field], size)
        return max(size, 1e-8 * self._greatest[field])

    def vanishing(self, change: CoupledState, after: CoupledState) -> np.ndarray:
        """Whether [species] all that is left of it after a last step is that step's noise."""
        steps, sizes = (
            np.array([largest(self._comm, each) for each in _sizes(state).T])
            for state in (change, after)
        )
        noise = (sizes < 10 * steps) & (sizes < 1e-14 * self._greatest[1:])
        return noise | (sizes < 1e10 * LEAST_DENSITY)

    def of_potential(self, change: CoupledState, after: CoupledState) -> float:
        """In thermal units, unless no species feels those."""
        step = largest(self._comm, np.abs(change.potential_unknowns()))
        if after.model.weighted or not step:
            return step
        return step / max(self._scale(0, np.abs(after.potential_unknowns())), step)

    def of_densities(
        self, change: CoupledState, before: CoupledState, after: CoupledState, which: np.ndarray
    ) -> float:
        """The largest step of the flagged species."""
        if not which.any():
            return 0.0
        sizes = np.maximum(_sizes(before), _sizes(after))
        for species in np.flatnonzero(self._floors).tolist():
            sizes[:, species] += self._floors[species] * self._scale(1 + species, sizes[:, species])
        for species, amount in after.model.coupling.amounts.items():
            own, (empty, full) = sizes[:, species], amount.tails
            own[:] = np.where(own < full, own + 100 * empty, np.inf)
        return largest(self._comm, (_sizes(change) / (sizes + 1e-300))[:, which])
