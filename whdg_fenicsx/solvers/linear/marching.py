"""One linear equation in time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.summaries import Summary
from whdg_fenicsx.data.sums import Sum
from whdg_fenicsx.data.survey import Survey, Surveyor
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.solvers.linear.balance import balanced
from whdg_fenicsx.solvers.linear.budget import Budget
from whdg_fenicsx.solvers.linear.discretisation import Discretisation
from whdg_fenicsx.solvers.linear.escape import EscapeWatch
from whdg_fenicsx.solvers.linear.goals import layer_errors
from whdg_fenicsx.solvers.linear.growth import growth_rate, too_long
from whdg_fenicsx.solvers.linear.locking import check_slender_triangles
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.solvers.linear.unresolved import data_doubts, warn_of_unresolved
from whdg_fenicsx.solvers.linear.velocity import warn_if_they_matter
from whdg_fenicsx.solvers.time_steps import Timeline
from whdg_fenicsx.support.errors import SolverError, warn
from whdg_fenicsx.support.parallel import largest, root_of_squares, total

# How many numbers the local solvers of all the step lengths that are kept may hold.
_KEPT_VALUES = 3e7
# A run scans its data thoroughly at so many times, and at its stages only briefly.
_THOROUGH_SCANS = 9

type _Stage = tuple[State, CellField, CellField]


@dataclass(frozen=True, eq=False)
class Moment:
    """A density, with what is known of the step that led to it.

    Attributes:
        problem: Its discretisation.
        last: The solution, the source and the reaction of that step's last stage.
        speeds: As for `Step`.
        drift_of_growth: The logarithm of the factor by which long steps have misjudged growth.
    """

    problem: Discretisation
    density: CellField
    budget: Budget
    last: _Stage | None = None
    operator: Operator | None = None
    speeds: np.ndarray | None = None
    drift_of_growth: float = 0.0


def _with_rate(transport: Transport, rate: float) -> Transport:
    return replace(transport, reaction=transport.reaction + transport.storage.scaled(rate))


def _growth_bound(transport: Transport, reaction: CellField) -> float:
    return largest(reaction.cells.comm, -reaction.mean / transport.storage.mean)


def _solve_stage(problem: Discretisation, start: CellField, length: float) -> _Stage:
    """One backward Euler step."""
    transport, source = problem.sample()
    held = transport.held(start)
    try:
        state = problem.solve(
            _with_rate(transport, 1 / length), source + held.scaled(1 / length), length
        )
    except (SolverError, ValueError):
        if (bound := _growth_bound(transport, transport.reaction)) * length > 0.99:
            raise too_long(bound) from None
        raise
    if problem.spaces.conservative:
        unforced = held.physical_mean() + length * source.physical_mean()
        state = balanced(problem.operator, state, unforced, transport.reaction, length)
    return state, source, transport.reaction


class Marching:
    """An `Evolution`, with the checks on a run."""

    def __init__(self, problem: Discretisation, timeline: Timeline, initial: Sum) -> None:
        self._problem, self._timeline, self._begin = problem, timeline, timeline.time
        degree, self._escapes = problem.spaces.degree + 2, EscapeWatch()
        parts = [initial.points.project(degree)] if initial.points else []
        self._surveys: dict[str, Survey] = {}
        for each in initial.samplers:
            parts.append(each.project(degree))
            if (survey := Surveyor(each, degree)()) is not None:
                parts[-1], self._surveys[each.name] = survey.mended(parts[-1]), survey
        self._initial = sum(parts[1:], parts[0])
        self.current = self._moment_of(problem, self._initial)
        self._summary = Summary(
            timeline.clock, problem.equation.data, problem.boundary.data_on_facets()
        )
        self._companion: Discretisation | None = None
        self._adaptive = False
        self._times, self._audited, self._warned = [timeline.time], 0.0, False

    @staticmethod
    def _moment_of(problem: Discretisation, density: CellField) -> Moment:
        """The projection that keeps what each cell holds."""
        capacity = problem.equation.sample_capacity()
        own = density.projected(problem.spaces.degree, capacity)
        return Moment(problem, own, Budget.starting_from(own, capacity))

    def shift_start(self, shift: float) -> None:
        """Follow a change of the time from outside."""
        self._begin += shift

    def _scout(self, problem: Discretisation, times: list[float]) -> None:
        """Find the cells in which the data have fine features at any of these times."""
        problem.survey_briefly(False)
        try:
            for time in reversed(times):
                self._timeline.set_clock(time)
                problem.survey()
        finally:
            self._timeline.set_clock(self._timeline.time)
            problem.survey_briefly(True)

    def prepare(self, end: float, adaptive: bool) -> None:
        """Before a run to this time."""
        now, clock, self._adaptive = self._timeline.time, self._timeline.clock, adaptive
        # Of many short runs in a row, each stands for one of those times.
        count = math.ceil((_THOROUGH_SCANS - 1) * (end - now) / (end - self._begin))
        self._times = np.linspace(end, now, count + (count > 1)).tolist() if clock else [now]
        self._scout(self._problem, self._times)
        if adaptive and self._companion:
            self._scout(self._companion, self._times)
        self._problem.most_operators = self._most_operators(self._problem) if adaptive else 1

    @staticmethod
    def _most_operators(problem: Discretisation) -> int:
        values = total(problem.cells.comm, problem.cells.count) * problem.spaces.tensor_size**2
        return int(np.clip(_KEPT_VALUES / values, 3, 16))

    def state(self, dt: float) -> State:
        """The current one. At the start, a very short step finds the flux and the traces."""
        if (current := self.current).last is not None:
            return current.last[0]
        self._timeline.set_clock(self._timeline.time)
        instant, *_ = _solve_stage(self._problem, current.density, 1e-6 * dt)
        return replace(instant, density=current.density)

    def _misjudged_growth(self, problem: Discretisation, reaction: CellField, dt: float) -> float:
        bound = _growth_bound(problem.operator.transport, reaction)
        if bound * dt > 0.05:
            bound = growth_rate(problem.operator, reaction, self._timeline.stage_share * dt, bound)
            return (
                abs(math.log(self._timeline.amplification(bound * dt)) - bound * dt)
                if bound > 0
                else 0
            )
        return 0.0

    def step(self, start: Moment, dt: float, end: float, insist: bool) -> Moment:
        """See `Evolution`."""
        problem, budget = start.problem, start.budget

        def stage(held: np.ndarray, length: float) -> tuple[_Stage, np.ndarray]:
            solved = _solve_stage(problem, replace(start.density, values=held), length)
            return solved, solved[0].density.values

        step = self._timeline.step(start.density.values, dt, end, stage, start.speeds)
        for each, span in zip(step.stages, step.spans, strict=True):
            budget = budget.after_stage(*each, span)
        last = step.stages[-1]
        drift = start.drift_of_growth + self._misjudged_growth(problem, last[2], dt)
        return Moment(problem, last[0].density, budget, last, problem.operator, step.speeds, drift)

    def accept(self, reached: Moment, dt: float) -> None:
        """See `Evolution`."""
        assert reached.last and reached.operator
        length, before = self._timeline.stage_share * dt, self.current.density
        self._escapes.after_step(reached.operator, reached.last[0], before, dt, length)
        self.current = replace(reached, operator=None)
        if self._warned:
            return
        complaint = reached.budget.complaint(
            reached.density, 0.05 if self._problem.has_defaults else 0.2
        )
        if reached.drift_of_growth > 0.1 and not self._adaptive:
            complaint = (
                "dt is too long for the growth that the reaction causes, which by now is off by a "
                "tenth or more. Take shorter steps, or leave dt out and pass rtol."
            )
        if complaint:
            self._warned = True
            warn(complaint)

    def _doubts(self) -> dict[str, np.ndarray]:
        assert self.current.last is not None
        state, _, reaction = self.current.last
        surveys = self._problem.equation.surveys | self._surveys
        return data_doubts(
            state,
            surveys,
            self._problem.equation.distortion,
            reaction.mean[:, 0],
            1 / (self._timeline.time - self._begin),
        )

    def audit(self, at_end: bool) -> None:
        """Warn of what the data have done to a run. Of many short ones in a row, seldom."""
        elapsed, problem = self._timeline.time - self._begin, self._problem
        if not at_end or self.current.last is None or elapsed <= 2 * self._audited:
            return
        self._audited, (state, source, reaction) = elapsed, self.current.last
        check_slender_triangles(state)
        warn_of_unresolved(state, problem.with_inflow(state, self._doubts()))
        if defects := problem.noisy_velocity(state, reaction):
            # One long step stands for the whole run.
            transport = _with_rate(
                replace(state.transport, reaction=reaction, widening=None), 1 / elapsed
            )
            operator = Operator(
                problem.spaces, transport, source, problem.boundary, problem.settings
            )
            warn_if_they_matter(operator, state, defects)

    def richer(self) -> Moment:
        """See `Evolution`."""
        problem = self._problem
        self._companion = Discretisation(problem.statement.richer(), problem.spaces.skeleton)
        self._companion.most_operators = self._most_operators(self._companion)
        self._scout(self._companion, self._times)
        return self._moment_of(
            self._companion, self.current.density if self.current.last else self._initial
        )

    def norms(self, state: Moment, other: Moment | None = None) -> np.ndarray:
        """See `Evolution`."""
        return np.array(
            [(state.density + other.density.scaled(-1.0) if other else state.density).norm()]
        )

    def errors(self, state: Moment, richer: Moment) -> np.ndarray:
        """See `Evolution`."""
        errors, comm = self.norms(state, richer), self._problem.cells.comm
        if richer.last is None:
            return errors
        unseen = root_of_squares(comm, layer_errors(richer.last[0], richer.density))
        doubts = sum(total(comm, each) for each in self._doubts().values())
        return np.hypot(errors, unseen) + doubts * self.norms(state)

    def scan(self, times: list[float]) -> None:
        """See `Evolution`."""
        for problem in filter(None, (self._problem, self._companion)):
            self._scout(problem, times)

    def summary(self, time: float) -> np.ndarray:
        """See `Evolution`."""
        self._timeline.set_clock(time)
        return self._summary()
