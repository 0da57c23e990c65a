"""The transmission and boundary conditions of a drift-diffusion problem, as one linear system."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, collectively, largest
from whdg_fenicsx.support.timing import logger, stage
from whdg_fenicsx.trace.accuracy import TraceSolver
from whdg_fenicsx.trace.boundary import Boundary
from whdg_fenicsx.trace.chain import ChainSolver, RingSolver
from whdg_fenicsx.trace.coarse import CoarseSpace
from whdg_fenicsx.trace.ksp import create_solver
from whdg_fenicsx.trace.matrix import FacetBlocks, TraceMatrix
from whdg_fenicsx.trace.multigrid import create_multigrid_solver
from whdg_fenicsx.trace.options import SolverOptions

# Trace unknowns, by dimension.
_DIRECT_UP_TO = {1: math.inf, 2: 50_000, 3: 10_000}
_DIRECT_WHEN_REUSED = {1: math.inf, 2: 2_000_000, 3: 50_000}
_DIRECT_AT_MOST = {1: math.inf, 2: 5_000_000, 3: 600_000}


def _check_uniqueness(spaces: Spaces, transport: Transport, anchors: np.ndarray) -> None:
    """The paper's scheme would give such a problem some answer, as it loses mass."""
    skeleton, cells = spaces.skeleton, spaces.cells
    anchors = anchors.copy()
    anchors[skeleton.cell_facets[transport.reaction.values.any(axis=(1, 2))]] = True
    loose = ~skeleton.connected_to(anchors)[skeleton.cell_facets[:, 0]]
    with collectively(cells.comm):
        if loose.any():
            raise ValueError(
                "The problem has no unique solution: the part of the mesh around "
                f"{cells.locate(loose)} has a given flux on all its boundary and no reaction. "
                "Give it a Dirichlet, Robin or Outflow condition, or pass its mass."
            )


def _periodic_nodes(spaces: Spaces) -> int:
    return sum(seam.facets.shape[1] for seam in spaces.skeleton.seams)


def _is_chain(spaces: Spaces, transport: Transport) -> bool:
    """Whether each cell only passes mass from one end to the other, or loses it."""
    if spaces.cells.dim > 1 or not spaces.conservative or _periodic_nodes(spaces) > 1:
        return False
    return not anywhere(spaces.cells.comm, transport.reaction.mean < 0)


def _anchored(spaces: Spaces, exchange: FacetBlocks, rates: np.ndarray) -> FacetBlocks:
    """With rates [facet] on the mean traces, which the cells beside a facet share."""
    skeleton = spaces.skeleton
    facets = skeleton.cell_facets[rates[skeleton.cell_facets] > 0]
    blocks = np.zeros((len(facets), spaces.trace_size, spaces.trace_size))
    blocks[:, 0, 0] = rates[facets] / skeleton.cell_counts[facets]
    return np.concatenate([exchange[0], facets]), np.concatenate([exchange[1], blocks])


