"""Look at how the data will change, so that no step leaps over a pulse or a jump."""

from collections.abc import Callable

import numpy as np

_SAMPLES = 1024
# With more jumps than this, they are the steps of a front that passes the points.
_MOST_JUMPS = 256
# Where the stages of two half steps look, as shares of the whole.
_LOOKS = np.array([0, 0.15, 0.5, 0.65, 1])


class Forecast:
    """Some numbers that sum up the data, at even times and wherever a `stop` shows more.

    Attributes:
        jumps: The last instant before each jump.
        spacing: That of the even times.
    """

    def __init__(
        self, summary: Callable[[float], np.ndarray], begin: float, stops: list[float]
    ) -> None:
        self._summary, self._times = summary, np.linspace(begin, end := stops[-1], _SAMPLES + 1)
        self.jumps: list[float] = []
        self.spacing = (end - begin) / _SAMPLES
        self._series = np.empty((0, len(self._times)))
        if not len(summary(begin)):
            return
        series = self._with_surprises(
            np.array([summary(time) for time in self._times]).T, [begin, *stops[:-1]]
        )
        self._scales = np.ptp(series, axis=1)
        self._varying = self._scales > 1e-12 * np.abs(series).max(axis=1)
        self._series = series[self._varying] / self._scales[self._varying, None]
        steps = np.abs(np.diff(self._series))
        padded = np.pad(steps, [(0, 0), (1, 1)], constant_values=np.inf)
        suspects = steps > 4 * np.minimum(padded[:, :-2], padded[:, 2:]) + 1e-3
        if suspects.any(axis=0).sum() <= _MOST_JUMPS:
            for index in np.flatnonzero(suspects.any(axis=0)).tolist():
                self._locate_jumps(index, suspects[:, index])

    def _with_surprises(self, series: np.ndarray, stops: list[float]) -> np.ndarray:
        """Add the instants just after those stops at which a pulse is on between two even times."""
        after = max(1e-7 * self.spacing, 8 * np.spacing(np.abs(self._times).max()))
        times = np.array([time + after for time in stops if time + after < self._times[-1]])
        places = np.searchsorted(self._times, times)
        values = np.reshape([self._summary(time) for time in times], (len(times), len(series))).T
        ends = np.sort([series[:, places - 1], series[:, places]], axis=0)
        beyond = np.maximum(ends[0] - values, values - ends[1])
        new = (beyond > 1e-3 * np.ptp(series, axis=1)[:, None] + 1e-12 * np.abs(values)).any(axis=0)
        self._times = np.insert(self._times, places[new], times[new])
        return np.insert(series, places[new], values[:, new], axis=1)

    def _locate_jumps(self, index: int, pending: np.ndarray) -> None:
        """Those of the flagged numbers, between two neighbouring times."""
        pending, heights = (
            pending.copy(),
            np.abs(self._series[:, index + 1] - self._series[:, index]),
        )
        while pending.any():
            pending[own := pending.argmax()] = False
            (early, late), (before, after) = (
                self._times[index : index + 2],
                self._series.T[index : index + 2],
            )
            for _ in range(64):
                if not early < (middle := (early + late) / 2) < late:
                    break
                value = self._summary(middle)[self._varying] / self._scales[self._varying]
                if abs(value - before)[own] > abs(after - value)[own]:
                    late, after = middle, value
                else:
                    early, before = middle, value
                if abs(after - before)[own] < heights[own] / 2:
                    break
            if (jumping := np.abs(after - before) >= heights / 2)[own]:
                self.jumps.append(float(early))
                pending &= ~jumping

    def landmarks(self) -> list[float]:
        """A few times at which the data differ most: between their jumps, and their extremes."""
        jumps, extremes = (
            np.sort(self.jumps),
            [self._series.argmin(axis=1), self._series.argmax(axis=1)],
        )
        between = (jumps[1:] + jumps[:-1]) / 2
        return list(
            dict.fromkeys(np.r_[between[:4], self._times[np.transpose(extremes).ravel()]].tolist())
        )[:12]

    def strongest(self, begin: float, end: float) -> float | None:
        """The time up to `end` at which the data differ most from those at `begin`, if they do."""
        first, last = np.searchsorted(self._times, [begin, end], "right")
        ahead = self._series[:, first:last] - self._series[:, first - 1, None]
        return (
            float(self._times[first + np.abs(ahead).max(axis=0).argmax()]) if ahead.any() else None
        )

    def allows(self, begin: float, end: float, tolerance: float) -> bool:
        """Whether the stages of a step would see all that the data do in it."""
        first, last = (
            np.searchsorted(self._times, begin, "right"),
            np.searchsorted(self._times, end),
        )
        if last - first < 3 or not len(self._series):
            return True
        inside = self._series[:, first:last]
        looks = np.unique(np.rint(_LOOKS * (last - first - 1)).astype(int))
        seen = np.array([np.interp(np.arange(last - first), looks, each[looks]) for each in inside])
        missed = np.abs(inside - seen).max(axis=1)
        return not (missed > 0.3 * np.ptp(inside, axis=1) + tolerance).any()
