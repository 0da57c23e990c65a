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
    check_choice,
    finite_numbers,
    positive_number,
    whole_number,
)
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.problems.solution import Solution
from whdg_fenicsx.problems.stationary import DriftDiffusionProblem, Method
from whdg_fenicsx.solvers.linear.balance import balanced
from whdg_fenicsx.solvers.linear.budget import Budget
from whdg_fenicsx.solvers.linear.escape import EscapeWatch
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.progress import progress_bar

_GAMMA = 1 - math.sqrt(0.5)
# L-stable, with one diagonal entry, so that all stages share a matrix. The last stage is the step.
_TABLEAUS = {"euler": [[1.0]], "sdirk2": [[_GAMMA], [1 - _GAMMA, _GAMMA]]}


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

    Attributes:
        time: How far the problem has come. A step that fails leaves it unchanged.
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
        check_choice("scheme", scheme, list(_TABLEAUS))
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise TypeError("time must be a scalar dolfinx.fem.Constant.")
        self._tableau, self._clock = _TABLEAUS[scheme], time
        self.time = 0.0 if time is None else float(finite_numbers("time", time.value))
        self._stages = DriftDiffusionProblem(msh, degree, method=method, **data)._discretisation
        settings = self._stages.settings
        solver = replace(settings.solver, reused=True)
        self._stages.settings = replace(settings, solver=solver, in_time=True)
        sampled = Sampler("initial", initial, self._stages.cells).project(degree + 2)
        self._density = sampled.of_degree(degree).with_mean(sampled.physical_mean())
        self._last: State | None = None
        self._budget, self._escapes = Budget(self._density), EscapeWatch()

    def _set_clock(self, time: float) -> None:
        if self._clock is not None:
            self._clock.value = time

    def _solve_stage(
        self, start: CellField, length: float, time: float, span: float = 0.0
    ) -> State:
        """One backward Euler step from a density, which counts for a span of the whole step."""
        self._set_clock(time)
        transport, source = self._stages.sample()
        rate = CellField(start.cells, 0, np.full((start.cells.count, 1, 1), 1 / length))
        shifted = replace(transport, reaction=transport.reaction + rate)
        state = self._stages.solve(shifted, source + start.scaled(1 / length))
        if self._stages.spaces.conservative:
            unforced = start.physical_mean() + length * source.physical_mean()
            state = balanced(self._operator, state, unforced, transport.reaction, length)
        self._budget.after_stage(state, source, transport.reaction, span)
        return state

    @property
    def _operator(self) -> Operator:
        assert self._stages.operator is not None
        return self._stages.operator

    def _step(self, dt: float, end: float) -> State:
        changes: list[CellField] = []
        try:
            for (*weights, diagonal), share in zip(self._tableau, self._tableau[-1], strict=True):
                start = self._density
                for weight, change in zip(weights, changes, strict=True):
                    start = start + change.scaled(weight / diagonal)
                time = end - dt * (1 - sum(weights) - diagonal)
                state = self._solve_stage(start, diagonal * dt, time, share * dt)
                changes.append(state.density + start.scaled(-1.0))
            self._budget.check(state.density)
            self._escapes.after_step(self._operator, state, self._density, dt, diagonal * dt)
            self._density, self._last, self.time = state.density, state, end
        finally:
            self._set_clock(self.time)
        return state

    def _advance(self, end: float, dt: float, every: float, progress: bool) -> Iterator[Solution]:
        begin = self.time
        count = max(1, math.ceil((end - begin) / dt - 1e-9))
        if not math.isclose(count * dt, end - begin, rel_tol=1e-12):
            dt = (end - begin) / count
        with progress_bar(self._stages.cells.comm, count, "step", progress) as bar:
            for i in range(1, count + 1):
                state = self._step(dt, end if i == count else begin + i * dt)
                bar.update()
                if i % every == 0 or i == count:
                    yield Solution(state, self.time)

    def _checked(self, end_time: float, dt: float) -> tuple[float, float]:
        end = float(finite_numbers("end_time", end_time))
        if end <= self.time:
            raise ValueError(f"end_time must be later than the current time, {self.time:g}.")
        if self._stages.cells.have_moved():
            raise ValueError("The mesh has moved, which a TransientProblem does not support.")
        return end, positive_number("dt", dt)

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
            instant = self._solve_stage(self._density, 1e-6 * dt, self.time)
            self._last = replace(instant, density=self._density)
        yield Solution(self._last, self.time)
        yield from self._advance(end, dt, every, progress)
