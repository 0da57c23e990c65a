"""Send rows of arrays to other ranks, and answers back."""

from mpi4py import MPI

import numpy as np


class Delivery:
    """Takes each row to its rank. Every method is collective."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm, self._count = comm, len(ranks)
        if comm.size > 1:
            self._order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
            self._sent = np.bincount(ranks, minlength=comm.size)
            self._received = np.empty_like(self._sent)
            comm.Alltoall(self._sent, self._received)

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        size = int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv([rows, sent * size], [arrived, received * size])
        return arrived

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that all ranks have for this one."""
        if self._comm.size == 1:
            return rows
        return self._exchange(np.take(rows, self._order, axis=0), self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Given one for each row that arrived, the answers to this rank's own rows."""
        if self._comm.size == 1:
            return answers
        places = np.empty_like(self._order)
        places[self._order] = np.arange(self._count)
        arrived = self._exchange(np.ascontiguousarray(answers), self._received, self._sent)
        return np.take(arrived, places, axis=0)


class LocalNumbering:
    """Of names over all ranks: first all that this rank owns, then the others that it has.

    Attributes:
        numbers: One for each of the names. A name of -1 stays so.
        foreign: The names that others own, in their order here.
        to_owners: Takes a row for each of those to its owner.
        wanted: For each row that arrives there, the number that it is meant for.
    """

    def __init__(self, comm: MPI.Comm, names: np.ndarray, owned: range) -> None:
        is_foreign = (names >= 0) & ((names < owned.start) | (names >= owned.stop))
        foreign, places = np.unique(names[is_foreign], return_inverse=True)
        self.foreign: np.ndarray = foreign.astype(int)
        self.numbers: np.ndarray = np.maximum(names - owned.start, -1).astype(np.int32)
        self.numbers[is_foreign] = len(owned) + places
        owners = np.searchsorted(comm.allgather(owned.stop), self.foreign, "right")
        self.to_owners = Delivery(comm, owners)
        self.wanted = self.to_owners.send(self.foreign) - owned.start
