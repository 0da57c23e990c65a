"""The result of a solve."""

from dolfinx import fem

from whdg_fenicsx.data.conditions import Where, select_facets
from whdg_fenicsx.solvers.linear.outflows import outflow
from whdg_fenicsx.solvers.linear.unknowns import State


class Solution:
    """A solution, which keeps its values when the problem changes or is solved again.

    Attributes:
        u: The density U, in the discontinuous Lagrange space of the problem's degree.
        flux: The flux J: a discontinuous Lagrange vector, or for ``method="conservative"``
            a broken Raviart-Thomas function.
        trace: The trace Û, on the submesh of all facets.
        time: The time that it belongs to; 0 for a stationary problem.
        error: In a run that chose its own steps, the estimated relative L² error. Else None.
    """

    def __init__(self, state: State, time: float = 0.0, error: float | None = None) -> None:
        self._state, self.time, self.error = state, time, error
        spaces = state.local.spaces
        self.u: fem.Function = spaces.to_function(state.density, "u")
        self.flux: fem.Function = spaces.to_flux(state.total_flux())
        self.trace: fem.Function = spaces.to_trace(state.traces)

    def outflow(self, where: Where = None) -> float:
        """The integral of the numerical flux Ĵ·n over a part of the boundary.

        Call it on every rank; each gets the same number.

        Args:
            where: As for `Dirichlet`.
        """
        skeleton = self._state.local.spaces.skeleton
        return outflow(self._state, select_facets(skeleton, where, "outflow's where"))


def state_of(solution: Solution) -> State:
    """The state behind a solution."""
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected the Solution of a solve, not {type(solution).__name__}.")
    return solution._state


def function_of(result: Solution | fem.Function) -> fem.Function:
    """A solution's density, or the Function itself."""
    if not isinstance(result, Solution | fem.Function):
        raise TypeError(f"Expected a Solution or a Function, not {type(result).__name__}.")
    return result.u if isinstance(result, Solution) else result
