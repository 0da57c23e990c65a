"""A problem bound to its mesh, which keeps its operator for as long as that serves."""

import copy
import functools
from dataclasses import replace

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.given import Equation
from whdg_fenicsx.data.periodicity import create_skeleton
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.method.limiter import safe_peclet
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.solvers.linear.advection import may_trap, warn_if_trapped
from whdg_fenicsx.solvers.linear.arguments import Statement
from whdg_fenicsx.solvers.linear.closed import check_is_closed, checked_mass, find_anchor, with_mass
from whdg_fenicsx.solvers.linear.escape import check_stationary_level, warns_of_slow_passage
from whdg_fenicsx.solvers.linear.leaks import check_tau, effect_of_lost_mass
from whdg_fenicsx.solvers.linear.locking import check_slender_triangles
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.solvers.linear.unresolved import data_doubts, inflow_doubts
from whdg_fenicsx.solvers.linear.velocity import Projection, noisy_defects, warn_if_they_matter
from whdg_fenicsx.support.errors import SolverError, warn, withholding
from whdg_fenicsx.support.parallel import anywhere, largest, total
from whdg_fenicsx.support.timing import stage
from whdg_fenicsx.trace.boundary import Boundary


class Discretisation:
    """The spaces, the data and the last operators of a problem.

    Attributes:
        most_operators: How many are kept, for time steps of different lengths.
    """

    def __init__(self, statement: Statement, skeleton: Skeleton | None = None) -> None:
        msh, degree, settings = statement.msh, statement.degree, statement.settings
        self.statement, self.settings = statement, settings
        self.cells = skeleton.cells if skeleton else Cells(msh, statement.symmetry)
        kernels.prepare(msh.comm)
        with stage(msh.comm, "facets"):
            skeleton = skeleton or create_skeleton(self.cells, statement.bcs)
            self.spaces = Spaces(skeleton, degree, settings.method == "conservative")
            self.equation = Equation(self.spaces.skeleton, degree, **statement.coefficients)
            self.boundary = Boundary(self.spaces, statement.bcs, self.equation)
        self.mass = None if statement.mass is None else checked_mass(statement.mass, self.cells)
        self.most_operators = 1
        self._operators: dict[float, Operator] = {}
        self._unwidened: Operator | None = None

    @property
    def operator(self) -> Operator:
        """That of the last solve."""
        return next(reversed(self._operators.values()))

    @property
    def has_defaults(self) -> bool:
        """Whether the weight, the upwinding and τ are the package's choice."""
        return self.settings.max_peclet is None and self.settings.upwind and not self.equation.tau

    @functools.cached_property
    def _projection(self) -> Projection:
        return Projection(self.spaces, self.boundary, self.settings)

    def without_operators(self) -> "Discretisation":
        """The same problem, which keeps no factorisation alive."""
        light = copy.copy(self)
        light._operators, light._unwidened = {}, None
        vars(light).pop("_projection", None)
        return light

    def survey_briefly(self, brief: bool) -> None:
        """Choose how finely the data are scanned from now on."""
        self.equation.brief = self.boundary.brief = brief

    def survey(self) -> None:
        """Scan all the data as they are now."""
        for name in self.equation.samplers:
            self.equation.survey(name)
        self.boundary.survey()

    def sample(self) -> tuple[Transport, CellField]:
        """The coefficients and the source as they are now."""
        with stage(self.cells.comm, "coefficients"):
            transport, source = self.equation.sample_transport(), self.equation.sample_source()
        if self.settings.incompressible:
            transport = replace(transport, drift=self._projection(transport.drift), potential=None)
        return transport, source

    def operator_for(self, transport: Transport, source: CellField, key: float = 0.0) -> Operator:
        """The one that is kept under this key, unless a coefficient has changed."""
        if (operator := self._operators.pop(key, None)) is None or not operator.serves(transport):
            operator = self._unwidened = None  # Free the old before the new is built.
            while len(self._operators) >= self.most_operators:
                del self._operators[next(iter(self._operators))]
            operator = Operator(self.spaces, transport, source, self.boundary, self.settings)
        self._operators[key] = operator
        return operator

    def noisy_velocity(
        self, state: State, reaction: CellField
    ) -> tuple[CellField, np.ndarray] | None:
        """The `noisy_defects` of a computed β."""
        suspect = self.equation.beta.holds_functions and not self.settings.incompressible
        return noisy_defects(state, reaction, self.boundary) if suspect else None

    def _without_needless_widening(self, state: State) -> State:
        """Where the data are such that nothing piles up, widening only costs an order or more."""
        comm, widened, skeleton = self.cells.comm, state.transport.widened, self.spaces.skeleton
        sizes = np.abs(state.density.values[:, 0])
        # At degree 0 there is no order to lose. In a layer, U varies by as much as its mean.
        if not 0 < largest(comm, sizes[widened, 1:]) < largest(comm, sizes[:, 0]) / 4:
            return state
        try:
            if self._unwidened is None:
                transport = replace(state.transport, widening=None)
                parts = self.spaces, transport, state.source, self.boundary
                self._unwidened = Operator(*parts, replace(self.settings, widens=False))
            plain = self._unwidened.solve(state.source)
        except SolverError:
            return state
        inner = widened[:, None] & ~skeleton.exterior[skeleton.cell_facets]
        with_widening, without = (total(comm, each.jumps()[inner]) for each in (state, plain))
        return plain if without < with_widening else state

    def _warn_of_lost_mass(self, in_density: float, in_outflow: float) -> None:
        if self.has_defaults:
            damage, tolerated = max(in_density, in_outflow), 0.05
        else:
            damage, tolerated = in_density, 0.2 if self.spaces.degree else 0.5
        if damage > tolerated:
            warn(
                'method="whdg" does not conserve mass, and here the loss changes the solution or '
                f'an outflow by more than {tolerated:.0%}. Use method="conservative", a higher '
                "degree or a finer mesh."
            )

    def _solve_closed(self, transport: Transport, source: CellField, mass: Sampler) -> State:
        check_is_closed(transport, self.boundary)
        self._operators.clear()
        # The paper's scheme would lose much of a source under a sharp weight.
        cautious = np.full(self.cells.count, source.values.any(axis=(1, 2)))

        def operator_for(own: Transport, anchor: np.ndarray | None = None) -> Operator:
            parts = self.spaces, own, source, self.boundary, self.settings
            return Operator(*parts, cautious, anchor)

        anchor = find_anchor(transport, self.boundary, operator_for)
        self._operators[0.0] = operator = operator_for(transport, anchor)
        state = with_mass(operator, source, mass.at_position(np.zeros(3)))
        self._warn_of_lost_mass(*effect_of_lost_mass(operator, state, self.boundary))
        return state

    def solve(self, transport: Transport, source: CellField, key: float = 0.0) -> State:
        """Solve, with the factorisation that is kept under `key` if it still serves."""
        if self.mass:
            return self._solve_closed(transport, source, self.mass)
        state = (operator := self.operator_for(transport, source, key)).solve(source)
        damage = effect_of_lost_mass(operator, state, self.boundary)
        if max(damage) > 0.03 and self.settings.max_peclet is None:
            # A sharp weight, as intervals get, hides most of a cell's source from the balance law.
            sharp = state.local.weight.peclet > 1.001 * safe_peclet(self.spaces)
            if anywhere(self.cells.comm, hidden := sharp & source.values.any(axis=(1, 2))):
                parts = self.spaces, transport, source, self.boundary, self.settings
                state = (cautious := Operator(*parts, hidden)).solve(source)
                damage = effect_of_lost_mass(cautious, state, self.boundary)
        if state.transport.widening is not None and not self.settings.in_time:
            state = self._without_needless_widening(state)
            check_stationary_level(operator, state)
        self._warn_of_lost_mass(*damage)
        check_tau(state)
        return state

    def richer(self) -> tuple["Discretisation", State]:
        """That of `Statement.richer`, and its stationary solution."""
        richer = Discretisation(self.statement.richer(), self.spaces.skeleton)
        richer.survey_briefly(self.equation.brief)
        with withholding():
            return richer, richer.solve(*richer.sample())

    def with_inflow(self, state: State, doubts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Some `data_doubts`, and the `inflow_doubts`."""
        if "beta" not in self.equation.surveys or self.settings.incompressible:
            return doubts
        carried_in = inflow_doubts(state, self.equation.beta, self.boundary.fixed)
        return doubts | {"beta": doubts.get("beta", 0) + carried_in}

    def doubts(self, state: State) -> dict[str, np.ndarray]:
        """Those of the last stationary solve."""
        equation, reaction = self.equation, state.transport.reaction.mean[:, 0]
        doubts = data_doubts(state, equation.surveys, equation.distortion, reaction)
        return self.with_inflow(state, doubts)

    def solve_stationary(self) -> State:
        """With the data as they are now."""
        transport, source = self.sample()
        is_doubtful = may_trap(transport, self.equation.undiffused)
        try:
            state = self.solve(transport, source)
        except SolverError as error:
            if is_doubtful:
                error.add_note("With alpha = 0, the flow needs a way out, such as an Outflow.")
            raise
        if is_doubtful:
            warn_if_trapped(state, self.richer()[1])
        warns_of_slow_passage(state)
        check_slender_triangles(state)
        if defects := self.noisy_velocity(state, state.transport.reaction):
            warn_if_they_matter(self.operator, state, defects)
        return state
