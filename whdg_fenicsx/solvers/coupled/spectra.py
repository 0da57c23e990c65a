"""Admittances at many frequencies, on a mesh that meets a tolerance for them.

They are found at one degree more than the operating point's, and their error is the difference from
the lower degree. That leaves monotone cells as they are, so a last check splits those.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.local.tensors import residuals
from whdg_fenicsx.meshing.refinement import mark_bulk, spare_splits
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import lowered
from whdg_fenicsx.solvers.adaptivity import ATTEMPTS, CannotRefineError, last_of, refine_until
from whdg_fenicsx.solvers.coupled.charges import least_charge
from whdg_fenicsx.solvers.coupled.continuation import Continuation, Outcome
from whdg_fenicsx.solvers.coupled.small_signals import QUASI_STATIC, Response, SmallSignal
from whdg_fenicsx.solvers.coupled.thin_layers import missed_falls, potential_span
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, total, totals

# The richer solution has an error too: up to 1.3 times the difference, at the edge of an electrode.
_SAFETY = 1.5
# The shares of the whole admittance, and of the largest of all electrodes, below which a
# conductance or a capacitance is measured against those.
_OF_WHOLE, _OF_LARGEST = 1e-5, 1e-3
# The mesh follows so many of the frequencies, until others turn out to need more.
_LEADING = 4


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The small signals about one state. Arrays go by [frequency, electrode].

    Attributes:
        slopes: Of the flows, in phase with the voltage.
        capacities: The parts out of phase, over the angular frequency.
        errors: [slope or capacity, ...], relative.
        obstacle: What kept them from meeting the tolerance, if anything.
    """

    state: CoupledState
    slopes: np.ndarray
    capacities: np.ndarray
    errors: np.ndarray
    obstacle: str = ""


