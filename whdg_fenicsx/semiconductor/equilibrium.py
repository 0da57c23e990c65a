"""Poisson's equation alone, for carriers at rest under one Fermi level.

Newton's method would overshoot wherever the exponentials are flat, and then come down by 1 kT/q an
iteration. So each quadrature point has a log density of its own to linearise about. It follows the
potential freely on the way down, and on the way up only as far as the linearised density went.
"""

from dataclasses import replace

import numpy as np

from whdg_fenicsx.errors import SolverError
from whdg_fenicsx.parallel import largest
from whdg_fenicsx.semiconductor.cell_fields import Potential, gram
from whdg_fenicsx.semiconductor.linear import LinearSolver
from whdg_fenicsx.semiconductor.model import SIGNS, Model
from whdg_fenicsx.semiconductor.state import DeviceState, resting_state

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


def _boltzmann_logs(model: Model, potential: np.ndarray) -> np.ndarray:
    """Log densities [carrier, cell, point] for the potential less the Fermi level."""
    logs = model.levels.T[:, :, None] + SIGNS[:, None, None] * potential
    return logs * model.conducting[:, None]


@np.errstate(all="ignore")
def solve_equilibrium(
    guess: DeviceState, voltages: np.ndarray, linear: LinearSolver, cold: bool
) -> DeviceState:
    """Solve at voltages that are equal on the ohmic contacts.

    With `cold`, the carriers start neutral whatever the guess. Otherwise they start from its
    potential, but no denser than in the mean of the cell or than the doping.
    """
    model, spaces, comm = guess.model, guess.model.spaces, guess.model.cells.comm
    fermi, wanted = model.layout.fermi_level(voltages), model.contact_traces(voltages)[:, :1]
    state, harmless = guess, np.log(model.screening_density())[:, None]
    logs = _boltzmann_logs(model, state.potential.values[:, 0] @ spaces.table - fermi)
    neutral = _boltzmann_logs(model, model.neutral_potential(model.doping, slice(None)))
    ceiling = np.maximum(np.maximum(neutral, harmless), (logs @ spaces.weights)[:, :, None]) + 2
    anchors = neutral if cold else np.minimum(logs, ceiling)

    def tensors_of(batch: slice) -> np.ndarray:
        psi = Potential(model, unknowns[batch], batch)
        slopes = np.exp(anchors[:, batch]) * model.conducting[batch, None]
        screening = gram(spaces.table, slopes.sum(axis=0) * psi.charge_measure, spaces.table)
        jacobian = psi.stiffness + psi.enrichment.transpose(0, 2, 1) @ screening @ psi.enrichment
        densities = slopes * (1 + logs[:, batch] - anchors[:, batch])
        return np.dstack([jacobian, psi.residual(*densities)])

    for _ in range(_MOST_ITERATIONS):
        unknowns = state.potential_unknowns()
        linear.condense(tensors_of, spaces.potential_size)
        linear.assemble(np.ones_like(wanted))
        local, traces = linear.solve((wanted - state.traces[:, :1]) * model.fixed[:, :1, None])
        local = np.pad(local, ((0, 0), (state.local.shape[1] - spaces.density_size, 0)))
        state = replace(state, local=state.local + local, traces=state.traces[:, :1] + traces)
        logs = _boltzmann_logs(model, state.potential.values[:, 0] @ spaces.table - fermi)
        if largest(comm, np.abs(logs - anchors)) < _TOLERANCE:
            potential = state.local[:, -spaces.density_size :]
            return resting_state(model, voltages, potential, state.traces[:, 0])
        climbed = anchors + np.log1p(np.maximum(logs - anchors, 0))
        anchors = np.minimum(logs, np.maximum(climbed, harmless))
    raise SolverError("Newton's method did not converge for the equilibrium potential.")
