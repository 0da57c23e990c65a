"""One run through the waveforms on one mesh, in steps that a tolerance chooses."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.data.waveforms import SAME_TIME, Waveform, segments
from whdg_fenicsx.method.coupled.selection import with_suited_regimes
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.charges import least_charge
from whdg_fenicsx.solvers.coupled.estimates import least_flows
from whdg_fenicsx.solvers.coupled.stepping import Node, Setting, Stepper, under
from whdg_fenicsx.solvers.coupled.thin_layers import potential_span
from whdg_fenicsx.solvers.multistep import (
    GREATEST_ORDER,
    lagrange_weights,
    local_error,
    next_step,
)
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, totals
from whdg_fenicsx.support.timing import log_once

# The first step after a corner, over the time to the next result.
_FIRST_STEP = 1e-3
# A flow counts against this share of the largest, and of one that would have moved all that has.
_FLOOR = 1e-6
# So it does against one of which this share is round-off.
_RESOLVED = 1e-4
_MOST_FAILURES = 25


class StepError(SolverError):
    """No step leads on from `state`, at `time`."""

    state: CoupledState
    time: float


@dataclass(frozen=True, eq=False)
class Protocol:
    """What is done to a problem.

    Attributes:
        waveforms: Each electrode's voltage, or its flow if it is `driven`; and then the forcing.
        begin: Until then, the problem is stationary.
        times: Those of the results, which increase.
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


@dataclass(frozen=True, eq=False)
class Progress:
    """A step that was taken.

    Attributes:
        begin: The time of the last corner.
        nodes: Those of the step's polynomial. The last is its end.
        results: The places of the protocol's times that it has passed.
        weight: How much an error at its end matters to the next result, up to 1.
        floor: By electrode, the flow that smaller ones are measured against.
    """

    begin: float
    nodes: Sequence[Node]
    results: range
    weight: float
    floor: np.ndarray