class _Level:
    """One mesh. It solves for each frequency when that is first asked for."""

    def __init__(
        self, path: Continuation, state: CoupledState, name: str, omegas: np.ndarray
    ) -> None:
        self.state, self._omegas, self._names = state, omegas, list(state.model.coupling.electrodes)
        # The drag suits the stationary flux, and would resist the far larger one of a signal.
        lower, higher = (replace(each, drag=0.0) for each in (state, path.richer(state)))
        self._lower = SmallSignal(lower, name, path.newton)
        self._higher = SmallSignal(higher, name, path.newton, self._lower.cuts)
        gates = [n for n in self._names if n not in state.model.coupling.reservoirs]
        # Of two flows, each is minus the other. A gate's has no round-off.
        self._own = [*gates, name][:1] if len(self._names) == 2 else self._names
        self._flows: dict[int, np.ndarray] = {}
        self._parts: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._reach: dict[int, float] = {}
        self._responses: dict[int, Response] = {}
        volt, self._unseen = state.model.coupling.thermal_voltage, _unseen(state)
        self._noise = max(1e-8 * cut.gross(state) for cut in self._lower.cuts.values()) / volt
        self._least = least_charge(state.model) / volt / state.model.coupling.unit_charge

    def flows(self, i: int) -> np.ndarray:
        """The two parts [slope or capacity, electrode]."""
        if i not in self._flows:
            self._responses = {i: (response := self._higher.response(self._omegas[i]))}
            flows, model = response.flows, self._higher.state.model
            # The share of the signal that the loads leave across the device.
            means = (
                response.unknowns[:, model.blocks.potential.start] * model.coupling.thermal_voltage
            )
            middle = totals(model.cells.comm, np.array([means.sum(), len(means)]))
            self._reach[i] = min(
                2 * largest(model.cells.comm, np.abs(means - middle[0] / middle[1])), 1
            )
            if not np.isfinite(flows).all():
                raise SolverError("The equations of the small signal are singular.")
            if len(flows) == 2:
                self._own = [*response.told, *self._own][:1]
                flows = flows[own := self._names.index(self._own[0])] * np.array([1, -1])
                flows *= 1 - 2 * own
            is_static = self._omegas[i] == QUASI_STATIC
            # All that a gate passes in phase at no frequency is of the order of its square.
            slopes = np.where(is_static & (np.abs(flows.real) < QUASI_STATIC**1.1), 0, flows.real)
            self._flows[i] = np.array([slopes, flows.imag / self._omegas[i]])
        return self._flows[i]

    def scales(self, i: int) -> np.ndarray:
        """What their errors are measured against."""
        sizes, omega = np.abs(self.flows(i)), self._omegas[i]
        floors = np.array(
            [
                max(_OF_WHOLE * omega * sizes[1].max(), self._noise),
                self._reach[i] ** 2 * self._least / 100,
            ]
        )
        floors = np.maximum(floors, np.array([1e-3, 1]) * _OF_LARGEST * sizes.max(axis=1))
        return np.maximum(sizes, floors[:, None])

    def errors(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Those [slope or capacity, electrode], and each cell's part of the worst."""
        if i not in self._parts:
            scales, model, omega = self.scales(i), self.state.model, self._omegas[i]
            response = self._responses.get(i) or self._higher.response(omega)
            richer = self._higher.state.model
            cut_down = (
                lowered(model, richer, response.unknowns, rows=False),
                lowered(model, richer, response.rows, rows=True),
            )
            changes = self._lower.changes(omega, self._own, response, *cut_down)
            parts = np.array([changes.real, changes.imag / omega]) / scales[..., None]
            sums, squares = totals(model.cells.comm, np.array([parts, parts**2]).sum(axis=3))
            # The cells' parts keep errors that cancel by chance from passing for accuracy.
            errors = np.nan_to_num(_SAFETY * np.maximum(np.abs(sums), squares**0.5), nan=np.inf)
            worst = np.abs(parts[np.unravel_index(errors.argmax(), errors.shape)])
            worst *= errors.max() / (total(model.cells.comm, worst) or 1.0)
            self._parts[i] = errors + total(model.cells.comm, self._unseen), worst + self._unseen
        return self._parts[i]


def _unseen(state: CoupledState) -> np.ndarray:
    """Each cell's part of the error from what no degree sees: thin layers, and features of data."""
    falls = missed_falls(state, residuals(state)).max(axis=1) / potential_span(state)
    return sum(state.model.data_doubts().values(), falls)


class _Search:
    """The refinement at one bias."""

    def __init__(
        self, path: Continuation, name: str, omegas: np.ndarray, rtol: float | None
    ) -> None:
        self._path, self._name, self._omegas, self._rtol = path, name, omegas, rtol
        ranks = np.linspace(0, len(omegas) - 1, _LEADING).round().astype(int)
        self._leading, self._all = set(np.argsort(omegas)[ranks].tolist()), range(len(omegas))
        self._checked: tuple[_Level, _Level, np.ndarray] | None = None

    def level(self, state: CoupledState) -> _Level:
        """For a solution. If it has none at one degree more, its steepest cells are split."""
        for _ in range(ATTEMPTS * self._path.is_adaptive):
            with contextlib.suppress(SolverError):
                return _Level(self._path, state, self._name, self._omegas)
            steep = state.peclet > min(1.0, largest(state.model.cells.comm, state.peclet) / 2)
            try:
                state = self._path.on_finer_mesh(state, steep | state.regimes.monotone.any(axis=1))
            except CannotRefineError:
                break
        return _Level(self._path, state, self._name, self._omegas)

    def _split_check(self, level: _Level) -> tuple[_Level, np.ndarray]:
        """The level with its monotone cells split, and the errors that this shows."""
        if not (self._checked and self._checked[0] is level):
            state, finer = level.state, level
            shown = np.zeros((len(self._omegas), *level.flows(0).shape))
            if anywhere(state.model.cells.comm, monotone := state.regimes.monotone.any(axis=1)):
                shown += np.nan
                with contextlib.suppress(CannotRefineError, SolverError):
                    finer = self.level(self._path.on_finer_mesh(state, monotone))
                    changes = [
                        (finer.flows(i) - level.flows(i)) / finer.scales(i) for i in self._all
                    ]
                    shown = 2 * np.abs(changes)
            self._checked = level, finer, shown
        return self._checked[1:]

    def estimate(self, level: _Level) -> tuple[float, np.ndarray, Skeleton]:
        """For `refine_until`. Each check is made once the cheaper ones pass."""
        rtol, skeleton = self._rtol or 0.0, level.state.model.skeleton
        for chosen in (sorted(self._leading), self._all):
            found = {i: level.errors(i) for i in chosen}
            worst = max(found, key=lambda i: found[i][0].max())
            if (error := found[worst][0].max()) > rtol:
                self._leading.add(worst)
                return error, np.sum([p for e, p in found.values() if e.max() > rtol], 0), skeleton
        shown = np.nan_to_num(self._split_check(level)[1])
        return max(error, shown.max()), 0 * found[worst][1], skeleton

    def improve(self, level: _Level, error: float, parts: np.ndarray) -> _Level:
        """Likewise."""
        if self._checked and self._checked[0] is level:
            return self._checked[1]
        share = np.clip(1 - 0.5 * (self._rtol or 0) / error, 0.6, 0.9)
        cells, monotone = level.state.model.cells, level.state.regimes.monotone.any(axis=1)
        spare = spare_splits(cells, np.maximum(parts / (self._rtol or 1), monotone / 2))
        marked = np.maximum(mark_bulk(cells, parts, share), spare)
        return self.level(self._path.on_finer_mesh(level.state, marked))

    def spectrum(self, level: _Level, fallback: float) -> Spectrum:
        """If monotone cells cannot be split, the `fallback` stands for their error."""
        errors = np.array([level.errors(i)[0] for i in self._all])
        finer, shown = self._split_check(level)
        errors = np.maximum(errors, np.nan_to_num(shown, nan=fallback))
        best = finer if self._rtol and not np.isnan(shown).any() else level
        flows = np.array([best.flows(i) for i in self._all])
        return Spectrum(best.state, flows[:, 0], flows[:, 1], errors.swapaxes(0, 1))


def find_spectrum(
    path: Continuation, start: Outcome, name: str, omegas: np.ndarray, rtol: float | None
) -> Spectrum:
    """For a signal on the named electrode, at angular frequencies that may be 0."""
    search = _Search(path, name, np.maximum(omegas, QUASI_STATIC), rtol)
    last = last_of(refine_until(rtol, search.level(start.state), search.estimate, search.improve))
    found = start.terminals
    fallback = max(*found.errors.values(), *found.charge_errors.values())
    return replace(search.spectrum(last.solved, fallback), obstacle=last.obstacle)
