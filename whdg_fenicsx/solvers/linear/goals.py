"""Estimate the error of a linear solve's density, or of one of its outflows.

Local indicators see the error that a cell makes. A conservative solve at one degree more sees what
reaches it from elsewhere, and the adjoint of that solve tells where this came from.
"""

import contextlib

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.reference import facets
from whdg_fenicsx.solvers.linear.closed import closed_adjoint
from whdg_fenicsx.solvers.linear.discretisation import Discretisation
from whdg_fenicsx.solvers.linear.fit import fitted_density
from whdg_fenicsx.solvers.linear.outflows import outflow, term_sizes
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import root_of_squares, total

# The richer solution has an error too: up to half of this one's at a corner.
_SAFETY = 1.5


def layer_errors(state: State, fitted: CellField) -> np.ndarray:
    """The L² norm [cell] of the layers that must lie between a cell's density and its traces.

    Under a sharp weight or upwinding a cell does not look at its outflow end, and so neither does
    its flux, from which U_* is fitted. And a widened layer looks resolved, but its whole shape
    is wrong.
    """
    spaces, transport = state.local.spaces, state.transport.isotropic
    cells, jumps = transport.alpha.cells, state.jumps(fitted)
    thinness = np.linalg.norm(facets.area_normals(cells.type) @ cells.inverse, axis=2)
    steepness = (transport.drift.magnitude() / transport.alpha.mean[:, 0])[:, None]
    shares = 1 / (2 * steepness / thinness + 4 * (spaces.degree + 2) ** 2)
    norms = np.hypot.reduce(jumps * np.sqrt(shares * cells.volume[:, None]), axis=1)
    if transport.widening is None:
        return norms
    added, shape = transport.added_diffusion, fitted.with_mean(np.zeros(cells.count))
    return norms + shape.scaled(added / (1 + added) * transport.gathering()).cell_norms()


def local_errors(state: State) -> np.ndarray:
    """The L² error [cell] that each cell makes."""
    fitted = fitted_density(state)
    return np.hypot((fitted + state.density.scaled(-1.0)).cell_norms(), layer_errors(state, fitted))


def _origins(
    state: State, richer: Discretisation, better: State, density: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """Each cell's part of a goal's change from one solution to the better one.

    The goal is the sum of `density` [cell, W] times U, and the outflow through the chosen facets.
    """
    size, traces = state.traces.shape[1], better.traces.copy()
    free = ~richer.boundary.fixed
    traces[free, :size] = state.traces[free]
    reached, outflows = richer.operator.in_cells(traces, better.source)
    outflows[:, :, :size] -= state.outflows
    reached[:, : state.density.values.shape[2]] -= state.density.values[:, 0]
    if richer.mass:
        density, adjoint = closed_adjoint(richer.operator, state, density, chosen)
    else:
        adjoint = richer.operator.adjoint(density, chosen)
    return np.einsum("cft,cft->c", adjoint, outflows) + np.einsum("cw,cw->c", density, reached)


def _as_parts(comm: MPI.Comm, norms: np.ndarray) -> np.ndarray:
    """Norms [cell] as parts that add up to the whole norm."""
    return norms * (norms / (root_of_squares(comm, norms) or 1.0))


def _data_parts(problem: Discretisation, state: State) -> np.ndarray:
    return sum(problem.doubts(state).values(), np.zeros(problem.cells.count))


def density_error(problem: Discretisation, state: State, rtol: float) -> tuple[float, np.ndarray]:
    """The relative L² error, and by cell the parts to refine by."""
    cells, size = problem.cells, state.density.norm()
    doubts, local = _data_parts(problem, state), local_errors(state)
    parts = _as_parts(cells.comm, local / (size or 1.0)) + doubts
    if (estimate := total(cells.comm, parts)) > rtol:
        return estimate, parts
    richer, better = problem.richer()
    difference = better.density + state.density.scaled(-1.0)
    size = size or better.density.norm() or 1.0
    seen = difference.norm() / size
    if _SAFETY * seen > rtol and seen > 2 * estimate:
        origins = _as_parts(cells.comm, difference.cell_norms() / size)
        with contextlib.suppress(SolverError):
            unit = difference.scaled(1 / (seen * size)).values[:, 0] * cells.volume[:, None]
            nowhere = np.zeros(richer.spaces.skeleton.unjoined.count, dtype=bool)
            origins = np.abs(_origins(state, richer, better, unit, nowhere)) / size
        parts = parts + origins * (seen / (total(cells.comm, origins) or 1.0))
    return max(estimate, _SAFETY * seen + total(cells.comm, doubts)), parts


def outflow_error(
    problem: Discretisation, state: State, chosen: np.ndarray
) -> tuple[float, np.ndarray]:
    """The same for the outflow through the flagged facets of the mesh."""
    (richer, better), comm = problem.richer(), problem.cells.comm
    around = chosen[problem.spaces.skeleton.unjoined.cell_facets]
    own, theirs = outflow(state, chosen), outflow(better, chosen)
    # What comes in and what goes out may cancel, and in equilibrium both are round-off.
    floor = total(comm, np.abs(better.outflows[around, 0])) / 1000
    size = max(abs(theirs), floor, 1e-11 * total(comm, term_sizes(better)[around.any(axis=1)]))
    origins = _origins(state, richer, better, np.zeros_like(better.density.values[:, 0]), chosen)
    origins = np.abs(origins) / (size or 1.0)
    # The cells' parts keep errors that cancel by chance from passing for accuracy.
    seen = max(abs(theirs - own) / (size or 1.0), root_of_squares(comm, origins))
    unseen = _data_parts(problem, state)
    if state.transport.widening is not None:
        # Both degrees widen the same layers.
        blurred = local_errors(state) * state.transport.widened / (state.density.norm() or 1.0)
        unseen = unseen + _as_parts(comm, blurred) * min(1.0, 10 * seen)
    parts = origins * (seen / (total(comm, origins) or 1.0)) + unseen
    # At a corner, an outflow's error falls only like 1 / (k + 1)².
    share = 1 - ((state.density.degree + 1) / (state.density.degree + 2)) ** 2
    return 1.3 * seen / share + total(comm, unseen), parts
