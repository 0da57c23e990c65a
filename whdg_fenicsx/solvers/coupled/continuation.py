"""Find the way from equilibrium to a bias, refining the mesh where that is allowed."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.meshing.refinement import is_refinable, mark_bulk
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.selection import (
    RESOLVED_PECLET,
    RESTING_PECLET,
    with_box_method,
    with_suited_regimes,
)
from whdg_fenicsx.method.coupled.state import DeviceState
from whdg_fenicsx.method.coupled.transfer import refine_state
from whdg_fenicsx.semiconductor.equations import exchanges
from whdg_fenicsx.solvers.coupled.cuts import terminal_currents
from whdg_fenicsx.solvers.coupled.equilibrium import neutral_state
from whdg_fenicsx.solvers.coupled.estimates import current_errors, potential_errors
from whdg_fenicsx.solvers.coupled.newton import LOOSE, Newton
from whdg_fenicsx.solvers.coupled.sharpening import sharpen
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, total
from whdg_fenicsx.support.timing import logger
from whdg_fenicsx.trace.options import SolverOptions

_MOST_ROUNDS = 40
_FIRST_STEP_VOLTS = 0.2
_MOST_SETBACKS = 60
# Refining a coarse mesh costs about this many steps on the final one.
_STEPS_TO_REFINE = 3

type Progress = tuple[DeviceState, float]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A converged state, the currents into the device, and their estimated relative error.

    Attributes:
        step_volts: How long a step from here is likely to succeed.
        coarse: If the mesh has been refined, the latest outcome from before that.
    """

    state: DeviceState
    currents: dict[str, float]
    error: float
    step_volts: float
    coarse: "Outcome | None" = None


