"""Multistep steps of a problem with electrodes, whose flows hold the change of their charges."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.method.coupled.conversion import with_regimes
from whdg_fenicsx.method.coupled.memories import Memories
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.regimes import Regimes
from whdg_fenicsx.method.coupled.state import TINY, CoupledState
from whdg_fenicsx.solvers.coupled.charges import Induction
from whdg_fenicsx.solvers.coupled.circuit import told_flows
from whdg_fenicsx.solvers.coupled.confined import confined_regions
from whdg_fenicsx.solvers.coupled.cuts import Cut
from whdg_fenicsx.solvers.coupled.damping import keep_positive
from whdg_fenicsx.solvers.coupled.evolution import stored
from whdg_fenicsx.solvers.coupled.newton import LOOSE, TIGHT, Newton
from whdg_fenicsx.solvers.coupled.protocols import Setting
from whdg_fenicsx.solvers.coupled.ramp import Ramp
from whdg_fenicsx.solvers.multistep import as_backward_euler, blend, lagrange_weights
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import total, totals

# With laws of the fluxes, sparse densities matter and are not linear, so they must converge too.
_FOR_FLUX_LAWS = 0.02


@dataclass(frozen=True, eq=False)
class Node:
    """A solution in a run.

    Attributes:
        time: In its `Leg`.
        held: All that a step starts from, as `Stepper.parts` splits it.
        start: The `held` that its own step started from.
        flows: By electrode.
        passed: Their integrals by the run's own formula, but for a constant. The error of a flow is
            read off these, since its own values are not smooth where the steps change.
        amounts: The storage [cell, species] over each cell.
        losses: Likewise, what reacts.
        defect: The flow that Newton's method has left out of the balances.
        moved: The amount that has changed its place since the run began.
        noise: The round-off of the flows, which a shorter step makes worse.
    """

    time: float
    state: CoupledState
    held: np.ndarray
    start: np.ndarray
    flows: np.ndarray
    passed: np.ndarray
    amounts: np.ndarray
    losses: np.ndarray
    cuts: dict[str, Cut]
    defect: float
    moved: float
    noise: float


class Stepper:
    """For the runs from one stationary state, on its mesh."""

    def __init__(self, newton: Newton, initial: CoupledState) -> None:
        self._newton, self.model = newton, (model := initial.model)
        self.memories, self._comm = Memories(model), model.cells.comm
        self._shape = *model.present.shape, len(model.spaces.weights)
        self._confined = confined_regions(model)
        self._induction = Induction(model, newton.poisson_solver(model))
        self._whole = total(self._comm, np.abs(self.amounts(stored(initial))))
        self.initial = self._node(0.0, replace(initial, held=None), None)

    def parts(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of the storage [cell, species, point], the memories and the electrodes' charges."""
        size, count = math.prod(self._shape), len(self.model.coupling.electrodes)
        return held[:size].reshape(self._shape), held[size:-count], held[-count:]

    def started(
        self, state: CoupledState, start: np.ndarray, rate: float, model: Model | None = None
    ) -> CoupledState:
        """As a guess for a backward Euler step."""
        storage, memories, charges = self.parts(start)
        model = self.memories.applied(model or self.model, memories, rate)
        return replace(state, model=model, held=storage, held_charges=charges, rate=rate)

    def amounts(self, storage: np.ndarray) -> np.ndarray:
        """The integrals [cell, species] of values [cell, species, point]."""
        return np.einsum("csq,cq->cs", storage, self.model.spaces.measure)

    def _keep_numbers(self, storage: np.ndarray, before: np.ndarray) -> None:
        """Newton's last step keeps a closed region's only to its square, which would add up."""
        changes = np.array([self.amounts(storage - before), self.amounts(np.abs(storage))])
        sums = np.array([changes[:, r.cells, r.species].sum(axis=1) for r in self._confined])
        for region, (gained, whole) in zip(self._confined, totals(self._comm, sums), strict=True):
            own = storage[region.cells, region.species]
            storage[region.cells, region.species] -= gained / (whole or 1.0) * np.abs(own)

    def _node(self, time: float, state: CoupledState, start: np.ndarray | None) -> Node:
        model, coupling, terms = state.model, state.model.coupling, state.terms()
        rows, charges = self._induction.rows_and_charges(state)
        storage, losses = (
            np.where(model.present[..., None], each.swapaxes(0, 1), 0.0)
            for each in (terms.storage, terms.loss)
        )
        cuts = self._newton.terrain(state).cuts
        flows = np.array([cut.value(model, rows) for cut in cuts.values()])
        if start is None:
            memories = self.memories.relaxation(state)[0]
        else:
            before, memories, held_charges = self.parts(start)
            flows += state.rate * (charges - held_charges) / coupling.unit_charge
            memories = self.memories.after_step(state, memories) if self.memories else memories
            if self._confined:
                self._keep_numbers(storage, before)
        told = told_flows(state)
        flows = np.array([told.get(name, flow) for name, flow in zip(cuts, flows, strict=True)])
        held = np.concatenate([storage.ravel(), memories, charges])
        amounts = self.amounts(storage), self.amounts(losses)
        start, passed = (held, 0 * flows) if start is None else (start, flows / state.rate)
        unbalanced = total(
            self._comm, np.abs(rows[:, [block.start for block in model.blocks.density]])
        )
        defect = max(unbalanced, abs(flows.sum()))
        sizes = self._moved(amounts[0], charges) if time else 0.0, self._noise(state, charges)
        return Node(time, state, held, start, flows, passed, *amounts, cuts, defect, *sizes)

    def _moved(self, amounts: np.ndarray, charges: np.ndarray) -> float:
        first, unit = self.initial, self.model.coupling.unit_charge
        charged = np.abs(charges - self.parts(first.held)[2]).max() / unit
        return total(self._comm, np.abs(amounts - first.amounts)) / 2 + charged

    def _noise(self, state: CoupledState, charges: np.ndarray) -> float:
        """A loaded electrode's voltage has the round-off of Poisson's rows."""
        charge = np.abs(charges).max() / self.model.coupling.unit_charge
        return 1e-15 * (self._whole + charge * (50 if state.loaded else 1)) * state.rate + TINY

    def step(self, nodes: Sequence[Node], order: int, time: float, setting: Setting) -> Node:
        """From the last nodes' polynomial, which one Newton step mostly suffices to correct."""
        ahead = lagrange_weights([node.time for node in nodes[-order - 1 :]], time)
        guess = blended(ahead, [node.state for node in nodes[-order - 1 :]], nodes[-1].state)
        rate, weights = as_backward_euler([node.time for node in nodes[-order:]], time)
        start = blend(weights, [node.held for node in nodes[-order:]])
        guess = replace(self.started(guess, start, rate), drives=setting.drives)
        tolerance = TIGHT if len(nodes) == 1 else _FOR_FLUX_LAWS if self.model.reads_flux else LOOSE
        solved = self._newton.solve(guess, setting.voltages, setting.forcing, tolerance)
        node, before = (
            self._node(time, solved, start),
            blend(weights, [n.passed for n in nodes[-order:]]),
        )
        return replace(node, passed=before + node.passed)

    def corrected(self, node: Node) -> Node:
        """After one more step of Newton's method."""
        new = self._node(node.time, Ramp(self._newton).settle(node.state), node.start)
        return replace(new, passed=node.passed + (new.flows - node.flows) / node.state.rate)

    def first_step(self, node: Node, time: float, setting: Setting, jumps: bool) -> Node:
        """From a corner. The way across a jump of the voltages may be a ramp at this one step."""
        try:
            return self.step([node], 1, time, setting)
        except SolverError:
            if not jumps:
                raise
        guess = self.started(node.state, node.held, 1 / time)
        guess = replace(guess, drives=setting.drives, forcing=setting.forcing)
        return self._node(
            time, Ramp(self._newton).follow(guess, setting.voltages, setting.forcing), node.held
        )

    def rebased(
        self, nodes: Sequence[Node], converted: CoupledState, converge: Callable[[Node], Node]
    ) -> list[Node]:
        """The nodes under the regimes of the last one's converted state.

        Other regimes have another error. Spread over one step, that would pass for a current. So
        the last step is solved again, and the earlier nodes are shifted by as much as that changes.
        """
        last, solved = nodes[-1], Ramp(self._newton).settle(converted)
        new = converge(self._node(last.time, solved, last.start))
        solved, regimes = new.state, new.state.regimes

        base = converted if solved.regimes is converted.regimes else under(regimes, last.state)
        shift, held, amounts = (
            solved.moved(base, -1.0),
            new.held - last.held,
            new.amounts - last.amounts,
        )
        return [
            replace(
                node,
                state=solved if node is last else under(regimes, node.state).moved(shift),
                held=node.held + held,
                start=node.start + held,
                amounts=node.amounts + amounts,
                losses=node.losses + (new.losses - last.losses),
            )
            for node in nodes
        ]


@np.errstate(all="ignore")
def under(regimes: Regimes, state: CoupledState) -> CoupledState:
    """Nearly the same state, under these regimes."""
    converted = with_regimes(state, regimes.kinds, regimes.theta, regimes.sigma)
    return replace(converted, regimes=regimes)


def blended(weights: list[float], states: list[CoupledState], near: CoupledState) -> CoupledState:
    """Their `blend`. Where that is negative, the densities of a state nearby decay instead."""
    local, traces = (
        blend(weights, [getattr(s, name) for s in states]) for name in ("local", "traces")
    )
    state = replace(states[-1], local=local, traces=traces)
    with np.errstate(all="ignore"):
        keep_positive(near, state)
    return state
