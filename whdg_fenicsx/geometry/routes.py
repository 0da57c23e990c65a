"""Fetch values from the cells of another mesh, which other ranks may own."""

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.locating import SLACK, locate
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.parallel import anywhere


class Route:
    """Fetches rows of arrays that are spread over the ranks, given each row's rank and index."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray, indices: np.ndarray) -> None:
        self._comm, self._arrivals = comm, np.argsort(np.argsort(ranks, kind="stable"))
        self._requests = comm.alltoall([indices[ranks == r] for r in range(comm.size)])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The rows that this rank asked for. Collective."""
        parts = [values[request] for request in self._requests]
        return np.concatenate(self._comm.alltoall(parts) if parts[1:] else parts)[self._arrivals]


def route_to_hosts(hosts: Cells, guests: Cells) -> Route | None:
    """To the cell of one mesh that holds the middle of each cell of another, if all have one."""
    comm, middles = hosts.comm, guests.positions(polynomials.interpolation(guests.type, 0)[0])
    ranks, indices = np.full((2, guests.count), -1)
    for asking in range(comm.size):
        x = comm.bcast(np.ascontiguousarray(middles[:, :, 0].T), asking)
        for rank, (which, found) in enumerate(comm.gather(locate(hosts, x)[:2], asking) or ()):
            ranks[which], indices[which] = rank, found
    return None if anywhere(comm, ranks < 0) else Route(comm, ranks, indices)


def rounding(cells: Cells) -> np.ndarray:
    """How far [cell] the reference coordinates of what is meant to be one point may differ."""
    size = np.abs(cells.origin) + np.abs(cells.jacobian).sum(axis=2)
    return SLACK + 16 * np.finfo(float).eps * np.einsum("cax,cx->c", np.abs(cells.inverse), size)
