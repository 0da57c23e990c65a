"""A problem bound to its mesh, which keeps its operator for as long as that serves."""

from dataclasses import replace

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Equation, Transport
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.method.limiter import safe_peclet
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.solvers.linear.arguments import Statement
from whdg_fenicsx.solvers.linear.escape import check_stationary_level
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import SolverError, warn
from whdg_fenicsx.support.parallel import anywhere, largest, total
from whdg_fenicsx.support.timing import stage
from whdg_fenicsx.trace.boundary import Boundary


class Discretisation:
    """The spaces, the data and the last operator of a problem."""

    def __init__(self, statement: Statement) -> None:
        msh, degree, settings = statement.msh, statement.degree, statement.settings
        self.statement, self.cells, self.settings = statement, Cells(msh), settings
        kernels.prepare(msh.comm)
        with stage(msh.comm, "facets"):
            self.equation = Equation(self.cells, degree, **statement.coefficients)
            self.spaces = Spaces(Skeleton(self.cells), degree, settings.method == "conservative")
            self.boundary = Boundary(self.spaces, statement.bcs, self.equation.potential)
        self.operator: Operator | None = None
        self._unwidened: Operator | None = None

    def sample(self) -> tuple[Transport, CellField]:
        """The coefficients and the source as they are now."""
        with stage(self.cells.comm, "coefficients"):
            return self.equation.sample_transport(), self.equation.sample_source()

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

    def solve(self, transport: Transport, source: CellField) -> State:
        """Solve, with the last factorisation unless a coefficient has changed."""
        parts = self.spaces, transport, source, self.boundary, self.settings
        if self.operator is None or not self.operator.serves(transport):
            self.operator = self._unwidened = None  # Free the old before the new is built.
            self.operator = Operator(*parts)
        state = self.operator.solve(source)
        damage = self.operator.effect_of_lost_mass(state)
        if damage > 0.03 and self.settings.max_peclet is None:
            # A sharp weight, as intervals get, hides most of a cell's source from the balance law.
            sharp = state.local.weight.peclet > 1.001 * safe_peclet(self.spaces)
            if anywhere(self.cells.comm, hidden := sharp & source.values.any(axis=(1, 2))):
                cautious = Operator(*parts, hidden)
                state = cautious.solve(source)
                damage = cautious.effect_of_lost_mass(state)
        if state.transport.widening is not None and not self.settings.in_time:
            state = self._without_needless_widening(state)
            check_stationary_level(self.operator, state)
        if damage > (0.2 if self.spaces.degree else 0.5):
            warn(
                'method="whdg" does not conserve mass, and here the loss changes the solution '
                'by a fifth or more. Use method="conservative", a higher degree or a finer mesh.'
            )
        return state
