"""One run through the waveforms on one mesh, in steps that a tolerance chooses."""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.method.coupled.revision import RegimeChoice
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.gauges import Gauge
from whdg_fenicsx.solvers.coupled.protocols import Leg, Protocol, Setting
from whdg_fenicsx.solvers.coupled.stepping import Node, Stepper, under
from whdg_fenicsx.solvers.multistep import GREATEST_ORDER, next_step
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.timing import log_once

# The first step after a corner, over the time to the next result.
_FIRST_STEP = 1e-3
_MOST_FAILURES = 25


class StepError(SolverError):
    """No step leads on from `state`, at `time`."""

    state: CoupledState
    time: float


@dataclass(frozen=True, eq=False)
class Progress:
    """A step that was taken.

    Attributes:
        begin: The time of the last corner.
        nodes: Those of the step's polynomial. The last is its end.
        results: The places of the protocol's times that it has passed.
        weight: How much an error at its end matters to the next result, up to 1.
        floor: See `Gauge`.
        noise: Likewise.
    """

    begin: float
    nodes: Sequence[Node]
    results: range
    weight: float
    floor: np.ndarray
    noise: float = 0.0


class March:
    """Iterate over it for its `Progress`."""

    def __init__(
        self, stepper: Stepper, protocol: Protocol, tolerance: float, most_steps: float
    ) -> None:
        self._stepper, self._protocol, self._tolerance = stepper, protocol, tolerance
        self._gauge, self._choice = Gauge(stepper, tolerance), RegimeChoice(stepper.initial.state)
        self._steps_left = most_steps
        self._nodes, self._comm = [stepper.initial], stepper.model.cells.comm

    def _first_node(self, leg: Leg, corner: Node) -> Node:
        """Short enough for the state to change little, or else the step across a jump."""
        length, instant = _FIRST_STEP * leg.waits[0], self._protocol.instant
        while leg.leaps([0.0, length], self._tolerance):
            length /= 4
        length = min(length / 10, instant) if leg.jumps else length
        for attempts_left in reversed(range(4 if leg.jumps else 8)):
            try:
                node = self._stepper.first_step(corner, length, leg.setting(length), leg.jumps)
            except SolverError:
                # A jump is easier once the densities have had time to follow.
                length *= 30 if leg.jumps else 1 / 30
                if not attempts_left or length > leg.waits[0] / 100:
                    raise
                continue
            excess = self._gauge.change(corner, node) / self._tolerance**0.5
            if leg.jumps or length < instant or excess < 1:
                break
            length *= (0.3 / excess) ** 1.5
        return node

    def _converged(self, node: Node) -> Node:
        allowed = self._gauge.allowed_defect(node)
        while node.defect > allowed:
            before, node = node.defect, self._stepper.corrected(node)
            if not node.defect < before / 5:
                break
        return node

    def _revise_regimes(self) -> None:
        last = self._nodes[-1]
        if (suited := self._choice.revised(last.state, last.time)) is not last.state:
            try:
                self._nodes = self._stepper.rebased(self._nodes, suited, self._converged)
            except SolverError:
                log_once(self._comm, "No convergence in other regimes; keeping these")

    def _attempt(self, order: int, time: float, setting: Setting) -> list[Node]:
        """The nodes with one more. If Newton's method needs other regimes, all take those."""
        nodes = self._nodes
        for _ in range(3):
            new, old = self._converged(self._stepper.step(nodes, order, time, setting)), nodes[-1]
            if new.state.regimes is old.state.regimes:
                return [*nodes, new]
            converted = under(new.state.regimes, old.state)
            nodes = self._stepper.rebased(nodes, converted, self._converged)
        raise SolverError("The cells keep changing their regimes.")

    def _follow(self, leg: Leg) -> Iterator[Progress]:
        """The first step's flows may hold a jump, so no result is read from them."""
        self._gauge.restart()
        self._nodes = [self._first_node(leg, self._nodes[-1])]
        first = length = self._nodes[0].time
        order, failures, done = 1, 0, 0
        orders: list[int] = []
        while (now := self._nodes[-1].time) < leg.span:
            self._steps_left -= 1
            if self._steps_left < 0:
                raise SolverError("It needs far more steps than the run before it.")
            rest = leg.span - now
            time = leg.span if length > 0.95 * rest else now + min(length, rest / 2)
            length, weight = time - now, min(2 * time / leg.waits[done], 1.0)
            if leg.leaps([*(node.time for node in self._nodes[-order:]), time], self._tolerance):
                length /= 2
                continue
            try:
                nodes = self._attempt(order, time, leg.setting(time))
                excess = self._gauge.excess(nodes, weight) if orders else lambda _: 0.0
                cause, error = "None is accurate enough.", excess(order)
            except SolverError as failure:
                cause, error = str(failure), math.inf
            if error > 1:
                log_once(
                    self._comm, "A step of %.3g from %.6g is too long", length, leg.begin + now
                )
                if (failures := failures + 1) > _MOST_FAILURES or length < 1e-11 * now:
                    raise SolverError(cause)
                length *= max(0.8 * error ** (-1 / (order + 0.5)), 0.25)
                order = max(order - (failures > 1 or error == math.inf), 1)
                continue
            self._gauge.accept(new := nodes[-1])
            before, done = done, min(bisect.bisect(leg.waits, time), len(leg.waits) - 1)
            results = range(leg.first_result + before, leg.first_result + done)
            polynomial = [node for node in nodes[-order - 2 :] if node.time > first]
            yield Progress(
                leg.begin,
                polynomial,
                results,
                weight,
                self._gauge.floor(new),
                new.noise,
            )
            orders.append(order)
            order, growth = next_step(orders, excess)
            length, failures = length * (min(growth, 1) if failures else growth), 0
            self._nodes = [
                replace(n, passed=n.passed - new.passed) for n in nodes[-GREATEST_ORDER - 1 :]
            ]
            if time < leg.span:
                self._revise_regimes()

    def __iter__(self) -> Iterator[Progress]:
        for leg in self._protocol.legs():
            self._nodes = [replace(self._nodes[-1], time=0.0)]
            try:
                yield from self._follow(leg)
            except SolverError as cause:
                stop, last = StepError(cause), self._nodes[-1]
                stop.state, stop.time = last.state, leg.begin + last.time
                raise stop from None
