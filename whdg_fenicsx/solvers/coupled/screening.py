"""Poisson's equation alone, for species whose log densities follow the potential.

Newton's method would overshoot wherever the exponentials are flat, and then come down by one
thermal unit an iteration. So each quadrature point has log densities of its own to linearise about,
its anchors. They follow the potential only as far as the linearised charge went.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from whdg_fenicsx.geometry.cells import ALL, Selection
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.walls import SampledWall, on_facets
from whdg_fenicsx.solvers.coupled.confined import Confined
from whdg_fenicsx.solvers.coupled.direction import solve_equilibrated
from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import largest, total
from whdg_fenicsx.trace.iterating import FINE

_MOST_ITERATIONS = 200
_GREATEST_LOG = 650.0


class _InCells:
    """The points that hold charge. Arrays go by [(species), site, point], and a site is a cell.

    Attributes:
        cells: Each site's cell.
        harmless: A charge that can hardly bend the potential.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.cells, self.measure = model, model.cells.indices, model.spaces.measure
        curvature = np.einsum("cax,cax->c", model.cells.inverse, model.cells.inverse)
        self.harmless = (model.laplacian.mean_permittivity * curvature)[:, None]

    def potential(self, state: CoupledState) -> np.ndarray:
        return state.potential.values[:, 0] @ self.model.spaces.table

    def charge(self, logs: np.ndarray, sites: Selection = ALL) -> tuple[np.ndarray, np.ndarray]:
        """With its slopes by the log densities."""
        densities = np.exp(logs) * self.model.present[sites].T[:, :, None]
        values, slopes = self.model.charge_and_slopes(densities, sites)
        return values, slopes * densities

    def subtract(
        self, batch: slice, screening: np.ndarray, charges: np.ndarray, tensors: list[np.ndarray]
    ) -> None:
        """Take (screening ψ, Ψ) from a batch's matrices, and (charges[side], Ψ) from its sides."""
        table, measure = self.model.spaces.table, self.measure[batch, None]
        enrichment = self.model.laplacian.enrichment[batch]
        products = (table * (screening[batch, None] * measure)) @ table.T
        tensors[0] -= enrichment.transpose(0, 2, 1) @ products @ enrichment
        tensors[1] -= (charges[:, batch].swapaxes(0, 1) * measure) @ table.T @ enrichment


class _OnWall(_InCells):
    """The same for a sheet of charge, which is minus the flux that its law gives."""

    def __init__(self, model: Model, wall: SampledWall) -> None:
        super().__init__(model)
        rule, spaces, self._law = wall.rule, model.spaces, wall.law
        self.cells, self.measure = rule.cells, wall.measure
        self.harmless = (self.harmless * model.cells.volume[:, None])[rule.cells]
        self.harmless /= rule.measure.sum(axis=1, keepdims=True)
        self._basis = np.zeros((len(rule.cells), spaces.potential_size, len(rule.weights)))
        modes = spaces.density_size + spaces.trace_size * rule.local[:, None]
        sites = np.arange(len(rule.cells))[:, None]
        self._basis[sites, modes + np.arange(spaces.trace_size)] = rule.basis()

    def potential(self, state: CoupledState) -> np.ndarray:
        return np.einsum("fu,fuq->fq", state.potential_unknowns(self.cells), self._basis)

    def charge(self, logs: np.ndarray, sites: Selection = ALL) -> tuple[np.ndarray, np.ndarray]:
        densities = np.exp(logs) * self.model.present[self.cells[sites]].T[:, :, None]
        values, slopes = on_facets(self._law, densities, sites)
        return -values[0], -slopes[0] * densities

    def subtract(
        self, batch: slice, screening: np.ndarray, charges: np.ndarray, tensors: list[np.ndarray]
    ) -> None:
        own = (batch.start <= self.cells) & (self.cells < batch.stop)
        basis, rows = self._basis[own], self.cells[own] - batch.start
        tests = (basis * self.measure[own, None]).transpose(0, 2, 1)
        np.subtract.at(tensors[0], rows, basis * screening[own, None] @ tests)
        np.subtract.at(tensors[1], rows, charges[:, own].swapaxes(0, 1) @ tests)


