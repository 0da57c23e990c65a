"""Coupled species in time, and their stationary state from a guess that may be poor."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.selection import with_safe_regimes, with_suited_regimes
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import state_of_densities
from whdg_fenicsx.solvers.coupled.newton import TIGHT, Newton
from whdg_fenicsx.solvers.coupled.ramp import Ramp
from whdg_fenicsx.solvers.time_steps import Timeline
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import largest
from whdg_fenicsx.support.timing import log_once

# How often a step that fails is halved, in depth and in all.
_MOST_HALVINGS, _MOST_FAILURES = 30, 200
_MOST_PSEUDO_STEPS = 150


def stored(state: CoupledState, inputs: np.ndarray | None = None) -> np.ndarray:
    """The storage [cell, species, point] of a state, or of other inputs to its laws."""
    terms = state.model.terms(state.inputs() if inputs is None else inputs, state.forcing)
    return np.where(state.model.present[..., None], terms.storage.transpose(1, 0, 2), 0.0)


def holdings(state: CoupledState) -> np.ndarray:
    """What the next step starts from. Before the first, that is the data's and not the state's."""
    return stored(state) if state.rate or state.held is None else state.held


def initial_state(newton: Newton, model: Model, densities: np.ndarray) -> CoupledState:
    """The state of densities [species, cell, point] and their potential. It holds what they do."""
    state = state_of_densities(model, densities, np.ones(len(model.coupling.electrodes)))
    if model.coupling.has_potential:
        state = newton.solve_potential(state)
    inputs = state.inputs()
    inputs[: model.count] = densities
    return replace(state, held=stored(state, inputs))


def backward_euler(
    newton: Newton, guess: CoupledState, held: np.ndarray, length: float, tolerance: float = TIGHT
) -> CoupledState:
    """A step from what is held [cell, species, point]."""
    guess = replace(guess, held=held, rate=1 / length)
    state = newton.solve(guess, guess.voltages, guess.forcing, tolerance)
    return state


def with_fluxes(newton: Newton, state: CoupledState, dt: float) -> CoupledState:
    """A very short step finds the fluxes and the traces that go with initial densities."""
    length = 1e-6 * min(dt, _shortest_time(state))
    return backward_euler(newton, with_suited_regimes(state), holdings(state), length)


@dataclass(frozen=True, eq=False)
class Instant:
    """A state in a run, with the `Step`'s speeds that led to it."""

    state: CoupledState
    speeds: np.ndarray | None = None


def whole_step(
    newton: Newton, timeline: Timeline, start: Instant, dt: float, end: float
) -> Instant:
    """A step of `dt` to the time `end`."""
    latest = with_suited_regimes(start.state)

    def stage(held: np.ndarray, length: float) -> tuple[CoupledState, np.ndarray]:
        nonlocal latest
        guess = replace(latest, model=latest.model.resampled())
        latest = backward_euler(newton, guess, held, length)
        return latest, stored(latest)

    step = timeline.step(holdings(start.state), dt, end, stage, start.speeds)
    return Instant(step.stages[-1], step.speeds)


def time_step(newton: Newton, timeline: Timeline, state: Instant, dt: float, end: float) -> Instant:
    """A step of `dt` to the time `end`, in halves and quarters where Newton's method fails."""
    pending, failures = [(0, end)], 0
    while pending:
        halvings, until = pending[-1]
        try:
            state = whole_step(newton, timeline, state, length := dt / 2**halvings, until)
            pending.pop()
        except SolverError as error:
            failures += 1
            if halvings == _MOST_HALVINGS or failures > _MOST_FAILURES:
                raise SolverError(
                    f"No step leads on from the time {until - length:.6g}, not even one of "
                    f"{length:.2g}. {error} The solution may blow up there, or a law may leave "
                    "its domain."
                ) from None
            log_once(timeline.comm, "No convergence; halving a step of %.3g", length)
            pending[-1:] = (halvings + 1, until), (halvings + 1, until - length / 2)
    return state


@np.errstate(all="ignore")
def _shortest_time(state: CoupledState) -> float:
    """About the least time in which a species crosses a cell, or reacts."""
    model, own = state.model, np.arange(state.model.count)
    terms, slopes = model.terms_and_slopes(state.inputs(), state.forcing)
    sizes = model.cells.sizes()[:, None]
    rates = terms.diffusivity / sizes**2 + np.abs(terms.drift).sum(axis=1) / sizes
    rates = (rates + np.abs(slopes.loss[own, own])) / np.abs(slopes.storage[own, own])
    return 1 / (largest(model.cells.comm, rates[np.isfinite(rates)]) or 1.0)


def _by_ever_longer_steps(newton: Newton, start: CoupledState, error: SolverError) -> CoupledState:
    """Follow the evolution roughly, until Newton's method can take over."""
    state, length, held = start, _shortest_time(start), start.held
    for count in range(1, _MOST_PSEUDO_STEPS):
        try:
            state = backward_euler(
                newton, with_suited_regimes(state), holdings(state), length, 1e-3
            )
        except SolverError:
            length /= 4
            continue
        length *= 4 if newton.iterations <= 5 else 1.5
        log_once(state.model.cells.comm, "Towards the stationary state in steps of %.3g", length)
        if count % 4 == 0:
            try:
                return Ramp(newton).polish(replace(state, held=held, rate=0.0))
            except SolverError as latest:
                error = latest
    raise SolverError(
        f"No stationary state was found, also not by following the problem in time. {error}"
    )


def _settled(newton: Newton, guess: CoupledState) -> CoupledState:
    try:
        return Ramp(newton).polish(guess)
    except SolverError as error:
        return _by_ever_longer_steps(newton, guess, error)


def stationary_state(newton: Newton, guess: CoupledState) -> CoupledState:
    """Try Newton's method, then a ramp of the potential's boundary values, then steps in time."""
    guess = with_safe_regimes(replace(guess, held=holdings(guess), rate=0.0))
    if guess.model.weighted and len(guess.voltages):
        with contextlib.suppress(SolverError):
            return Ramp(newton).polish(guess)
        with contextlib.suppress(SolverError), np.errstate(all="ignore"):
            cold = state_of_densities(guess.model, guess.densities(), 0 * guess.voltages)
            cold = with_safe_regimes(replace(newton.solve_potential(cold), held=guess.held))
            return Ramp(newton).follow(_settled(newton, cold), guess.voltages, guess.forcing)
    return _settled(newton, guess)
