"""Where a run needs a finer mesh, from the adjoint estimates of some of its states."""

import contextlib
from dataclasses import replace

import numpy as np

from whdg_fenicsx.local.tensors import residuals
from whdg_fenicsx.meshing.refinement import mark_bulk, spare_splits
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import raise_degree
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.solvers.coupled.continuation import (
    DRAWING_TOLERANCE,
    Continuation,
    field_errors,
)
from whdg_fenicsx.solvers.coupled.estimates import goal_errors, voltage_scales
from whdg_fenicsx.solvers.coupled.records import Record
from whdg_fenicsx.solvers.coupled.steering import Progress
from whdg_fenicsx.solvers.coupled.stepping import Node, Stepper
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, total, totals

# Between the results, a state is estimated after so many steps.
_STRIDE = 16


class Scout:
    """Estimates states of a run, and collects how often each cell should be split.

    Attributes:
        worst: The largest estimate, over the target.
        monotone: The cells that were so in any step.
        doubts: The largest estimate that each cell had while it was, likewise over the target.
        blurred: Whether the fields ask for some of the `splits`.
    """

    def __init__(
        self, path: Continuation, stepper: Stepper, target: float, results: set[int]
    ) -> None:
        self._path, self._stepper, self._target, self._results = path, stepper, target, results
        count = stepper.model.cells.count
        self.worst, self.splits, self.monotone = 0.0, np.zeros(count, int), np.zeros(count, bool)
        self._steps, self.blurred, self.doubts = 0, False, np.zeros(count)
        self._worst_parts = np.zeros(count)

    def _parts(self, progress: Progress, moved: float) -> np.ndarray:
        """The state also ends a step as long as the time in which its charges change."""
        stepper, node, model = self._stepper, progress.nodes[-1], self._stepper.model
        speeds, unit = node.state.rate * (node.held - node.start), model.coupling.unit_charge
        storing, _, charging = stepper.parts(np.abs(speeds))
        speed = (
            total(model.cells.comm, storing * model.spaces.measure[:, None]) + charging.max() / unit
        )
        rate = min(max(speed / moved, 1e-6 / node.time), node.state.rate)
        state = stepper.started(node.state, start := node.held - speeds / rate, rate)
        richer = raise_degree(replace(node.state, model=model, held=None), model.richer_alike)
        richer = stepper.started(richer, start, rate, richer.model)
        flows = np.maximum(
            np.abs([each.flows for each in progress.nodes[-3:]]).max(0),
            np.maximum(progress.floor, progress.noise / self._target),
        )
        sizes = zip(node.cuts, flows.tolist(), voltage_scales(state).tolist(), strict=True)
        scales = {name: volts if name in state.drives else flow for name, flow, volts in sizes}
        if len(scales) == 2:
            scales = {name: scales[name] for name in [*state.drives, *scales][:1]}
        parts = goal_errors(state, richer, residuals(state), node.cuts, scales, self._path.newton)
        parts = np.vstack([parts, self._packet_parts(node, flows.max())])
        return parts + sum(model.data_doubts().values())

    def _packet_parts(self, node: Node, flow: float) -> np.ndarray:
        """The error [cell] in carrying what has moved, which no step that long shows if it is weak.

        It is the product of that density's roughness and its adjoint's, which is alike. Monotone
        cells are of first order.
        """
        stepper, regimes, spaces = self._stepper, node.state.regimes, self._stepper.model.spaces
        moved, comm = stepper.parts(node.held - stepper.initial.held)[0], spaces.cells.comm
        size = polynomials.count(spaces.cells.type, degree := max(spaces.degree - 1, 0))
        modes = spaces.projected(moved, degree)
        modes[regimes.monotone, 1:] = 0
        rough = stepper.amounts(np.abs(moved - modes @ spaces.table[:size]))
        # A resting density is no polynomial, and follows the potential.
        rough *= regimes.theta * node.state.peclets < 1
        rough /= 2 * node.moved + flow * node.time
        return (rough * np.where(regimes.monotone, 1, total(comm, rough))).sum(axis=1)

    def _mark(self, state: CoupledState, parts: np.ndarray, target: float) -> None:
        cells = self._stepper.model.cells
        errors = totals(cells.comm, parts.sum(axis=1)) / target
        self.worst = max(self.worst, errors.max())
        self._worst_parts = np.maximum(self._worst_parts, parts.max(axis=0) / target)
        monotone = state.regimes.monotone.any(axis=1)
        self.doubts = np.maximum(self.doubts, parts.max(axis=0) / target * monotone)
        if errors.max() > 1:
            worst = parts[errors > 1].max(axis=0) / target
            share = np.clip(1 - 0.3 / errors.max(), 0.6, 0.9)
            self.splits = np.maximum(self.splits, mark_bulk(cells, worst, share))
        self.splits = np.maximum(self.splits, spare_splits(cells, parts.max(axis=0) / target))

    def splits_for(self, factor: float) -> np.ndarray:
        """The `splits` for a target that is this many times smaller."""
        cells, parts = self._stepper.model.cells, factor * self._worst_parts
        return np.maximum(mark_bulk(cells, parts, 0.8), spare_splits(cells, parts))

    def look(self, progress: Progress, record: Record) -> None:
        """At a step, if it is its turn."""
        state, self._steps = progress.nodes[-1].state, self._steps + 1
        self.monotone |= state.regimes.monotone.any(axis=1)
        is_result = not self._results.isdisjoint(progress.results)
        if not is_result and (self._steps < _STRIDE or progress.weight < 0.03):
            return
        self._steps, parts = 0, np.full((1, len(self.splits)), np.nan)
        with contextlib.suppress(SolverError), np.errstate(all="ignore"):
            parts = self._parts(progress, record.charge_in_play(progress.nodes[-1]))
        if anywhere(state.model.cells.comm, ~np.isfinite(parts)):
            parts = state.peclet[None] + self._target  # Its steepest cells are the suspects.
        self._mark(state, parts, self._target * (1 if is_result else 10 / progress.weight))
        if is_result and self._path.fields:
            errors = field_errors(state).max(axis=1) / DRAWING_TOLERANCE
            if largest(state.model.cells.comm, errors) > 1:
                self.splits = np.maximum(self.splits, np.digitize(errors, [0.7, 30]))
                self.blurred = True
