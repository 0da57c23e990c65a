"""Admittances, transients and current drive of layered devices, by the box method.

A `case` has layers, a temperature, a generation and contacts. The left contact has the voltage,
and currents are densities into it, with the displacement current.
"""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np
from box_method import NoReferenceError, Stack, State
from box_motion import Moment, MovingStack
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

ORDER, GROWTH = 3, 1.5  # Backward differences of order 3 are stable while steps grow by < 1.6.
# As shares of the time from a corner to the next time that matters.
FIRST_STEP, JUMP = 1e-5, 1e-8
COARSEST, PILOT_TOLERANCE, MOST_STEPS = 7, 0.1, 3000


def _stack(case, level, meshes=None, kind=Stack):
    return kind(case.layers, case.temperature, case.generation, level, case.contacts, meshes)


def _settled(stack, voltage, light=1.0, coarse=None):
    """The stack in its stationary state, with a factor on its generation."""
    full, stack.generation = stack.generation, light * stack.generation
    stack.current(voltage, coarse)
    stack.generation = full
    return stack


@np.errstate(all="ignore")
def admittances(case, voltage, frequencies, level=11):
    """The conductances, the capacitances, and bounds on their relative errors, by frequency.

    The bounds have a row for each. They are the change from 2^level cells to twice as many.
    They also show where round-off wins, as in an avalanche with next to no stationary current.
    """
    frequencies = np.atleast_1d(frequencies)
    if not (frequencies > 0).all():
        raise ValueError("The frequencies must be positive.")
    stack, found = _stack(case, COARSEST), []
    # The coarsest only makes the way short. If it stalls, the next finds its own.
    with contextlib.suppress(NoReferenceError):
        stack.current(voltage)
    for each in level, level + 1:
        stack = _settled(_stack(case, each), voltage, coarse=stack)
        found.append(MovingStack(stack).admittances(frequencies))
    coarse, fine = (np.array([y.real, y.imag / (2 * np.pi * frequencies)]) for y in found)
    return *((4 * fine - coarse) / 3), np.abs(coarse / fine - 1)


class _Leg(NamedTuple):
    """From one corner to the next. Its times count from its start, to keep their digits."""

    first: np.ndarray  # The voltage and the light.
    last: np.ndarray
    stops: np.ndarray  # The times that were asked for, and then its end.
    is_jump: bool = False

    def drive(self, time):
        return self.first + (self.last - self.first) * (time / self.stops[-1])


def _limits(corners, time):
    """A waveform's values just before and just after a time."""
    times, values = np.transpose(corners).astype(float)
    own = values[times == time]
    return own[[0, -1]] if own.size else np.full(2, np.interp(time, times, values))


def _legs(waveforms, times):
    """The legs up to the last time, and the index of each time among the start and their stops."""
    corners = np.unique([time for waveform in waveforms for time, _ in waveform])
    for corner in corners:
        times = np.where(np.abs(times - corner) <= 1e-14 * abs(corner), corner, times)
    edges, legs, reached = [*corners[corners < times.max()], times.max()], [], [corners[0]]
    for start, end in itertools.pairwise(edges):
        before, after = np.transpose([_limits(waveform, start) for waveform in waveforms])
        last = np.array([_limits(waveform, end)[0] for waveform in waveforms])
        stops = np.union1d(times[(start < times) & (times < end)], end)
        if (before != after).any():
            legs.append(_Leg(before, after, JUMP * (stops[:1] - start), is_jump=True))
            reached.append(start)
        legs.append(_Leg(after, last, stops - start))
        reached.extend(stops)
    return legs, np.searchsorted(reached, times)


def _lagrange(times, time):
    """The weights that extrapolate from `times`."""
    gaps = np.subtract.outer(times, times) + np.diag(time - times)
    return np.prod((time - times) / gaps, axis=1)


def _blend(weights, values):
    """A mean that is exact where the values agree."""
    return values[-1] + sum(w * (v - values[-1]) for w, v in zip(weights, values, strict=True))


