"""Poisson's equation alone, for species that rest under given electrochemical potentials.

Newton's method would overshoot wherever the exponentials are flat, and then come down by one
thermal unit an iteration. So each quadrature point has a log density of its own to linearise about.
It follows the potential freely on the way down, and on the way up only as far as the linearised
density went.
"""

import functools
from dataclasses import replace

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import TINY, CoupledState, resting_state
from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import largest

_TOLERANCE = 1e-7
_MOST_ITERATIONS = 400


def neutral_state(model: Model, voltages: np.ndarray) -> CoupledState:
    """The usual first guess: every cell neutral on the whole."""
    spaces, coupling = model.spaces, model.coupling
    potential = np.zeros((model.cells.count, spaces.density_size))
    potential[:, :1] = coupling.resting_level(voltages) + coupling.neutral_potential(spaces, True)
    around = np.repeat(potential[:, None, :1], model.skeleton.per_cell, axis=1)
    traces = np.zeros((model.skeleton.count, spaces.trace_size))
    traces[:, :1] = model.average_on_facets(around, model.present.any(axis=1))
    return resting_state(model, voltages, potential, traces)


def _poisson_tensors(
    state: CoupledState, batch: slice, anchors: np.ndarray, gaps: np.ndarray, follows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For ρ(a) + Σ a ∂ρ/∂u gap, where a = exp(anchor), and a gap grows by `follows` × ψ."""
    model, table = state.model, state.model.spaces.table
    stiffness, enrichment = model.laplacian.stiffness[batch], model.laplacian.enrichment[batch]
    densities = np.exp(anchors[:, batch]) * model.present[batch].T[:, :, None]
    terms, slopes = model.terms_and_slopes(model.inputs_for(densities), state.forcing, batch)
    by_logs, measure = slopes.charge * densities, model.spaces.measure[batch]
    moments = (terms.charge + (by_logs * gaps[:, batch]).sum(axis=0)) * measure @ table.T
    screening = (table * ((by_logs * follows[:, batch]).sum(axis=0) * measure)[:, None]) @ table.T
    residual = np.einsum("cuv,cv->cu", stiffness, state.potential_unknowns(batch))
    residual -= np.einsum("cpu,cp->cu", enrichment, moments)
    return stiffness - enrichment.transpose(0, 2, 1) @ screening @ enrichment, residual[:, None]


def _solve_poisson(
    guess: CoupledState,
    linear: LinearSolver,
    offsets: np.ndarray,
    follows: np.ndarray,
    anchors: np.ndarray,
    tolerance: float,
) -> CoupledState:
    """The guess with another potential, for log densities of offsets + follows × ψ.

    The offsets and the first anchors are [species, cell, point], and `follows` [species, cell, 1].
    """
    model, spaces, state = guess.model, guess.model.spaces, guess
    wanted, present = model.given_traces(guess.voltages)[:, :1], model.present.T[:, :, None]
    harmless = np.log(model.screening_densities).T[:, :, None]
    for iteration in range(_MOST_ITERATIONS):
        logs = (offsets + follows * (state.potential.values[:, 0] @ spaces.table)) * present
        if iteration:
            if largest(model.cells.comm, np.abs(logs - anchors)) < tolerance:
                return state
            climbed = anchors + np.log1p(np.maximum(logs - anchors, 0))
            anchors = np.minimum(logs, np.maximum(climbed, harmless))
        anchors = np.where(follows, anchors, logs)
        parts = {"anchors": anchors, "gaps": logs - anchors, "follows": follows}
        linear.condense(functools.partial(_poisson_tensors, state, **parts))
        linear.assemble(np.ones_like(wanted))
        local, traces = linear.solve((wanted - state.traces[:, :1]) * model.fixed[:, :1, None])
        state = replace(state, local=state.local.copy(), traces=state.traces.copy())
        state.local[:, -spaces.density_size :] += local
        state.traces[:, :1] += traces
    raise SolverError("Newton's method did not converge for the equilibrium potential.")


def _neutral_logs(model: Model) -> np.ndarray:
    """Log densities [species, cell, point]."""
    potential = model.coupling.neutral_potential(model.spaces)
    return model.levels.T[:, :, None] + model.signs[:, None, None] * potential


def _without_overshoot(model: Model, logs: np.ndarray) -> np.ndarray:
    """No denser than neutrality asks, than the cell's mean, or than can bend its potential."""
    ceiling = np.maximum(_neutral_logs(model), np.log(model.screening_densities).T[:, :, None])
    return np.minimum(logs, np.maximum(ceiling, (logs @ model.spaces.weights)[:, :, None]) + 2)


@np.errstate(all="ignore")
def solve_equilibrium(
    guess: CoupledState, voltages: np.ndarray, linear: LinearSolver, cold: bool
) -> CoupledState:
    """Solve at voltages that are equal on the reservoirs. If `cold`, the species start neutral."""
    model, follows = guess.model, (guess.model.signs * guess.model.present).T[:, :, None]
    offsets = model.levels.T[:, :, None] - follows * model.coupling.resting_level(voltages)
    logs = offsets + follows * (guess.potential.values[:, 0] @ model.spaces.table)
    anchors = _neutral_logs(model) if cold else _without_overshoot(model, logs)
    guess = replace(guess, voltages=voltages)
    state = _solve_poisson(guess, linear, offsets, follows, anchors, _TOLERANCE)
    potential = state.local[:, -model.spaces.density_size :]
    return resting_state(model, voltages, potential, state.traces[:, 0])


@np.errstate(all="ignore")
def relax_potential(state: CoupledState, linear: LinearSolver) -> CoupledState:
    """A better guess: species keep their density, or if they rest, their Slotboom variable."""
    model, regimes, nodes = state.model, state.regimes, state.model.spaces.vertices.nodes
    rests = (regimes.theta == 1) & model.present
    logs, follows = np.log(np.maximum(state.densities(), TINY)), (rests * model.signs).T[:, :, None]
    offsets = logs - follows * (state.potential.values[:, 0] @ model.spaces.table)
    relaxed = _solve_poisson(state, linear, offsets, follows, _without_overshoot(model, logs), 0.1)
    rise = relaxed.potential.mean - state.potential.mean
    relaxed.amplitudes[:] *= np.exp(rests * model.signs * rise)[:, :, None]
    rise = model.signs[:, None] * (relaxed.traces - state.traces)[:, :1, :1]
    rise = np.repeat(rise, model.spaces.trace_size, axis=2)
    unshaped = (regimes.nodal * (1 - regimes.facet_theta))[..., None]
    rise[..., :nodes] += unshaped * (relaxed.node_deltas() - state.node_deltas())[..., :nodes]
    beside = model.skeleton.sum_from_cells(rests)
    relaxed.traces[:, 1:] *= np.exp(rise * (beside > 0)[..., None])
    return relaxed
