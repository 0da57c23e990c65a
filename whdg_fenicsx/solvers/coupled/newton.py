"""Newton's method, for equilibrium and for the coupled system."""

from dataclasses import replace

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.selection import with_safe_regimes
from whdg_fenicsx.method.coupled.state import DeviceState
from whdg_fenicsx.method.coupled.vertices import corner_table
from whdg_fenicsx.semiconductor.cell_fields import Blocks
from whdg_fenicsx.semiconductor.equations import linearise
from whdg_fenicsx.solvers.coupled.equilibrium import relax_potential, solve_equilibrium
from whdg_fenicsx.solvers.coupled.floating import Well, find_wells
from whdg_fenicsx.solvers.coupled.linearised import LinearSolver, solve_equilibrated
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, total
from whdg_fenicsx.support.timing import logger
from whdg_fenicsx.trace.options import SolverOptions

TIGHT, LOOSE = 1e-7, 0.15
_FAILURE = "Newton's method did not converge."
# How far a step may tilt the potential within a cell, and how much damping may add up.
_MOST_BEND, _MOST_DAMPING = 3.0, 2.5
# On the way to another bias, cells turn monotone after this much damping, which makes it needless.
_DAMPING_ON_THE_WAY = 0.6
_MOST_ITERATIONS, _MOST_RETREATS = 30, 6
# A step this many times the first is lost.
_DIVERGENCE = 30.0


class Newton:
    """Solves on any model, and keeps the last one's linear solver.

    Attributes:
        iterations: Of the last solve.
        restless: The cells in which its last steps bent the potential most.
    """

    def __init__(self, options: SolverOptions) -> None:
        self.options, self.iterations = options, 0
        self.restless = np.zeros(0, dtype=bool)
        self._kept: tuple[int, LinearSolver] | None = None

    def _linear_solver(self, model: Model, fields: int) -> LinearSolver:
        if self._kept is None or self._kept[0] != fields or self._kept[1].model is not model:
            self._kept = fields, LinearSolver(model, fields, self.options)
        return self._kept[1]

    def equilibrium(
        self, guess: DeviceState, voltages: np.ndarray, cold: bool = False
    ) -> DeviceState:
        """See `solve_equilibrium`."""
        return solve_equilibrium(guess, voltages, self._linear_solver(guess.model, 1), cold)

    def relax(self, state: DeviceState) -> DeviceState:
        """See `relax_potential`."""
        return relax_potential(state, self._linear_solver(state.model, 1))

    @np.errstate(all="ignore")
    def solve(
        self, state: DeviceState, voltages: np.ndarray, light: float, tolerance: float
    ) -> DeviceState:
        """Solve the coupled system from a nearby state, until a step is below the tolerance.

        At the `LOOSE` tolerance only the potential counts: given that, the rest is nearly linear.
        Cells that keep the iteration from converging turn monotone.
        """
        patience = _DAMPING_ON_THE_WAY if (voltages != state.voltages).any() else _MOST_DAMPING
        state, self.iterations = replace(state, voltages=voltages, light=light), 0
        self.restless = np.zeros(state.model.cells.count, dtype=bool)
        for _ in range(_MOST_RETREATS):
            state, troubled = self._iterate(state, tolerance, patience)
            if troubled is None:
                return state
            state = with_safe_regimes(state, troubled)
        raise SolverError(_FAILURE)

    def _iterate(
        self, state: DeviceState, tolerance: float, patience: float
    ) -> tuple[DeviceState, np.ndarray | None]:
        """The solution; or how far it came, and the cells [cell, carrier] that hold it up."""
        model, comm = state.model, state.model.cells.comm
        linear, wanted = self._linear_solver(model, 3), model.contact_traces(state.voltages)
        if tolerance < LOOSE:
            # The potential's round-off, and with it the densities', grows with the voltage.
            tolerance *= max(1.0, largest(comm, np.abs(wanted[:, 0])) / 100)
        lost, wells = 0.0, find_wells(state)
        sizes: list[float] = []
        for _ in range(_MOST_ITERATIONS):
            self.iterations += 1
            # The first step is the tangent to the path, since it starts from the old voltages.
            given = (wanted - state.traces) * model.fixed[:, :, None]
            local, traces = _newton_step(state, linear, given, wells)
            change = replace(state, local=local, traces=traces)
            bend = largest(comm, bends := _bends(state, change))
            damping = min(1.0, _MOST_BEND / bend) if bend else 1.0
            following = replace(
                state, local=state.local + damping * local, traces=state.traces + damping * traces
            )
            size = moved = largest(comm, np.abs(change.potential_unknowns()))
            if tolerance < LOOSE:
                size = max(size, _density_step(change, state, following))
            if comm.rank == 0:
                logger.debug("Newton step %d: size %.1e, bend %.1e", self.iterations, size, bend)
            if size < tolerance:
                return following, None
            if not size < np.inf or (sizes and moved > _DIVERGENCE * max(sizes[0], 1)):
                break
            self.restless = change.peclet > largest(comm, change.peclet) / 4
            lost, sizes = lost + 1 - damping, [*sizes, size]
            stalled = len(sizes) > 5 and min(sizes[-3:]) > 0.7 * min(sizes[1:-3])
            if stalled or lost > patience:
                troubled = self.restless[:, None] if stalled else bends > _MOST_BEND / 2
                troubled = troubled & ~state.regimes.monotone & model.conducting[:, None]
                if model.spaces.vertices.usable and anywhere(comm, troubled):
                    return state, troubled
                # A shorter step along the path is cheaper than many damped iterations.
                if stalled or lost > _MOST_DAMPING:
                    break
            if moved > 1:
                _keep_positive(state, following)
            state = with_safe_regimes(following) if moved > 0.1 else following
        raise SolverError(_FAILURE)


