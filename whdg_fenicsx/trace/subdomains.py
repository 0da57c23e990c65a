"""Share the cells among the ranks for the sweep, so that few strong couplings are cut.

The mesh's own partition knows no physics. It may cut a film through its thickness, and a sweep
that stops halfway along a line of strong coupling is of little use.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx import kernels
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.delivery import Delivery, LocalNumbering
from whdg_fenicsx.support.parallel import anywhere, total, totals
from whdg_fenicsx.trace.options import SolverOptions

_PARTITIONERS = "ptscotch", "parmetis"
# A cell lies in a line if it has a weak facet, and the line runs through its strong ones.
_WEAK, _STRONG = 0.02, 0.3
_MOST_IMBALANCE = 1.5


class Subdomain:
    """The cells that this rank sweeps: its own that are `staying`, and then guests from others.

    Its facets are all that the rank owns, and then the `foreign` ones.

    Attributes:
        foreign: Their numbers over all ranks.
        keeps: For each of them, whether this rank's result is the one that counts.
    """

    def __init__(
        self, skeleton: Skeleton, cells: np.ndarray, ranks: np.ndarray, keepers: np.ndarray
    ) -> None:
        """Each of the cells goes to its rank. `keepers` are ranks [cell, local facet]."""
        comm, owned = skeleton.comm, range(*skeleton.index_map.local_range)
        self._owned, self._is_whole, stays = skeleton.owned, comm.size == 1, ranks == comm.rank
        self.staying, self._leaving = cells[stays].astype(np.int32), cells[~stays]
        self._guests = Delivery(comm, ranks[~stays])
        names = self.by_cell(skeleton.global_facets[skeleton.cell_facets])
        local = LocalNumbering(comm, names, owned)
        self.cell_facets, self.foreign = local.numbers, local.foreign
        self._owners, self._wanted = local.to_owners, local.wanted
        keeps = np.empty(self._owned + len(self.foreign), dtype=bool)
        keeps[self.cell_facets] = self.by_cell(keepers) == comm.rank
        self.keeps = keeps[self._owned :]

    def of_guests(self, values: np.ndarray) -> np.ndarray:
        """From values by cell of the mesh. Collective, like the others."""
        return self._guests.send(values[self._leaving])

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """From values by cell of the mesh."""
        if self._is_whole:
            return values
        return np.concatenate([np.take(values, self.staying, axis=0), self.of_guests(values)])

    def by_facet(self, values: np.ndarray) -> np.ndarray:
        """From values by facet of the skeleton."""
        if self._is_whole:
            return values
        return np.concatenate([values[: self._owned], self._owners.reply(values[self._wanted])])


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


def _along_lines(skeleton: Skeleton, in_line: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Ranks [cell], of which each line takes the highest."""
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


def _ranks_beyond(skeleton: Skeleton, parts: np.ndarray) -> np.ndarray:
    """That of the cell across each facet [cell, local facet], or on the boundary the cell's own."""
    own, cell_facets = parts[:, None], skeleton.cell_facets
    sums = skeleton.sum_from_cells(own)[:, 0].astype(np.int32)[cell_facets]
    return np.where(skeleton.exterior[cell_facets], own, sums - own)


def _overlapped(skeleton: Skeleton, parts: np.ndarray, in_line: np.ndarray | None) -> Subdomain:
    """By one layer of cells, and by the rest of their lines."""
    size, beyond = skeleton.comm.size, _ranks_beyond(skeleton, parts)
    cells, local = np.nonzero(beyond != parts[:, None])
    copies = cells * size + beyond[cells, local]
    if in_line is not None:
        ranks = np.full(len(parts), -1)
        ranks[cells] = beyond[cells, local]
        ranks = _along_lines(skeleton, in_line, ranks)
        cells = np.flatnonzero((ranks >= 0) & (ranks != parts))
        # Lines that join up into a net would take the whole mesh along.
        if total(skeleton.comm, len(cells)) < (_MOST_IMBALANCE - 1) * total(
            skeleton.comm, len(parts)
        ):
            copies = np.append(copies, cells * size + ranks[cells])
    cells, ranks = np.divmod(np.unique(copies), size)
    keepers = np.minimum(parts[:, None], beyond).astype(np.int32)
    return Subdomain(
        skeleton, np.append(np.arange(len(parts)), cells), np.append(parts, ranks), keepers
    )


def choose_subdomains(
    skeleton: Skeleton, couplings: np.ndarray, options: SolverOptions, comm: MPI.Comm
) -> Subdomain:
    """Given the cells' `couplings_of`."""
    if comm.size == 1:
        cells = skeleton.cells.indices
        return Subdomain(skeleton, cells, 0 * cells, 0 * skeleton.cell_facets)
    diagonals = np.abs(np.einsum("caa->ac", couplings), order="C") + 1e-300
    shares = diagonals / diagonals.max(axis=0)
    in_line = ((shares > _STRONG) & (shares.min(axis=0) < _WEAK)).T
    parts = np.full(len(in_line), comm.rank, dtype=np.int32)
    if not anywhere(comm, in_line):
        return _overlapped(skeleton, parts, None)
    at_cut = in_line[_ranks_beyond(skeleton, parts) != comm.rank]
    kind = next(filter(PETSc.Sys.hasExternalPackage, _PARTITIONERS), None)
    is_tiny = anywhere(comm, len(parts) < 100)
    if kind and not is_tiny and total(comm, at_cut) > 0.2 * total(comm, len(at_cut)):
        parts = _repartitioned(_cell_graph(skeleton, shares.T, comm), kind, options)
    whole = _along_lines(skeleton, in_line, parts)
    before, after = (totals(comm, np.bincount(p, minlength=comm.size)) for p in (parts, whole))
    if after.max() > _MOST_IMBALANCE * before.max():
        return _overlapped(skeleton, parts, None)
    return _overlapped(skeleton, whole, in_line)
