"""An outflow of a stationary linear solve as a `Lagrangian`.

The cells' outflows are found again for the changed data and the same traces. So the derivative
follows all that the scheme derives from the data: the weight, its limit, τ and the rest profile.
"""

import functools
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.local.inputs import LocalProblem
from whdg_fenicsx.local.responses import LocalSolvers, assemble_loads, choose_assemblers
from whdg_fenicsx.method.stabilisation import crossing_times
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.solvers.gradients.lagrangian import CHANGED, Lagrangian
from whdg_fenicsx.solvers.gradients.stand_ins import Substitution
from whdg_fenicsx.solvers.linear.discretisation import Discretisation
from whdg_fenicsx.solvers.linear.operator import Operator, create_local_problem
from whdg_fenicsx.solvers.linear.outflows import outflow, term_sizes
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn, withholding
from whdg_fenicsx.support.parallel import anywhere, total


def _check_unchanged(problem: Discretisation, state: State) -> None:
    boundary, local = problem.boundary, state.local
    with withholding():
        transport, source = problem.without_operators().sample()
    traces, given = boundary.data(state.transport, local.weight, local.facet_degree, local.rest)
    now = source.values, traces[boundary.fixed], given, boundary.exchange(state.transport)[1]
    then = state.source.values, state.traces[boundary.fixed], state.given, state.exchange
    same, jumps = all(map(np.array_equal, now, then)), boundary.jumps(state.transport)
    if jumps and local.jumps:
        same &= jumps.equals(local.jumps)
    if anywhere(problem.cells.comm, not same) or not transport.equals(state.transport):
        raise ValueError(CHANGED)


