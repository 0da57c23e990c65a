"""How the flows, the charges and the voltages of the electrodes depend on each residual."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.circuit import Circuit, told_flows
from whdg_fenicsx.solvers.coupled.direction import solve_equilibrated
from whdg_fenicsx.solvers.coupled.floating import Well
from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver
from whdg_fenicsx.support.parallel import totals


@dataclass(frozen=True, eq=False)
class Goal:
    """A sum of the residuals with weights [cell, row], and of loaded voltages with factors."""

    weights: np.ndarray
    on_voltages: Mapping[str, float] = field(default_factory=dict)


def electrode_goal(state: CoupledState, name: str, weights: np.ndarray) -> Goal:
    """An electrode's flow, which has these weights; or if that is set, its voltage. Collective."""
    if name not in told_flows(state):
        return Goal(weights)
    factor = 1.0 if name in state.drives else -1 / state.model.coupling.loads[name]
    return Goal(0 * weights, {name: factor})


def adjoint_weights(
    state: CoupledState,
    linear: LinearSolver,
    tensors_of: Callable[[slice], np.ndarray],
    goals: Sequence[Goal],
    wells: Sequence[Well],
    circuit: Circuit,
    flows: Mapping[str, np.ndarray],
    passes: int = 1,
    accuracy: float = 0.0,
) -> np.ndarray:
    """The weights [goal, cell, row] with which a change of the residuals changes each goal.

    They are the goal's own, plus the adjoint solution, which weighs them through the state. The
    `flows` are the weights of those of the loaded electrodes. All may be complex. Each of the
    `passes` solves for what the one before has left. The `accuracy` is that of `LinearSolver`.
    """
    model, size, pins = state.model, state.model.blocks.size, [well.pin for well in wells]
    sums = [*(goal.weights for goal in goals), *(well.row_weights(model) for well in wells)]
    weights: np.ndarray = np.array([*sums, *circuit.rows(flows)], dtype=linear.dtype)
    volts = [linear.by_cell(0 * state.local, model.one_volt(name)) for name in flows]
    by_volt = np.empty((len(flows), *weights.shape[1:]), weights.dtype)

    def with_gradients(batch: slice) -> tuple[np.ndarray, np.ndarray]:
        tensors, own = tensors_of(batch), weights[:, batch].transpose(1, 0, 2)
        for rows, volt in zip(by_volt, volts, strict=True):
            rows[batch] = np.einsum("cru,cu->cr", tensors[:, :, :size], volt[batch])
        # By themselves, since the losses of species that vanish in pairs cancel exactly.
        losses = (own[:, :, size:, None] * tensors[:, None, size:]).sum(axis=2)
        return tensors, own[:, :, :size] @ tensors[:, :size] + losses

    pulls = np.empty((len(pins) + len(flows), len(weights)), weights.dtype)
    for _ in range(passes):
        linear.condense(with_gradients, len(weights), transposed=True)
        linear.assemble(state, pins, accuracy)
        for i, own in enumerate(weights):
            local, traces = linear.solve(np.zeros_like(state.traces), i)
            own[:, :size] += linear.by_cell(local, traces)
            pulls[: len(pins), i] = [traces[p.facets, p.field, p.nodes].sum() for p in pins]
            pulls[len(pins) :, i] = [(own * rows).sum() for rows in by_volt]
    if not len(pulls):
        return weights
    pulls = totals(model.cells.comm, pulls)
    pulls[len(pins) :, len(sums) :] += circuit.on_voltages.T
    for i, goal in enumerate(goals):
        pulls[len(pins) :, i] += [goal.on_voltages.get(name, 0.0) for name in flows]
    # Each well's level and each loaded voltage move until their equations hold again, which
    # changes the goals too.
    shifts = solve_equilibrated(pulls[:, len(goals) :], pulls[:, : len(goals)])
    return np.tensordot(np.hstack([np.eye(len(goals)), -shifts.T]), weights, 1)
