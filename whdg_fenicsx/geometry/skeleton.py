"""The facets of a mesh, and sums over the cells that share them."""

from typing import TYPE_CHECKING

import numpy as np
from dolfinx import common, la

from whdg_fenicsx import kernels
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.reference import facets
from whdg_fenicsx.support.delivery import Delivery
from whdg_fenicsx.support.parallel import anywhere

if TYPE_CHECKING:
    from whdg_fenicsx.geometry.seams import Seam


def global_indices(index_map: common.IndexMap) -> np.ndarray:
    """Those of a rank's own entities, and then of its ghosts."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def _through(buffer: la.Vector, values: np.ndarray, add: bool) -> np.ndarray:
    """Values with the ghosts taken from their owners, which may first add up all ranks' values."""
    buffer.array[:] = values.ravel()
    if add:
        buffer.scatter_reverse(la.InsertMode.add)
    buffer.scatter_forward()
    return buffer.array.reshape(values.shape).astype(values.dtype)


class Skeleton:
    """Arrays "by facet" cover the rank's own facets and then its ghosts.

    Attributes:
        cell_facets: Facets [owned cell, local facet].
        orientation: The symmetry [owned cell, local facet] to the facet's shared orientation.
        cell_counts: By facet, how many cells share it, on all ranks together.
        exterior: By facet, whether it lies on the boundary.
        periodic: By facet, whether it is an interior one that joins two sides of the mesh.
        seams: Those sides.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells, self.comm = cells, cells.comm
        self.type = facets.facet_type(cells.type)
        topology, tdim = cells.msh.topology, cells.dim
        topology.create_entities(tdim - 1)
        topology.create_connectivity(tdim, tdim - 1)
        corners = facets.facet_vertices(cells.type)
        self.per_cell = len(corners)
        self._number_vertices(topology.index_map(0), self._connected(0, corners.max() + 1))
        self._number_facets(topology.index_map(tdim - 1), self._connected(tdim - 1, self.per_cell))
        shared_names = self.global_vertices[self.cell_vertices]
        self.orientation = facets.orientations(self.type, shared_names[:, corners])
        self.periodic = np.zeros(self.count, dtype=bool)
        self.seams: list[Seam] = []

    def _number_vertices(self, index_map: common.IndexMap, cell_vertices: np.ndarray) -> None:
        self.vertex_map, self.cell_vertices = index_map, cell_vertices
        self.owned_vertices: int = index_map.size_local
        self.global_vertices = global_indices(index_map)

    def _number_facets(self, index_map: common.IndexMap, cell_facets: np.ndarray) -> None:
        self.index_map, self.cell_facets = index_map, cell_facets
        self.owned: int = index_map.size_local
        self.count: int = self.owned + index_map.num_ghosts
        self._buffers: dict[int, la.Vector] = {}
        self.cell_counts = self.sum_over_cells(np.ones((*self.cell_facets.shape, 1)))[:, 0]
        if anywhere(self.comm, self.cell_counts > 2):
            raise ValueError("The mesh has a facet shared by more than two cells.")
        self.exterior = self.cell_counts == 1

    @property
    def global_facets(self) -> np.ndarray:
        """By facet, its number on all ranks."""
        return global_indices(self.index_map)

    @property
    def unjoined(self) -> "Skeleton":
        """That with the mesh's own facets, in which periodic sides are still boundaries."""
        return self

    def join(self, flags: np.ndarray) -> np.ndarray:
        """Flags by facet, from flags by facet of the mesh. Collective."""
        return flags

    def unjoin(self, values: np.ndarray) -> np.ndarray:
        """Values by facet of the mesh, from values by facet."""
        return values

    def orientation_of(self, mesh_facets: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """The symmetries of facets of the mesh that have the mesh's vertices [..., corner]."""
        return facets.orientations(self.type, self.global_vertices[corners])

    def _connected(self, dim: int, per_cell: int) -> np.ndarray:
        links = self.cells.msh.topology.connectivity(self.cells.dim, dim).array
        return links.reshape(-1, per_cell)[: self.cells.count]

    def _exchange(self, values: np.ndarray, add: bool) -> np.ndarray:
        if self.comm.size == 1:
            return values
        size = int(np.prod(values.shape[1:]))
        if size not in self._buffers:
            self._buffers[size] = la.vector(self.index_map, size)
        return _through(self._buffers[size], values, add)

    def free_buffers(self) -> None:
        """Until the next exchange. Each holds two of MPICH's 2048 communicators. Collective."""
        self._buffers.clear()

    def share(self, values: np.ndarray) -> np.ndarray:
        """Values by facet, with the ghosts taken from their owners."""
        return self._exchange(values, add=False)

    def sum_over_ranks(self, values: np.ndarray) -> np.ndarray:
        """Values by facet, summed over the ranks that hold each facet. Flags are joined."""
        return self._exchange(values, add=True)

    def sum_over_cells(self, values: np.ndarray) -> np.ndarray:
        """Sums [facet, value] of values [owned cell, local facet, value]."""
        sums = np.zeros((self.count, values.shape[2]))
        kernels.call(
            "add_to_facets", self.cell_facets.size, self.cell_facets, sums.shape[1], values, sums
        )
        return self.sum_over_ranks(sums)

    def sum_from_cells(self, values: np.ndarray) -> np.ndarray:
        """Sums [facet, value] over a facet's cells of values [owned cell, value]."""
        return self.sum_over_cells(np.repeat(values[:, None].astype(float), self.per_cell, axis=1))

    def sum_at_vertices(self, values: np.ndarray) -> np.ndarray:
        """Values [vertex, value], summed over the ranks that hold each vertex."""
        if self.comm.size == 1:
            return values
        buffer = la.vector(self.vertex_map, values.shape[1])
        return _through(buffer, values, add=True)

    def gather_from_vertices(self, values: np.ndarray) -> np.ndarray:
        """Sums [owned cell, value] over a cell's vertices of all ranks' values [vertex, value]."""
        return np.take(self.sum_at_vertices(values), self.cell_vertices.T, axis=0).sum(axis=0)

    def sum_around(self, values: np.ndarray) -> np.ndarray:
        """Sums of values [owned cell, value] over the cells at each of a cell's vertices."""
        sums = np.zeros((len(self.global_vertices), values.shape[1]))
        np.add.at(sums, self.cell_vertices, values[:, None])
        return self.gather_from_vertices(sums)

    def connected_to(self, flags: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
        """By facet, whether a path of cells, all or those given, leads to a flagged facet."""
        links = self.cell_facets if through is None else self.cell_facets[through]
        labels = np.empty(self.count, dtype=np.int32)
        kernels.call("label_components", len(links), self.per_cell, links, self.count, labels)
        while True:
            reached = np.zeros(self.count, dtype=bool)
            reached[labels[flags]] = True
            spread = self.sum_over_ranks(reached[labels])
            if not anywhere(self.comm, spread != reached[labels]):
                return spread
            flags = spread

    def greatest_over_ranks(self, values: np.ndarray) -> np.ndarray:
        """By facet, the greater value of the two ranks whose cells share it. -inf is none."""
        mine = np.zeros(self.count, dtype=bool)
        mine[self.cell_facets] = True
        greatest = np.where(mine & (values > -np.inf), values, -np.inf)
        to_owners = Delivery(self.comm, self.index_map.owners)
        shared = to_owners.send(self.index_map.ghosts) - self.index_map.local_range[0]
        np.maximum.at(greatest, shared, to_owners.send(greatest[self.owned :]))
        greatest[self.owned :] = to_owners.reply(greatest[shared])
        return greatest

    def passes_to(self, ends: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """By facet, the least height [cell] on the highest path to any of the ends, or -inf.

        The ends are flagged facets, or each facet's own height as an end.
        """
        levels = np.where(ends, np.inf, -np.inf) if ends.dtype == bool else ends.copy()
        links = self.per_cell, self.cell_facets
        while True:
            kernels.call("raise_to_passes", len(heights), *links, heights, self.count, levels)
            if self.comm.size == 1:
                return levels
            shared = np.maximum(levels, self.greatest_over_ranks(levels))
            if not anywhere(self.comm, shared != levels):
                return levels
            levels = shared
