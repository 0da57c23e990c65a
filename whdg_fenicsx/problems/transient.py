"""Time-dependent problems."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from dolfinx import fem, mesh

from whdg_fenicsx.data.coefficients import (
    Coefficient,
    Sampler,
    whole_number,
)
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.problems.solution import Solution
from whdg_fenicsx.problems.stationary import DriftDiffusionProblem, Method, discretisation_of
from whdg_fenicsx.solvers.linear.balance import balanced
from whdg_fenicsx.solvers.linear.budget import Budget
from whdg_fenicsx.solvers.linear.escape import EscapeWatch
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.solvers.time_steps import Timeline


class TransientProblem:
    """∂u/∂t + div j + reaction u = source, with j = β u - α ∇u.

    Args:
        msh: The mesh.
        degree: The polynomial degree.
        initial: The density at the start, as a coefficient.
        time: A ``Constant`` that holds the starting time, and is set to the time of each stage.
            Coefficients and boundary data depend on time through it. By default time starts at 0.
        scheme: ``"sdirk2"``, of second order, or ``"euler"``, backward Euler. Both are L-stable.
        method: As for `DriftDiffusionProblem`; by default the form that conserves mass.
        data: The other arguments of `DriftDiffusionProblem`.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        degree: int = 1,
        *,
        initial: Coefficient,
        time: fem.Constant | None = None,
        scheme: Literal["sdirk2", "euler"] = "sdirk2",
        method: Method = "conservative",
        **data: Any,
    ) -> None:
        self._stages = discretisation_of(DriftDiffusionProblem(msh, degree, method=method, **data))
        self._timeline = Timeline(self._stages.cells.comm, time, scheme)
        settings = self._stages.settings
        solver = replace(settings.solver, reused=True)
        self._stages.settings = replace(settings, solver=solver, in_time=True)
        sampled = Sampler("initial", initial, self._stages.cells).project(degree + 2)
        self._density = sampled.of_degree(degree).with_mean(sampled.physical_mean())
        self._last: State | None = None
        self._budget, self._escapes = Budget(self._density), EscapeWatch()

    @property
    def time(self) -> float:
        """How far the problem has come. A step that fails leaves it unchanged."""
        return self._timeline.time

    @time.setter
    def time(self, value: float) -> None:
        self._timeline.time = value

    def _solve_stage(
        self, held: np.ndarray, length: float, span: float
    ) -> tuple[State, np.ndarray]:
        """One backward Euler step from a density, which counts for a span of the whole step."""
        start = replace(self._density, values=held)
        transport, source = self._stages.sample()
        rate = CellField(start.cells, 0, np.full((start.cells.count, 1, 1), 1 / length))
        shifted = replace(transport, reaction=transport.reaction + rate)
        state = self._stages.solve(shifted, source + start.scaled(1 / length))
        if self._stages.spaces.conservative:
            unforced = start.physical_mean() + length * source.physical_mean()
            state = balanced(self._operator, state, unforced, transport.reaction, length)
        self._budget.after_stage(state, source, transport.reaction, span)
        return state, state.density.values

    @property
    def _operator(self) -> Operator:
        assert self._stages.operator is not None
        return self._stages.operator

    def _step(self, dt: float, end: float) -> State:
        state, _ = self._timeline.stages(self._density.values, dt, end, self._solve_stage)
        self._budget.check(state.density)
        length = self._timeline.stage_share * dt
        self._escapes.after_step(self._operator, state, self._density, dt, length)
        self._density, self._last = state.density, state
        return state

    def _advance(self, end: float, dt: float, every: float, progress: bool) -> Iterator[Solution]:
        for state in self._timeline.run(end, dt, every, progress, self._step):
            yield Solution(state, self.time)

    def _checked(self, end_time: float, dt: float) -> tuple[float, float]:
        if self._stages.cells.have_moved():
            raise ValueError("The mesh has moved, which a TransientProblem does not support.")
        return self._timeline.checked(end_time, dt)

    def solve(self, end_time: float, dt: float, *, progress: bool = True) -> Solution:
        """Advance to `end_time`, and return the solution there. A later call goes on from it.

        Args:
            end_time: Where to stop.
            dt: The step, which is shortened so that a whole number of steps fits.
            progress: Show a progress bar on rank 0.
        """
        (solution,) = self._advance(*self._checked(end_time, dt), math.inf, progress)
        return solution

    def steps(
        self, end_time: float, dt: float, *, every: int = 1, progress: bool = True
    ) -> Iterator[Solution]:
        """Like `solve`, but yield the current solution, that of `every` steps, and the last."""
        end, dt = self._checked(end_time, dt)
        every = whole_number("every", every, 1)
        if self._last is None:
            # A very short step finds the flux and the traces that go with the initial density.
            self._timeline.set_clock(self.time)
            instant, _ = self._solve_stage(self._density.values, 1e-6 * dt, 0.0)
            self._last = replace(instant, density=self._density)
        yield Solution(self._last, self.time)
        yield from self._advance(end, dt, every, progress)
