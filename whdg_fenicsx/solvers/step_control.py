"""Choose the steps of a run from a tolerance.

Each step is taken whole and in two halves, whose difference is its error. Steps are the way to the
next stop over a power of two, so few lengths occur, and their factorisations can be kept. A
companion run, at one degree more and in whole steps, shows what the errors in space and time add
up to. A twin in whole steps shows how much of the tolerance the earlier steps have left, since
diffusion forgets most of their errors.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from whdg_fenicsx.solvers.forecast import Forecast
from whdg_fenicsx.solvers.time_steps import Timeline
from whdg_fenicsx.support.errors import SolverError, warn, withholding
from whdg_fenicsx.support.timing import log_once

# Errors are relative to the solution, but to no less than this share of the largest it has been.
_FLOOR = 1e-3
_MOST_HALVINGS = 60


class Evolution[S](Protocol):
    """A problem in time, whose states S know their own degree."""

    current: S

    def step(self, start: S, dt: float, end: float, insist: bool) -> S:
        """The state at the time `end`, leaving all as it is. If it must `insist`, in parts."""

    def accept(self, reached: S, dt: float) -> None:
        """Go on from the result of a step, and check it."""

    def audit(self, at_end: bool) -> None:
        """Check the current state, which the user is about to get."""

    def richer(self) -> S:
        """The current state at one degree more."""

    def norms(self, state: S, other: S | None = None) -> np.ndarray:
        """By species, the L² norm of a state, or of its difference from another."""

    def errors(self, state: S, richer: S) -> np.ndarray:
        """The same for its error, as one at a degree more shows it."""

    def scan(self, times: list[float]) -> None:
        """Look for narrow features of the data at these times too."""

    def summary(self, time: float) -> np.ndarray:
        """A few numbers that change whenever the data do; none if they cannot."""


class StepControl[S]:
    """It lasts from call to call, since the errors add up."""

    def __init__(self, timeline: Timeline, evolution: Evolution[S]) -> None:
        self._timeline, self._evolution, self._begin = timeline, evolution, timeline.time
        self._companion: S | None = evolution.richer()
        self._twin: S | None = evolution.current
        self._peaks = evolution.norms(evolution.current)
        # A solution that starts from nothing is measured by what a rejected step has shown of it.
        self._expected = np.zeros_like(self._peaks)
        self._count, self._path, self._span, self._dt = 0, 0.0, 0.0, math.inf

    def error(self) -> float:
        """The estimated relative error of the current state."""
        if self._companion is None:
            return math.inf
        current = self._evolution.current
        scales = np.maximum(self._evolution.norms(current), _FLOOR * self._peaks)
        return _relative(self._evolution.errors(current, self._companion), scales)

    def _foresee(self, forecast: Forecast, dt: float, stop: float) -> np.ndarray:
        """What the data will do to the solution before `stop`, at the least.

        Otherwise the tail of a bell-shaped pulse would be followed through hundreds of decades.
        """
        evolution, now = self._evolution, self._timeline.time
        if (time := forecast.strongest(now, stop)) is not None:
            dt /= 2 ** max(0, math.ceil(math.log2(dt / forecast.spacing)))
            with contextlib.suppress(SolverError), withholding():
                ends = (now + dt, max(time, now + dt))
                return evolution.norms(
                    *(evolution.step(evolution.current, dt, t, False) for t in ends)
                )
        return np.zeros_like(self._peaks)

    def _attempt(
        self, dt: float, end: float, rtol: float, share: float, foreseen: np.ndarray
    ) -> tuple[list[S], float, float]:
        """The two half steps, their error over what is allowed, and the relative change."""
        evolution, start = self._evolution, self._evolution.current
        whole = evolution.step(start, dt, end, False)
        middle = evolution.step(start, dt / 2, end - dt / 2, False)
        reached = evolution.step(middle, dt / 2, end, False)
        sizes, expected = evolution.norms(reached), self._expected * (self._peaks < self._expected)
        scales = np.max([sizes, _FLOOR * np.maximum(self._peaks, foreseen), expected], axis=0)
        gain = 2**self._timeline.order - 1
        error = _relative(evolution.norms(reached, whole), scales) / gain
        change = min(_relative(evolution.norms(reached, start), scales), 1.0)
        # Over a run, these shares of rtol add up only like the logarithm of its length.
        allowed = rtol / 10 * (change / (1 + self._path) + share + 0.1 / (1 + self._count))
        if self._twin is not None:
            spent = _relative(evolution.norms(start, self._twin), scales) / gain
            allowed = max(allowed, (rtol / 5 - spent) * (change / 2 + 0.03))
        if error > allowed:
            self._expected = np.where(
                (self._peaks < sizes / 4) & (expected == 0), sizes / 2, expected
            )
        return [middle, reached], error / max(allowed, 1e-14), change

    def _accept(self, halves: list[S], dt: float, end: float, change: float) -> None:
        for half in halves:
            self._evolution.accept(half, dt / 2)
        self._timeline.time = end
        self._count, self._path, self._dt = self._count + 1, self._path + change, dt
        self._peaks = np.maximum(self._peaks, self._evolution.norms(halves[-1]))
        self._companion, self._twin = (
            self._followed(s, dt, end) for s in (self._companion, self._twin)
        )

    def _followed(self, state: S | None, dt: float, end: float) -> S | None:
        with contextlib.suppress(SolverError), withholding():
            return state and self._evolution.step(state, dt, end, True)
        return None

    def steps_to(
        self, stop: float, rtol: float, longest: float, forecast: Forecast, horizon: float
    ) -> Iterator[None]:
        """Yield after each step, until `stop`, in a run that goes on to the time `horizon`."""
        begin, comm, order = self._timeline.time, self._timeline.comm, self._timeline.order
        # Even stops differ by round-off, which must not cost new factorisations.
        if not math.isclose(stop - begin, self._span, rel_tol=1e-11):
            self._span = stop - begin
        first = min(2 * self._dt, (horizon - self._begin) / 8)
        least_level = max(0, math.ceil(math.log2(self._span / min(longest, self._span)) - 1e-9))
        level = max(least_level, math.ceil(math.log2(self._span / first) - 1e-9))
        done, whole, failure = 0, 2**_MOST_HALVINGS, ""
        foreseen = self._foresee(forecast, self._span / 2**level, stop)
        while done < whole:
            dt, now = self._span / 2**level, self._timeline.time
            if level > _MOST_HALVINGS or dt < 1e-14 * abs(now):
                raise SolverError(
                    f"No step from the time {now:.6g} meets rtol={rtol:g}, not even one of "
                    f"{dt:.2g}. The solution may blow up there. {failure}".strip()
                )
            reach = done + (whole >> level)
            end = stop if reach == whole else begin + self._span * (reach / whole)
            if not forecast.allows(now, end, rtol):
                level += 1
                continue
            try:
                with withholding() as complaints:
                    halves, excess, change = self._attempt(
                        dt, end, rtol, dt / (horizon - self._begin), foreseen
                    )
            except SolverError as error:
                excess, failure = 2 ** (2 * order), str(error)
            if not excess <= 1:
                log_once(comm, "A step of %.3g from the time %.6g is too long", dt, now)
                level += math.ceil(min(math.log2(excess) / order, 4)) if excess < math.inf else 4
                continue
            self._accept(halves, dt, end, change)
            for complaint in complaints:
                warn(complaint)
            done, failure = reach, ""
            for _ in range(2):
                excess *= 2 ** (order + 0.3)
                if excess < 0.8 and level > least_level and done % (whole >> (level - 1)) == 0:
                    level -= 1
            yield


def _relative(errors: np.ndarray, scales: np.ndarray) -> float:
    ratios = np.divide(errors, scales, out=np.where(errors > 0, np.inf, 0.0), where=scales > 0)
    return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max())
