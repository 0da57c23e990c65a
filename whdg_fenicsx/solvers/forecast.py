"""Look at how the data will change, so that no step leaps over a pulse or a jump."""

from collections.abc import Callable

import numpy as np

_SAMPLES = 1024
# With more jumps than this, they are the steps of a front that passes the points.
_MOST_JUMPS = 256
# Where the stages of two half steps look, as shares of the whole.
_LOOKS = np.array([0, 0.15, 0.5, 0.65, 1])


class Forecast:
    """Some numbers that sum up the data, at even times.

    Attributes:
        jumps: The last instant before each jump.
        spacing: That of the times.
    """

    def __init__(self, summary: Callable[[float], np.ndarray], begin: float, end: float) -> None:
        self._summary, self._times = summary, np.linspace(begin, end, _SAMPLES + 1)
        self.jumps: list[float] = []
        self.spacing = (end - begin) / _SAMPLES
        self._series = np.empty((0, len(self._times)))
        if not len(summary(begin)):
            return
        series = np.array([summary(time) for time in self._times]).T
        self._scales = np.ptp(series, axis=1)
        self._varying = self._scales > 1e-12 * np.abs(series).max(axis=1)
        self._series = series[self._varying] / self._scales[self._varying, None]
        steps = np.abs(np.diff(self._series)).max(axis=0, initial=0)
        beside = np.minimum(np.r_[np.inf, steps[:-1]], np.r_[steps[1:], np.inf])
        suspects = np.flatnonzero(steps > 4 * beside + 1e-3)
        if len(suspects) <= _MOST_JUMPS:
            self.jumps = [
                time for i in suspects.tolist() if (time := self._locate_jump(i)) is not None
            ]

    def _locate_jump(self, index: int) -> float | None:
        (early, late), (before, after) = (
            self._times[index : index + 2],
            self._series.T[index : index + 2],
        )
        height = np.abs(after - before).max()
        for _ in range(64):
            if not early < (middle := (early + late) / 2) < late:
                break
            value = self._summary(middle)[self._varying] / self._scales[self._varying]
            if np.abs(value - before).max() > np.abs(after - value).max():
                late, after = middle, value
            else:
                early, before = middle, value
            if np.abs(after - before).max() < height / 2:
                return None
        return float(early)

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
