"""Estimate the error, and refine until it is small enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from whdg_fenicsx.data.coefficients import positive_number, whole_number
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import is_refinable, mark_bulk
from whdg_fenicsx.problems.solution import Solution, state_of
from whdg_fenicsx.problems.stationary import DriftDiffusionProblem, discretisation_of
from whdg_fenicsx.solvers.adaptivity import refine_until, split
from whdg_fenicsx.solvers.linear.discretisation import Discretisation
from whdg_fenicsx.solvers.linear.fit import fitted_density
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import largest, total


@dataclass(frozen=True, eq=False)
class AdaptiveResult:
    """The outcome of `solve_to_tolerance`.

    Attributes:
        solution: The solution on the last mesh.
        mesh: That mesh.
        converged: Whether the tolerance was met.
        history: The number of cells and the estimated relative error of each mesh.
        carried: The items of ``carry``, on the last mesh.
    """

    solution: Solution
    mesh: mesh.Mesh
    converged: bool
    history: list[tuple[int, float]]
    carried: list[Any]


def _cell_norms(field: CellField) -> np.ndarray:
    scale = largest(field.cells.comm, np.abs(field.values)) or 1.0
    unit = field.scaled(1 / scale)
    return scale * np.sqrt(unit.physical_mean(unit) * field.cells.volume)


def _norm(field: CellField) -> float:
    scale = largest(field.cells.comm, norms := _cell_norms(field)) or 1.0
    return scale * total(field.cells.comm, (norms / scale) ** 2) ** 0.5


def _local_error(state: State) -> CellField:
    fitted = fitted_density(state)
    error = fitted + state.density.scaled(-1.0)
    if state.transport.widening is None:
        return error
    # A widened layer looks resolved, but its whole shape is wrong.
    added, shape = state.transport.added_diffusion, fitted.with_mean(np.zeros(fitted.cells.count))
    return error + shape.scaled(added / (1 + added))


def error_indicator(solution: Solution) -> fem.Function:
    """‖U_* - U‖ in L² of each cell, as a cellwise constant Function.

    It sees the error that a cell makes, but not the error that reaches it from elsewhere.
    """
    state = state_of(solution)
    norms = _cell_norms(_local_error(state))
    field = CellField(state.density.cells, 0, norms[:, None, None])
    return state.local.spaces.to_function(field, "error")


def _estimate(problem: Discretisation, state: State, rtol: float) -> tuple[float, np.ndarray]:
    """The relative error, and by cell the squares to refine by."""
    size, error = _norm(state.density) or 1.0, _local_error(state)
    squares = (_cell_norms(error) / size) ** 2
    estimate = _norm(error) / size
    if estimate <= rtol:
        # Before claiming success, look for what the indicator cannot see.
        richer = Discretisation(replace(problem.statement, degree=state.density.degree + 1))
        difference = state.density.scaled(-1.0) + richer.solve(*richer.sample()).density
        if (seen := _norm(difference) / size) > 2 * estimate:
            squares += (_cell_norms(difference) / size * estimate / seen) ** 2 if estimate else 1
        # The richer solution has an error too: up to half of this one's at a corner.
        estimate = max(estimate, 1.5 * seen)
    return estimate, squares


def solve_to_tolerance(
    problem: DriftDiffusionProblem, rtol: float, *, max_cells: int = 200_000, carry: Sequence = ()
) -> AdaptiveResult:
    """Refine and solve until the density's estimated relative L² error is at most `rtol`.

    Coefficients and boundary conditions go along to each new mesh. The problem and its mesh stay
    as they are. Call it on every rank.

    Args:
        problem: A problem on straight intervals, triangles or tetrahedra.
        rtol: The tolerance.
        max_cells: No larger mesh is solved on. Stopping here issues an `AccuracyWarning`.
        carry: Further tags or coefficients that are wanted on the last mesh.
    """
    rtol, max_cells = positive_number("rtol", rtol), whole_number("max_cells", max_cells, 1)
    current, carried = discretisation_of(problem), list(carry)
    if not is_refinable(current.cells):
        raise ValueError("Adaptivity needs a mesh of straight intervals, triangles or tetrahedra.")

    def estimate(state: State) -> tuple[float, np.ndarray, Skeleton]:
        return *_estimate(current, state, rtol), current.spaces.skeleton

    def improve(state: State, error: float, squares: np.ndarray) -> State | None:
        nonlocal current, carried
        # Below this size, the coordinates' round-off would spoil the cells.
        marked = mark_bulk(current.cells, squares, 0.7)
        if (refinement := split(current.spaces.skeleton, marked, max_cells, 1e-11)) is None:
            return None
        current = Discretisation(current.statement.refined(refinement))
        carried = refinement.carry(carried)
        return current.solve(*current.sample())

    history = []
    for state, error in refine_until(rtol, current.solve(*current.sample()), estimate, improve):
        history.append((int(total(current.cells.comm, state.density.cells.count)), error))
    if error > rtol:
        warn(
            f"The tolerance {rtol:g} was not met: the estimated error is {error:.2e} on "
            f"{history[-1][0]} cells, and refining would pass max_cells={max_cells} or "
            "the precision of the coordinates."
        )
    return AdaptiveResult(Solution(state), current.cells.msh, error <= rtol, history, carried)
