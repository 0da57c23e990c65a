"""Newton's method, for equilibrium and for the coupled system."""

import contextlib
import functools
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from whdg_fenicsx.local.tensors import linearise
from whdg_fenicsx.method.coupled.blocks import Blocks
from whdg_fenicsx.method.coupled.drag import is_swamped, suited_drag
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.selection import with_safe_regimes
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.circuit import with_found_voltages
from whdg_fenicsx.solvers.coupled.confined import confined_regions, set_tails_at_rest
from whdg_fenicsx.solvers.coupled.damping import MOST_BEND, StepSizes, bends, keep_positive
from whdg_fenicsx.solvers.coupled.direction import newton_direction
from whdg_fenicsx.solvers.coupled.equilibrium import (
    ramp_equilibrium,
    relax_potential,
    solve_equilibrium,
)
from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver
from whdg_fenicsx.solvers.coupled.overshoot import Overshoot
from whdg_fenicsx.solvers.coupled.terrain import Terrain
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest
from whdg_fenicsx.support.timing import log_once
from whdg_fenicsx.trace.iterating import FINE
from whdg_fenicsx.trace.options import SolverOptions

TIGHT, LOOSE = 1e-7, 0.15
# A step that is predicted to be this small is not taken.
_NEGLIGIBLE = 1e-10
_FAILURE = "Newton's method did not converge."
# How much damping may add up.
_MOST_DAMPING = 2.5
# On the way to another bias, cells turn monotone after this much damping, which makes it needless.
_DAMPING_ON_THE_WAY = 0.6
_MOST_ITERATIONS, _MOST_RETREATS = 30, 6
# A step this many times the first is lost.
_DIVERGENCE = 30.0
_POTENTIAL = slice(0, 1)


def _has_stalled(sizes: list[float]) -> bool:
    return len(sizes) > 5 and min(sizes[-3:]) > 0.7 * min(sizes[1:-3])


def _is_noise(sizes: list[float]) -> bool:
    return len(sizes) > 1 and max(sizes[-2:]) < 1e-3 and sizes[-1] > 0.2 * sizes[-2]


def _next_size(sizes: list[float]) -> float:
    """That of the next step, if the last two converged quadratically."""
    return sizes[-1] ** 3 / sizes[-2] ** 2 if len(sizes) > 1 and sizes[-2] < 0.1 else np.inf


