"""A skeleton in which the two sides of a periodic boundary are the same interior facets."""

from collections.abc import Sequence

import numpy as np
from dolfinx import common

from whdg_fenicsx.geometry.seams import Seam
from whdg_fenicsx.geometry.skeleton import Skeleton, global_indices
from whdg_fenicsx.reference import facets

_MPI_TAG = 1729


def _merged(
    skeleton: Skeleton, index_map: common.IndexMap, dropped: np.ndarray, kept: np.ndarray
) -> tuple[common.IndexMap, np.ndarray]:
    """The map in which some global entities have become others, and each local one's new index."""
    comm, order = skeleton.comm, np.argsort(dropped)
    dropped, kept, names = dropped[order], kept[order], global_indices(index_map)
    moved = np.isin(names, dropped)
    names[moved] = kept[np.searchsorted(dropped, names[moved])]
    names -= np.searchsorted(dropped, names)
    starts = np.cumsum([0, *comm.allgather(index_map.size_local)])
    starts -= np.searchsorted(dropped, starts)
    start, stop = starts[comm.rank : comm.rank + 2]
    foreign, indices = (names < start) | (names >= stop), names - start
    ghosts, places = np.unique(names[foreign], return_inverse=True)
    indices[foreign] = stop - start + places
    owners = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
    merged = common.IndexMap(comm, int(stop - start), ghosts, owners, _MPI_TAG)
    return merged, indices.astype(np.int32)


def _twin_vertices(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices that pairs [side, ...] link to a lower one, and the lowest for each."""
    names, links = np.unique(pairs, return_inverse=True)
    links, lowest = links.reshape(2, -1), names.copy()
    while (lowest[links[0]] != lowest[links[1]]).any():
        np.minimum.at(lowest, links, lowest[links[::-1]])
    return names[lowest < names], lowest[lowest < names]


def _check_disjoint(seams: Sequence[Seam]) -> None:
    for i, seam in enumerate(seams):
        if len(np.unique(seam.facets)) < seam.facets.size:
            raise ValueError(f"{seam.name} gives two facets the same partner.")
        for other in seams[:i]:
            if np.isin(seam.facets, other.facets).any():
                raise ValueError(
                    f"{seam.name} overlaps {other.name}. One condition joins both of its sides."
                )


class PeriodicSkeleton(Skeleton):
    """Its facets and vertices have numbers of their own, in which partners are one.

    A cell may then be its own neighbour, and a facet may have the same vertex twice.
    """

    def __init__(self, unjoined: Skeleton, seams: Sequence[Seam]) -> None:
        _check_disjoint(seams)
        super().__init__(unjoined.cells)
        self._unjoined, self.seams = unjoined, list(seams)
        pairs = np.concatenate([seam.facets for seam in seams], axis=1)
        order = np.argsort(pairs[1])
        self._pairs = pairs[:, order]
        self._corners = np.concatenate([seam.vertices for seam in seams], axis=1)[:, order]
        facet_map, self._joined = _merged(self, unjoined.index_map, pairs[1], pairs[0])
        vertex_map, vertices = _merged(self, unjoined.vertex_map, *_twin_vertices(self._corners))
        corners = unjoined.cell_vertices[:, facets.facet_vertices(self.cells.type)]
        self.orientation = self.orientation_of(unjoined.cell_facets, corners)
        self._number_vertices(vertex_map, vertices[unjoined.cell_vertices])
        self._number_facets(facet_map, self._joined[unjoined.cell_facets])
        self.periodic = self.join(unjoined.exterior) & ~self.exterior

    @property
    def unjoined(self) -> Skeleton:
        """See `Skeleton`."""
        return self._unjoined

    def join(self, flags: np.ndarray) -> np.ndarray:
        """See `Skeleton`."""
        joined = np.zeros(self.count, dtype=bool)
        joined[self._joined[flags]] = True
        return self.sum_over_ranks(joined)

    def unjoin(self, values: np.ndarray) -> np.ndarray:
        """See `Skeleton`."""
        return values[self._joined]

    def orientation_of(self, mesh_facets: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """See `Skeleton`. The far side of a seam goes by the names of its partners' vertices."""
        names = self._unjoined.global_vertices[corners]
        own = self._unjoined.global_facets[mesh_facets]
        far = np.isin(own, self._pairs[1])
        partners, twins = self._corners[:, np.searchsorted(self._pairs[1], own[far])]
        places = (names[far][:, :, None] == twins[:, None]).argmax(axis=2)
        names[far] = np.take_along_axis(partners, places, axis=1)
        return facets.orientations(self.type, names)

    def free_buffers(self) -> None:
        """See `Skeleton`."""
        super().free_buffers()
        self._unjoined.free_buffers()