class March:
    """Iterate over it for its `Progress`."""

    def __init__(self, stepper: Stepper, protocol: Protocol, tolerance: float) -> None:
        self._stepper, self._protocol, self._tolerance = stepper, protocol, tolerance
        model, first = stepper.model, stepper.initial
        self._comm, self._unit = model.cells.comm, model.coupling.unit_charge
        self._least_amount = least_charge(model) / self._unit
        self._whole = totals(self._comm, np.abs(first.amounts).sum(axis=0)).sum()
        self._stiffness = largest(self._comm, model.laplacian.stiffness) / self._unit
        self._moved, self._least_flows = 0.0, least_flows(first.state, first.cuts)
        self._chosen = self._marks(first.state)

    @staticmethod
    def _marks(state: CoupledState) -> np.ndarray:
        """What the regimes are chosen by, in thermal units."""
        sizes = np.abs(state.traces[:, 1:, : state.model.spaces.vertices.nodes]).max(axis=2)
        return np.c_[state.traces[:, 0, 0], np.log(sizes + 1e-300) / 2]

    def _noise(self, node: Node) -> float:
        """The round-off of the flows, which a shorter step makes worse."""
        potential = largest(self._comm, np.abs(node.state.traces[:, 0, 0]))
        return 1e-15 * (self._whole + self._stiffness * potential) * node.state.rate

    def _floor(self, node: Node) -> np.ndarray:
        least = _FLOOR * max(np.abs(node.flows).max(), self._moved / node.time)
        return np.maximum(self._least_flows, max(least, self._noise(node) / _RESOLVED))

    def _state_scales(self, node: Node) -> tuple[float, np.ndarray]:
        changes = totals(self._comm, np.abs(node.amounts - self._stepper.initial.amounts).sum(0))
        self._moved = max(self._moved, changes.max())
        return potential_span(node.state), changes + self._least_amount

    def _state_error(
        self, potential: np.ndarray, amounts: np.ndarray, scales: tuple[float, np.ndarray]
    ) -> float:
        by_species = totals(self._comm, np.abs(amounts).sum(axis=0)) / scales[1]
        return max(largest(self._comm, np.abs(potential)) / scales[0], by_species.max())

    def _excess(self, nodes: Sequence[Node], weight: float, first: float) -> Callable[[int], float]:
        """By order, the last step's error over the tolerance, but for the first step's flows."""
        new, scales = nodes[-1], self._state_scales(nodes[-1])
        recent = np.abs([node.flows for node in nodes[-3:] if node.time > first]).max(axis=0)
        # What keeps the flows from adding up to zero is no error of the step either.
        noise = max(self._noise(new), *(abs(n.flows.sum()) for n in nodes[-3:] if n.time > first))
        sizes = np.maximum(recent, self._floor(new)) / weight**1.5 + 10 * noise / self._tolerance

        @functools.cache
        def excess(order: int) -> float:
            own = nodes[-order - 2 :]
            times = [node.time for node in own]
            potential = local_error(times, [node.state.traces[:, 0, 0] for node in own])
            error = self._state_error(
                potential, local_error(times, [n.amounts for n in own]), scales
            )
            if times[0] > first:
                flows = local_error(times, [node.flows for node in own])
                error = max(error, (np.abs(flows) / sizes).max())
            return error / self._tolerance if error < math.inf else math.inf

        return excess

    def _leaps(
        self, begin: float, values: Sequence[Callable[[float], float]], times: list[float]
    ) -> bool:
        """Whether a waveform does something in the last step that its polynomial does not."""
        for waveform, value in zip(self._protocol.waveforms, values, strict=True):
            low, high = np.searchsorted(waveform.samples[0], begin + np.array(times[-2:]), "right")
            if high - low > 1:
                elapsed, samples = waveform.samples[:, low : high - 1] - [[begin], [0]]
                weights = lagrange_weights(times, elapsed)
                seen = sum(w * value(time) for w, time in zip(weights, times, strict=True))
                if np.abs(seen - samples).max() > 10 * self._tolerance * np.ptp(
                    waveform.samples[1]
                ):
                    return True
        return False

    def _first_node(
        self, corner: Node, setting: Callable[[float], Setting], length: float, jumps: bool
    ) -> Node:
        """Short enough for the state to change little, or else the step across a jump."""
        length = min(length / 10, self._protocol.instant) if jumps else length
        for attempts_left in reversed(range(8)):
            try:
                node = self._stepper.first_step(corner, length, setting(length), jumps)
            except SolverError:
                if not attempts_left or (jumps and attempts_left < 5):
                    raise
                length *= 30 if jumps else 1 / 30
                continue
            potential = (node.state.traces - corner.state.traces)[:, 0, 0]
            change = self._state_error(
                potential, node.amounts - corner.amounts, self._state_scales(node)
            )
            if jumps or length < self._protocol.instant or change < self._tolerance**0.5:
                break
            length *= min(0.3 * self._tolerance**0.5 / change, 0.3) ** 1.5
        return node

    def _with_suited_regimes(self, nodes: list[Node]) -> list[Node]:
        """They are chosen anew once the state has moved, so a small signal keeps them."""
        state, old = nodes[-1].state, nodes[-1].state.regimes
        if largest(self._comm, np.abs((marks := self._marks(state)) - self._chosen)) < 1:
            return nodes
        self._chosen, new = marks, (suited := with_suited_regimes(state)).regimes
        self._least_flows = least_flows(state, nodes[-1].cuts)
        turned = np.abs(new.theta - old.theta) * state.peclets > 1
        if anywhere(self._comm, (new.kinds != old.kinds) | turned):
            try:
                return self._stepper.rebased(nodes, suited)
            except SolverError:
                log_once(self._comm, "No convergence in other regimes; keeping these")
        return nodes

    def _attempt(self, nodes: list[Node], order: int, time: float, setting: Setting) -> list[Node]:
        """With one more. If Newton's method needs other regimes for it, all take those."""
        for _ in range(3):
            new, old = self._stepper.step(nodes, order, time, setting), nodes[-1].state
            if new.state.regimes is old.regimes:
                return [*nodes, new]
            nodes = self._stepper.rebased(nodes, under(new.state.regimes, old))
        raise SolverError("The cells keep changing their regimes.")

    def _segment(
        self, corner: Node, begin: float, end: float, before: list[float]
    ) -> Iterator[Progress]:
        protocol, span = self._protocol, end - begin
        values = [waveform.between(begin, end) for waveform in protocol.waveforms]
        near = SAME_TIME * np.abs([begin, end])
        done, last = np.searchsorted(
            protocol.times, np.array([begin, end]) + near, "right"
        ).tolist()
        waits = [*np.minimum(protocol.times[done:last] - begin, span).tolist(), span]

        def setting(elapsed: float) -> Setting:
            return protocol.setting([value(elapsed) for value in values])

        after, later = ([value(time) for value in values] for time in (0.0, waits[0]))
        jumps = bool(
            (
                np.abs(np.subtract(after, before))
                > 1e-6 * np.abs(np.subtract(later, after)) + 1e-12 * np.abs(after)
            ).any()
        )
        length, nodes = _FIRST_STEP * waits[0], [replace(corner, time=0.0)]
        while self._leaps(begin, values, [0.0, length]):
            length /= 4
        try:
            nodes = [self._first_node(corner, setting, length, jumps)]
            first = length = nodes[0].time
            order, failures = 1, 0
            while (now := nodes[-1].time) < span:
                rest = span - now
                time = span if length > 0.95 * rest else now + min(length, rest / 2)
                length, weight = time - now, min(2 * time / waits[0], 1.0)
                if self._leaps(begin, values, [*(n.time for n in nodes[-order:]), time]):
                    length /= 2
                    continue
                try:
                    trial = self._attempt(nodes, order, time, setting(time))
                    excess = self._excess(trial, weight, first) if len(nodes) > 1 else lambda _: 0.0
                    cause, error = "None is accurate enough.", excess(order)
                except SolverError as failure:
                    cause, error = str(failure), math.inf
                if error > 1:
                    log_once(
                        self._comm,
                        "A step of %.3g and order %d from %.6g is too long: %.2g",
                        length,
                        order,
                        begin + now,
                        error,
                    )
                    if (failures := failures + 1) > _MOST_FAILURES or length < 1e-11 * now:
                        raise SolverError(cause)
                    length *= max(0.8 * error ** (-1 / (order + 1)), 0.25)
                    order = max(order - (failures > 1 or error == math.inf), 1)
                    continue
                passed = next(
                    (i for i, wait in enumerate(waits[:-1]) if wait > time), len(waits) - 1
                )
                polynomial = [n for n in trial[-order - 2 :] if n.time > first]
                yield Progress(
                    begin, polynomial, range(done, done + passed), weight, self._floor(trial[-1])
                )
                done, waits = done + passed, waits[passed:]
                order, growth = next_step(order, len(nodes), excess)
                length, failures = length * (min(growth, 1) if failures else growth), 0
                nodes = trial[-GREATEST_ORDER - 1 :]
                nodes = self._with_suited_regimes(nodes) if time < span else nodes
        except SolverError as cause:
            stop = StepError(cause)
            stop.state, stop.time = nodes[-1].state, begin + nodes[-1].time
            raise stop from None

    def __iter__(self) -> Iterator[Progress]:
        protocol, node = self._protocol, self._stepper.initial
        values = [waveform.initial for waveform in protocol.waveforms]
        for begin, end in segments(protocol.waveforms, protocol.begin, protocol.times[-1]):
            for progress in self._segment(node, begin, end, values):
                yield progress
            node = progress.nodes[-1]
            values = [each.between(begin, end)(end - begin) for each in protocol.waveforms]
