"""The linear interpolant of the traces in 1D."""

from dolfinx import fem

from whdg_fenicsx.problems.solution import Solution, state_of


def join_traces(solution: Solution) -> fem.Function:
    """The continuous, piecewise linear function through the traces of a 1D solution."""
    state = state_of(solution)
    if state.local.spaces.cells.dim != 1:
        raise ValueError("join_traces needs a 1D mesh; use minimize_l2 in 2D and 3D.")
    return state.local.spaces.join(state.traces)