def _newton_step(
    state: DeviceState, linear: LinearSolver, given: np.ndarray, wells: list[Well]
) -> tuple[np.ndarray, np.ndarray]:
    """The change of the local unknowns and of the traces."""
    model, comm, size = state.model, state.model.cells.comm, Blocks(state.model).size
    balances = [well.balance.row_weights(model) for well in wells]

    def tensors_of(batch: slice) -> np.ndarray:
        tensors = linearise(state, batch)
        for balance in balances:
            balance[batch] = np.einsum("ci,cij->cj", balance[batch], tensors)
        return tensors[:, :-1]

    linear.condense(tensors_of, size)
    linear.assemble(state.trace_sizes(), state.unused_modes(), wells)
    if not wells:
        return linear.solve(given)
    steps = [linear.solve(given), *map(linear.shift, wells)]
    vectors = [linear.by_cell(*step) for step in steps]
    gains = np.array([[total(comm, row[:, :-1] * each) for each in vectors] for row in balances])
    gains[:, 0] += [total(comm, row[:, -1]) for row in balances]
    multiples = np.append(1, solve_equilibrated(gains[:, 1:], -gains[:, :1]))
    local, traces = (np.tensordot(multiples, parts, 1) for parts in zip(*steps, strict=True))
    return local, traces


def _monotone_bends(
    state: DeviceState, change: DeviceState, carrier: int, cells: np.ndarray
) -> np.ndarray:
    model, spaces, count = state.model, state.model.spaces, len(state.model.spaces.weights)
    # Between the vertices, only a rise above the densest of them matters.
    table = np.hstack([spaces.table, corner_table(spaces.cells.type, spaces.degree + 1)])
    before = state.deltas(table)[carrier, cells]
    old, new = (
        np.maximum(delta[:, :count].max(axis=1) - delta[:, count:].max(axis=1), 0)
        for delta in (before, before + change.deltas(table)[carrier, cells])
    )
    bulges = state.regimes.sigma[cells, carrier] * (new - old)
    # At a node, a change matters once it could make the carrier dense.
    u = np.abs(state.vertex_densities(carrier, cells))
    sparseness = np.log(model.screening_density()[cells, None] / u)
    sparseness = sparseness[np.arange(len(cells))[:, None, None], spaces.vertices.of_nodes[cells]]
    shifts = (
        np.abs(change.node_exponents(carrier, cells))
        * _MOST_BEND
        / np.maximum(sparseness, _MOST_BEND)
    )
    return np.maximum(bulges, shifts.max(axis=(1, 2), initial=0))


def _bends(state: DeviceState, change: DeviceState) -> np.ndarray:
    """How far [cell, carrier] a step changes the exponents that were linearised."""
    regimes = state.regimes
    bends = change.peclet[:, None] * regimes.weighted
    if regimes.monotone.any():
        for carrier in range(2):
            cells = np.flatnonzero(regimes.monotone[:, carrier])
            bends[cells, carrier] = _monotone_bends(state, change, carrier, cells)
    return bends


def _decay_instead(before: np.ndarray, after: np.ndarray, unit: np.ndarray) -> None:
    """Where a step takes coefficients @ unit below zero, let them decay exponentially instead."""
    old, new = before @ unit, after @ unit
    flipped = (old > 0) & (new <= 0)
    after[flipped] = before[flipped] * np.exp(np.clip(new / old - 1, -20, -1)[flipped, None])


def _keep_positive(before: DeviceState, after: DeviceState) -> None:
    """For the mean of each polynomial density, and for the nodes of monotone cells."""
    spaces, nodal = before.model.spaces, before.regimes.nodal
    _decay_instead(before.amplitudes, after.amplitudes, np.eye(spaces.density_size)[0])
    old, new = before.traces[:, 1:], after.traces[:, 1:]
    nodes = new[nodal][..., None]
    _decay_instead(old[nodal][..., None], nodes, np.ones(1))
    _decay_instead(old, new, spaces.vertices.unit_trace)
    new[nodal] = nodes[..., 0]


def _density_step(change: DeviceState, before: DeviceState, after: DeviceState) -> float:
    """The largest step in a density, relative to it."""
    polynomial = before.model.conducting[:, None] & ~before.regimes.monotone
    step, *sizes = (
        np.append(
            np.abs(each.amplitudes[polynomial]).sum(axis=1),
            np.abs(each.traces[:, 1:][before.regimes.nodal]).sum(axis=1),
        )
        for each in (change, before, after)
    )
    return largest(before.model.cells.comm, step / np.maximum(*sizes))