class Newton:
    """Solves on any model, and keeps the last mesh's linear solvers unless they are large.

    Attributes:
        iterations: Of the last solve.
        damps_eddies: Whether a `TIGHT` solve has a `suited_drag`. One in time has none, since
            that would resist the far larger flows that charge a device.
    """

    def __init__(self, options: SolverOptions, damps_eddies: bool = False) -> None:
        self._options, self.iterations, self.damps_eddies = options, 0, damps_eddies
        self._last_change: CoupledState | None = None
        self._solved: CoupledState | None = None
        self._terrain: Terrain | None = None
        self._kept: dict[tuple[Any, ...], LinearSolver] = {}

    def linear_solver(
        self, model: Model, fields: slice, species: int, kind: type[LinearSolver] = LinearSolver
    ) -> LinearSolver:
        """For some fields, in tensors of this many species."""
        if (key := (model.spaces, fields, species, kind)) not in self._kept:
            if any(k[0].cells is not model.cells or v.is_large for k, v in self._kept.items()):
                self._kept, self._solved = {}, None
            blocks = Blocks(model.spaces, species)
            self._kept[key] = kind(model, blocks, fields, self._options)
        return self._kept[key]

    def poisson_solver(self, model: Model) -> LinearSolver:
        """For tensors of the potential alone."""
        return self.linear_solver(model, _POTENTIAL, 0)

    def terrain(self, state: CoupledState) -> Terrain:
        """That of an earlier step in time, if it still serves."""
        if self._terrain and self._terrain.serves(state):
            return self._terrain
        terrain = Terrain(state)
        self._terrain = terrain if state.rate else None
        return terrain

    def restless(self, model: Model) -> np.ndarray:
        """The cells in which the last solve's last step bent the potential most."""
        if (change := self._last_change) is None:
            return np.zeros(model.cells.count, dtype=bool)
        return change.peclet > largest(model.cells.comm, change.peclet) / 4

    def _has_jacobian_of(self, state: CoupledState) -> bool:
        """Whether this is the last solution, whose factors are at hand, under other voltages."""
        last = self._solved
        return (
            last is not None
            and (state.local is last.local and state.model is last.model)
            and (state.forcing, state.rate, state.blind) == (last.forcing, 0, last.blind)
            and not (last.drag or state.drives)
            and (state.voltages != last.voltages).any()
        )

    def equilibrium(
        self, guess: CoupledState, voltages: np.ndarray, cold: bool = False
    ) -> CoupledState:
        """See `solve_equilibrium`. Where that fails, the voltages are raised step by step."""
        linear = self.poisson_solver(guess.model)
        with contextlib.suppress(SolverError):
            return solve_equilibrium(guess, voltages, linear, cold)
        return ramp_equilibrium(guess.model, voltages, linear)

    def relax(self, state: CoupledState) -> CoupledState:
        """See `relax_potential`."""
        return relax_potential(state, self.poisson_solver(state.model))

    @np.errstate(all="ignore")
    def solve_potential(self, state: CoupledState) -> CoupledState:
        """Solve Poisson's equation alone, for a state whose θ is 0, so that the densities stay."""
        model, sizes = state.model, StepSizes(state)
        linear = self.linear_solver(model, _POTENTIAL, model.count)
        for _ in range(10 * _MOST_ITERATIONS):
            linear.condense(functools.partial(_with_residuals, state))
            linear.assemble(accuracy=FINE)
            local, traces = linear.solve(_to_given(state))
            change = replace(state, local=local, traces=traces)
            state = state.moved(change)
            if sizes.of_potential(change, state) < TIGHT * _round_off_growth(state):
                return state
        raise SolverError("Newton's method did not converge for the potential.")

    @np.errstate(all="ignore")
    def solve(
        self, state: CoupledState, voltages: np.ndarray, forcing: float, tolerance: float
    ) -> CoupledState:
        """Solve the coupled system from a nearby state, until a step is below the tolerance.

        At the `LOOSE` tolerance, densities that are solved for in relative terms do not count:
        given the potential, they are nearly linear. Cells that keep the iteration from converging
        turn monotone. Laws see no flux that round-off swamps, but at the end of a `TIGHT` solve.
        """
        patience = _DAMPING_ON_THE_WAY if (voltages != state.voltages).any() else _MOST_DAMPING
        # Without its flux laws, a problem may not pass a set flow, and would jump in time.
        sighted = bool(state.drives or state.rate)
        drag = state.drag * (sighted and not state.rate)
        state = replace(state, voltages=voltages, forcing=forcing, drag=drag, blind=False)
        self._last_change, self.iterations = None, 0
        if state.model.reads_flux and not sighted and is_swamped(state):
            state = self._retreating(replace(state, blind=True), tolerance, patience)
            if tolerance > TIGHT:
                return state
        return self._retreating(replace(state, blind=False), tolerance, patience)

    def _retreating(self, state: CoupledState, tolerance: float, patience: float) -> CoupledState:
        for _ in range(_MOST_RETREATS):
            state, troubled = self._iterate(state, tolerance, patience)
            if troubled is None:
                return state
            state = with_safe_regimes(state, troubled)
        raise SolverError(_FAILURE)

    def _iterate(
        self, state: CoupledState, tolerance: float, patience: float
    ) -> tuple[CoupledState, np.ndarray | None]:
        """The solution; or how far it came, and the cells [cell, species] that hold it up."""
        model, comm, measure = state.model, state.model.cells.comm, StepSizes(state)
        linear = self.linear_solver(model, model.fields, model.count)
        floored = model.coupling.floors > 0
        counted = floored | (tight := tolerance < LOOSE)
        damps = self.damps_eddies and tolerance == TIGHT and not state.rate
        if tight:
            tolerance *= _round_off_growth(state)
        # Amounts that are held need the last step too, to be kept to round-off.
        predicts = tight and state.held is None
        lost, guarded, falls = 0.0, bool(floored.any()), list[float]()
        terrain = self.terrain(state)
        wells = [] if self._has_jacobian_of(state) else terrain.wells
        confined = [] if state.rate else confined_regions(model)
        loaded, sizes = {name: terrain.cuts[name] for name in state.loaded}, list[float]()
        for _ in range(_MOST_ITERATIONS):
            self.iterations += 1
            # The first step is the tangent to the path, since it starts from the old voltages.
            if self._has_jacobian_of(state):
                local, traces = linear.solve(_to_given(state), side=None)
            else:
                given = _to_given(state)
                local, traces = newton_direction(state, linear, given, wells, loaded, not tight)
            self._solved = None
            change = replace(state, local=local, traces=traces)
            bend = largest(comm, bent := bends(state, change))
            damping = min(1.0, MOST_BEND / bend) if bend else 1.0
            following = state.moved(change, damping)
            set_tails_at_rest(following, confined)
            moved = measure.of_potential(change, following)
            size = max(moved, measure.of_densities(change, state, following, counted))
            overshoot = Overshoot(state, change) if model.curved.any() else None
            size = max(size, overshoot.stored if overshoot else 0)
            log_once(comm, "Newton step %d: size %.1e", self.iterations, size, level=logging.DEBUG)
            converged = size < tolerance or (predicts and _next_size([*sizes, size]) < _NEGLIGIBLE)
            # Monotone cells leave eddies that a law sees, but their own error is far larger.
            if damps and state.drag and moved < tolerance and _is_noise([*sizes, size]):
                converged |= anywhere(comm, state.regimes.monotone)
            # Once the potential has settled, what still moves is made by the fluxes' round-off.
            if state.rate and model.reads_flux and len(sizes) > 2:
                converged |= max(moved, *falls[-2:]) < min(tolerance, 1e-5)
            if damps and (converged or moved < 1e-4):
                drag = suited_drag(following)
                if not drag / 10 <= state.drag <= 2 * drag:
                    state, sizes = replace(following, drag=drag), []
                    continue
            if converged:
                if floored.any() and not state.rate:
                    _clear(following, measure.vanishing(change, following))
                self._solved = following if tight and not (wells or loaded) else None
                return with_found_voltages(following), None
            if not size < np.inf or (sizes and moved > _DIVERGENCE * max(sizes[0], 1)):
                break
            self._last_change, falls = change, [*falls, moved]
            lost, sizes = lost + 1 - damping, [*sizes, size]
            if guarded and _has_stalled(sizes):
                guarded, sizes = False, sizes[:1]  # The solution itself may be negative.
            if (stalled := _has_stalled(sizes)) or lost > patience:
                troubled = self.restless(model)[:, None] if stalled else bent > MOST_BEND / 2
                troubled = troubled & ~state.regimes.monotone & model.present & (model.signs != 0)
                if model.spaces.vertices.usable and anywhere(comm, troubled):
                    return state, troubled
                # A shorter step along the path is cheaper than many damped iterations.
                if stalled or lost > _MOST_DAMPING:
                    break
            if overshoot:
                following = state.moved(change, overshoot.damping(damping))
            if moved > 1 or (guarded and size > 0.1):
                keep_positive(state, following)
            unsure = moved > 0.1 or model.degenerate.any()
            state = with_safe_regimes(following) if unsure else following
        raise SolverError(_FAILURE)


def _clear(state: CoupledState, species: np.ndarray) -> None:
    state.fluxes[:, species], state.amplitudes[:, species] = 0, 0
    state.traces[:, 1:][species & ~state.model.fixed[:, 1:]] = 0


def _with_residuals(state: CoupledState, batch: slice) -> tuple[np.ndarray, np.ndarray]:
    tensors = linearise(state, batch)
    return tensors, tensors[:, None, :, -1]


def _to_given(state: CoupledState) -> np.ndarray:
    """The change that takes the fixed traces to their values."""
    model = state.model
    return (model.given_traces(state.electrode_voltages) - state.traces) * model.fixed[:, :, None]


def _round_off_growth(state: CoupledState) -> float:
    """The potential's round-off, and with it the densities', grows with the voltage."""
    given = state.model.given_traces(state.electrode_voltages)[:, 0] * state.model.weighted
    return max(1.0, largest(state.model.cells.comm, np.abs(given)) / 100)
