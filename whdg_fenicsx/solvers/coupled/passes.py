"""Runs through the waveforms on ever finer meshes, until a richer run agrees with one.

A run refines the mesh by the adjoint estimates of some of its states. Those cannot see how errors
add up in time. So the run is repeated at one degree more, in shorter steps and with its monotone
cells split. That is the result, and the difference of the two is its error.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.local.tensors import residuals
from whdg_fenicsx.meshing.refinement import mark_bulk, spare_splits
from whdg_fenicsx.method.coupled.selection import RESOLVED_PECLET, with_safe_regimes
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import raise_degree
from whdg_fenicsx.solvers.adaptivity import CannotRefineError, advice_for
from whdg_fenicsx.solvers.coupled.continuation import (
    DRAWING_TOLERANCE,
    Continuation,
    Outcome,
    field_errors,
)
from whdg_fenicsx.solvers.coupled.estimates import goal_errors, voltage_scales
from whdg_fenicsx.solvers.coupled.newton import TIGHT
from whdg_fenicsx.solvers.coupled.ramp import Ramp
from whdg_fenicsx.solvers.coupled.records import Record
from whdg_fenicsx.solvers.coupled.steering import March, Progress, Protocol, StepError
from whdg_fenicsx.solvers.coupled.stepping import Stepper
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, total, totals
from whdg_fenicsx.support.timing import log_once

_MOST_RUNS, _MOST_CHECKS, _MOST_FAILURES = 40, 5, 3
# The tolerance of a step over that of the run: at most, at the end, and in the richer run.
_ROUGHEST, _STEP_SHARE, _RICHER_SHARE = 3e-3, 0.1, 0.15
# Without an rtol, the steps are chosen for this one.
_DEFAULT_RTOL = 1e-3
# The adjoint estimates are bounds, and mostly many times the error.
_LENIENCE = 4.0
# From so many times their target, one more refinement is likely to do; and up to so many, a run
# with the final steps is checked.
_NEAR, _NEARLY = 30.0, 3.0
# So many runs refine for the fields alone. What is left then is mostly in very sparse densities.
_RUNS_FOR_FIELDS = 2
# By dimension, how many of the results are estimated in one run. So are states at every few steps.
_ESTIMATED, _STRIDE = {1: 40, 2: 10, 3: 6}, 16


@dataclass(frozen=True, eq=False)
class CheckedRun:
    """A run with its errors [flow or charge, time, electrode].

    Attributes:
        obstacle: What kept them from meeting the tolerance, if anything.
    """

    record: Record
    errors: np.ndarray
    obstacle: str


class _Survey:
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
            np.abs([each.flows for each in progress.nodes[-3:]]).max(0), progress.floor
        )
        sizes = zip(node.cuts, flows.tolist(), voltage_scales(state).tolist(), strict=True)
        scales = {name: volts if name in state.drives else flow for name, flow, volts in sizes}
        if len(scales) == 2:
            scales = {name: scales[name] for name in [*state.drives, *scales][:1]}
        parts = goal_errors(state, richer, residuals(state), node.cuts, scales, self._path.newton)
        return parts + sum(model.data_doubts().values())

    def _mark(self, state: CoupledState, parts: np.ndarray, target: float) -> None:
        cells = self._stepper.model.cells
        errors = totals(cells.comm, parts.sum(axis=1)) / target
        self.worst = max(self.worst, errors.max())
        monotone = state.regimes.monotone.any(axis=1)
        self.doubts = np.maximum(self.doubts, parts.max(axis=0) / target * monotone)
        if errors.max() > 1:
            worst = parts[errors > 1].max(axis=0) / target
            share = np.clip(1 - 0.3 / errors.max(), 0.6, 0.9)
            self.splits = np.maximum(self.splits, mark_bulk(cells, worst, share))
        self.splits = np.maximum(self.splits, spare_splits(cells, parts.max(axis=0) / target))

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


class Passes:
    """The search for a mesh and for steps that meet the path's `rtol`.

    Args:
        path: It finds the stationary states that the runs start from.
        protocol: What is done to the problem.
        report: It is told the number of each run, and each result that this reaches.
    """

    def __init__(
        self, path: Continuation, protocol: Protocol, report: Callable[[int, int], object]
    ) -> None:
        self._path, self._protocol, self._report = path, protocol, report
        self._rtol, self._count = path.rtol or _DEFAULT_RTOL, 0
        self._hard: set[int] = set()

    def _run(
        self, initial: CoupledState, tolerance: float, target: float | None
    ) -> tuple[Record, _Survey]:
        """With a survey, if there is a target for it."""
        newton, self._count = self._path.newton, self._count + 1
        if (safe := with_safe_regimes(initial)) is not initial:
            initial = Ramp(newton).settle(safe, TIGHT)
        stepper = Stepper(newton, initial)
        record, cells = (
            Record(stepper, self._protocol, self._path.is_at_rest(initial)),
            stepper.model.cells,
        )
        count = len(self._protocol.times)
        stride = -(-count // _ESTIMATED[cells.dim])
        # Other results have their turn in each run.
        results = {*range(self._count * 7 % stride, count, stride), count - 1, *self._hard}
        survey = _Survey(self._path, stepper, target or 1.0, results)
        try:
            for progress in March(stepper, self._protocol, tolerance):
                record.add(progress)
                if target:
                    survey.look(progress, record)
                self._report(self._count, record.reached)
        except StepError as error:
            record.failure = error
            log_once(cells.comm, "The run ends at the time %.6g: %s", error.time, error)
        log_once(
            cells.comm,
            "Run %d: %d cells, %d steps at %.1e, and %.2g times the target",
            self._count,
            total(cells.comm, cells.count),
            record.steps,
            tolerance,
            survey.worst,
        )
        return record, survey

    def _unchecked(self, cause: SolverError | None) -> str:
        advice = "" if self._path.is_adaptive else f" {advice_for(self._skeleton)}"
        return f"The run that checks it, at one degree more, failed: {cause}{advice}"

    def _checked(
        self,
        initial: CoupledState,
        record: Record,
        survey: _Survey,
        tolerance: float,
        target: float,
    ) -> CheckedRun:
        """The richer run, if there can be one."""
        cells, errors = initial.model.cells, np.full((2, *record.flows.shape), np.inf)
        unseen, suspects = target * total(cells.comm, survey.doubts), survey.monotone
        if cells.dim > 1:  # There, only as many as must be.
            excess = 1 - self._rtol / 4 / unseen if unseen > self._rtol / 4 else 0.0
            suspects = mark_bulk(cells, survey.doubts, excess) & (excess > 0)
        if self._path.is_adaptive and anywhere(cells.comm, suspects):
            with contextlib.suppress(CannotRefineError, SolverError):
                initial = self._path.on_finer_mesh(initial, suspects)
                unseen = target * total(cells.comm, survey.doubts[~suspects])
        try:
            richer = self._run(self._path.richer(initial), _RICHER_SHARE * tolerance, None)[0]
        except SolverError as error:
            return CheckedRun(record, errors, self._unchecked(error))
        errors = np.maximum(np.nan_to_num(1.5 * richer.differences(record), nan=np.inf), unseen)
        if richer.reached < record.reached:
            return CheckedRun(record, errors, self._unchecked(richer.failure))
        return CheckedRun(richer, errors, "")

    def _mesh_for(
        self, initial: CoupledState, target: float, finest: float
    ) -> tuple[CoupledState, Record, _Survey, str]:
        """The first run whose estimates meet the target, or else the last and what stopped it."""
        tolerance, failures = max(_ROUGHEST, finest) if self._path.is_adaptive else finest, 0
        while True:
            record, survey = self._run(initial, tolerance, target)
            splits, obstacle = survey.splits, ""
            if record.failure:
                failures, steep = failures + 1, record.failure.state.peclet
                splits = np.maximum(
                    splits,
                    steep > min(RESOLVED_PECLET, largest(initial.model.cells.comm, steep) / 2),
                )
            is_coarse = survey.worst > (1 if tolerance > finest else _NEARLY)
            is_blurred = survey.blurred and self._count <= _RUNS_FOR_FIELDS
            if self._path.is_adaptive and (record.failure or is_coarse or is_blurred):
                try:
                    if self._count >= _MOST_RUNS or failures > _MOST_FAILURES:
                        raise CannotRefineError(f"It did not fall enough in {self._count} runs.")
                    initial = self._path.on_finer_mesh(initial, splits)
                    is_near = survey.worst < _NEAR and not record.failure
                    is_near &= not (survey.blurred and self._count < _RUNS_FOR_FIELDS)
                    tolerance = finest if is_near else max(_ROUGHEST, finest)
                    continue
                except CannotRefineError as reason:
                    obstacle = str(reason)
                except SolverError as reason:
                    obstacle = f"The solves on finer meshes failed: {reason}"
            if tolerance > finest:
                exact = self._run(initial, finest, None)[0]
                record = exact if exact.reached >= record.reached else record
            return initial, record, survey, obstacle

    def solve(self, start: Outcome) -> CheckedRun:
        """From the stationary state before the waveforms."""
        initial, target, tolerance = (
            start.state,
            _LENIENCE * self._rtol,
            min(_STEP_SHARE * self._rtol, _ROUGHEST),
        )
        best: CheckedRun | None = None
        self._skeleton = initial.model.skeleton
        for check in range(_MOST_CHECKS):
            initial, record, survey, obstacle = self._mesh_for(initial, target, tolerance)
            found = self._checked(initial, record, survey, tolerance, target)
            worst = found.errors[:, : found.record.reached].max(axis=(0, 2), initial=0) / self._rtol
            log_once(
                initial.model.cells.comm, "The runs differ by %.2g times rtol", worst.max(initial=0)
            )
            if best is None or _rank(found) > _rank(best):
                best = replace(found, obstacle=obstacle or found.obstacle)
            if worst.max(initial=0) <= 1 or obstacle or found.record.failure or not self._path.rtol:
                break
            factor, self._hard = np.clip(2 * worst.max(), 3, 30), {*self._hard, int(worst.argmax())}
            # If that has not helped, the estimates miss the cause, and must fall whatever they are.
            seen = np.clip(survey.worst, 0.01, 1) if check else 1.0
            target, tolerance = seen * target / factor, tolerance / factor
        assert best is not None
        return (
            best
            if best.obstacle
            else replace(
                best, obstacle="Finer runs did not lower it enough." * self._path.is_adaptive
            )
        )


def _rank(found: CheckedRun) -> tuple[int, float]:
    reached = found.record.reached
    return reached, -found.errors[:, :reached].max(initial=0)
