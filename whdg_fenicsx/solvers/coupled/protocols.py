"""What is done to a problem in time, and the legs between the corners of its waveforms."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.data.waveforms import Waveform
from whdg_fenicsx.solvers.multistep import lagrange_weights

# Times that differ by less than this share of their size are one.
_SAME_TIME = 1e-15


@dataclass(frozen=True, eq=False)
class Setting:
    """What a problem is driven with at one time; see `CoupledState`."""

    voltages: np.ndarray
    drives: Mapping[str, float]
    forcing: float


@dataclass(frozen=True, eq=False)
class Protocol:
    """The waveforms, and the times of the results.

    Attributes:
        waveforms: Each electrode's voltage, or its flow if it is `driven`; and then the forcing.
        begin: Until then, the problem is stationary.
        times: They increase.
        instant: The longest step across a jump. Nothing that is faster is resolved.
    """

    waveforms: Sequence[Waveform]
    driven: dict[str, int]
    begin: float
    times: np.ndarray
    instant: float

    def setting(self, values: Sequence[float]) -> Setting:
        """For a value of each waveform."""
        voltages = np.array(values[:-1])
        voltages[list(self.driven.values())] = 0
        return Setting(voltages, {name: values[i] for name, i in self.driven.items()}, values[-1])

    def results_by(self, time: float) -> int:
        """How many of the times are no later than this, but for round-off."""
        return int(np.searchsorted(self.times, time + _SAME_TIME * abs(time), "right"))

    def legs(self) -> Iterator["Leg"]:
        """From corner to corner, up to the last time."""
        last, done = self.times[-1].item(), self.results_by(self.begin)
        inner = {
            time for each in self.waveforms for time in each.breaks if self.begin < time < last
        }
        values = [waveform.initial for waveform in self.waveforms]
        for begin, end in itertools.pairwise([self.begin, *sorted(inner), last]):
            if end - begin > _SAME_TIME / 2 * abs(end) and done < len(self.times):
                yield (leg := Leg(self, begin, end, values, done))
                values, done = leg.values(leg.span), self.results_by(end)


class Leg:
    """Its times count from its start, so that picoseconds count after minutes.

    Attributes:
        first_result: The place of the first of the protocol's times that it holds.
        waits: Those times, and then its end.
        jumps: Whether any waveform does at its start.
    """

    def __init__(
        self, protocol: Protocol, begin: float, end: float, before: list[float], first_result: int
    ) -> None:
        self._protocol, self.begin, self.span = protocol, begin, end - begin
        self._functions = [waveform.between(begin, end) for waveform in protocol.waveforms]
        self.first_result, own = (
            first_result,
            protocol.times[first_result : protocol.results_by(end)],
        )
        self.waits: list[float] = [
            *np.clip(own - begin, np.spacing(abs(begin)), self.span).tolist(),
            self.span,
        ]
        after, later = np.array([self.values(0.0), self.values(self.waits[0])])
        unfelt = 1e-6 * np.abs(later - after) + 1e-12 * np.abs(after)
        self.jumps = bool((np.abs(after - before) > unfelt).any())

    def values(self, time: float) -> list[float]:
        """Those of the waveforms."""
        return [function(time) for function in self._functions]

    def setting(self, time: float) -> Setting:
        """What they stand for."""
        return self._protocol.setting(self.values(time))

    def leaps(self, times: list[float], tolerance: float) -> bool:
        """Whether a waveform does something in the last step that its polynomial does not."""
        for waveform, function in zip(self._protocol.waveforms, self._functions, strict=True):
            instants, samples = waveform.samples
            low, high = np.searchsorted(instants, self.begin + np.array(times[-2:]), "right")
            if high - low > 1:
                weights = lagrange_weights(times, instants[low : high - 1] - self.begin)
                seen = sum(w * function(time) for w, time in zip(weights, times, strict=True))
                allowed = 10 * tolerance * np.ptp(samples) + 1e-12 * np.abs(seen)
                if (np.abs(seen - samples[low : high - 1]) > allowed).any():
                    return True
        return False
