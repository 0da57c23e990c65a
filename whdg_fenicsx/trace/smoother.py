"""The smoother of the trace solver: block ILU, with the facets in the order that drops least.

Each step eliminates the facet with the least discarded fill, after D'Azevedo, Forsyth and Tang.
That order runs with the flow where the drift dominates, and along the lines of strong coupling in
flat cells. In both cases the sweep is then nearly an exact solve.
"""

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx import kernels
from whdg_fenicsx.support.delivery import Delivery
from whdg_fenicsx.trace.matrix import TraceMatrix
from whdg_fenicsx.trace.subdomains import Subdomains


def couplings_of(schur: np.ndarray, modes: int) -> np.ndarray:
    """The entries [cell, local facet, local facet] between the facets' means."""
    return np.ascontiguousarray(schur[:, ::modes, ::modes])


def elimination_order(
    cell_facets: np.ndarray, couplings: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    """Of all facets, given which of them are fixed."""
    order, couplings = np.empty(len(fixed), dtype=np.int32), np.abs(couplings)
    cells, local = np.nonzero(fixed[cell_facets])
    couplings[cells, local] = couplings[cells, :, local] = 0
    kernels.call(
        "order_by_least_fill", *cell_facets.shape, cell_facets, couplings, len(order), order
    )
    return order


class SubdomainSweep:
    """A preconditioner for several ranks: restricted Schwarz.

    PETSc's own takes no subdomain whose rows belong to other ranks.
    """

    def __init__(self, matrix: TraceMatrix, couplings: np.ndarray, subdomains: Subdomains) -> None:
        skeleton, comm, cells = matrix.skeleton, matrix.comm, subdomains.cells
        delivery = Delivery(comm, subdomains.ranks)
        names = delivery.send(matrix.rows[skeleton.cell_facets[cells]])
        rows, cell_facets = np.unique(names, return_inverse=True)
        cell_facets = cell_facets.reshape(names.shape).astype(np.int32)
        fixed, keeper = np.empty(len(rows), dtype=bool), np.empty(len(rows), dtype=np.int32)
        fixed[cell_facets] = delivery.send(matrix.fixed[skeleton.cell_facets[cells], 0])
        keeper[cell_facets] = delivery.send(subdomains.keepers[cells])
        order = elimination_order(cell_facets, delivery.send(couplings[cells]), fixed)
        self._rows = PETSc.IS().createBlock(matrix.modes, rows[order], comm=PETSc.COMM_SELF)
        self._overlap = np.flatnonzero(np.repeat(keeper[order] != comm.rank, matrix.modes))
        self._sweep: PETSc.PC | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the subdomain's matrix, once."""
        if self._sweep is not None:
            return
        mat = pc.getOperators()[0]
        (own,) = mat.createSubMatrices(self._rows, self._rows)
        self._sweep = PETSc.PC().create(PETSc.COMM_SELF)
        self._sweep.setOptionsPrefix(f"{pc.getOptionsPrefix()}sub_")
        self._sweep.setType("ilu")
        self._sweep.setOperators(own)
        self._sweep.setFromOptions()
        self._sweep.setUp()
        self._solution, self._rhs = own.createVecs()
        self._scatter = PETSc.Scatter().create(mat.createVecLeft(), self._rows, self._rhs, None)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        """One sweep."""
        assert self._sweep is not None
        self._scatter.scatter(rhs, self._rhs)
        self._sweep.apply(self._rhs, self._solution)
        self._solution.array[self._overlap] = 0
        solution.zeroEntries()
        self._scatter.scatter(self._solution, solution, addv=True, mode=PETSc.ScatterMode.REVERSE)
