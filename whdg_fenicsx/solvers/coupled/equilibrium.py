"""Poisson's equation alone, for carriers that rest under given quasi-Fermi levels.

Newton's method would overshoot wherever the exponentials are flat, and then come down by 1 kT/q an
iteration. So each quadrature point has a log density of its own to linearise about. It follows the
potential freely on the way down, and on the way up only as far as the linearised density went.
"""

from dataclasses import replace

import numpy as np

from whdg_fenicsx.method.coupled.model import SIGNS, Model
from whdg_fenicsx.method.coupled.state import TINY, DeviceState, resting_state
from whdg_fenicsx.semiconductor.cell_fields import Potential, gram
from whdg_fenicsx.solvers.coupled.linearised import LinearSolver
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import largest

_TOLERANCE = 1e-7
_MOST_ITERATIONS = 400


def neutral_state(model: Model, voltages: np.ndarray) -> DeviceState:
    """The usual first guess: every cell neutral on the whole."""
    spaces, layout = model.spaces, model.layout
    fermi = layout.fermi_level(voltages)
    potential = np.zeros((model.cells.count, spaces.density_size))
    potential[:, :1] = fermi + model.neutral_potential(
        model.doping @ spaces.weights[:, None], slice(None)
    )
    around = np.repeat(potential[:, None, :1], model.skeleton.per_cell, axis=1)
    traces = np.zeros((model.skeleton.count, spaces.trace_size))
    traces[:, :1], _ = model.average_on_facets(around, model.conducting)
    return resting_state(model, voltages, potential, traces)


def _solve_poisson(
    guess: DeviceState,
    linear: LinearSolver,
    offsets: np.ndarray,
    resting: np.ndarray,
    anchors: np.ndarray,
    tolerance: float,
) -> DeviceState:
    """The guess with another potential, for log densities of offsets + resting × sign × ψ.

    The offsets and the first anchors are [carrier, cell, point], and `resting` [carrier, cell, 1].
    """
    model, spaces, state = guess.model, guess.model.spaces, guess
    wanted, harmless = (
        model.contact_traces(guess.voltages)[:, :1],
        np.log(model.screening_density()),
    )

    def tensors_of(batch: slice) -> np.ndarray:
        psi = Potential(model, state.potential_unknowns(batch), batch)
        densities = np.exp(anchors[:, batch]) * model.conducting[batch, None]
        slopes = (densities * resting[:, batch]).sum(axis=0)
        screening = gram(spaces.table, slopes * psi.charge_measure, spaces.table)
        jacobian = psi.stiffness + psi.enrichment.transpose(0, 2, 1) @ screening @ psi.enrichment
        densities *= 1 + logs[:, batch] - anchors[:, batch]
        return np.dstack([jacobian, psi.residual(*densities)])

    for iteration in range(_MOST_ITERATIONS):
        potential = state.potential.values[:, 0] @ spaces.table
        logs = (offsets + resting * SIGNS[:, None, None] * potential) * model.conducting[:, None]
        if iteration:
            if largest(model.cells.comm, np.abs(logs - anchors)) < tolerance:
                return state
            climbed = anchors + np.log1p(np.maximum(logs - anchors, 0))
            anchors = np.minimum(logs, np.maximum(climbed, harmless[:, None]))
        anchors = np.where(resting, anchors, logs)
        linear.condense(tensors_of, spaces.potential_size)
        linear.assemble(np.ones_like(wanted))
        local, traces = linear.solve((wanted - state.traces[:, :1]) * model.fixed[:, :1, None])
        state = replace(state, local=state.local.copy(), traces=state.traces.copy())
        state.local[:, -spaces.density_size :] += local
        state.traces[:, :1] += traces
    raise SolverError("Newton's method did not converge for the equilibrium potential.")


def _neutral_logs(model: Model) -> np.ndarray:
    """Log densities [carrier, cell, point]."""
    potential = model.neutral_potential(model.doping, slice(None))
    return model.levels.T[:, :, None] + SIGNS[:, None, None] * potential


def _without_overshoot(model: Model, logs: np.ndarray) -> np.ndarray:
    """No denser than the doping, than the cell's mean, or than can bend the potential in it."""
    ceiling = np.maximum(_neutral_logs(model), np.log(model.screening_density())[:, None])
    return np.minimum(logs, np.maximum(ceiling, (logs @ model.spaces.weights)[:, :, None]) + 2)


@np.errstate(all="ignore")
def solve_equilibrium(
    guess: DeviceState, voltages: np.ndarray, linear: LinearSolver, cold: bool
) -> DeviceState:
    """Solve at voltages that are equal on the ohmic contacts. If `cold`, carriers start neutral."""
    model, signs = guess.model, SIGNS[:, None, None]
    offsets = model.levels.T[:, :, None] - signs * model.layout.fermi_level(voltages)
    logs = offsets + signs * (guess.potential.values[:, 0] @ model.spaces.table)
    anchors = _neutral_logs(model) if cold else _without_overshoot(model, logs)
    resting = np.tile(model.conducting[:, None], (2, 1, 1))
    guess = replace(guess, voltages=voltages)
    state = _solve_poisson(guess, linear, offsets, resting, anchors, _TOLERANCE)
    potential = state.local[:, -model.spaces.density_size :]
    return resting_state(model, voltages, potential, state.traces[:, 0])


@np.errstate(all="ignore")
def relax_potential(state: DeviceState, linear: LinearSolver) -> DeviceState:
    """A better guess: resting carriers keep their quasi-Fermi level, the others their density."""
    model, regimes = state.model, state.regimes
    rests = (regimes.theta == 1) & model.conducting[:, None]
    logs, resting = np.log(np.maximum(state.densities(), TINY)), rests.T[:, :, None]
    offsets = logs - resting * SIGNS[:, None, None] * (
        state.potential.values[:, 0] @ model.spaces.table
    )
    relaxed = _solve_poisson(state, linear, offsets, resting, _without_overshoot(model, logs), 0.1)
    rise = relaxed.potential.mean - state.potential.mean
    relaxed.amplitudes[:] *= np.exp(rests * SIGNS * rise)[:, :, None]
    rise = np.repeat(
        SIGNS[:, None] * (relaxed.traces - state.traces)[:, :1, :1], model.spaces.trace_size, 2
    )
    unshaped = (regimes.nodal * (1 - regimes.facet_theta))[..., None]
    rise[..., : model.spaces.vertices.nodes] += (
        unshaped * (relaxed.node_deltas() - state.node_deltas())[..., : model.spaces.vertices.nodes]
    )
    beside = model.skeleton.sum_from_cells(rests)
    relaxed.traces[:, 1:] *= np.exp(rise * (beside > 0)[..., None])
    return relaxed