def _cautious_anchors(points: _InCells, anchors: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Towards the logs, until a species has changed the charge by more than was expected."""
    if not points.model.coupling.activities:
        harmless = np.log(points.model.screening_densities[points.cells]).T[:, :, None]
        climbed = anchors + np.log1p(np.maximum(logs - anchors, 0))
        return np.minimum(logs, np.maximum(climbed, harmless))
    charge, slopes = points.charge(anchors)
    allowed = 1.5 * np.abs(slopes * (logs - anchors)) + points.harmless
    result = np.minimum(logs, _GREATEST_LOG)

    def suits(species: int, steps: np.ndarray, sites: np.ndarray) -> np.ndarray:
        moved = anchors[:, sites]
        moved[species] += steps
        after, slopes_after = points.charge(moved, sites)
        steepest = np.maximum(np.abs(slopes[species, sites]), np.abs(slopes_after[species]))
        # A charge that saturates is not followed across its whole range, to where it is flat again.
        convex = 1.5 * steepest * np.abs(steps) + points.harmless[sites]
        return np.abs(after - charge[sites]) <= np.minimum(allowed[species, sites], convex)

    for species, steps in enumerate(result - anchors):
        sites = np.flatnonzero(np.abs(steps).max(axis=1) > 0.5)
        fits = suits(species, steps[sites], sites)
        sites, fits = sites[~fits.all(axis=1)], fits[~fits.all(axis=1)]
        low, high = np.zeros(fits.shape), np.arcsinh(steps[sites])
        for _ in range(10 * bool(len(sites))):
            good = suits(species, np.sinh(middle := (low + high) / 2), sites)
            low, high = np.where(good, middle, low), np.where(good, high, middle)
        shortened = anchors[species, sites] + np.sinh(low)
        result[species, sites] = np.where(fits, result[species, sites], shortened)
    return result


class Screening:
    """For log densities of offsets + follows × ψ.

    Args:
        model: The problem.
        follows: [species, cell, 1].
        offsets: [species, cell, point]. Each wall takes its cells' mean.
        confined: The regions whose offsets are unknowns.
    """

    def __init__(
        self, model: Model, follows: np.ndarray, offsets: np.ndarray, confined: Sequence[Confined]
    ) -> None:
        self._model, self._follows, self._confined = model, follows, confined
        self._points = [_InCells(model)]
        self._points += [_OnWall(model, wall) for wall in model.walls if wall.field == 0]
        self.offsets = offsets.copy()

    def _logs(self, state: CoupledState) -> list[np.ndarray]:
        model, means = self._model, self.offsets @ self._model.spaces.weights[:, None]
        logs = []
        for i, at in enumerate(self._points):
            offsets = means[:, at.cells] if i else self.offsets
            found = offsets + self._follows[:, at.cells] * at.potential(state)
            logs.append(found * model.present[at.cells].T[:, :, None])
        return logs

    def _tensors(
        self, state: CoupledState, terms: list[tuple[np.ndarray, np.ndarray]], batch: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        stiffness = self._model.laplacian.stiffness[batch]
        sides = np.zeros((len(stiffness), 1 + len(self._confined), stiffness.shape[1]))
        sides[:, 0] = np.einsum("cuv,cv->cu", stiffness, state.potential_unknowns(batch))
        tensors = [stiffness.copy(), sides]
        for points, (screening, charges) in zip(self._points, terms, strict=True):
            points.subtract(batch, screening, charges, tensors)
        return tensors[0], tensors[1]

    def _linearised(
        self, points: _InCells, anchors: np.ndarray, logs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The charge's slope by ψ; and [side] the charge, and its slope by each unknown offset."""
        charge, slopes = points.charge(anchors)
        sides = [charge + (slopes * (logs - anchors)).sum(axis=0)]
        sides += [slopes[each.species] * each.cells[points.cells, None] for each in self._confined]
        return (slopes * self._follows[:, points.cells]).sum(axis=0), np.array(sides)

    def _offset_changes(
        self, anchors: np.ndarray, logs: np.ndarray, steps: list[CoupledState]
    ) -> np.ndarray:
        """Those that give the right amounts, if ψ takes the first step and the others for each."""
        model, densities = self._model, np.exp(anchors)
        terms, slopes = model.terms_and_slopes(model.inputs_for(densities), 0.0)
        rises, rows = [self._points[0].potential(step) for step in steps], []
        for i, each in enumerate(self._confined):
            s, measure = each.species, model.spaces.measure * each.cells[:, None]
            capacity = slopes.storage[s, s] * densities[s] * measure
            excess = (terms.storage[s] - model.coupling.amounts[s].mean) * measure
            row = [capacity * model.signs[s] * rise for rise in rises]
            row[0] += excess + capacity * (logs[s] - anchors[s])
            row[1 + i] += capacity
            rows.append([total(model.cells.comm, entry) for entry in row])
        matrix = np.array(rows)
        return solve_equilibrated(matrix[:, 1:], -matrix[:, :1])[:, 0]

    def solve(
        self,
        guess: CoupledState,
        wanted: np.ndarray,
        linear: LinearSolver,
        first_anchors: np.ndarray,
        tolerance: float,
    ) -> CoupledState:
        """The guess with another potential, which has the wanted traces where those are given."""
        model, state, size = self._model, guess, self._model.spaces.density_size
        means = first_anchors @ model.spaces.weights[:, None]
        anchors = [first_anchors]
        anchors += [means[:, at.cells] * np.ones(at.measure.shape) for at in self._points[1:]]
        for iteration in range(_MOST_ITERATIONS):
            logs = self._logs(state)
            if iteration:
                aims = [model.cut_off(each) for each in logs]
                gaps = [np.abs(a - b).max(initial=0) for a, b in zip(aims, anchors, strict=True)]
                if (gap := largest(model.cells.comm, gaps)) < tolerance:
                    return state
                if gap == np.inf:
                    break
                anchors = list(map(_cautious_anchors, self._points, anchors, aims))
            for points, own, actual in zip(self._points, anchors, logs, strict=True):
                own[:] = np.where(self._follows[:, points.cells], own, actual)
            terms = list(map(self._linearised, self._points, anchors, logs))
            linear.condense(functools.partial(self._tensors, state, terms), 1 + len(self._confined))
            linear.assemble(accuracy=FINE)
            given = (wanted - state.traces[:, :1]) * model.fixed[:, :1, None]
            steps = []
            for side in range(1 + len(self._confined)):
                step = replace(
                    state, local=np.zeros_like(state.local), traces=np.zeros_like(state.traces)
                )
                step.local[:, -size:], step.traces[:, :1] = linear.solve(given * (side == 0), side)
                steps.append(step)
            state = state.moved(steps[0])
            changes = self._offset_changes(anchors[0], logs[0], steps) if self._confined else ()
            for each, step, change in zip(self._confined, steps[1:], changes, strict=True):
                self.offsets[each.species, each.cells] += change
                state = state.moved(step, change)
        raise SolverError("Newton's method did not converge for the equilibrium potential.")
