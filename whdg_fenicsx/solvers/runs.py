"""Runs in time, in steps that the user gives or that a tolerance chooses."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import numpy.typing as npt

from whdg_fenicsx.data.coefficients import finite_numbers, positive_number, whole_number
from whdg_fenicsx.solvers.adaptivity import is_inaccurate, warn_of_inaccuracy
from whdg_fenicsx.solvers.forecast import Forecast
from whdg_fenicsx.solvers.step_control import Evolution, StepControl
from whdg_fenicsx.solvers.time_steps import Timeline
from whdg_fenicsx.support.errors import warn, withholding
from whdg_fenicsx.support.progress import progress_bar

_DEFAULT_RTOL = 1e-3

# The current state for the user, from about the length of a step and the estimated error.
type Result[R] = Callable[[float, float | None], R]


@dataclass(frozen=True)
class Plan:
    """The checked arguments of a run.

    Attributes:
        stops: The times to land on.
        listed: Whether they came as a list, and so are the only ones wanted.
    """

    stops: list[float]
    listed: bool
    dt: float | None
    rtol: float | None

    @classmethod
    def checked(
        cls, now: float, times: npt.ArrayLike, dt: float | None, rtol: float | None
    ) -> Self:
        """For a problem that has come to the time `now`."""
        stops = finite_numbers("end_time", times)
        if stops.ndim > 1 or not stops.size or (stops.ndim and (np.diff(stops) <= 0).any()):
            raise ValueError("end_time must be a number, or a list of times that increase.")
        if stops.max() <= now or stops.min() < now:
            raise ValueError(f"end_time must be later than the current time, {now:g}.")
        dt, rtol = (
            None if v is None else positive_number(n, v) for n, v in [("dt", dt), ("rtol", rtol)]
        )
        return cls(np.atleast_1d(stops).tolist(), bool(stops.ndim), dt, rtol)

    @property
    def is_adaptive(self) -> bool:
        """Whether the steps are left to us."""
        return self.dt is None or self.rtol is not None


class Runner[S]:
    """Takes a problem through its runs. Within one, it gives each warning once."""

    def __init__(self, timeline: Timeline, evolution: Evolution[S]) -> None:
        self._timeline, self._evolution = timeline, evolution
        self._control: StepControl[S] | None = None
        self._steps_taken = 0

    def restart(self) -> None:
        """The state or the time has been changed from outside."""
        self._control, self._steps_taken = None, self._steps_taken + 1

    def _error(self) -> float | None:
        """That of the current state, if a tolerance has chosen its steps."""
        return self._control.error() if self._control else None

    def _guarded[R](self, results: Iterable[R]) -> Iterator[R]:
        """Results that raise if they are taken up again after the problem has moved on."""
        for result in results:
            before = self._steps_taken
            yield result
            if self._steps_taken != before:
                raise RuntimeError(
                    "The problem has moved on since these steps were paused, and is now at the "
                    f"time {self._timeline.time:g}. Call steps again."
                )

    def _even_steps(self, plan: Plan) -> Iterator[None]:
        assert plan.dt is not None
        self._control, evolution, dt = None, self._evolution, plan.dt
        for stop in plan.stops:
            begin = self._timeline.time
            count = max(int(stop > begin), math.ceil((stop - begin) / plan.dt - 1e-9))
            if count and not math.isclose(count * dt, stop - begin, rel_tol=1e-12):
                dt = (stop - begin) / count
            for i in range(1, count + 1):
                end = stop if i == count else begin + i * dt
                evolution.accept(evolution.step(evolution.current, dt, end, True), dt)
                self._timeline.time = end
                yield

    def _chosen_steps(self, plan: Plan) -> Iterator[None]:
        begin, end = self._timeline.time, plan.stops[-1]
        control = self._control = self._control or StepControl(self._timeline, self._evolution)
        try:
            forecast = Forecast(self._evolution.summary, begin, plan.stops)
            self._evolution.scan([time for time in forecast.landmarks() if begin < time < end])
        finally:
            self._timeline.set_clock(begin)
        # A jump at a time that was asked for lies within round-off of it.
        asked, near = np.array([begin, *plan.stops]), 1e-13 * max(abs(begin), abs(end))
        jumps = [time for time in forecast.jumps if np.abs(asked - time).min() > near]
        self._timeline.jumps = forecast.jumps
        for stop in sorted({*plan.stops, *jumps} - {begin}):
            yield from control.steps_to(
                stop, plan.rtol or _DEFAULT_RTOL, plan.dt or math.inf, forecast, end
            )

    def _warn_of_error(self, rtol: float | None) -> bool:
        # The companion's whole steps have four times the error of ours.
        if (error := self._error()) is None or not is_inaccurate(error / (2 if rtol else 1), rtol):
            return False
        warn_of_inaccuracy(
            f"{error:.1e} at the time {self._timeline.time:g}",
            rtol,
            "A run chooses its steps but keeps its mesh, so refine that or raise the degree. If "
            "the error stays, the problem magnifies those of earlier steps: lower rtol.",
        )
        return True

    def _run(self, plan: Plan, every: float, progress: bool) -> Iterator[None]:
        """Yield at the plan's stops, and unless those are listed, after `every` so many steps."""
        timeline, begin, stops = self._timeline, self._timeline.time, set(plan.stops)
        steps = self._chosen_steps(plan) if plan.is_adaptive else self._even_steps(plan)
        size = (
            100
            if plan.is_adaptive
            else max(1, math.ceil((plan.stops[-1] - begin) / (plan.dt or 1) - 1e-9))
        )
        said: set[str] = set()
        count, shown, inaccurate = 0, 0, False
        with progress_bar(
            timeline.comm, size, "%" if plan.is_adaptive else "step", progress
        ) as advance:
            while timeline.time < plan.stops[-1]:
                with withholding() as complaints:
                    next(steps)
                timeline.set_clock(timeline.time)
                count, self._steps_taken = count + 1, self._steps_taken + 1
                for complaint in complaints:
                    if complaint not in said:
                        said.add(complaint)
                        warn(complaint)
                done = round(size * (timeline.time - begin) / (plan.stops[-1] - begin))
                advance(done - shown)
                shown = done
                if timeline.time in stops:
                    inaccurate = inaccurate or self._warn_of_error(plan.rtol)
                if timeline.time in stops or (not plan.listed and count % every == 0):
                    yield

    def _results[R](
        self, plan: Plan, every: float, progress: bool, first: bool, result: Result[R]
    ) -> Iterator[R]:
        dt = plan.dt or (plan.stops[-1] - self._timeline.time) / 100
        if first:
            yield result(dt, self._error())
        for _ in self._run(plan, every, progress):
            self._evolution.audit(self._timeline.time == plan.stops[-1])
            yield result(dt, self._error())

    def last[R](self, plan: Plan, progress: bool, result: Result[R]) -> R:
        """The result at the plan's end."""
        *_, final = self._results(plan, math.inf, progress, False, result)
        return final

    def each[R](self, plan: Plan, every: int, progress: bool, result: Result[R]) -> Iterator[R]:
        """Those at the listed times; or the first, those of `every` steps, and the last."""
        first = not plan.listed or plan.stops[0] == self._timeline.time
        every = whole_number("every", every, 1)
        return self._guarded(self._results(plan, every, progress, first, result))
