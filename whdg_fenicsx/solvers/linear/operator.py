"""The condensed operator of one set of coefficients, ready for any source and boundary data."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.data.anisotropy import sandwiched
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.local.inputs import LocalProblem
from whdg_fenicsx.local.responses import LocalSolvers, assemble_loads, choose_assemblers
from whdg_fenicsx.method.limiter import choose_limits
from whdg_fenicsx.method.pileup import RESOLVED_PECLET, find_widening
from whdg_fenicsx.method.rest import find_rest, trust_in_profile
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.method.stabilisation import default_tau
from whdg_fenicsx.method.weight import cell_peclet, full_weight, share_of
from whdg_fenicsx.reference.exponential import resolving_degree
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.parallel import anywhere, largest
from whdg_fenicsx.support.timing import stage
from whdg_fenicsx.trace.boundary import Boundary
from whdg_fenicsx.trace.options import SolverOptions
from whdg_fenicsx.trace.system import TraceSystem


@dataclass(frozen=True)
class Settings:
    """The user's choices of method, and what the package adds to them.

    Attributes:
        in_time: Whether the solves are the stages of time steps.
        widens: Whether layers in which the density can pile up are widened.
    """

    method: str
    max_peclet: float | None
    upwind: bool
    tuned: bool
    quadrature_degree: int | None
    solver: SolverOptions
    incompressible: bool = False
    in_time: bool = False
    widens: bool = True


def _plain_degree(spaces: Spaces, peclet: np.ndarray, tolerance: float) -> int:
    """The degree of a plain rule that resolves the weight times the polynomials."""
    cells = spaces.cells
    # Rounded up, so that the default limit always needs the same compiled kernels.
    most = largest(cells.comm, peclet * (1 - 1e-9), initial=4.0)
    bound = min(2 ** np.ceil(np.log2(most)), 4096 if cells.dim == 1 else 256)
    if cells.dim == 1:
        # A curved potential can be several times steeper than its range suggests.
        bound, tolerance = 4 * bound, 1e-16
    return 2 * spaces.flux_degree + resolving_degree(bound, tolerance) + cells.power


def _rule_degrees(spaces: Spaces, peclet: np.ndarray, fitted: bool) -> tuple[int, int]:
    """The `quadrature_degree` and the `facet_degree` of a `LocalProblem`."""
    degree = _plain_degree(spaces, peclet[spaces.cells.curved] if fitted else peclet, 1e-5)
    if not (fitted and spaces.conservative and spaces.cells.dim > 1):
        return degree, degree
    # A density rests only if both sides of a facet agree on its moments, and one may be exact.
    return degree, _plain_degree(spaces, peclet, 1e-16)


def create_local_problem(
    spaces: Spaces,
    transport: Transport,
    boundary: Boundary,
    settings: Settings,
    cautious: np.ndarray | None,
) -> tuple[LocalProblem, Transport]:
    """Choose each cell's weight and its quadrature. Also give the coefficients, widened."""
    full, count = full_weight(transport), spaces.cells.count
    fitted = settings.tuned and settings.quadrature_degree is None and spaces.cells.any_affine
    if settings.method == "hdg":
        limit, share = np.zeros((2, count))
    else:
        fitted &= full.linear
        exact = fitted & spaces.cells.affine
        limit, share = choose_limits(spaces, transport, full, settings.max_peclet, exact, cautious)
    # In 1D the rest profile is the layer itself, and so is a full weight.
    unresolved = cell_peclet(transport, full) > np.maximum(limit, RESOLVED_PECLET / 2)
    if spaces.cells.dim == 1 and spaces.conservative:
        unresolved &= trust_in_profile(transport) == 0
    if settings.widens and anywhere(spaces.cells.comm, unresolved):
        transfer = np.where(boundary.fixed, np.inf, boundary.leaks(boundary.exchange(transport)))
        hurdles = jumps.hurdles(spaces.skeleton) if (jumps := boundary.jumps(transport)) else None
        widening = find_widening(spaces, transport, transfer, unresolved, hurdles)
        transport = replace(transport, widening=widening)
        # The weight would only make the paper's scheme lose the mass that gathers there.
        share = share * np.maximum(1 - transport.added_diffusion, 0)
    weight = share_of(full, transport, share)
    if spaces.conservative:
        tau = np.zeros(count)
    elif transport.tau:
        tau = transport.tau.mean[:, 0]
    else:
        # Under an interval's sharp weight, τ would only add a false flux at its downstream end.
        fading = (2 / np.maximum(weight.peclet * (spaces.cells.dim == 1), 2)) ** 2
        tau = default_tau(transport, (share if settings.upwind else 1) * fading)
    if spaces.cells.dim > 1 and (spaces.conservative or not transport.tau):
        # On a facet along the flow, nothing else would tie the trace to the cells.
        tau = tau + transport.missing_diffusion()
    if settings.quadrature_degree:
        degree = facet_degree = settings.quadrature_degree
    else:
        degree, facet_degree = _rule_degrees(spaces, weight.peclet, fitted)
    rest = find_rest(spaces, transport, full, limit, facet_degree) if spaces.conservative else None
    narrowing, turning = transport.narrowing, None
    if (anisotropy := transport.anisotropy) and anisotropy.degree:
        turning = anisotropy.inverse_root
    elif anisotropy:
        narrowing = sandwiched(anisotropy.frame, narrowing)
    problem = LocalProblem(
        spaces,
        transport.alpha,
        narrowing,
        turning,
        weight,
        full,
        transport.reaction,
        stagnant=transport.stagnant,
        tau=tau,
        upwind=np.full(count, float(settings.upwind)),
        rest=rest,
        jumps=boundary.jumps(transport),
        tuned=settings.tuned,
        fitted=fitted,
        quadrature_degree=degree,
        facet_degree=facet_degree,
    )
    return problem, transport


