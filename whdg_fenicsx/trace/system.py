"""The transmission and boundary conditions of a drift-diffusion problem, as one linear system."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.support.parallel import anywhere, collectively, largest
from whdg_fenicsx.support.timing import stage
from whdg_fenicsx.trace.accuracy import TraceSolver
from whdg_fenicsx.trace.boundary import Boundary
from whdg_fenicsx.trace.chain import ChainSolver, RingSolver
from whdg_fenicsx.trace.choice import Choice
from whdg_fenicsx.trace.options import SolverOptions
from whdg_fenicsx.trace.resorts import Resort, Resorts
from whdg_fenicsx.trace.rows import FacetBlocks, TraceRows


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
        fixed = boundary.fixed | boundary.axis
        self.exchange = boundary.exchange(transport)
        skeleton, diagonals = spaces.skeleton, np.einsum("cii->ci", schur())
        diagonals = np.abs(skeleton.sum_over_cells(diagonals[:, :: spaces.trace_size, None])[:, 0])
        # Of the two sides of a wall, the one with the smaller terms has the smaller round-off.
        stiff = boundary.leaks(self.exchange) > diagonals
        blocks, self.anchor_rate = self.exchange, 0.0
        if anchor is not None:
            self.anchor_rate = largest(skeleton.comm, diagonals[anchor]) or 1.0
            blocks = _anchored(spaces, self.exchange, anchor * self.anchor_rate)
        leaks = boundary.leaks(blocks)
        _check_uniqueness(spaces, transport, boundary.fixed | (leaks > 0))
        self._free_flux = boundary.fixed | stiff
        near = np.zeros(skeleton.cell_facets.shape, dtype=bool)
        if jumps := boundary.jumps(transport):
            near[jumps.cells, jumps.local] = True
        self._choice = Choice(spaces, schur, blocks, fixed, near, options)
        if not options.chooses_solver and _is_chain(spaces, transport):
            if losses is not None:
                leaks = leaks + skeleton.sum_over_cells(losses[..., None])[:, 0]
            kind = RingSolver if skeleton.seams else ChainSolver
            chain = TraceSolver(self._choice.assemble(), kind(skeleton, fixed, schur(), leaks))
            self._resorts = Resorts([Resort("the sweep", lambda: chain)])
        else:
            self._resorts = Resorts(self._choice.resorts())

    @property
    def solver(self) -> TraceSolver:
        """The one in use."""
        return self._resorts.solver

    @property
    def matrix(self) -> TraceRows:
        """That of the `solver`."""
        return self.solver.matrix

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
        schur = np.ascontiguousarray(self._choice.schur().transpose(0, 2, 1))
        resorts = Resorts(replace(self._choice, schur=lambda: schur).resorts())
        return resorts.run(lambda solver: solver.refine(rhs, 1e-6)[0])

    def rough_response(self, sources: np.ndarray) -> np.ndarray:
        """See `TraceSolver`."""
        return self._resorts.run(lambda solver: solver.rough_response(sources))

    def solve(
        self, traces: np.ndarray, outflows: np.ndarray, given: np.ndarray, checked: bool = True
    ) -> np.ndarray:
        """All traces, from the fixed ones, the cells' outflows for them, and the given outflow."""
        skeleton = self.matrix.skeleton
        rhs = skeleton.sum_over_cells(outflows) - given
        with stage(skeleton.comm, "trace solve"):
            return traces + self._resorts.run(lambda solver: solver.solve(rhs, checked))