class Continuation:
    """Solves at one bias after another. With no `rtol`, the mesh stays as it is."""

    def __init__(
        self, model: Model, rtol: float | None, max_cells: int, options: SolverOptions
    ) -> None:
        self._first_model, self._rtol, self._max_cells = model, rtol, max_cells
        self._adaptive = rtol is not None and is_refinable(model.cells)
        self._newton, self._comm = Newton(options), model.cells.comm
        self._ohmic = np.isin(list(model.layout.contacts), model.layout.ohmic)
        self._step_volts = _FIRST_STEP_VOLTS

    def _log(self, message: str, *values: object) -> None:
        if self._comm.rank == 0:
            logger.info(message, *values)

    def at_rest(self, voltages: np.ndarray) -> bool:
        """Whether these voltages mean thermal equilibrium."""
        return self._first_model.balanced and np.ptp(voltages[self._ohmic]) == 0

    def _refined(self, state: DeviceState, marked: np.ndarray) -> DeviceState | None:
        """None if nothing may be split."""
        cells = state.model.cells
        marked = marked & (cells.volume ** (1 / cells.dim) > 1e-9 * cells.extent)
        if not self._adaptive or not anywhere(self._comm, marked):
            return None
        with np.errstate(all="ignore"):
            finer = refine_state(state, marked)
        return finer if total(self._comm, finer.model.cells.count) <= self._max_cells else None

    def _equilibrium(self, voltages: np.ndarray, model: Model) -> DeviceState:
        state = self._newton.equilibrium(neutral_state(model, voltages), voltages, cold=True)
        # The bands limit this fall, whatever the voltage. Intervals are cheap enough to resolve it.
        limit = RESOLVED_PECLET if model.cells.dim == 1 else RESTING_PECLET
        for _ in range(_MOST_ROUNDS):
            if (finer := self._refined(state, state.peclet > limit)) is None:
                break
            state = self._newton.equilibrium(finer, voltages)
        return state

    def _settle(self, state: DeviceState, tolerance: float) -> DeviceState:
        return self._newton.solve(state, state.voltages, state.light, tolerance)

    def _prepared(self, state: DeviceState) -> DeviceState:
        """The result of a step, fit to step on from."""
        state = with_suited_regimes(state, held=True)
        # At degree 0 no cell can turn monotone, so those that would are split.
        while not state.model.spaces.vertices.usable:
            peclet = state.peclet * state.regimes.weighted.any(axis=1)
            if largest(self._comm, peclet) <= RESOLVED_PECLET:
                break
            if (finer := self._refined(state, peclet > 0.8 * RESOLVED_PECLET)) is None:
                break
            state = self._settle(finer, LOOSE)
        return state

    def _ramp(self, state: DeviceState, voltages: np.ndarray, light: float) -> DeviceState:
        """Evenly in the voltages and the light's logarithm, with shorter steps after a failure."""
        first, dimming = state.voltages, state.light / light if light else 1.0
        span = np.abs(voltages - first).max() - state.model.layout.thermal_voltage * np.log(dimming)
        if span == 0:
            return self._polish(state)
        if not state.model.spaces.vertices.usable:
            state = with_suited_regimes(state)
        done, failures, setbacks = 0.0, 0, 0
        start = state, done
        while done < 1:
            step = self._step_volts / span
            reach = 1.0 if done + 1.3 * step >= 1 else done + step
            goal = (1 - reach) * first + reach * voltages, light * dimming ** (1 - reach)
            try:
                reached = self._newton.solve(state, *goal, LOOSE)
                iterations = self._newton.iterations
                reached = self._prepared(reached) if reach < 1 else sharpen(self._newton, reached)
            except SolverError as error:
                failures, setbacks = failures + 1, setbacks + 1
                self._step_volts = (reach - done) * span / 3
                self._log("No convergence at %s V; trying a shorter step", goal[0])
                if setbacks > _MOST_SETBACKS or self._step_volts < 1e-6:
                    raise SolverError(f"{error} It got as far as {self._place(state)}.") from None
                if failures > 1 or self._step_volts < 1e-2:
                    state, done = self._recover((state, done), start)
                continue
            self._log("Reached %s V in %d iterations", goal[0], iterations)
            if iterations <= 7:
                growth = (
                    2.0
                    if iterations <= 4 or anywhere(self._comm, reached.regimes.monotone)
                    else 1.0
                )
                self._step_volts = max(self._step_volts, growth * (reach - done) * span)
            elif iterations > 12:
                self._step_volts *= 0.7
            state, done, failures = reached, reach, 0
        return state

    def _recover(self, latest: Progress, start: Progress) -> Progress:
        """A sound place to go on from, when short steps fail too."""
        state, model = latest[0], latest[0].model
        if model.spaces.vertices.usable and anywhere(
            self._comm, model.conducting & ~state.regimes.box
        ):
            for state, done in (latest, start):
                with contextlib.suppress(SolverError):
                    state = self._settle(with_box_method(state), LOOSE)
                    self._log("Going on with the box method")
                    self._step_volts = max(self._step_volts, _FIRST_STEP_VOLTS)
                    return state, done
        # On a coarse mesh the path can come to an end that the device's own does not have.
        for state, done in (latest, start):
            with contextlib.suppress(SolverError):
                state = self._polish(state)
                if self._adaptive and (finer := self._marked(state, self._assess(state)[1], 0.7)):
                    state = self._polish(finer)
                return state, done
        return start

    def _light_up(self, dark: DeviceState, light: float) -> DeviceState:
        """Find a light dim enough to be a small change, and go on from there."""
        for decades in range(0, 100, 4):
            try:
                state = self._newton.solve(dark, dark.voltages, light * 10.0**-decades, LOOSE)
                state = self._settle(self._prepared(state), 1e-3)
            except SolverError:
                continue
            return self._ramp(state, state.voltages, light)
        raise SolverError("Newton's method did not converge even in the faintest light.")

    def _marked(self, state: DeviceState, errors: np.ndarray, share: float) -> DeviceState | None:
        """With the cells split that hold a share of the errors, if any may be."""
        return self._refined(state, mark_bulk(state.model.cells, errors, share))

    def _improved(self, state: DeviceState, errors: np.ndarray, share: float) -> DeviceState | None:
        """Solved again on the `_marked` mesh."""
        if (finer := self._marked(state, errors, share)) is None:
            return None
        if self.at_rest(state.voltages):
            return self._newton.equilibrium(finer, state.voltages)
        try:
            # Between a wide cell's quadrature points, its potential may overshoot by far.
            with np.errstate(all="ignore"):
                before, after = (largest(self._comm, s.densities()) for s in (state, finer))
            return self._polish(self._newton.relax(finer) if after > 10 * before else finer)
        except SolverError:
            # The coarse solution was too far off to start from.
            self._log("No convergence on the finer mesh; starting afresh on it")
            self._step_volts = _FIRST_STEP_VOLTS
            return self._from_cold(state.voltages, finer.model, state.light)

    def _from_cold(self, voltages: np.ndarray, model: Model, light: float) -> DeviceState:
        level = min(np.sort(voltages[self._ohmic]), key=abs)
        state = self._equilibrium(np.where(self._ohmic, level, voltages), model)
        if light:
            state = self._light_up(state, light)
        return self._ramp(state, voltages, light)

    def _place(self, state: DeviceState) -> str:
        place = describe(dict(zip(state.model.layout.contacts, state.voltages, strict=True)))
        light = f" and {state.light:.2g} of the light" if state.model.lit else ""
        peclet = largest(self._comm, state.peclet)
        return f"{place}{light}, where the potential falls by up to {peclet:.0f} kT/q in a cell"

    def _polish(self, state: DeviceState) -> DeviceState:
        """Converge fully, in the regimes that suit the result."""
        return sharpen(self._newton, self._settle(state, LOOSE))

    def _assess(self, state: DeviceState) -> tuple[Outcome, np.ndarray]:
        values: dict[str, float] = {}
        try:
            if self.at_rest(state.voltages):
                errors = potential_errors(state, self._newton)
            else:
                currents = terminal_currents(state, passed := exchanges(state))
                values = {name: current for name, (_, current) in currents.items()}
                errors = current_errors(state, passed, currents, self._newton)
            error = total(self._comm, errors)
        except SolverError:
            error = np.inf
        if not error < np.inf:
            # The solution stands, with no claim to accuracy. Its steepest cells are the suspects.
            error, errors = np.inf, state.peclet
        currents_of_all = dict.fromkeys(state.model.layout.contacts, 0.0) | values
        outcome = Outcome(state, currents_of_all, error, self._step_volts)
        cells = total(self._comm, state.model.cells.count)
        self._log("%d cells at %s V: estimated error %.1e", cells, state.voltages, outcome.error)
        return outcome, errors

    def _is_far(self, near: Outcome, coarse: Outcome, voltages: np.ndarray) -> bool:
        """Whether to ramp on the coarse mesh and refine again is cheaper than on the fine one."""
        fine_cost, coarse_cost = (
            total(self._comm, each.state.model.cells.count)
            * np.abs(voltages - each.state.voltages).max()
            / each.step_volts
            for each in (near, coarse)
        )
        refining = _STEPS_TO_REFINE * total(self._comm, near.state.model.cells.count)
        return coarse_cost + refining < fine_cost

    def solve(self, voltages: np.ndarray, near: Outcome | None) -> Outcome:
        """Solve from a state nearby, or from cold."""
        if near and near.coarse and self._is_far(near, near.coarse, voltages):
            near = near.coarse
        model, coarse = near.state.model if near else self._first_model, near and near.coarse
        self._step_volts = _FIRST_STEP_VOLTS
        if self.at_rest(voltages):
            state = self._equilibrium(voltages, model)
        elif near is None:
            state = self._from_cold(voltages, model, float(model.lit))
        else:
            self._step_volts = near.step_volts
            state = self._ramp(near.state, voltages, near.state.light)
        for _ in range(_MOST_ROUNDS):
            outcome, errors = self._assess(state)
            if self._rtol is None or outcome.error <= self._rtol:
                break
            fraction = np.clip(1 - 0.5 * self._rtol / outcome.error, 0.5, 0.8)
            try:
                finer = self._improved(state, errors, fraction)
            except SolverError:
                finer = None  # The outcome stands, and its error says that rtol was missed.
            if finer is None:
                break
            state, coarse = finer, coarse or outcome
        return replace(outcome, coarse=coarse)


def describe(bias: dict[str, float]) -> str:
    """Voltages for a message."""
    return ", ".join(f"{name} = {voltage:.6g} V" for name, voltage in bias.items())
