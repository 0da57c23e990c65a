"""The charge on each electrode: the flux of ε E that leaves it."""

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver
from whdg_fenicsx.support.parallel import total

# A charge's error is relative to itself, but to no less than this share of the largest.
_FLOOR = 0.1


def charge_weights(model: Model) -> dict[str, np.ndarray]:
    """By electrode, the weights [cell, row] that sum its charge from the cells' residuals."""
    at, weights = model.blocks, {}
    for name, flags in model.coupling.electrodes.items():
        weights[name] = np.zeros((model.cells.count, at.height))
        means = slice(at.local, at.potential.stop, model.spaces.trace_size)
        weights[name][:, means] = flags[model.skeleton.cell_facets]
    return weights


def electrode_charges(model: Model, residuals: np.ndarray) -> np.ndarray:
    """In the electrodes' order, from a state's residuals [cell, row]."""
    at, comm = model.blocks, model.cells.comm
    rows = residuals[:, at.local : at.potential.stop : model.spaces.trace_size]
    around = model.skeleton.cell_facets
    return np.array([total(comm, rows[f[around]]) for f in model.coupling.electrodes.values()])


def weighting_potentials(model: Model, linear: LinearSolver) -> np.ndarray:
    """The weights [electrode, cell, row of ψ] of the charges, after Shockley and Ramo.

    Each is the potential of its electrode alone, with no space charge. For an exact solution they
    give the `electrode_charges`, but the round-off of ψ and Newton's remainder cancel in them.
    """
    stiffness, weights = model.laplacian.stiffness, []
    linear.condense(lambda batch: (stiffness[batch], 0 * stiffness[batch, :1]))
    linear.assemble(given := np.ones((model.skeleton.count, 1, model.spaces.trace_size)))
    for flags in model.coupling.electrodes.values():
        given = np.zeros_like(given)
        given[flags, 0, 0] = 1
        weights.append(linear.by_cell(*linear.solve(given)))
    return np.array(weights)


def least_charge(model: Model) -> float:
    """What one thermal unit across the whole mesh would put on an electrode."""
    cells = model.cells
    return total(cells.comm, model.laplacian.mean_permittivity * cells.volume) / cells.extent**2


def charge_scales(state: CoupledState, charges: np.ndarray) -> np.ndarray:
    """What the errors of the electrodes' charges are measured against."""
    model, cells = state.model, state.model.cells
    densities = model.inputs_for(state.densities())
    inside = (model.terms(densities, 0.0).charge * model.spaces.measure).sum(axis=1)
    greatest = max(np.abs(charges).max(), total(cells.comm, np.abs(inside)) / 2)
    return np.maximum(np.abs(charges), max(_FLOOR * greatest, least_charge(model)))
