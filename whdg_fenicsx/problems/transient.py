"""Time-dependent problems."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy.typing as npt
from dolfinx import fem, mesh

from whdg_fenicsx.data.coefficients import Coefficient
from whdg_fenicsx.data.point_sources import PointSource
from whdg_fenicsx.data.sums import Sum
from whdg_fenicsx.problems.resuming import check_symmetry, on_mesh, warn_of_another_time
from whdg_fenicsx.problems.solution import Solution, cells_of, speeds_of
from whdg_fenicsx.problems.stationary import DriftDiffusionProblem, Method, discretisation_of
from whdg_fenicsx.problems.tolerance import AdaptiveResult
from whdg_fenicsx.solvers.linear.discretisation import Discretisation
from whdg_fenicsx.solvers.linear.marching import Marching
from whdg_fenicsx.solvers.runs import Plan, Runner
from whdg_fenicsx.solvers.time_steps import Timeline


class TransientProblem:
    """capacity ∂u/∂t + div j + reaction u = source, with j = β u - α ∇u.

    Args:
        msh: The mesh.
        degree: The polynomial degree.
        initial: The density at the start, as a coefficient or a `Solution` on this mesh or on an
            equal one; or a `PointSource`, or a list of those and coefficients.
        time: A ``Constant`` that holds the starting time, and is set to the time of each stage.
            Coefficients and boundary data depend on time through it. By default time starts at 0,
            or at that of the `Solution`.
        scheme: ``"sdirk2"``, of second order, or ``"euler"``, backward Euler. Both are L-stable.
        method: As for `DriftDiffusionProblem`; by default the form that conserves mass.
        capacity: A positive coefficient, such as a porosity or a heat capacity. By default 1.
        data: The other arguments of `DriftDiffusionProblem`.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        degree: int = 1,
        *,
        initial: Coefficient | PointSource | Solution | AdaptiveResult,
        time: fem.Constant | None = None,
        scheme: Literal["sdirk2", "euler"] = "sdirk2",
        method: Method = "conservative",
        capacity: Coefficient | None = None,
        **data: Any,
    ) -> None:
        if data.get("mass") is not None:
            raise ValueError("A run in time takes no mass, since its initial density sets that.")
        stated = discretisation_of(DriftDiffusionProblem(msh, degree, method=method, **data))
        solver = replace(stated.settings.solver, reused=True)
        settings = replace(stated.settings, solver=solver, in_time=True)
        coefficients = stated.statement.coefficients | {"capacity": capacity}
        statement = replace(stated.statement, coefficients=coefficients, settings=settings)
        stages = Discretisation(statement, stated.spaces.skeleton)
        self._cells, self._timeline = stages.cells, Timeline(stages.cells.comm, time, scheme)
        speeds = None
        if isinstance(initial, AdaptiveResult):
            initial = initial.solution
        if isinstance(initial, list) and any(isinstance(each, Solution) for each in initial):
            raise TypeError("initial is a series of solutions. Pass one of them, such as [-1].")
        if isinstance(initial, Solution):
            check_symmetry(cells_of(initial), self._cells)
            self._timeline.time = initial.time if time is None else self._timeline.time
            if type(initial) is not Solution:  # It has been loaded.
                warn_of_another_time(self._timeline, initial.time)
            initial, speeds = on_mesh(initial.u, self._cells), speeds_of(initial)
        self._marching = Marching(stages, self._timeline, Sum("initial", initial, self._cells))
        self._marching.current = replace(self._marching.current, speeds=speeds)
        self._runner = Runner(self._timeline, self._marching)

    @property
    def time(self) -> float:
        """How far the problem has come. A step that fails leaves it unchanged."""
        return self._timeline.time

    @time.setter
    def time(self, value: float) -> None:
        self._marching.shift_start(value - self._timeline.time)
        self._timeline.time = value
        self._runner.restart()

    def _planned(self, times: npt.ArrayLike, dt: float | None, rtol: float | None) -> Plan:
        if self._cells.have_moved():
            raise ValueError("The mesh has moved, which a TransientProblem does not support.")
        plan = Plan.checked(self.time, times, dt, rtol)
        self._marching.prepare(plan.stops[-1], plan.is_adaptive)
        return plan

    def _solution(self, dt: float, error: float | None) -> Solution:
        speeds = self._marching.current.speeds
        return Solution(self._marching.state(dt), self.time, error, speeds=speeds)

    def solve(
        self,
        end_time: float,
        dt: float | None = None,
        *,
        rtol: float | None = None,
        progress: bool = True,
    ) -> Solution:
        """Advance to `end_time`, and return the solution there. A later call goes on from it.

        Args:
            end_time: Where to stop.
            dt: The step, which is shortened so that a whole number of steps fits. With `rtol`,
                the longest step.
            rtol: Choose the steps for this relative L² error; without `dt`, by default for 1e-3.
                Once the density has fallen to a thousandth of its greatest, the error is relative
                to that. The mesh stays as it is.
            progress: Show a progress bar on rank 0.

        Warns:
            AccuracyWarning: If the estimated error of the steps and the mesh together is more than
                twice `rtol`, or with neither `rtol` nor `dt`, more than 5%.
        """
        return self._runner.last(self._planned(end_time, dt, rtol), progress, self._solution)

    def steps(
        self,
        end_time: npt.ArrayLike,
        dt: float | None = None,
        *,
        rtol: float | None = None,
        every: int = 1,
        progress: bool = True,
    ) -> Iterator[Solution]:
        """Like `solve`, but yield the current solution, that of `every` steps, and the last.

        For a list of times as `end_time`, it yields the solutions at exactly those.
        """
        yield from self._runner.each(
            self._planned(end_time, dt, rtol), every, progress, self._solution
        )