class TraceSystem:
    """Finds the traces at which the outflows of the cells match, with the solver that suits."""

    def __init__(
        self,
        spaces: Spaces,
        schur: Callable[[], np.ndarray],
        transport: Transport,
        boundary: Boundary,
        options: SolverOptions,
        losses: np.ndarray | None = None,
        anchor: np.ndarray | None = None,
    ) -> None:
        """In 1D, `losses` [cell, end] are what a unit trace loses to the reaction.

        A facet that is flagged as the `anchor` loses its mean trace at the `anchor_rate`.
        """
        self._spaces, self._schur, self._options = spaces, schur, options
        self._drift: np.ndarray | None = None  # That of the multigrid solver, if it is in use.
        self._fixed = (boundary.fixed | boundary.axis)[:, None]
        self.exchange = boundary.exchange(transport)
        skeleton, diagonals = spaces.skeleton, np.einsum("cii->ci", schur())
        diagonals = np.abs(skeleton.sum_over_cells(diagonals[:, :: spaces.trace_size, None])[:, 0])
        # Of the two sides of a wall, the one with the smaller terms has the smaller round-off.
        stiff = boundary.leaks(self.exchange) > diagonals
        self._blocks, self.anchor_rate = self.exchange, 0.0
        if anchor is not None:
            self.anchor_rate = largest(skeleton.comm, diagonals[anchor]) or 1.0
            self._blocks = _anchored(spaces, self.exchange, anchor * self.anchor_rate)
        leaks = boundary.leaks(self._blocks)
        _check_uniqueness(spaces, transport, boundary.fixed | (leaks > 0))
        self._free_flux = boundary.fixed | stiff
        size = spaces.skeleton.index_map.size_global * spaces.trace_size
        automatic, dim = not options.chooses_solver, spaces.cells.dim
        large = size > (_DIRECT_WHEN_REUSED if options.reused else _DIRECT_UP_TO)[dim]
        self._may_fall_back = automatic and large and size <= _DIRECT_AT_MOST[dim]
        if options.get("pc_type") == "mg" or (automatic and large):
            self._use_multigrid(transport.drift.mean)
        elif automatic and _is_chain(spaces, transport):
            if losses is not None:
                leaks = leaks + spaces.skeleton.sum_over_cells(losses[..., None])[:, 0]
            self._assemble()
            kind = RingSolver if spaces.skeleton.seams else ChainSolver
            backend = kind(spaces.skeleton, self._fixed[:, 0], schur(), leaks)
            self.solver = TraceSolver(self.matrix, backend)
        else:
            self._use_petsc_options()

    def _assemble(self, drift: np.ndarray | None = None) -> None:
        """With a drift, in the order and the storage that multigrid wants."""
        skeleton, modes = self._spaces.skeleton, self._spaces.trace_size
        with stage(skeleton.comm, "trace matrix"):
            order = None if drift is None else skeleton.downwind_order(drift)
            blocked = drift is not None and modes > 1
            self.matrix = TraceMatrix(skeleton, modes, self._fixed, order, blocked)
            self.matrix.assemble(self._schur(), self._blocks)

    def _use_petsc_options(self) -> None:
        self._assemble()
        self.solver = TraceSolver(self.matrix, create_solver(self.matrix, self._options))

    def _use_multigrid(self, drift: np.ndarray) -> None:
        self._assemble(drift)
        self._drift = drift
        degree, coarse, options = self._spaces.degree, None, self._options
        if self.matrix.modes > 1:
            with stage(self.matrix.comm, "coarse space"):
                coarse = CoarseSpace(self.matrix, degree, self._schur(), self._blocks)
        elif options.get("pc_type") == "mg":
            options = replace(options, given={**options.given, "pc_type": "gamg"})
        self.solver = TraceSolver(
            self.matrix, create_multigrid_solver(self.matrix, coarse, options)
        )

    @property
    def never_subtracts(self) -> bool:
        """Whether the solver is free of the round-off that acts like a reaction."""
        return isinstance(self.solver.backend, ChainSolver)

    def known_outflows(self, traces: np.ndarray, given: np.ndarray) -> np.ndarray:
        """By facet, the total outflow, or NaN where the cell beside it knows that better."""
        skeleton, (facets, blocks) = self.matrix.skeleton, self.exchange
        exchanged = np.zeros(skeleton.count)
        exchanged[facets] = np.einsum("ft,ft->f", blocks[:, 0], traces[facets])
        return np.where(self._free_flux, np.nan, given[:, 0] + skeleton.sum_over_ranks(exchanged))

    def solve_transposed(self, rhs: np.ndarray) -> np.ndarray:
        """The solution [facet, mode] of the adjoint system, which is zero on the fixed facets."""
        adjoint, schur = copy.copy(self), np.ascontiguousarray(self._schur().transpose(0, 2, 1))
        adjoint._schur = lambda: schur
        if self._drift is None:
            adjoint._use_petsc_options()
        else:
            adjoint._use_multigrid(-self._drift)
        return adjoint.solver.refine(rhs, 1e-6)[0]

    def solve(
        self, traces: np.ndarray, outflows: np.ndarray, given: np.ndarray, checked: bool = True
    ) -> np.ndarray:
        """All traces, from the fixed ones, the cells' outflows for them, and the given outflow."""
        skeleton = self.matrix.skeleton
        rhs = skeleton.sum_over_cells(outflows) - given
        try:
            with stage(skeleton.comm, "trace solve"):
                return traces + self.solver.solve(rhs, checked)
        except SolverError as error:
            if not self._may_fall_back:
                raise
            if skeleton.comm.rank == 0:
                logger.warning("%s Falling back to a direct solver.", error)
        self._may_fall_back, self._drift = False, None
        self._use_petsc_options()
        return self.solve(traces, outflows, given, checked)
