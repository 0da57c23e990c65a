"""The unknowns of the coarse space: one at each vertex, or one for each basin around it.

Good conductors that touch only at a vertex or along an edge have levels of their own, since no
facet joins them. So have the two sides of an interface. A continuous coarse function would tie them
together, and leave their slow modes to the sweep. So the cells around a vertex are split into
basins, in each of which a path through good conductors leads to the best one.
"""

from dataclasses import dataclass

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import facets
from whdg_fenicsx.support.delivery import Delivery

# How much better than the pass between them two basins must conduct.
_DEPTH = 8.0


@dataclass(frozen=True, eq=False)
class Basins:
    """A numbering over all ranks.

    Attributes:
        unknowns: [cell, local facet, corner of the facet], or -1 where a fixed facet holds it.
        owned: The numbers of this rank. Each vertex has at least one, which may be unused.
        cell_counts: For each of those, how many cells its vertex has.
    """

    unknowns: np.ndarray
    owned: range
    cell_counts: np.ndarray


def find_basins(
    skeleton: Skeleton, conductances: np.ndarray, fixed: np.ndarray, near: np.ndarray
) -> Basins:
    """Given by cell, by facet, and for the near sides [cell, local facet] of interfaces."""
    comm, vertex_map, dim = skeleton.comm, skeleton.vertex_map, skeleton.cells.dim
    facet_vertices = facets.facet_vertices(skeleton.cells.type)
    by_vertex = np.argsort(facet_vertices.ravel(), kind="stable")
    touching = by_vertex // facet_vertices.shape[1]
    vertices, first_vertex = skeleton.cell_vertices.ravel(), vertex_map.local_range[0]
    owners = np.append(np.full(vertex_map.size_local, comm.rank), vertex_map.owners)
    to_owner = Delivery(comm, owners[vertices])
    names = np.where(fixed, -1, skeleton.global_facets).astype(np.int32)[skeleton.cell_facets]
    own = to_owner.send(skeleton.global_vertices.astype(np.int32)[vertices]) - first_vertex
    counts = np.empty(vertex_map.size_local, dtype=np.int32)
    labels = np.empty((len(own), dim), dtype=np.int32)
    kernels.call(
        "label_basins",
        *(len(own), dim, own),
        to_owner.send(np.repeat(conductances, skeleton.cell_vertices.shape[1])),
        to_owner.send(np.take(names, touching, axis=1).reshape(-1, dim)),
        to_owner.send(np.take(near.astype(np.int32), touching, axis=1).reshape(-1, dim)),
        *(_DEPTH, len(counts), counts, labels),
    )
    counts = np.maximum(counts, 1)
    sizes = comm.allgather(int(counts.sum()))
    first = sum(sizes[: comm.rank])
    starts = (first + np.cumsum(counts) - counts).astype(np.int32)
    numbers = to_owner.reply(np.where(labels < 0, -1, labels + starts[own, None]))
    unknowns = np.take(numbers.reshape(-1, len(touching)), np.argsort(by_vertex), axis=1)
    owned = range(first, first + sizes[comm.rank])
    cell_counts = np.repeat(np.bincount(own, minlength=len(counts)), counts)
    return Basins(unknowns.reshape(-1, *facet_vertices.shape), owned, cell_counts)
