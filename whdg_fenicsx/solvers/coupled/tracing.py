"""Follow an electrode's curve of flow against voltage, also through its folds.

Each step sets whichever of the two changes faster along the tangent, and solves for the other. The
voltage counts by its share of itself, and the flow by its logarithm.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.local.tensors import residuals
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.cuts import reservoir_cuts
from whdg_fenicsx.solvers.coupled.estimates import least_flows, reservoir_flows
from whdg_fenicsx.solvers.coupled.newton import Newton
from whdg_fenicsx.solvers.coupled.ramp import Mend, Ramp, RampError
from whdg_fenicsx.solvers.coupled.small_signals import QUASI_STATIC, SmallSignal
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.timing import log_once

# A step of length 1: a share of the voltage, but at least so many thermal units.
_VOLTAGE_SHARE, _LEAST_VOLTAGE = 0.1, 4.0
# In such lengths: how far a point may lie off the tangent in any case, and the shortest step.
_NOISE, _SHORTEST = 0.1, 1e-3
_MOST_STEPS, _MOST_RESCUES = 2000, 8


@dataclass(frozen=True, eq=False)
class _Point:
    """A solution, with its place on the curve.

    Attributes:
        slope: Of the flow, by the voltage.
        units: The change of the voltage in a step of length 1, and the flow below which that
            counts by itself and not by its logarithm.
    """

    state: CoupledState
    place: np.ndarray
    slope: float
    units: tuple[float, float]

    def offset(self, place: np.ndarray) -> np.ndarray:
        """From here to a voltage and a flow, in lengths of steps."""
        flows = np.arcsinh(np.array([self.place[1], place[1]]) / self.units[1])
        return np.array([(place[0] - self.place[0]) / self.units[0], flows[1] - flows[0]])

    def moved(self, offset: np.ndarray) -> np.ndarray:
        """The inverse of `offset`."""
        flow = self.units[1] * np.sinh(np.arcsinh(self.place[1] / self.units[1]) + offset[1])
        return np.array([self.place[0] + offset[0] * self.units[0], flow])

    def tangent(self, along: np.ndarray) -> np.ndarray:
        """With a largest entry of ±1, and in the sense of an offset."""
        tangent = np.array(
            [1, self.slope * self.units[0] / math.hypot(self.place[1], self.units[1])]
        )
        return tangent / math.copysign(np.abs(tangent).max(), tangent @ along)


class Tracer:
    """For one reservoir. The others keep their voltages, or their flows if those are set.

    Args:
        newton: The solver.
        name: The reservoir.
        after_step: It may move each solution to a finer mesh.
        when_stuck: Likewise, for one from which no step leads on.
    """

    def __init__(self, newton: Newton, name: str, after_step: Mend, when_stuck: Mend) -> None:
        self._newton, self._name = newton, name
        self._after_step, self._when_stuck = after_step, when_stuck
        self._first_flow = math.inf

    def _place(self, state: CoupledState) -> np.ndarray:
        coupling = state.model.coupling
        flows = reservoir_flows(state, residuals(state), reservoir_cuts(state, coupling.reservoirs))
        return np.array([state.voltages[self._index], flows[self._name]])

    def _point(self, state: CoupledState) -> _Point:
        signal, volt = (
            SmallSignal(state, self._name, self._newton),
            state.model.coupling.thermal_voltage,
        )
        place, slope = self._place(state), signal.response(QUASI_STATIC).flows[self._index].real
        if self._first_flow == math.inf:
            self._first_flow = max(abs(place[1]), abs(slope) * volt)
        # The curve passes through zero on the scale that it has at its start.
        least = least_flows(state, {self._name: signal.cuts[self._name]})[0]
        linear = max(min(abs(slope) * volt, self._first_flow) / 3, least) or 1.0
        unit = max(_LEAST_VOLTAGE * volt, _VOLTAGE_SHARE * abs(place[0]))
        return _Point(state, place, slope, (unit, linear))

    def _solve(self, state: CoupledState, axis: int, value: float) -> CoupledState:
        """At a voltage, for axis 0, or else at a flow."""
        voltages, drives = state.voltages.copy(), dict(state.drives)
        if axis:
            drives[self._name] = value
        else:
            voltages[self._index] = value
            drives.pop(self._name, None)
        return Ramp(self._newton).polish(replace(state, voltages=voltages, drives=drives))

    def _step(
        self, point: _Point, tangent: np.ndarray, length: float, ends: np.ndarray
    ) -> tuple[CoupledState, np.ndarray, bool]:
        """The next solution, its offset, and whether it is at one of the ends."""
        ways = point.offset(ends) / tangent
        ways[~(ways >= 0)] = np.inf
        is_last = bool(ways.min() <= length)
        axis, length = (ways.argmin(), ways.min()) if is_last else (abs(tangent).argmax(), length)
        value = ends[axis] if is_last else point.moved(length * tangent)[axis]
        place = self._place(state := self._solve(point.state, int(axis), value))
        if (
            not np.abs((offset := point.offset(place)) - length * tangent).max()
            < length / 2 + _NOISE
        ):
            raise SolverError("Each step lands on another branch of the curve.")
        passed = (place - ends) * (point.place - ends) < 0
        if (passed := passed & (np.arange(2) != axis)).any():
            axis = passed.argmax()
            nearer = min((point.place, place), key=lambda each: abs(each - ends)[axis])
            state = self._solve(state if nearer is place else point.state, int(axis), ends[axis])
        return state, offset, is_last or bool(passed.any())

    def follow(self, state: CoupledState, voltage: float, flow: float) -> Iterator[CoupledState]:
        """From a solution, until it has this voltage or this flow. One of them may be NaN.

        It sets out towards the flow, if that is given.
        """
        self._index = list(state.model.coupling.electrodes).index(self._name)
        point, ends, comm = self._point(state), np.array([voltage, flow]), state.model.cells.comm
        axis = int(not math.isnan(flow))
        # A passive device takes more with more voltage, though a flat curve may not show it.
        tangent = point.tangent(np.ones(2) * np.sign(ends - point.place)[axis])
        length, rescues = 1.0, 0
        for _ in range(_MOST_STEPS):
            if (point.place == ends).any():
                axis = int((point.place == ends).argmax())
                yield self._after_step(self._solve(point.state, axis, ends[axis]))
                return
            try:
                with np.errstate(all="ignore"):
                    state, offset, is_last = self._step(point, tangent, length, ends)
            except SolverError as error:
                log_once(comm, "No step of %.2g leads on from %.6g V", length, point.place[0])
                if (length := length / 3) > _SHORTEST:
                    continue
                rescued = self._when_stuck(point.state)
                if (rescues := rescues + 1) > _MOST_RESCUES or rescued is point.state:
                    raise RampError.at(point.state, error) from None
                point, length = self._point(rescued), 0.3
                tangent = point.tangent(tangent)
                continue
            yield (state := self._after_step(state))
            if is_last:
                return
            point, before = self._point(state), tangent
            tangent = point.tangent(before + offset / np.abs(offset).max())
            log_once(comm, "Reached %.6g V and a flow of %.3g", *point.place)
            length = min(1.0, length * (2 if np.abs(tangent - before).max() < 0.5 else 1))
        raise RampError.at(point.state, f"The curve goes on for more than {_MOST_STEPS} steps.")
