"""The response of a stationary state to a small voltage that varies like exp(i ω t).

The tensors are K + i ω M, where M is their slope by the rate of a time step.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.local.tensors import linearise
from whdg_fenicsx.method.coupled.memories import Memories
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.adjoints import Goal, adjoint_weights
from whdg_fenicsx.solvers.coupled.circuit import Circuit, flow_weights
from whdg_fenicsx.solvers.coupled.cuts import Cut, reservoir_cuts
from whdg_fenicsx.solvers.coupled.direction import balanced_step
from whdg_fenicsx.solvers.coupled.evolution import stored
from whdg_fenicsx.solvers.coupled.floating import find_wells
from whdg_fenicsx.solvers.coupled.newton import Newton
from whdg_fenicsx.solvers.coupled.phasors import PhasorSolver
from whdg_fenicsx.support.parallel import totals

# In place of ω = 0. It is below any rate of a problem, so the imaginary parts are slopes by ω.
QUASI_STATIC = 2.0**-440
# At this rate M swamps K, so their difference has no round-off of K.
_HUGE_RATE = 2.0**200
_KEPT_VALUES = 2**25
# A load's drop tells its flow from this share of the signal on.
_LEAST_DROP = 1e-4


@dataclass(frozen=True, eq=False)
class Response:
    """To a signal of one volt.

    Attributes:
        flows: By electrode, with the change of its charge.
        told: Those of them that are known from a load's drop, or are set.
        unknowns: [cell, column of the tensor].
        rows: What those make of the tensors [cell, row].
    """

    flows: np.ndarray
    told: list[str]
    unknowns: np.ndarray
    rows: np.ndarray


class SmallSignal:
    """For a signal on one electrode. The others keep their voltage, or their flow if that is set.

    Attributes:
        cuts: Those of all electrodes. They may be given, from the same state at another degree.
    """

    def __init__(
        self,
        state: CoupledState,
        electrode: str,
        newton: Newton,
        cuts: dict[str, Cut] | None = None,
    ) -> None:
        drives = {name: flow for name, flow in state.drives.items() if name != electrode}
        self.state = replace(state, drives=drives, held=stored(state))
        model, self._electrode = state.model, electrode
        self._linear = newton.linear_solver(model, model.fields, model.count, PhasorSolver)
        self.cuts = cuts or reservoir_cuts(state, model.coupling.electrodes)
        self._wells, self._circuit = find_wells(state), Circuit.of(self.state, changing=True)
        self._memories, self._kept = Memories(model), dict[int, tuple[np.ndarray, np.ndarray]]()
        self._resting, self._delays = self._memories.relaxation(state)
        # A solve leaves a dense species' flux with round-off, which the next one takes out again.
        self._passes = 3 if model.reads_flux and not state.drag else 1
        self._rapid = replace(self.state, rate=_HUGE_RATE)

    def _parts(self, batch: slice) -> tuple[np.ndarray, np.ndarray]:
        """K and M, which a small problem keeps for the next frequency."""
        if batch.start in self._kept:
            return self._kept[batch.start]
        model, still = self.state.model, linearise(self.state, batch)[:, :, :-1]
        parts = still, (linearise(self._rapid, batch)[:, :, :-1] - still) / _HUGE_RATE
        if model.cells.count * model.blocks.size**2 < _KEPT_VALUES:
            self._kept[batch.start] = parts
        return parts

    def _lagging(self, omega: float) -> Sequence[CoupledState]:
        """The tensors are linear in the memories' gains. These have their two parts."""
        model, gains = self.state.model, 1j / (1 + 1j * omega * self._delays)
        models = (
            self._memories.applied(model, self._resting, 0.0, part)
            for part in (omega * gains.real, _HUGE_RATE * gains.imag)
        )
        return [replace(s, model=m) for s, m in zip((self.state, self._rapid), models, strict=True)]

    def _tensors(self, omega: float, lagging: Sequence[CoupledState], batch: slice) -> np.ndarray:
        if lagging:
            still, rapid = (linearise(each, batch)[:, :, :-1] for each in lagging)
            storing = (rapid - still) / _HUGE_RATE
        else:
            still, storing = self._parts(batch)
        tensors = np.empty(still.shape, complex)
        tensors.real, tensors.imag = still, omega * storing
        return tensors

    def _at(self, omega: float) -> tuple[functools.partial[np.ndarray], dict[str, np.ndarray]]:
        """The tensors of a batch, and the weights of the flows."""
        lagging = self._lagging(omega) if self._memories else ()
        flows = flow_weights(self.state.model, self.cuts, 1j * omega)
        return functools.partial(self._tensors, omega, lagging), flows

    def _rows(self, tensors_of: functools.partial[np.ndarray], unknowns: np.ndarray) -> np.ndarray:
        rows = np.empty((len(unknowns), self.state.model.blocks.height), complex)
        for batch in self._linear.batches():
            rows[batch] = (tensors_of(batch) @ unknowns[batch, :, None])[:, :, 0]
        return rows

    @np.errstate(all="ignore")
    def response(self, omega: float) -> Response:
        """At a positive angular frequency."""
        state, model, linear, circuit = self.state, self.state.model, self._linear, self._circuit
        tensors_of, flows = self._at(omega)
        rows = [well.row_weights(model) for well in self._wells]
        rows += circuit.rows({name: flows[name] for name in state.loaded})
        weights = np.reshape(rows, (len(rows), model.cells.count, model.blocks.height))
        slopes = np.empty((*weights.shape[:2], model.blocks.size), complex)

        signal = 1.0 * np.array([name == self._electrode for name in state.loaded])
        given, volts = model.one_volt(self._electrode) * (not signal.any()), 0j * signal
        unknowns, changes = (
            np.zeros(slopes.shape[1:], complex),
            np.zeros(weights.shape[1:], complex),
        )

        def with_sums(batch: slice) -> tuple[np.ndarray, np.ndarray]:
            tensors = tensors_of(batch)
            slopes[:, batch] = (weights[:, batch].swapaxes(0, 1) @ tensors).swapaxes(0, 1)
            return tensors, changes[batch, None]

        for _ in range(self._passes):
            linear.condense(with_sums)
            linear.assemble(state, [well.pin for well in self._wells])
            offsets = totals(model.cells.comm, np.einsum("eci,ci->e", weights, changes))
            offsets[len(self._wells) :] += circuit.on_voltages @ (volts - signal)
            step, rises = balanced_step(
                state, linear, linear.solve(given), self._wells, circuit, slopes, offsets
            )
            unknowns, volts, given = unknowns + linear.by_cell(*step), volts + rises, 0 * given
            changes[:] = self._rows(tensors_of, unknowns)
        found = {name: _sum(own, changes, model.blocks.size) for name, own in flows.items()}
        found = dict(zip(found, totals(model.cells.comm, np.array([*found.values()])), strict=True))
        told = {
            name: 0j if name in state.drives else drop / model.coupling.loads[name]
            for name, drop in zip(state.loaded, signal - volts, strict=True)
            if name in state.drives or abs(drop) > _LEAST_DROP
        }
        return Response(np.array([*(found | told).values()]), list(told), unknowns, changes)

    @np.errstate(all="ignore")
    def changes(
        self,
        omega: float,
        names: Sequence[str],
        richer: Response,
        unknowns: np.ndarray,
        rows: np.ndarray,
    ) -> np.ndarray:
        """Each cell's part [electrode, cell] of how far the named flows are from a richer one's.

        The `unknowns` and the `rows` are those of that response, cut down to this degree.
        """
        state, loads = self.state, self.state.model.coupling.loads
        tensors_of, flows = self._at(omega)
        goals = [
            Goal(0 * flows[n], {} if n in state.drives else {n: -1 / loads[n]})
            if n in richer.told
            else Goal(flows[n])
            for n in names
        ]
        loaded = {name: flows[name] for name in state.loaded}
        weights = adjoint_weights(
            state, self._linear, tensors_of, goals, self._wells, self._circuit, loaded, self._passes
        )
        return np.einsum("gci,ci->gc", weights, self._rows(tensors_of, unknowns) - rows)


def _sum(weights: np.ndarray, rows: np.ndarray, size: int) -> complex:
    """The losses are summed by cell first, since those of a pair of species cancel exactly."""
    products = weights * rows
    return products[:, :size].sum() + products[:, size:].sum(axis=1).sum()
