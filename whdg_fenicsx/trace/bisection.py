"""Halve a rank's cells again and again, each time across few facets.

Each cut is the best along any of a few sequences of the cells: by a coordinate, or by the steps
from a remote cell. The steps know nothing of shapes, so they also serve a mesh that is bent or
squashed.
"""

from dataclasses import dataclass

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.geometry.skeleton import Skeleton


@dataclass(frozen=True, eq=False)
class Tree:
    """Parts of the cells, each of which comes right after its two halves, if it has any.

    Attributes:
        order: The cells, so that each part is a stretch.
        ends: Where each part's stretch ends; `sizes` is its length.
        parents: The part that each is a half of. For the whole, that is one beyond the last.
    """

    order: np.ndarray
    ends: np.ndarray
    sizes: np.ndarray
    parents: np.ndarray

    @classmethod
    def single(cls, cells: int) -> "Tree":
        """With one part."""
        members = range(cells), [cells], [cells], [1]
        return cls(*(np.array(each, dtype=np.int32) for each in members))

    def pruned(self, leaf: int) -> "Tree":
        """In which parts of at most `leaf` cells have no halves."""
        remains = np.append(self.sizes, leaf + 1)[self.parents] > leaf
        numbers = np.append(0, np.cumsum(remains)).astype(np.int32)
        parents = numbers[self.parents[remains]]
        return Tree(self.order, self.ends[remains], self.sizes[remains], parents)


def _by_steps(neighbours: np.ndarray, count: int) -> list[np.ndarray]:
    """Sequences that start at cells far from each other."""
    sequences, (steps, nearest) = [], np.zeros((2, len(neighbours)), dtype=np.int32)
    for i in range(count + 2):
        sequences.append(np.empty_like(steps))
        start = int(nearest.argmax())
        kernels.call("spread_from", *neighbours.shape, neighbours, start, steps, sequences[-1])
        nearest = steps.copy() if i < 2 else np.minimum(nearest, steps)
    # The first only finds a remote cell, and the third just runs the second backwards.
    return [sequences[1], *sequences[3:]]


def bisect(skeleton: Skeleton, leaf: int) -> Tree:
    """Down to parts of at most `leaf` cells."""
    cells, cell_facets = skeleton.cells, skeleton.cell_facets
    if cells.count <= leaf:
        return Tree.single(cells.count)
    neighbours = np.empty(cell_facets.shape, dtype=np.int32)
    kernels.call("find_neighbours", *cell_facets.shape, cell_facets, skeleton.count, neighbours)
    along = [np.argsort(x) for x in cells.midpoints().T[: cells.dim]]
    sequences = np.array(along + _by_steps(neighbours, cells.dim), dtype=np.int32)
    count, by_part = np.zeros(1, np.int32), np.empty((3, 2 * cells.count), np.int32)
    kernels.call(
        "bisect_cells",
        *(*neighbours.shape, neighbours, len(sequences), sequences, leaf, count, *by_part),
    )
    return Tree(sequences[0].copy(), *by_part[:, : count[0]].copy())
