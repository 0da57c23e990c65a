"""What a run has found at the times that were asked for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.charges import charge_scales
from whdg_fenicsx.solvers.coupled.estimates import least_flows
from whdg_fenicsx.solvers.coupled.protocols import Protocol
from whdg_fenicsx.solvers.coupled.steering import Progress, StepError
from whdg_fenicsx.solvers.coupled.stepping import Node, Stepper, blended
from whdg_fenicsx.solvers.multistep import blend, lagrange_weights
from whdg_fenicsx.support.parallel import total


class _Kept(NamedTuple):
    time: float
    state: CoupledState
    amounts: np.ndarray


class Record:
    """Arrays go by [time, electrode], and hold NaN from the first time that was not `reached`.

    Attributes:
        voltages: Those of the sources, before any loads.
        steps: How many it has taken.
        failure: What ended the run early, if anything.
    """

    def __init__(self, stepper: Stepper, protocol: Protocol, at_rest: bool) -> None:
        self._stepper, self._protocol, first = stepper, protocol, stepper.initial
        self.model = stepper.model
        shape = 7, len(protocol.times), len(first.flows)
        self.flows, self.charges, self.voltages, self._defects, self._noise, *self._floors = (
            np.full(shape, np.nan)
        )
        self.failure: StepError | None = None
        self.steps = -1
        self._places: list[tuple[float, list[_Kept]]] = []
        first = replace(first, flows=first.flows * (not at_rest))
        still = protocol.results_by(protocol.begin)
        self.add(
            Progress(
                protocol.begin, [first], range(still), 1.0, least_flows(first.state, first.cuts)
            )
        )

    @property
    def reached(self) -> int:
        """How many of the times it has passed."""
        return len(self._places)

    def charge_in_play(self, node: Node) -> float:
        """The most that is on an electrode, in the space charge, or has moved; as an amount."""
        model, moved = self._stepper.model, np.abs(node.amounts - self._stepper.initial.amounts)
        scales = charge_scales(node.state, self._stepper.parts(node.held)[2])
        return max(
            scales.max() / model.coupling.unit_charge,
            total(model.cells.comm, moved),
        )

    def add(self, progress: Progress) -> None:
        """Read the results that a step has passed off its polynomial."""
        nodes, last = progress.nodes, progress.nodes[-1]
        self.steps += 1
        if not progress.results:
            return
        charges = [self._stepper.parts(node.held)[2] for node in nodes]
        scales = charge_scales(last.state, charges[-1])
        # Without all that is derived from the unknowns, which takes far more memory.
        bare = [
            _Kept(n.time, replace(n.state, model=self.model, held=None, rate=0.0), n.amounts)
            for n in nodes
        ]
        for i in progress.results:
            elapsed = min(self._protocol.times[i] - progress.begin, last.time)
            weights = lagrange_weights([node.time for node in nodes], elapsed)
            flows = blend(weights, [node.flows for node in nodes])
            # Newton's method leaves their sum slightly off zero, which counts as an error.
            shares = np.abs(flows)
            shares[list(self._protocol.driven.values())] = 0
            self._defects[i] = flows.sum() * shares / (shares.sum() or 1.0)
            self.flows[i] = flows - self._defects[i]
            self.charges[i] = blend(weights, charges)
            self.voltages[i] = blend(weights, [node.state.voltages for node in nodes])
            self._floors[0][i], self._floors[1][i] = progress.floor, scales
            self._noise[i] = progress.noise
            self._places.append((elapsed, bare))

    def state(self, i: int) -> tuple[CoupledState, np.ndarray]:
        """That at one of the times, and its storage [cell, species] over each cell."""
        elapsed, nodes = self._places[i]
        weights = lagrange_weights([node.time for node in nodes], elapsed)
        state = blended(
            weights,
            [node.state for node in nodes],
            min(nodes, key=lambda n: abs(n.time - elapsed)).state,
        )
        forcing = blend(weights, [np.array(node.state.forcing) for node in nodes]).item()
        state = replace(state, voltages=self.voltages[i], forcing=max(forcing, 0.0))
        return state, blend(weights, [node.amounts for node in nodes])

    def is_noise(self, other: "Record", i: int) -> bool:
        """Whether round-off explains how their flows differ at one of the times."""
        return bool(
            (np.abs(self.flows - other.flows)[i] < 10 * np.fmax(self._noise, other._noise)[i]).all()
        )

    def differences(self, other: "Record") -> np.ndarray:
        """The relative ones [flow or charge, time, electrode]. For a set flow, the voltage's."""
        scales = np.fmax(np.abs(self.flows), np.fmax(self._floors[0], other._floors[0]))
        errors = np.abs(self.flows - other.flows) + np.abs(self._defects)
        errors /= np.where(scales > 0, scales, 1)
        driven, volt = (
            list(self._protocol.driven.values()),
            self._stepper.model.coupling.thermal_voltage,
        )
        voltages = np.abs(self.voltages - other.voltages) / np.maximum(np.abs(self.voltages), volt)
        errors[:, driven] = voltages[:, driven]
        return np.array([errors, np.abs(self.charges - other.charges) / self._floors[1]])
