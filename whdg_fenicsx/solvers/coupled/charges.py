"""The charge on each electrode: the flux of ε E that leaves it."""

import numpy as np

from whdg_fenicsx.local import tensors
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver
from whdg_fenicsx.support.parallel import total, totals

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


class Induction:
    """The `electrode_charges` of a solution, without ψ's round-off, after Shockley and Ramo.

    An electrode's weighting potential is 1 on it and 0 on the others, with no space charge. It
    gives the share that the electrode mirrors of each charge, and the part of the given potentials.
    """

    def __init__(self, model: Model, linear: LinearSolver) -> None:
        stiffness, size = model.laplacian.stiffness, model.spaces.trace_size
        linear.condense(lambda batch: (stiffness[batch], 0 * stiffness[batch, :1]))
        linear.assemble()
        mean = np.eye(size)[:1]
        self._shares = np.array(
            [
                linear.by_cell(*linear.solve(flags[:, None, None] * mean))
                for flags in model.coupling.electrodes.values()
            ]
        )
        self._of_given = np.einsum("ecu,cuv->ecv", self._shares, stiffness)
        self._of_given[:, :, : (first := model.spaces.density_size)] = 0
        fixed = model.fixed[model.skeleton.cell_facets, 0]
        self._of_given[:, :, first:] *= np.repeat(fixed, size, 1)

    def rows_and_charges(self, state: CoupledState) -> tuple[np.ndarray, np.ndarray]:
        """A solution's `residuals`, of which the species' rows are whole, and its charges.

        A `Circuit` sets a loaded voltage by Poisson's whole rows. Charges that lacked their
        round-off would pass it for a current.
        """
        rows = tensors.residuals(state, stiff := bool(state.loaded))
        charges = np.einsum("ecu,cu->e", self._shares, rows[:, state.model.blocks.potential])
        if not stiff:
            charges += np.einsum("ecu,cu->e", self._of_given, state.potential_unknowns())
        return rows, totals(state.model.cells.comm, charges)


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
