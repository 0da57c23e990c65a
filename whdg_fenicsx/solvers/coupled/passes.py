"""Runs through the waveforms on ever finer meshes, until a richer run agrees with one.

A run refines the mesh by the adjoint estimates of some of its states. Those cannot see how errors
add up in time. So the run is repeated at one degree more, in shorter steps and with its monotone
cells split. That is the result, and the difference of the two is its error.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.meshing.refinement import mark_bulk
from whdg_fenicsx.method.coupled.selection import RESOLVED_PECLET, with_safe_regimes
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.adaptivity import CannotRefineError, advice_for
from whdg_fenicsx.solvers.coupled.continuation import (
    Continuation,
    Outcome,
)
from whdg_fenicsx.solvers.coupled.newton import TIGHT
from whdg_fenicsx.solvers.coupled.protocols import Protocol
from whdg_fenicsx.solvers.coupled.ramp import Ramp
from whdg_fenicsx.solvers.coupled.records import Record
from whdg_fenicsx.solvers.coupled.scouting import Scout
from whdg_fenicsx.solvers.coupled.steering import March, StepError
from whdg_fenicsx.solvers.coupled.stepping import Stepper
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, total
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
_ROUND_OFF = (
    "Round-off may keep it from falling further, since the currents move very little beside the "
    "charge that is there. A stronger signal would help."
)
# By dimension, how many of the results are estimated in one run.
_ESTIMATED = {1: 40, 2: 10, 3: 6}


@dataclass(frozen=True, eq=False)
class CheckedRun:
    """A run with its errors [flow or charge, time, electrode].

    Attributes:
        obstacle: What kept them from meeting the tolerance, if anything.
    """

    record: Record
    errors: np.ndarray
    obstacle: str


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
        self,
        initial: CoupledState,
        tolerance: float,
        target: float | None,
        most_steps: float = math.inf,
    ) -> tuple[Record, Scout]:
        """With a scout, if there is a target for it."""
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
        scout = Scout(self._path, stepper, target or 1.0, results)
        try:
            for progress in March(stepper, self._protocol, tolerance, most_steps):
                record.add(progress)
                if target:
                    scout.look(progress, record)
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
            scout.worst,
        )
        return record, scout

    def _unchecked(self, state: CoupledState, cause: SolverError | None) -> str:
        advice = "" if self._path.is_adaptive else f" {advice_for(state.model.skeleton)}"
        return f"The run that checks it, at one degree more, failed: {cause}{advice}"

    def _checked(
        self,
        initial: CoupledState,
        record: Record,
        scout: Scout,
        tolerance: float,
        target: float,
    ) -> CheckedRun:
        """The richer run, if there can be one."""
        cells, errors = initial.model.cells, np.full((2, *record.flows.shape), np.inf)
        unseen, suspects = target * total(cells.comm, scout.doubts), scout.monotone
        if cells.dim > 1:  # There, only as many as must be.
            excess = 1 - self._rtol / 4 / unseen if unseen > self._rtol / 4 else 0.0
            suspects = mark_bulk(cells, scout.doubts, excess) & (excess > 0)
        if self._path.is_adaptive and anywhere(cells.comm, suspects):
            with contextlib.suppress(CannotRefineError, SolverError):
                initial = self._path.on_finer_mesh(initial, suspects)
                unseen = target * total(cells.comm, scout.doubts[~suspects])
        try:
            richer = self._run(
                self._path.richer(initial), _RICHER_SHARE * tolerance, None, 10 * record.steps + 300
            )[0]
        except SolverError as error:
            return CheckedRun(record, errors, self._unchecked(initial, error))
        errors = np.maximum(np.nan_to_num(1.5 * richer.differences(record), nan=np.inf), unseen)
        if richer.reached < record.reached:
            return CheckedRun(record, errors, self._unchecked(initial, richer.failure))
        failing = np.flatnonzero(errors[0, : record.reached].max(axis=1) > self._rtol).tolist()
        is_noise = (
            bool(failing)
            and unseen <= self._rtol
            and all(richer.is_noise(record, i) for i in failing)
        )
        return CheckedRun(richer, errors, _ROUND_OFF if is_noise else "")

    def _mesh_for(
        self, initial: CoupledState, target: float, finest: float, may_do: bool
    ) -> tuple[CoupledState, Record, Scout, str]:
        """The first run whose estimates meet the target, or else the last and what stopped it.

        Unless the mesh `may_do` as it is, the first runs take rough steps.
        """
        tolerance, failures = finest if may_do or not self._path.is_adaptive else _ROUGHEST, 0
        while True:
            record, scout = self._run(initial, tolerance, target)
            splits, obstacle = scout.splits, ""
            if record.failure:
                failures, steep = failures + 1, record.failure.state.peclet
                splits = np.maximum(
                    splits,
                    steep > min(RESOLVED_PECLET, largest(initial.model.cells.comm, steep) / 2),
                )
            is_coarse = scout.worst > (1 if tolerance > finest else _NEARLY)
            is_blurred = scout.blurred and self._count <= _RUNS_FOR_FIELDS
            if self._path.is_adaptive and (record.failure or is_coarse or is_blurred):
                try:
                    if self._count >= _MOST_RUNS or failures > _MOST_FAILURES:
                        raise CannotRefineError(f"It did not fall enough in {self._count} runs.")
                    initial = self._path.on_finer_mesh(initial, splits)
                    is_near = scout.worst < _NEAR and not record.failure
                    is_near &= not (scout.blurred and self._count < _RUNS_FOR_FIELDS)
                    tolerance = finest if is_near else _ROUGHEST
                    continue
                except CannotRefineError as reason:
                    obstacle = str(reason)
                except SolverError as reason:
                    obstacle = f"The solves on finer meshes failed: {reason}"
            if tolerance > finest:
                exact = self._run(initial, finest, None)[0]
                record = exact if exact.reached >= record.reached else record
            return initial, record, scout, obstacle

    def solve(self, start: Outcome) -> CheckedRun:
        """From the stationary state before the waveforms."""
        initial, target, tolerance = (
            start.state,
            _LENIENCE * self._rtol,
            min(_STEP_SHARE * self._rtol, _ROUGHEST),
        )
        best: CheckedRun | None = None
        may_do = tolerance > _ROUGHEST / 20  # Rough steps would save little.
        full_tries = 0  # Not those that only shorten the steps, where the mesh may be the cause.
        for check in range(_MOST_CHECKS):
            initial, record, scout, obstacle = self._mesh_for(initial, target, tolerance, may_do)
            found = self._checked(initial, record, scout, tolerance, target)
            worst = found.errors[:, : found.record.reached].max(axis=(0, 2), initial=0) / self._rtol
            log_once(
                initial.model.cells.comm, "The runs differ by %.2g times rtol", worst.max(initial=0)
            )
            # Each further try takes longer than all before it, so it must be likely to help.
            is_idle = best is not None and _rank(found)[1] <= _rank(best)[1] / 2
            if best is None or _rank(found) > _rank(best):
                best = replace(found, obstacle=obstacle or found.obstacle)
            if worst.max(initial=0) <= 1 or obstacle or found.record.failure or not self._path.rtol:
                break
            if (is_idle and full_tries > 1) or (check and found.obstacle == _ROUND_OFF):
                break
            factor, self._hard = np.clip(2 * worst.max(), 3, 30), {*self._hard, int(worst.argmax())}
            # If that has not helped, the estimates miss the cause, and must fall whatever they are.
            stricter = factor / np.clip(scout.worst, 0.01, 1) if check else factor
            target, tolerance, may_do = target / stricter, tolerance / factor, True
            refines = self._path.is_adaptive and scout.worst * stricter > 1
            full_tries += bool(refines or check or not self._path.is_adaptive)
            if refines:
                with contextlib.suppress(CannotRefineError, SolverError):
                    initial = self._path.on_finer_mesh(initial, scout.splits_for(stricter))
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
