"""Share the cells among the ranks for the sweep, so that few strong couplings are cut.

The mesh's own partition knows no physics. It may cut a film through its thickness, and a sweep
that stops halfway along a line of strong coupling is of little use.
"""

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.parallel import total
from whdg_fenicsx.trace.options import SolverOptions

_PARTITIONERS = "ptscotch", "parmetis"


def _cuts_lines(skeleton: Skeleton, shares: np.ndarray) -> bool:
    """Whether a good part of the cut is the strong facets of cells that also have weak ones."""
    own = np.bincount(skeleton.cell_facets.ravel(), minlength=skeleton.count)
    cells, local = np.nonzero((own < skeleton.cell_counts)[skeleton.cell_facets])
    in_line = (shares[cells, local] > 0.5) & (shares[cells].min(axis=1) < 0.02)
    return total(skeleton.comm, in_line) > 0.2 * total(skeleton.comm, len(cells))


def _cell_graph(skeleton: Skeleton, shares: np.ndarray, comm: PETSc.Comm) -> PETSc.Mat:
    count, inner = skeleton.cells.count, ~skeleton.exterior[skeleton.cell_facets]
    first = skeleton.cells.msh.topology.index_map(skeleton.cells.dim).local_range[0]
    numbers = np.broadcast_to(first + np.arange(count)[:, None], shares.shape)
    sums = skeleton.sum_over_cells(np.stack([numbers, shares], axis=2))[skeleton.cell_facets]
    starts = np.append(0, np.cumsum(inner.sum(axis=1))).astype(PETSc.IntType)
    neighbours = (sums[..., 0] - numbers)[inner].astype(PETSc.IntType)
    weights = 1 + np.round(50 * sums[..., 1][inner])
    return PETSc.Mat().createAIJ(2 * [(count, None)], csr=(starts, neighbours, weights), comm=comm)


def sweep_partition(
    skeleton: Skeleton, couplings: np.ndarray, options: SolverOptions, comm: PETSc.Comm
) -> np.ndarray:
    """The rank for each cell, given its `couplings_of`."""
    diagonals = np.abs(np.einsum("caa->ac", couplings)) + 1e-300
    shares = (diagonals / diagonals.max(axis=0)).T
    kind = next(filter(PETSc.Sys.hasExternalPackage, _PARTITIONERS), None)
    everyone_has_cells = min(skeleton.comm.allgather(len(shares))) > 100
    if not (kind and everyone_has_cells and _cuts_lines(skeleton, shares)):
        return np.full(len(shares), skeleton.comm.rank)
    partitioner, parts = PETSc.MatPartitioning().create(comm), PETSc.IS()
    partitioner.setOptionsPrefix(options.prefix)
    partitioner.setAdjacency(_cell_graph(skeleton, shares, comm))
    chosen = {"type": kind, "use_edge_weights": True}
    with options.applied({f"mat_partitioning_{name}": value for name, value in chosen.items()}):
        partitioner.setFromOptions()
    partitioner.apply(parts)
    return parts.getIndices()