class Operator:
    """Local solvers and a factorised or preconditioned trace system."""

    def __init__(
        self,
        spaces: Spaces,
        transport: Transport,
        source: CellField,
        boundary: Boundary,
        settings: Settings,
        cautious: np.ndarray | None = None,
        anchor: np.ndarray | None = None,
    ) -> None:
        self.spaces, self._boundary, self._cautious = spaces, boundary, cautious
        self.anchor = anchor
        # Conservative steps measure their own round-off, in `balance.py`. So does a solve without
        # widening, by its jumps.
        self._checked = settings.widens and not (settings.in_time and spaces.conservative)
        with stage(spaces.cells.comm, "local solvers"):
            self.problem, self.transport = create_local_problem(
                spaces, transport, boundary, settings, cautious
            )
            self._assemblers, self._source = choose_assemblers(self.problem), source
            loads = assemble_loads(spaces, self._assemblers, source)
            self._local = LocalSolvers(self.problem, self._assemblers, loads)
        schur, losses = self._local.outflow_of_traces, self._local.losses
        self.system = TraceSystem(
            spaces, schur, self.transport, boundary, settings.solver, losses, anchor
        )

    def serves(self, transport: Transport) -> bool:
        """Whether these coefficients and the boundary's, as they are now, give the same matrix."""
        if not self.transport.equals(transport):
            return False
        _, blocks = self._boundary.exchange(self.transport)
        same, jumps = (
            np.array_equal(blocks, self.system.exchange[1]),
            self._boundary.jumps(self.transport),
        )
        if jumps and self.problem.jumps:
            same &= jumps.equals(self.problem.jumps)
        return not anywhere(self.spaces.cells.comm, not same)

    def _load(self, source: CellField) -> None:
        if source is not self._source:
            self._local.set_loads(assemble_loads(self.spaces, self._assemblers, source))
            self._source = source

    @functools.cached_property
    def _on_axis(self) -> FacetQuadrature:
        degree = self.spaces.degree
        return FacetQuadrature(self.spaces.skeleton, self._boundary.axis, degree, 2 * degree)

    def _fill_axis(self, traces: np.ndarray, density: CellField) -> None:
        """No equation holds the traces there, so they are the density's."""
        rule, values = self._on_axis, np.zeros_like(traces)
        values[rule.facets] = rule.moments(rule.restrict(density)[:, 0] * rule.weights)
        traces += self.spaces.skeleton.sum_over_ranks(values)

    def _solve(self, source: CellField, traces: np.ndarray, given: np.ndarray) -> State:
        cells, fed = self.spaces.cells, np.hstack([traces, given]).any(axis=1)
        with stage(cells.comm, "right side"):
            self._load(source)
            outflows = self._local.outflows(traces)
        traces = self.system.solve(traces, outflows, given, self._checked)
        with stage(cells.comm, "recovery"):
            flux, density, outflows = self._local.recover(traces)
        field = CellField(cells, self.spaces.degree, density[:, None])
        if cells.symmetry:
            self._fill_axis(traces, field)
        unknowns = flux, field, traces, outflows
        known = self.system.known_outflows(traces, given)
        data = known, fed, given, self.system.exchange[1]
        return State(self.problem, self.transport, source, *unknowns, *data, self._cautious)

    def solve(self, source: CellField) -> State:
        """Solve with this source and the boundary data as they are now."""
        local = self.problem
        data = self._boundary.data(self.transport, local.weight, local.facet_degree, local.rest)
        return self._solve(source, *data)

    def respond(self, source: CellField, given: np.ndarray | None = None) -> State:
        """Solve with this source and no boundary data, or with outflows [facet, mode] of facets."""
        zeros = np.zeros((self.spaces.skeleton.count, self.spaces.trace_size))
        return self._solve(source, zeros, zeros if given is None else given)

    def in_cells(self, traces: np.ndarray, source: CellField) -> tuple[np.ndarray, np.ndarray]:
        """The density [cell, W] and the outflows that the cells have for any traces."""
        self._load(source)
        _, density, outflows = self._local.recover(traces)
        return density, outflows

    def adjoint(self, density: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """What a unit of a cell's outflow [cell, local facet, mode] is worth to a goal.

        The goal is the sum of `density` [cell, W] times U, and the outflow through some facets of
        the mesh.
        """
        skeleton, size = self.spaces.skeleton, self.spaces.trace_size
        own = chosen[skeleton.unjoined.cell_facets, None] * np.eye(size)[0]
        by_cell = own.reshape(-1, 1, skeleton.per_cell * size)
        slopes = by_cell @ self._local.outflow_of_traces()
        slopes += density[:, None] @ self._local.density_of_traces()
        slopes = slopes.reshape(-1, skeleton.per_cell, size)
        by_facet = self.system.solve_transposed(skeleton.sum_over_cells(slopes))
        return own + by_facet[skeleton.cell_facets]

    def respond_roughly(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The traces [facet, mode] and outflows [cell, local facet] for sources [facet, 1]."""
        traces = self.system.rough_response(sources)
        by_cell = self._local.outflow_of_traces()[:, :: self.spaces.trace_size]
        own = traces[self.spaces.skeleton.cell_facets].reshape(by_cell.shape[::2])
        return traces, (by_cell @ own[..., None])[..., 0]
