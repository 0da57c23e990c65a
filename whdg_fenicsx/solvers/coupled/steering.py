"""One run through the waveforms on one mesh, in steps that a tolerance chooses."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.data.waveforms import SAME_TIME, Waveform, segments
from whdg_fenicsx.method.coupled.revision import RegimeChoice
from whdg_fenicsx.method.coupled.state import TINY, CoupledState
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
from whdg_fenicsx.support.parallel import largest, total
from whdg_fenicsx.support.timing import log_once

# The first step after a corner, over the time to the next result.
_FIRST_STEP = 1e-3
# A flow counts against this share of the largest, and of one that would have moved all that has.
_FLOOR = 1e-6
# So it does against one of which this share is round-off.
_RESOLVED = 1e-4
# And against this share of what it has been within about this share of the time since the corner.
_NEARBY = 0.1
# Over the tolerance: the error of the flows, which does not add up, and that of the reactions.
# Those show a mode that grows from next to nothing, as an avalanche does. Long steps would damp it.
_OF_FLOWS, _OF_LOSSES = 3.0, 30.0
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
        self._whole = total(self._comm, np.abs(first.amounts))
        self._stiffness = largest(self._comm, model.laplacian.stiffness) / self._unit
        self._moved, self._least_flows = 0.0, least_flows(first.state, first.cuts)
        empty = model.terms(model.inputs_for(0 * first.state.densities()), 0.0).loss
        self._least_losses = total(self._comm, np.abs(empty) * model.spaces.measure)
        self._least_losses += self._least_flows.max()
        self._choice, self._recent = RegimeChoice(first.state), (0.0, 0 * first.flows)

    def _noise(self, node: Node) -> float:
        """The round-off of the flows, which a shorter step makes worse."""
        potential = largest(self._comm, np.abs(node.state.traces[:, 0, 0]))
        return 1e-15 * (self._whole + self._stiffness * potential) * node.state.rate + TINY

    def _faded(self, time: float) -> np.ndarray:
        """What is left by this time of the sizes that the flows have had."""
        return self._recent[1] * (self._recent[0] / time) ** (1 / _NEARBY)

    def _floor(self, node: Node) -> np.ndarray:
        least = _FLOOR * max(np.abs(node.flows).max(), self._moved / node.time)
        floor = np.maximum(self._least_flows, max(least, self._noise(node) / _RESOLVED))
        return np.maximum(floor, _NEARBY * self._faded(node.time))

    def _state_scales(self, node: Node) -> tuple[float, float]:
        """Those of the potential, and of the amounts: all that has moved."""
        first, parts = self._stepper.initial, self._stepper.parts
        charged = np.abs(parts(node.held)[2] - parts(first.held)[2]).max() / self._unit
        moved = total(self._comm, np.abs(node.amounts - first.amounts)) / 2 + charged
        self._moved = max(self._moved, moved)
        return potential_span(node.state), moved + self._least_amount

    def _state_error(
        self, potential: np.ndarray, amounts: np.ndarray, scales: tuple[float, float]
    ) -> float:
        errors = largest(self._comm, np.abs(potential)), total(self._comm, np.abs(amounts))
        return np.divide(errors, scales).max()

    def _excess(self, nodes: Sequence[Node], weight: float) -> Callable[[int], float]:
        """By order, the last step's error over the tolerance."""
        new, scales, tolerance = nodes[-1], self._state_scales(nodes[-1]), self._tolerance
        # What keeps the flows from adding up to zero is no error of the step either.
        noise = 10 * max(self._noise(new), abs(new.flows.sum()))
        least = np.abs(np.clip(0, *np.sort([new.flows, nodes[-2].flows], axis=0)))
        sizes = np.maximum(least, self._floor(new))
        allowed = (_OF_FLOWS * tolerance * sizes / weight**1.5 + noise) / new.state.rate
        reacting = (
            total(self._comm, np.abs(new.losses))
            + self._least_losses
            + self._noise(new) / tolerance
        )

        @functools.cache
        def excess(order: int) -> float:
            own = nodes[-order - 2 :]
            error = functools.partial(local_error, [node.time for node in own])
            potential, amounts = (
                error([n.state.traces[:, 0, 0] for n in own]),
                error([n.amounts for n in own]),
            )
            losses = total(self._comm, np.abs(error([node.losses for node in own]))) / reacting
            errors = [
                self._state_error(potential, amounts, scales),
                losses / min(_OF_LOSSES, 0.02 / tolerance),
            ]
            passed = np.abs(error([node.passed for node in own])) / allowed
            return np.nan_to_num(np.max([*np.divide(errors, tolerance), *passed]), nan=np.inf)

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
                allowed = 10 * self._tolerance * np.ptp(waveform.samples[1])
                if (np.abs(seen - samples) > allowed + 1e-12 * np.abs(samples)).any():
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

    def _converged(self, node: Node) -> Node:
        """The square of a small correction counts, where it multiplies a large neutral charge."""
        size = max(np.abs(node.flows).max(), self._floor(node).min())
        allowed = self._tolerance * size / 3 + 10 * self._noise(node)
        while node.defect > allowed:
            before, node = node.defect, self._stepper.corrected(node)
            if not node.defect < before / 5:
                break
        return node

    def _with_suited_regimes(self, nodes: list[Node]) -> list[Node]:
        state = nodes[-1].state
        if (suited := self._choice.revised(state, nodes[-1].time)) is state:
            return nodes
        try:
            return self._stepper.rebased(nodes, suited, self._converged)
        except SolverError:
            log_once(self._comm, "No convergence in other regimes; keeping these")
            return nodes

    def _attempt(self, nodes: list[Node], order: int, time: float, setting: Setting) -> list[Node]:
        """With one more. If Newton's method needs other regimes for it, all take those."""
        for _ in range(3):
            new, old = (
                self._converged(self._stepper.step(nodes, order, time, setting)),
                nodes[-1].state,
            )
            if new.state.regimes is old.regimes:
                return [*nodes, new]
            nodes = self._stepper.rebased(nodes, under(new.state.regimes, old), self._converged)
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
            first = length = renewed = nodes[0].time
            order, failures, self._recent = 1, 0, (first, 0 * corner.flows)
            while (now := nodes[-1].time) < span:
                rest = span - now
                time = span if length > 0.95 * rest else now + min(length, rest / 2)
                length, weight = time - now, min(2 * time / waits[0], 1.0)
                if self._leaps(begin, values, [*(n.time for n in nodes[-order:]), time]):
                    length /= 2
                    continue
                try:
                    trial = self._attempt(nodes, order, time, setting(time))
                    excess = self._excess(trial, weight) if len(nodes) > 1 else lambda _: 0.0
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
                    length *= max(0.8 * error ** (-1 / (order + 0.5)), 0.25)
                    order = max(order - (failures > 1 or error == math.inf), 1)
                    continue
                passed = next(
                    (i for i, wait in enumerate(waits[:-1]) if wait > time), len(waits) - 1
                )
                polynomial = [n for n in trial[-order - 2 :] if n.time > first]
                yield Progress(
                    begin, polynomial, range(done, done + passed), weight, self._floor(trial[-1])
                )
                if time > 2 * renewed:
                    self._least_flows, renewed = least_flows(trial[-1].state, trial[-1].cuts), time
                self._recent = time, np.maximum(self._faded(time), np.abs(trial[-1].flows))
                done, waits = done + passed, waits[passed:]
                order, growth = next_step(order, len(nodes), excess)
                length, failures = length * (min(growth, 1) if failures else growth), 0
                nodes = [
                    replace(n, passed=n.passed - trial[-1].passed)
                    for n in trial[-GREATEST_ORDER - 1 :]
                ]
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
