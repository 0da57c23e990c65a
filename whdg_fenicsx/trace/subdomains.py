"""Share the cells among the ranks for the sweep, so that few strong couplings are cut.

The mesh's own partition knows no physics. It may cut a film through its thickness, and a sweep
that stops halfway along a line of strong coupling is of little use.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx import kernels
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.parallel import anywhere, total, totals
from whdg_fenicsx.trace.options import SolverOptions

_PARTITIONERS = "ptscotch", "parmetis"
# A cell lies in a line if it has a weak facet, and the line runs through its strong ones.
_WEAK, _STRONG = 0.02, 0.3
_MOST_IMBALANCE = 1.5


def _cell_graph(skeleton: Skeleton, shares: np.ndarray, comm: MPI.Comm) -> PETSc.Mat:
    count, inner = skeleton.cells.count, ~skeleton.exterior[skeleton.cell_facets]
    first = skeleton.cells.msh.topology.index_map(skeleton.cells.dim).local_range[0]
    numbers = np.broadcast_to(first + np.arange(count)[:, None], shares.shape)
    sums = skeleton.sum_over_cells(np.stack([numbers, shares], axis=2))[skeleton.cell_facets]
    starts = np.append(0, np.cumsum(inner.sum(axis=1))).astype(PETSc.IntType)
    neighbours = (sums[..., 0] - numbers)[inner].astype(PETSc.IntType)
    weights = 1 + np.round(50 * sums[..., 1][inner])
    return PETSc.Mat().createAIJ(2 * [(count, None)], csr=(starts, neighbours, weights), comm=comm)


def _repartitioned(graph: PETSc.Mat, kind: str, options: SolverOptions) -> np.ndarray:
    partitioner, parts = PETSc.MatPartitioning().create(graph.comm), PETSc.IS()
    partitioner.setOptionsPrefix(options.prefix)
    partitioner.setAdjacency(graph)
    chosen = {"type": kind, "use_edge_weights": True}
    with options.applied({f"mat_partitioning_{name}": value for name, value in chosen.items()}):
        partitioner.setFromOptions()
    partitioner.apply(parts)
    return parts.getIndices()


def _with_whole_lines(skeleton: Skeleton, in_line: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each line goes to the highest rank that has a piece of it."""
    cells = np.flatnonzero(in_line.any(axis=1))
    own = skeleton.cell_facets[cells, in_line[cells].argmax(axis=1)]
    links = np.where(in_line[cells], skeleton.cell_facets[cells], own[:, None])
    lines = np.empty(skeleton.count, dtype=np.int32)
    kernels.call("label_components", *links.shape, links, skeleton.count, lines)
    ranks, whole = np.full(skeleton.count, -1.0), parts.copy()
    np.maximum.at(ranks, lines[own], parts[cells])
    while anywhere(
        skeleton.comm, (shared := skeleton.greatest_over_ranks(ranks[lines])) > ranks[lines]
    ):
        np.maximum.at(ranks, lines, shared)
    whole[cells] = ranks[lines[own]]
    return whole


def sweep_partition(
    skeleton: Skeleton, couplings: np.ndarray, options: SolverOptions, comm: MPI.Comm
) -> np.ndarray:
    """The rank for each cell, given its `couplings_of`."""
    diagonals = np.abs(np.einsum("caa->ac", couplings), order="C") + 1e-300
    shares = diagonals / diagonals.max(axis=0)
    in_line = ((shares > _STRONG) & (shares.min(axis=0) < _WEAK)).T
    own = np.bincount(skeleton.cell_facets.ravel(), minlength=skeleton.count)
    at_cut = in_line[(own < skeleton.cell_counts)[skeleton.cell_facets]]
    parts = np.full(len(in_line), comm.rank)
    if not anywhere(comm, at_cut):
        return parts
    kind = next(filter(PETSc.Sys.hasExternalPackage, _PARTITIONERS), None)
    is_tiny = anywhere(comm, len(parts) < 100)
    if kind and not is_tiny and total(comm, at_cut) > 0.2 * total(comm, len(at_cut)):
        parts = _repartitioned(_cell_graph(skeleton, shares.T, comm), kind, options)
    whole = _with_whole_lines(skeleton, in_line, parts)
    before, after = (
        totals(comm, np.bincount(each, minlength=comm.size)) for each in (parts, whole)
    )
    # Lines that join up into a net cannot be kept whole.
    return whole if after.max() <= _MOST_IMBALANCE * before.max() else parts