class _History:
    """The moments of one leg, and the backward differences that lead on from them."""

    def __init__(self, stack, leg, start):
        self.stack, self.leg, self.times, self.moments = stack, leg, [0.0], [start]

    def _latest(self, count):
        # What is faster than the first step makes a jump in it, which no polynomial should span.
        count = 1 if self.leg.is_jump else max(1, min(count, len(self.times) - 2))
        return np.array(self.times[-count:]), self.moments[-count:]

    def predicted(self, time, count=ORDER + 1):
        """The state and the current."""
        times, moments = self._latest(count)
        weights, (states, _, _, currents) = _lagrange(times, time), zip(*moments, strict=True)
        parts = (_blend(weights, part) for part in zip(*states, strict=True))
        return State(*parts), _blend(weights, currents)

    def attempt(self, time):
        """The moment at a later time, or None if Newton's method fails."""
        times, moments = self._latest(ORDER)
        pace = (1 / (time - times)).sum()
        weights = _lagrange(times, time) / (time - times) / pace
        _, amounts, displacements, _ = zip(*moments, strict=True)
        # Where a density collapses within a step, the formula would ask for a negative one.
        kept = np.maximum(_blend(weights, amounts), 0.05 * amounts[-1])
        past = Moment(None, kept, _blend(weights, displacements), None)
        for guess in (self.predicted(time)[0], moments[-1].state)[len(moments) == 1 :]:
            if moment := self.stack.advance(guess, *self.leg.drive(time), pace, past):
                return moment
        return None

    def accept(self, time, moment):
        self.times.append(time)
        self.moments.append(moment)

    def reach(self, time):
        """In one step, or in halves where that fails."""
        goals = [time]
        while goals:
            if moment := self.attempt(goals[-1]):
                self.accept(goals.pop(), moment)
            elif len(goals) > 30:
                raise NoReferenceError("The steps in time stalled.")
            else:
                goals.append((self.times[-1] + goals[-1]) / 2)

    def surprise(self, time, moment):
        """How far the current and the potential are from their predictions, relatively."""
        if len(self.times) < ORDER + 3:
            return 0.0
        state, current = self.predicted(time)
        potential = moment.state.nodes[0]
        noise = 1e-7 * self.stack.charge_scale(moment) / (time - self.times[-1])
        largest = max(abs(each.current) for each in [*self.moments[-ORDER:], moment])
        return max(
            abs(moment.current - current) / (largest + noise + 1e-300),
            np.abs(potential - state.nodes[0]).max() / (10 + np.ptp(potential)),
        )

    def choose_steps(self, stop, tolerance):
        step = GROWTH * np.diff(self.times)[-1] if self.times[1:] else FIRST_STEP * stop
        while (left := stop - self.times[-1]) > 0:
            count = np.ceil(left / step)
            step, time = left / count, stop - left * (1 - 1 / count)
            moment = self.attempt(time)
            # Much of an error fades before the next time that matters.
            excess = self.surprise(time, moment) / np.sqrt(count) / tolerance if moment else 100
            if excess < 2:
                self.accept(time, moment)
            if step < 1e-12 * max(time, FIRST_STEP * stop) or len(self.times) > MOST_STEPS:
                raise NoReferenceError("The steps in time stalled.")
            step *= np.clip(0.9 * (excess + 1e-9) ** (-1 / (ORDER + 1)), 0.2, GROWTH)


class _March(NamedTuple):
    currents: np.ndarray  # At the start and at all stops.
    grids: list[np.ndarray]  # Each leg's times.
    moments: list[Moment]


def _march(stationary, legs, tolerance=None, grids=None):
    """On the given `grids` or else in steps that it chooses."""
    stack = MovingStack(stationary)
    moments, used = [stack.moment()], []
    currents = [moments[0].current]
    for leg, grid in zip(legs, grids or [leg.stops for leg in legs], strict=True):
        history = _History(stack, leg, moments[-1])
        for stop in leg.stops:
            if grids or leg.is_jump:
                for time in grid[(history.times[-1] < grid) & (grid <= stop)]:
                    history.reach(time)
            else:
                history.choose_steps(stop, tolerance)
            currents.append(history.moments[-1].current)
        moments += history.moments[1:]
        used.append(np.array(history.times))
    return _March(np.array(currents, float), used, moments)


def _swept_meshes(pilot, moments, level):
    """Meshes with half of their cells where the space charge changed in these moments.

    A depletion layer's edge makes ripples in the current as it crosses cells that are longer
    than the Debye length, and no extrapolation removes those.
    """
    rises = np.array([moment.state.rises[0] for moment in moments], float)
    parts = np.split(rises, np.cumsum([len(places) - 1 for places in pilot.meshes])[:-1], axis=1)
    debye_lengths = []  # By layer, how many of them each cell spans.
    for places, own in zip(pilot.meshes, parts, strict=True):
        widths = np.diff(places)
        curvatures = np.gradient(own / widths, axis=1) / widths
        spanned = widths * np.sqrt(np.ptp(curvatures, axis=0))
        debye_lengths.append(gaussian_filter1d(spanned, 1.5))
    mean = np.concatenate(debye_lengths).mean() + 1e-3
    shares = [np.cumsum([0, *(1 + spanned / mean)]) for spanned in debye_lengths]
    ends = np.cumsum([0, *(share[-1] for share in shares)])
    # Counted on one level for all, so that finer meshes halve the cells of coarser ones.
    counts = np.diff(np.round(ends / ends[-1] * 2**COARSEST)).astype(int) * 2 ** (level - COARSEST)
    return [
        PchipInterpolator(share / share[-1], places)(np.linspace(0, 1, count + 1))
        for share, places, count in zip(shares, pilot.meshes, counts, strict=True)
    ]


