"""How well the mesh resolves each unknown of a coupled problem, and refinement for that."""

import contextlib

import numpy as np

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.local.tensors import residuals
from whdg_fenicsx.meshing.refinement import mark_bulk
from whdg_fenicsx.method.coupled.fronts import misfed_shares
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import raise_degree, refine_state
from whdg_fenicsx.solvers.adaptivity import (
    ATTEMPTS,
    CannotRefineError,
    Round,
    last_of,
    refine_until,
    split,
)
from whdg_fenicsx.solvers.coupled.evolution import stationary_state
from whdg_fenicsx.solvers.coupled.newton import LOOSE, Newton
from whdg_fenicsx.solvers.coupled.thin_layers import missed_falls
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest, root_of_squares, total

# Of a cell, as a share of the mesh's size.
_LEAST_SIZE = 1e-9


def _values(state: CoupledState, points: np.ndarray) -> np.ndarray:
    """ψ and the densities [field, cell, point]."""
    return np.concatenate([state.potential.at(points).swapaxes(0, 1), state.densities(points)])


def least_sizes(model: Model) -> np.ndarray:
    """By field, what its error is relative to if it is itself smaller."""
    # An error below the thermal voltage is small, however flat the potential is.
    return np.append(model.weighted, 1e7 * model.coupling.noise)


def cell_norms(state: CoupledState, other: CoupledState | None = None) -> np.ndarray:
    """The L² norms [field, cell] of a state, or of its difference from one of no lower degree."""
    spaces = (other or state).model.spaces
    values = _values(state, spaces.points) - (_values(other, spaces.points) if other else 0)
    return np.hypot.reduce(values * np.sqrt(spaces.measure), axis=2)


def cell_errors(state: CoupledState, richer: CoupledState) -> np.ndarray:
    """The L² errors [field, cell], from the state at one degree more."""
    model, errors, densities = state.model, cell_norms(state, richer), state.densities()
    # A higher degree leaves a monotone cell as it is. Its whole variation is in doubt.
    variation = (densities - densities @ model.spaces.weights[:, None]) * np.sqrt(
        model.spaces.measure
    )
    errors[1:] = np.hypot(errors[1:], np.hypot.reduce(variation, axis=2) * state.regimes.monotone.T)
    if model.drifting.any():
        comm, norms = model.cells.comm, cell_norms(state)
        for field, shares in enumerate(misfed_shares(state), 1):
            spread = np.sqrt(shares * total(comm, shares)) * root_of_squares(comm, norms[field])
            errors[field] = np.hypot(errors[field], spread)
    if model.weighted:
        falls = missed_falls(state, residuals(state)).max(axis=1)
        errors[0] = np.hypot(errors[0], falls * np.sqrt(model.cells.volume))
    return errors


def _scales(state: CoupledState) -> np.ndarray:
    """What the errors [field, 1] are relative to."""
    model, comm = state.model, state.model.cells.comm
    norms = [root_of_squares(comm, each) for each in cell_norms(state)]
    norms = np.maximum(norms, total(comm, model.cells.volume) ** 0.5 * least_sizes(model))
    return np.where(norms > 0, norms, 1)[:, None]


def _relative_errors(state: CoupledState, newton: Newton) -> np.ndarray:
    richer = newton.solve(raise_degree(state), state.voltages, state.forcing, LOOSE)
    # The richer solution has an error too: up to half of this one's at a corner.
    return 1.5 * cell_errors(state, richer) / _scales(richer)


def _passed_on(state: CoupledState, newton: Newton, max_cells: int) -> float:
    """The relative error that monotone cells cause in the others, as splitting them shows."""
    comm, monotone = state.model.cells.comm, state.regimes.monotone.any(axis=1)
    if not anywhere(comm, monotone):
        return 0.0
    with contextlib.suppress(CannotRefineError, SolverError):
        refinement = split(state.model.skeleton, monotone, 8 * max_cells, _LEAST_SIZE)
        finer = stationary_state(newton, before := refine_state(state, refinement))
        changes = cell_norms(before, finer) / _scales(finer) * ~refinement.inherit(monotone)
        # They are of first order, so half of their error is left.
        return 2 * max(root_of_squares(comm, each) for each in changes)
    return 0.0


def solve_to_resolution(
    newton: Newton, state: CoupledState, rtol: float | None, max_cells: int
) -> Round[CoupledState]:
    """From a stationary state, the one on a mesh that meets `rtol`, with its estimated error."""
    comm = state.model.cells.comm

    def estimate(state: CoupledState) -> tuple[float, np.ndarray, Skeleton]:
        with contextlib.suppress(SolverError), np.errstate(all="ignore"):
            squares = _relative_errors(state, newton) ** 2
            if (error := largest(comm, [total(comm, each) for each in squares])) < np.inf:
                unseen = sum(state.model.data_doubts().values(), np.zeros(squares.shape[1]))
                parts = squares.sum(axis=0) / (error**0.5 or 1.0) + unseen
                error = error**0.5 + total(comm, unseen)
                if rtol and error <= rtol and (passed := _passed_on(state, newton, max_cells)):
                    monotone = state.regimes.monotone.any(axis=1)
                    error, parts = error + passed, parts + passed * monotone / total(comm, monotone)
                return error, parts, state.model.skeleton
        # The solution stands, with no claim to accuracy. Its steepest cells are the suspects.
        values = np.ptp(_values(state, state.model.spaces.points), axis=2)
        steps = np.sum([each / (largest(comm, each) or 1.0) for each in values], axis=0)
        return np.inf, steps**2, state.model.skeleton

    def improve(state: CoupledState, _: float, parts: np.ndarray) -> CoupledState:
        marked = mark_bulk(state.model.cells, parts, 0.7)
        for _attempt in range(ATTEMPTS):
            refinement = split(state.model.skeleton, marked, max_cells, _LEAST_SIZE)
            try:
                with np.errstate(all="ignore"):
                    state, marked = refine_state(state, refinement), refinement.inherit(marked)
                    return stationary_state(newton, state)
            except SolverError as error:
                failure = error
        raise failure

    return last_of(refine_until(rtol, state, estimate, improve))
