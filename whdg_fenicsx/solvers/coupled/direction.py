"""One step of Newton's method, with the levels of the floating regions and the loads."""

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.local.tensors import linearise
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.circuit import Circuit, flow_weights
from whdg_fenicsx.solvers.coupled.cuts import Cut
from whdg_fenicsx.solvers.coupled.floating import Well
from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver, Unknowns
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, total, totals
from whdg_fenicsx.trace.iterating import FINE, ROUGH


def solve_equilibrated(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve a small system whose rows differ widely in size."""
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    try:
        return np.linalg.solve(matrix / rows, rhs / rows)
    except np.linalg.LinAlgError:
        raise SolverError("The level of a floating region is not determined.") from None


def _products(comm: MPI.Comm, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return totals(comm, np.einsum("icu,jcu->ij", rows, vectors))


def _round_off(state: CoupledState, weights: np.ndarray) -> float:
    """That of Σ weights[cell, species] × loss, as the last bits of the densities show it."""
    model, inputs, rng = state.model, state.inputs(), np.random.default_rng(0)
    factors = 1 + np.finfo(float).eps * rng.integers(-50, 50, (8, len(inputs), 1, 1))
    losses = (model.terms(inputs * each, state.forcing).loss for each in factors)
    sums = [np.einsum("cs,scq->cq", weights, loss) for loss in losses]
    return total(model.cells.comm, np.ptp(sums, axis=0) * model.spaces.measure)


def _with_conservation_laws(
    state: CoupledState, wells: list[Well], balances: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """The stationary balances [well, cell, column] of closed regions, made independent.

    A combination of them that no unknown changes says nothing, as for a species that does not
    react, or for the sum of two that turn into each other. The same combination of the amounts is
    conserved, and takes its place.
    """
    comm = state.model.cells.comm
    sizes = np.array([largest(comm, np.abs(each[:, :-1])) or 1.0 for each in balances])
    balances, gains = (each / sizes[:, None, None] for each in (balances, gains))
    slopes = balances[:, :, :-1] / (np.abs(balances[:, :, :-1]).max(axis=0) + 1e-300)
    _, mixtures = np.linalg.eigh(_products(comm, slopes, slopes))
    rows = np.tensordot(mixtures.T, balances, 1)
    for mixture, row in zip(mixtures.T, rows, strict=True):
        if anywhere(comm, np.abs(np.tensordot(mixture, slopes, 1)) > 2e-14):
            continue
        leak = abs(total(comm, row[:, -1])) - 1e-8 * total(
            comm, abs(mixture) @ abs(balances[..., -1])
        )
        weights = np.tensordot(mixture / sizes, [well.balance.inside for well in wells], 1)
        if leak > 0 and leak > 10 * _round_off(state, weights):
            raise SolverError(
                "The stationary equations do not determine the amounts in a closed region: "
                "something is made or lost without end, or too slowly beside other reactions, or "
                "the end depends on the path. Follow the problem in time instead."
            )
        row[:] = np.tensordot(mixture, gains, 1)
    return rows


def balanced_step(
    state: CoupledState,
    linear: LinearSolver,
    first: Unknowns,
    wells: list[Well],
    circuit: Circuit,
    slopes: np.ndarray,
    residuals: np.ndarray,
) -> tuple[Unknowns, np.ndarray]:
    """A first step, with the wells' levels and the loaded voltages moved to meet their equations.

    Those have `slopes` [equation, cell, column] and `residuals`. Also the changes of the voltages.
    """
    if not len(residuals):
        return first, residuals
    model, count = state.model, len(wells)
    steps = [first, *(linear.shift(well.pin) for well in wells)]
    steps += [linear.solve(model.one_volt(name), side=None) for name in state.loaded]
    changes = _products(model.cells.comm, slopes, np.array([linear.by_cell(*s) for s in steps]))
    changes[:, 0] += residuals
    changes[count:, 1 + count :] += circuit.on_voltages
    multiples = np.append(1, solve_equilibrated(changes[:, 1:], -changes[:, :1]))
    local, traces = (np.tensordot(multiples, parts, 1) for parts in zip(*steps, strict=True))
    return (local, traces), multiples[1 + count :]


def newton_direction(
    state: CoupledState,
    linear: LinearSolver,
    given: np.ndarray,
    wells: list[Well],
    loaded: dict[str, Cut],
    rough: bool,
) -> Unknowns:
    """The change of the local unknowns and of the traces, given that of the fixed traces.

    The `loaded` electrodes come with their cuts. Each changes its voltage to meet its `Circuit`.
    A `rough` step may have few digits, unless such equations need them.
    """
    model, comm, at = state.model, state.model.cells.comm, state.model.blocks
    conserves = state.held is not None and not state.rate and not model.coupling.amounts
    closed = [i for i, well in enumerate(wells) if well.closed and conserves]
    rows = [well.row_weights(model) for well in wells]
    changing = state.held_charges is not None
    circuit = Circuit.of(state, changing)
    rows += circuit.rows(flow_weights(model, loaded, state.rate * changing))
    weights = np.zeros((len(rows) + len(closed), model.cells.count, at.height))
    for i, row in enumerate(rows):
        weights[i] = row
    weights[len(rows) :, :, at.gains] = weights[closed][:, :, at.losses]
    sums = np.empty((*weights.shape[:2], at.size + 1))

    def tensors_of(batch: slice) -> tuple[np.ndarray, np.ndarray]:
        tensors = linearise(state, batch)
        if rows:
            sums[:, batch] = (weights[:, batch].transpose(1, 0, 2) @ tensors).transpose(1, 0, 2)
        return tensors, tensors[:, None, :, -1]

    linear.condense(tensors_of)
    linear.assemble(state, [well.pin for well in wells], ROUGH if rough and not rows else FINE)
    if not rows:
        return linear.solve(given)
    balances, gains = sums[: len(rows)], sums[len(rows) :]
    if closed:
        shut = [wells[i] for i in closed]
        balances[closed] = _with_conservation_laws(state, shut, balances[closed], gains)
    residuals = totals(comm, balances[:, :, -1].sum(axis=1))
    residuals[len(wells) :] += circuit.remainders(state)
    first, slopes = linear.solve(given), balances[:, :, :-1]
    return balanced_step(state, linear, first, wells, circuit, slopes, residuals)[0]