class OutflowLagrangian(Lagrangian):
    """For the outflow through the flagged facets of the mesh, of a state that this problem gave."""

    def __init__(
        self, solved: Discretisation, state: State, chosen: np.ndarray, substitution: Substitution
    ) -> None:
        super().__init__(skeleton := solved.spaces.skeleton, substitution)
        if solved.mass:
            raise ValueError("A problem with a given mass has no gradient.")
        _check_unchanged(solved, state)
        cells, self._state, self.goal = skeleton.cells, state, outflow(state, chosen)
        self._settings = replace(solved.settings, widens=state.transport.widening is not None)
        with withholding():
            self._problem = problem = Discretisation(
                solved.statement.refined(substitution), skeleton
            )
            problem.survey_briefly(solved.equation.brief)
            self._transport, self._source = problem.sample()
            parts = problem.spaces, self._transport, self._source, problem.boundary
            self._operator = Operator(*parts, self._settings, state.cautious)
        self._adjoint = self._operator.adjoint(np.zeros_like(state.density.values[:, 0]), chosen)
        # Interior facets can have sources too, which their two cells share.
        shares = (~problem.boundary.fixed / skeleton.cell_counts)[skeleton.cell_facets]
        self._on_walls = self._adjoint * shares[..., None]
        self._on_walls[..., 0] -= shares * chosen[skeleton.unjoined.cell_facets]
        self._base = self._parts(self._transport, self._source, state.traces)
        weights = np.abs(self._adjoint).sum(axis=2)
        terms = np.column_stack(
            [weights * term_sizes(state)[:, None], 0 * weights, 0 * cells.volume]
        )
        self.noise = 32 * np.finfo(float).eps * (terms + np.abs(self._terms(*self._base)))
        self.links = np.zeros(skeleton.count, dtype=bool)
        self.rule = polynomials.plain_rule(cells.type, 2 * problem.spaces.degree + 4)
        self.data = problem.equation.data
        self.data += [sampler for sampler, _ in problem.boundary.data_on_facets()]
        if self._settings.widens:
            self.caveat = (
                " Layers at walls or sinks were widened, by amounts that follow the neighbouring "
                "cells. Refine the mesh there."
            )
        self._check_adjoint()

    def _check_adjoint(self) -> None:
        """With no unknown traces at all, the Lagrangian is still the goal."""
        parts = self._parts(self._transport, self._source, 0 * self._state.traces)
        comm, terms = self.skeleton.comm, self._terms(*parts)
        error = abs(total(comm, terms) - self.goal)
        # Near equilibrium, what the walls bring and take cancels.
        if error > 1e-4 * abs(self.goal) + 1e-9 * total(comm, np.abs(terms.sum(axis=1))):
            warn(
                f"The adjoint misses the outflow by {error:.1e}, beside {self.goal:.1e}, so the "
                "gradient is no better. Round-off does that behind a high barrier or in a deep "
                "well. An outflow on the side where the density is low is safer."
            )

    def _parts(
        self, transport: Transport, source: CellField, traces: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outflows that the cells and the walls have, and the cells' `crossing_times`."""
        spaces, boundary = self._problem.spaces, self._problem.boundary
        times, local = crossing_times(transport), self._operator.problem
        if kept := transport.crossing_time is None and self._operator.serves(transport):
            transport = self._operator.transport
        else:
            local, transport = create_local_problem(
                spaces, transport, boundary, self._settings, self._state.cautious
            )
        fixed, walls = boundary.data(transport, local.weight, local.facet_degree, local.rest)
        traces = np.where(boundary.fixed[:, None], fixed, traces)
        facets, blocks = boundary.exchange(transport)
        walls[facets] += np.einsum("fst,ft->fs", blocks, traces[facets])
        if kept:
            return self._operator.in_cells(traces, source)[1], walls, times
        return _outflows(local, source, traces), walls, times

    def _terms(self, outflows: np.ndarray, walls: np.ndarray, last: np.ndarray) -> np.ndarray:
        """By local facet those of the cells and those of the walls, and a zero for τ's."""
        of_cells = np.einsum("cft,cft->cf", self._adjoint, outflows)
        of_walls = np.einsum("cft,cft->cf", self._on_walls, walls[self.skeleton.cell_facets])
        return np.column_stack([of_cells, -of_walls, 0 * last])

    @functools.cached_property
    def _by_crossing_time(self) -> float:
        """The derivative by the one number through which the default τ joins all cells."""
        transport, comm = self._transport, self.skeleton.comm
        if self._problem.spaces.conservative or transport.tau:
            return 0.0
        time = total(comm, self._base[2])
        speeds = np.linalg.norm(transport.drift.mean, axis=1)
        if not anywhere(comm, speeds * time > total(comm, self.skeleton.cells.volume)):
            return 0.0
        up, down = (
            self._parts(replace(transport, crossing_time=t), self._source, self._state.traces)
            for t in time * np.array([1 + 1e-6, 1 - 1e-6])
        )
        return total(comm, self._terms(*map(np.subtract, up, down))) / (2e-6 * time)

    def changes(self, by_cell: bool) -> np.ndarray:
        """See `Lagrangian`."""
        transport, source = self._problem.sample()
        comm, same = self.skeleton.comm, transport.equals(self._transport)
        if by_cell and not same:
            transport = replace(transport, crossing_time=total(comm, self._base[2]))
        parts = self._parts(transport, source, self._state.traces)
        differences = list(map(np.subtract, parts, self._base))
        self.touched |= not same or anywhere(comm, [each.any() for each in differences])
        terms = self._terms(*differences)
        if by_cell and not same:
            terms[:, -1] = self._by_crossing_time * differences[2]
        return terms

    def check_acts_by_cell(self, broken: fem.Function) -> None:
        """See `Lagrangian`."""
        drift = (self._problem.equation.potential or self._problem.equation.beta).value
        held = extract_coefficients(drift) if isinstance(drift, ufl.core.expr.Expr) else []
        if self._settings.incompressible and any(each is broken for each in held):
            raise ValueError(
                f"With incompressible=True there is no gradient by the Function {broken.name!r}, "
                "since the drift is projected over the whole mesh. A Constant in it has one."
            )


def _outflows(local: LocalProblem, source: CellField, traces: np.ndarray) -> np.ndarray:
    assemblers = choose_assemblers(local)
    loads = assemble_loads(local.spaces, assemblers, source)
    return LocalSolvers(local, assemblers, loads).outflows(traces)
