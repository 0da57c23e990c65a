"""Estimate the error, and refine until it is small enough."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from whdg_fenicsx.data.coefficients import positive_number, whole_number
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.meshing.refinement import Refinement, is_refinable, mark_bulk
from whdg_fenicsx.problems.solution import Solution, state_of
from whdg_fenicsx.problems.stationary import DriftDiffusionProblem
from whdg_fenicsx.solvers.linear.fit import fitted_density
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import largest, total
from whdg_fenicsx.support.timing import logger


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


def _estimate(
    problem: DriftDiffusionProblem, state: State, rtol: float
) -> tuple[float, np.ndarray]:
    """The relative error, and by cell the squares to refine by."""
    size, error = _norm(state.density) or 1.0, _local_error(state)
    squares = (_cell_norms(error) / size) ** 2
    estimate = _norm(error) / size
    if estimate <= rtol:
        # Before claiming success, look for what the indicator cannot see.
        richer = problem._variant(degree=state.density.degree + 1)._discretisation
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
    if not isinstance(problem, DriftDiffusionProblem):
        raise TypeError(f"Expected a DriftDiffusionProblem, not {type(problem).__name__}.")
    if not is_refinable(problem._discretisation.cells):
        raise ValueError("Adaptivity needs a mesh of straight intervals, triangles or tetrahedra.")
    history, carried = [], list(carry)
    while True:
        state = (solution := problem.solve())._state
        cells = state.density.cells
        estimate, squares = _estimate(problem, state, rtol)
        history.append((int(total(cells.comm, cells.count)), estimate))
        if cells.comm.rank == 0:
            logger.info("%d cells: estimated error %.2e", *history[-1])
        if estimate <= rtol:
            break
        # Below this, the coordinates' round-off would spoil the cells.
        splittable = cells.volume ** (1 / cells.dim) > 1e-11 * cells.extent
        marked = mark_bulk(cells, squares, 0.7) & splittable
        refinement = Refinement(state.local.spaces.skeleton, marked)
        fine = refinement.fine.cells
        if not history[-1][0] < total(cells.comm, fine.count) <= max_cells:
            warn(
                f"The tolerance {rtol:g} was not met: the estimated error is {estimate:.2e} on "
                f"{history[-1][0]} cells, and refining would pass max_cells={max_cells} or "
                "the precision of the coordinates."
            )
            break
        data = {name: refinement.carry(value) for name, value in problem._data.items()}
        problem, carried = problem._variant(msh=fine.msh, **data), refinement.carry(carried)
    return AdaptiveResult(solution, cells.msh, estimate <= rtol, history, carried)
