"""Split the two sides of a periodic boundary alike.

DOLFINx splits the longest edge of every triangle that has a split edge. So the marks are spread
here first, by that rule and across the seams, until DOLFINx has none to add.
"""

import contextlib
from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import la, mesh

from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import facets
from whdg_fenicsx.support.parallel import anywhere

# How a face is split depends on its longest edge, and among equal ones round-off would choose
# differently on the two sides. This map makes no two edges equal, and keeps partners congruent.
_SKEWING = np.eye(3) + 1e-3 * np.sin(np.arange(1, 10) ** 2).reshape(3, 3)


@contextlib.contextmanager
def skewed(skeleton: Skeleton) -> Iterator[bool]:
    """While a periodic mesh of tetrahedra has no edges of equal length. It says if it is one."""
    if not (skeleton.seams and skeleton.cells.dim == 3):
        yield False
        return
    x = skeleton.cells.msh.geometry.x
    original = x.copy()
    x[:] = original @ _SKEWING
    try:
        yield True
    finally:
        x[:] = original


def straighten(fine: mesh.Mesh, parents: np.ndarray) -> None:
    """Put the nodes of a `skewed` mesh's children on their parents' vertices [cell, vertex, x].

    Undoing the map alone would leave them off by round-off.
    """
    x, nodes = fine.geometry.x, fine.geometry.dofmaps[0][: len(parents)]
    offsets = x[nodes] @ np.linalg.inv(_SKEWING) - parents[:, :1]
    shares = np.rint(2 * offsets @ np.linalg.inv(parents[:, 1:] - parents[:, :1])) / 2
    sums = la.vector(fine.geometry.index_map(), 4)
    table = sums.array.reshape(-1, 4)
    table[nodes, :3] = np.dstack([1 - shares.sum(axis=2), shares]) @ parents
    table[nodes, 3] = 1
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    x[:] = table[:, :3] / table[:, 3:]


def _longest_edges(cells: Cells, of_faces: np.ndarray) -> np.ndarray:
    """Whether [cell, face, its edge] DOLFINx may take it for the longest, on the mesh as it is."""
    geometry, ends = cells.msh.geometry, np.array(basix.topology(cells.type)[1])
    x = geometry.x[geometry.dofmaps[0][: cells.count]]
    lengths = np.linalg.norm(x[:, ends[:, 0]] - x[:, ends[:, 1]], axis=2)[:, of_faces]
    return lengths >= (1 - 1e-12) * lengths.max(axis=2, keepdims=True)


def _edges_of_facets(skeleton: Skeleton, of_faces: np.ndarray) -> np.ndarray:
    """The cell's edges [cell, local facet, edge], in the order that both of its cells share."""
    if skeleton.cells.dim == 2:
        return np.broadcast_to(np.arange(3)[:, None], (skeleton.cells.count, 3, 1))
    # A triangle's edge lies opposite the vertex of its number.
    orders = np.array(facets.symmetries(skeleton.type))[skeleton.orientation]
    return of_faces[np.arange(len(of_faces))[:, None], orders]


def mirrored_edges(skeleton: Skeleton, edges: np.ndarray) -> np.ndarray:
    """These edges, and all that must be split with them for the seams to match. Collective."""
    cells, topology = skeleton.cells, skeleton.cells.msh.topology
    connections = basix.cell.sub_entity_connectivity(cells.type)
    of_faces = np.array([face[1] for face in connections[2]])
    links = topology.connectivity(cells.dim, 1).array
    cell_edges = links.reshape(-1, len(connections[1]))[: cells.count]
    in_faces, longest = cell_edges[:, of_faces], _longest_edges(cells, of_faces)
    in_facets = cell_edges[cells.indices[:, None, None], _edges_of_facets(skeleton, of_faces)]
    votes, marked = la.vector(topology.index_map(1)), None
    votes.array[edges] = 1
    while True:
        votes.scatter_reverse(la.InsertMode.add)
        votes.scatter_forward()
        before, marked = marked, votes.array > 0
        if before is not None and not anywhere(cells.comm, marked != before):
            return np.flatnonzero(marked).astype(np.int32)
        votes.array[:] = marked
        votes.array[in_faces[longest & marked[in_faces].any(axis=2, keepdims=True)]] = 1
        shared = skeleton.sum_over_cells(1.0 * marked[in_facets])[skeleton.cell_facets]
        votes.array[in_facets[shared > 0]] = 1