@np.errstate(all="ignore")
def transient(case, corners, times, light=None, level=8, tolerance=1e-3):
    """The currents at the `times`, and bounds on their relative errors.

    `corners` are the pairs (t, V) of a piecewise linear voltage, in which a repeated t is a jump.
    `light` is the same for a factor on the generation. The device is stationary up to the first
    corner, and the last values hold. At a corner, the current is that from just before it.

    Steps are chosen on 2^level cells, for a `tolerance` on each. A second run halves the steps
    and a third the cells. The bound adds what the extrapolation takes each of them to have left.
    """
    waveforms = [corners, [(corners[0][0], 1.0)] if light is None else light]
    if any((np.diff([time for time, _ in waveform]) < 0).any() for waveform in waveforms):
        raise ValueError("The corners must be in the order of time.")
    legs, wanted = _legs(waveforms, np.atleast_1d(times).astype(float))
    voltage, brightness = (waveform[0][1] for waveform in waveforms)
    pilot = _settled(_stack(case, COARSEST), voltage, brightness)
    seen = _march(pilot, legs, PILOT_TOLERANCE).moments
    coarse, fine = (_stack(case, n, _swept_meshes(pilot, seen, n)) for n in (level, level + 1))
    plain, grids, _ = _march(_settled(coarse, voltage, brightness, pilot), legs, tolerance)
    halved = [np.union1d(grid, (grid[1:] + grid[:-1]) / 2) for grid in grids]
    by_steps = (_march(coarse, legs, grids=halved).currents - plain) / (1 - 0.5**ORDER)
    by_cells = _march(_settled(fine, voltage, brightness, coarse), legs, grids=grids).currents
    by_cells -= plain
    currents = plain + by_steps + by_cells * 4 / 3
    # Twice the remainder for the steps, since those after a corner have a lower order.
    errors = 2 * np.abs(by_steps) / 2**ORDER + np.abs(by_cells) / 3
    return currents[wanted], (errors / np.abs(currents))[wanted]


class _DrivenStack(Stack):
    """If `by_current`, a current density takes the place of the voltage in Newton's method."""

    by_current = False

    def _free(self, resting):
        return np.flatnonzero([self.by_current, self.cells.ionic.size])

    def _constraints(self, state, drive):
        circuit = self._flow(state) - drive if self.by_current else 0
        return np.array([circuit, super()._constraints(state, 0.0)[1]])

    def _settle(self, guess, drive, by_current, tolerance=1e-7):
        self.by_current = by_current
        return self._newton(guess, drive, 1.0, tolerance)

    def trace(self, current):
        """Follow the curve from 0 V to where it first has this current.

        Its coordinates are asinh(V / 1 V) and a tenth of the logarithm of the current's change.
        Each step prescribes the one that moved more in the last, so that no fold stops it.
        """
        self.by_current, self.resistance = False, 0.0
        origin = self.current(0.0)
        way, start = np.sign(current - origin), self.state

        def place():
            change = max(way * (self._flow(self.state) - origin), 1e-12 * abs(origin), 1e-300)
            return np.array([np.arcsinh(self.state.shared[0] * self.volt), np.log(change) / 10])

        def passed():
            return way * (self._flow(self.state) - current) >= 0

        self.current(way * self.volt / 2)
        if passed():
            if not self._settle(start, current, by_current=True):
                raise NoReferenceError("No state near 0 V has this current.")
            return
        before, here, heading, step = self.state, place(), np.array([way, 0.0]), 0.005
        goal, stride = np.log(way * (current - origin)) / 10, 1.0
        while step > 1e-7 and abs(here[0]) < np.arcsinh(1e5):
            state, by_current = self.state, abs(heading[1]) > abs(heading[0])
            aim = here + step * heading
            if is_last := aim[1] >= goal:
                step, by_current = (goal - here[1]) / heading[1], True
            drive = origin + way * np.exp(10 * aim[1]) if by_current else np.sinh(aim[0])
            guess = State(
                *(a + (a - b) * step / stride for a, b in zip(state, before, strict=True))
            )
            found = self._settle(guess, current if is_last else drive, by_current, 1e-5)
            if found and is_last:
                return
            moved = np.abs(place() - here).max()
            if found and not passed() and moved < 3 * step + 0.1:
                heading, here = (place() - here) / moved, place()
                before, stride, step = state, moved, min(1.5 * moved, 0.2)
            else:
                self.state, step = state, step / 3
        raise NoReferenceError("The curve does not reach this current.")

    def drive(self, current, coarse=None):
        """The voltage across the device alone. `coarse` has this current on another level."""
        self.by_current = True
        if coarse is None or not self._start_from(coarse):
            self.trace(current)
        return float(self.state.shared[0] * self.volt)


@np.errstate(all="ignore")
def voltage_at(case, current, level=11):
    """The source's stationary voltage where the curve from 0 V first has this current density."""
    coarse, voltages = None, []
    for each in range(min(level, COARSEST + 1), level + 2):
        stack = _stack(case, each, kind=_DrivenStack)
        voltages.append(stack.drive(current, coarse))
        coarse = stack
    resistance = sum(contact.resistance for contact in case.contacts)
    return (4 * voltages[-1] - voltages[-2]) / 3 + resistance * current
