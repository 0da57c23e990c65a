"""A number that changes in time: along straight lines between corners, or as a callable says."""

import bisect
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from whdg_fenicsx.data.coefficients import finite_numbers

# A callable is sampled in so many even windows, and in those between the times that are asked for.
_WINDOWS, _POINTS = 256, 17
_MOST_BREAKS = 10_000


class Waveform:
    """Corners (t, value), with a repeated t for a jump. Before and after them, it stays as it is.

    Attributes:
        breaks: The times at which it has a corner.
        samples: The times and the values [2, sample] that a step must not leap over.
        least: Its least value. Like all, it is in multiples of the `unit`.
    """

    def __init__(self, name: str, corners: Any, unit: float = 1.0) -> None:
        if isinstance(corners, list | tuple) and len({np.shape(each) for each in corners}) > 1:
            raise ValueError(f"{name} must be a list of corners (t, value).")
        table: np.ndarray = (
            finite_numbers(name, corners)
            if np.asarray(corners).dtype.kind in "biuf"
            else np.empty(0)
        )
        if table.ndim and (table.ndim != 2 or table.shape[1] != 2 or not len(table)):
            raise ValueError(
                f"{name} must be a number, a list of corners (t, value) or a callable of t."
            )
        self._times: list[float]
        self._times, values = table.T.tolist() if table.ndim else ([], [float(table)])
        self._values, self.least = [value / unit for value in values], min(values) / unit
        if (np.diff(self._times) < 0).any():
            raise ValueError(f"The times of the corners must not decrease, but do so in: {name}.")
        self.breaks: list[float] = self._times
        self.samples = np.empty((2, 0))

    @property
    def initial(self) -> float:
        """What it has been before the run."""
        return self._values[0]

    def between(self, begin: float, end: float) -> Callable[[float], float]:
        """As a function of the time since `begin`, up to an `end` with no break before it."""
        i, values = bisect.bisect(self._times, (begin + end) / 2), self._values
        if i in (0, len(self._times)):
            return lambda _: values[-bool(i)]
        start, stop = self._times[i - 1 : i + 1]
        slope = (values[i] - values[i - 1]) / (stop - start)
        return lambda elapsed: values[i - 1] + slope * (begin - start + elapsed)


class CalledWaveform(Waveform):
    """A callable of t, whose corners and jumps between some increasing times are searched for."""

    def __init__(
        self, name: str, function: Callable[[float], Any], times: Sequence[float], unit: float = 1.0
    ) -> None:
        self._name, self._function, self._begin, self._unit = name, function, times[0], unit
        self._precision = 1e-13
        span, asked = times[-1] - times[0], np.array(times[:: 1 + len(times) // _WINDOWS])
        early = times[0] + span * np.logspace(-15, 0, 46)
        edges = np.unique([*np.linspace(times[0], times[-1], _WINDOWS + 1), *asked, *early])
        grid = np.unique([*np.linspace(edges[:-1], edges[1:], _POINTS).ravel(), *times])
        self.samples = np.array([grid, [self._at(time) for time in grid.tolist()]])
        self.least = self.samples[1].min()
        self._noise = (
            1e-9 * np.ptp(self.samples[1]) + self._precision * np.abs(self.samples[1]).max()
        )
        self._widths = {times[0]: 0.0}  # How well each break is known.
        # The windows overlap, since none sees a corner at its own end.
        for before, start, stop, after in zip(
            [edges[0], *edges], edges, edges[1:], [*edges[2:], edges[-1]], strict=False
        ):
            margins = min(start - before, stop - start) / 3, min(after - stop, stop - start) / 3
            for time, width in self._breaks_in(float(start - margins[0]), float(stop + margins[1])):
                near = min([*times, *self._widths], key=lambda each: abs(each - time))
                same = abs(near - time) <= 2 * (width + self._widths.get(near, 0.0))
                width += abs(near - time) * same
                time = near if same else time
                self._widths[time] = max(width, self._widths.get(time, 0.0))
                if len(self._widths) > _MOST_BREAKS:
                    raise ValueError(f"{name} has more than {_MOST_BREAKS} corners or jumps.")
        self.breaks = sorted(self._widths)

    def _at(self, time: float) -> float:
        value = self._function(time)
        if type(value) is float and math.isfinite(value):
            return value / self._unit
        if np.asarray(value).dtype.kind not in "biuf":
            raise TypeError(f"{self._name} must return one real number, not {value!r:.60}.")
        if np.asarray(value).dtype == np.float32:
            self._precision = 1e-5
        if (number := finite_numbers(f"{self._name}, at t = {time:g},", value)).size != 1:
            raise ValueError(f"{self._name} must return one number, not {value!r:.60}.")
        return number.item() / self._unit

    def _zoom(self, start: float, stop: float) -> tuple[float, float] | None:
        """A break and its width. Unlike a smooth curve, it stays rough as the window narrows."""
        before, slow, span = math.inf, 0, stop - start
        while stop - start > max(2e-14 * abs(stop), 1e-15 * span):
            times = np.linspace(start, stop, _POINTS)
            roughness = np.abs(np.diff([self._at(time) for time in times.tolist()], 4))
            if (worst := roughness.max()) <= self._noise:
                break
            slow, before, at = (slow + 1) * (worst > before / 24), worst, int(roughness.argmax())
            start, stop = times[max(at - 1, 0)], times[min(at + 5, _POINTS - 1)]
        return (float(start + stop) / 2, float(stop - start) / 2) if slow > 2 else None

    def _breaks_in(self, start: float, stop: float) -> Iterator[tuple[float, float]]:
        pending = [(start, stop)]
        while pending:
            start, stop = pending.pop()
            if found := self._zoom(start, stop):
                yield found
                pending += (start, found[0] - 2 * found[1]), (found[0] + 2 * found[1], stop)

    @property
    def initial(self) -> float:
        """Its value just before the run, so that it may jump at its start."""
        with contextlib.suppress(ArithmeticError, TypeError, ValueError), np.errstate(all="ignore"):
            return self._at(math.nextafter(self._begin, -math.inf))
        return self._at(self._begin)

    def between(self, begin: float, end: float) -> Callable[[float], float]:
        """See `Waveform`."""
        first, last = (
            math.nextafter(time + sense * self._widths.get(time, 0.0), sense * math.inf)
            for time, sense in ((begin, 1), (end, -1))
        )
        return lambda elapsed: self._at(min(max(begin + elapsed, first), last))
