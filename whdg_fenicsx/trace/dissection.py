"""A sparse LU factorisation from the cells' matrices, on any number of ranks.

Each rank condenses its cells to the nodes that it shares. Then the ranks join in pairs, the pairs
in fours and so on, and the first of each group eliminates what the group no longer shares.
"""

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.support.delivery import LocalNumbering
from whdg_fenicsx.support.memory import free_bytes
from whdg_fenicsx.support.parallel import anywhere, collectively, largest
from whdg_fenicsx.trace.bisection import Tree
from whdg_fenicsx.trace.elimination import CellMatrices, Fronts

_TAG = 1973
_SURELY_FREE_BYTES = 1e8


class _Join:
    """Two groups of ranks, as two cells whose nodes are those that each has kept."""

    def __init__(self, partner: int, own: np.ndarray, other: np.ndarray, block: int) -> None:
        """Takes each group's `shared`: rows of a node's name, its ranks, and those in the group."""
        both, self.partner, self.sizes = np.vstack([own, other]), partner, (len(own), len(other))
        _, firsts, nodes = np.unique(both[:, 0], return_index=True, return_inverse=True)
        self.own, self.other = np.split(nodes, [len(own)])
        padded = np.full((2, max(self.sizes)), -1, dtype=np.int32)
        padded[0, : len(own)], padded[1, : len(other)] = self.own, self.other
        joined = both[firsts]
        joined[:, 2] = np.bincount(nodes, both[:, 2])
        self.fronts = Fronts(Tree.single(2), padded, joined[:, 2] < joined[:, 1], block)
        self.shared, self._count = joined[self.fronts.kept], len(joined)

    def factorise(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        size = max(len(own), len(other))
        padded = np.zeros((2, size, size))
        padded[0, : len(own), : len(own)], padded[1, : len(other), : len(other)] = own, other
        return self.fronts.factorise(CellMatrices(padded))

    def condense(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        rhs = np.zeros((self._count, own.shape[1]))
        rhs[self.own] = own
        rhs[self.other] += other
        return self.fronts.condense(rhs)


class Dissection:
    """Its cost is known before it factorises. Every method is collective.

    Attributes:
        operations: Those of the factorisation that no other rank does at the same time.
        entries: The same for the numbers that a solve reads.
        is_singular: Whether a pivot was zero.
    """

    def __init__(
        self, comm: MPI.Comm, tree: Tree, names: np.ndarray, owned: range, block: int
    ) -> None:
        """The cells' nodes [cell, any number] have `names` over all ranks, or -1 for none."""
        self._comm, self._block, self._owned = comm, block, len(owned)
        nodes, shared = self._number(names, owned)
        self._fronts = Fronts(tree, nodes, shared[:, 1] > 1, block)
        self._count, shared = len(shared), shared[self._fronts.kept]
        self._strides = [2**level for level in range((comm.size - 1).bit_length())]
        self._joins: dict[int, _Join] = {}
        self._leader = comm.rank & (comm.rank - 1)
        for stride in self._strides:
            if comm.rank - stride == self._leader:
                comm.send(shared, self._leader, _TAG)
            elif comm.rank % (2 * stride) == 0 and (partner := comm.rank + stride) < comm.size:
                other = comm.recv(source=partner, tag=_TAG)
                self._joins[stride] = _Join(partner, shared, other, block)
                shared = self._joins[stride].shared
        levels = [[self._fronts]]
        levels += [[self._joins[s].fronts] if s in self._joins else [] for s in self._strides]
        self._own = [fronts for level in levels for fronts in level]
        self.operations = sum(largest(comm, [f.operations for f in level]) for level in levels)
        self.entries = sum(largest(comm, [f.entries for f in level]) for level in levels)
        self.is_singular = False

    def _number(self, names: np.ndarray, owned: range) -> tuple[np.ndarray, np.ndarray]:
        """The cells' nodes on this rank, and for each node a row as in `_Join`."""
        comm, all_names = self._comm, np.arange(owned.start, owned.stop)
        ranks = np.ones(len(owned), dtype=int)
        if comm.size > 1:
            local = LocalNumbering(comm, names, owned)
            ranks += np.bincount(local.wanted, minlength=len(owned))
            ranks = np.append(ranks, local.to_owners.reply(ranks[local.wanted]))
            names, all_names = local.numbers, np.append(all_names, local.foreign)
        shared = np.stack([all_names, ranks, np.ones_like(ranks)], axis=1)
        return names.astype(np.int32, copy=False), shared

    def fits_in(self, share: float) -> bool:
        """Whether it needs no more than this share of the memory that is free."""
        numbers = sum(f.entries for f in self._own) + 2 * max(f.room for f in self._own)
        needed = largest(self._comm, 8 * numbers)
        return needed < _SURELY_FREE_BYTES or needed < share * free_bytes(self._comm)

    def factorise(self, matrices: CellMatrices, factor: float = 1.0) -> None:
        """Of their sum times the factor."""
        comm = self._comm
        with collectively(comm):
            schur = self._fronts.factorise(matrices, factor)
        for stride in self._strides:
            if comm.rank - stride == self._leader:
                comm.Send(schur, self._leader, _TAG)
            elif join := self._joins.get(stride):
                other = np.empty(2 * [join.sizes[1] * self._block])
                comm.Recv(other, join.partner, _TAG)
            with collectively(comm):
                if join := self._joins.get(stride):
                    schur = join.factorise(schur, other)
        self.is_singular = anywhere(comm, [fronts.zero_pivots for fronts in self._own])

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For values [owned node, unknown]. Nodes that are in no cell get zero."""
        comm, ghosts = self._comm, np.zeros((self._count - self._owned, self._block))
        values = self._fronts.condense(np.vstack([rhs, ghosts]) if len(ghosts) else rhs)
        for join in self._joins.values():
            comm.Recv(other := np.empty((join.sizes[1], self._block)), join.partner, _TAG)
            values = join.condense(values, other)
        if comm.rank:
            comm.Send(values, self._leader, _TAG)
            comm.Recv(values, self._leader, _TAG)
        for join in reversed(self._joins.values()):
            both = join.fronts.recover(values)
            comm.Send(both[join.other], join.partner, _TAG)
            values = both[join.own]
        return self._fronts.recover(values)[: self._owned]
