"""The error of a step in a run with electrodes, and what it is measured against."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from whdg_fenicsx.solvers.coupled.charges import least_charge
from whdg_fenicsx.solvers.coupled.estimates import least_flows
from whdg_fenicsx.solvers.coupled.stepping import Node, Stepper
from whdg_fenicsx.solvers.coupled.thin_layers import potential_span
from whdg_fenicsx.solvers.multistep import local_error
from whdg_fenicsx.support.parallel import largest, total

# A flow counts against this share of the largest, and of one that would have moved all that has.
_FLOOR = 1e-6
# So it does against one of which this share is round-off, but no more than the second share of
# that which would have moved all: a weak signal must not hide below it.
_RESOLVED, _SIGNIFICANT = 1e-4, 1e-3
# And against this share of what it has been within about this share of the time since the corner.
_NEARBY = 0.1
# Over the tolerance: the error of the flows, which does not add up, and that of the reactions.
# Those show a mode that grows from next to nothing, as an avalanche does. Long steps would damp it.
_OF_FLOWS, _OF_LOSSES = 3.0, 30.0


class Gauge:
    """For one run, whose accepted steps it is told."""

    def __init__(self, stepper: Stepper, tolerance: float) -> None:
        self._tolerance, model, first = tolerance, stepper.model, stepper.initial
        self._comm = model.cells.comm
        self._least_amount = least_charge(model) / model.coupling.unit_charge
        self._most_moved, self._least_flows = 0.0, least_flows(first.state, first.cuts)
        thermal = model.terms(model.inputs_for(0 * first.state.densities()), 0.0).loss
        self._least_losses = total(self._comm, np.abs(thermal) * model.spaces.measure)
        self._least_losses += self._least_flows.max()
        self._forcing = first.state.forcing
        self.restart()

    def restart(self) -> None:
        """At a corner."""
        self._time, self._renewed, self._recent = 0.0, 0.0, 0 * self._least_flows

    def accept(self, node: Node) -> None:
        """Take a step into account."""
        self._recent, self._time = np.maximum(self._faded(node.time), np.abs(node.flows)), node.time
        self._most_moved = max(self._most_moved, node.moved)
        if (
            node.time > 2 * self._renewed
            or not self._forcing / 2 <= node.state.forcing <= 2 * self._forcing
        ):
            self._forcing = node.state.forcing
            self._least_flows, self._renewed = least_flows(node.state, node.cuts), node.time

    def _faded(self, time: float) -> np.ndarray:
        """What is left by this time of the sizes that the flows have had."""
        return self._recent * (self._time / time) ** (1 / _NEARBY)

    def floor(self, node: Node) -> np.ndarray:
        """By electrode, the flow that smaller ones are measured against."""
        least = _FLOOR * max(np.abs(node.flows).max(), self._most_moved / node.time)
        noise, moved = node.noise, max(self._most_moved, node.moved)
        noisy = noise / _RESOLVED
        if moved > 3 * noise / node.state.rate:
            noisy = min(noisy, _SIGNIFICANT * moved / node.time)
        floor = np.maximum(self._least_flows, max(least, noisy))
        return np.maximum(floor, _NEARBY * self._faded(node.time))

    def allowed_defect(self, node: Node) -> float:
        """The square of a small correction counts, where it multiplies a large neutral charge."""
        size = max(np.abs(node.flows).max(), self.floor(node).min())
        return self._tolerance * size / 3 + 10 * node.noise

    def _state_norm(self, node: Node, weight: float) -> Callable[[np.ndarray, np.ndarray], float]:
        """For changes of the traces' mean potentials and of the amounts."""
        comm, span = self._comm, potential_span(node.state)
        moved, noise = node.moved, node.noise / node.state.rate
        signal = max(max(moved, self._most_moved) / weight, 100 * noise / self._tolerance)
        scale = moved + min(self._least_amount, signal)
        return lambda psi, amounts: max(
            largest(comm, np.abs(psi)) / span, total(comm, np.abs(amounts)) / scale
        )

    def change(self, before: Node, after: Node) -> float:
        """The relative one of the state."""
        potential = (after.state.traces - before.state.traces)[:, 0, 0]
        return self._state_norm(after, self._tolerance)(potential, after.amounts - before.amounts)

    def excess(self, nodes: Sequence[Node], weight: float) -> Callable[[int], float]:
        """By order, the last step's error over the tolerance. That of the flows has a weight."""
        new, tolerance, noise = nodes[-1], self._tolerance, nodes[-1].noise
        now, before = new.flows, nodes[-2].flows
        least = np.minimum(np.abs(now), np.abs(before)) * (np.sign(now) == np.sign(before))
        flows = _OF_FLOWS * tolerance * np.maximum(least, self.floor(new)) / weight**1.5
        # What keeps the flows from adding up to zero is no error of the step either.
        passing = (flows + 10 * max(noise, abs(new.flows.sum()))) / new.state.rate
        reacting = total(self._comm, np.abs(new.losses)) + self._least_losses + noise / tolerance
        reacting, norm = reacting * min(_OF_LOSSES * tolerance, 0.02), self._state_norm(new, weight)

        @functools.cache
        def excess(order: int) -> float:
            own = nodes[-order - 2 :]
            error = local_error([node.time for node in own])
            potential = error([node.state.traces[:, 0, 0] for node in own])
            errors = [
                norm(potential, error([node.amounts for node in own])) / tolerance,
                total(self._comm, np.abs(error([node.losses for node in own]))) / reacting,
                *np.abs(error([node.passed for node in own])) / passing,
            ]
            return np.inf if np.isnan(worst := np.max(errors)) else float(worst)

        return excess
