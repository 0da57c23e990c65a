"""Static condensation on one rank, carried on through a tree of ever larger parts.

Each part adds the Schur complements of its halves in a dense *front*, and eliminates the nodes that
no other part has. The others are its *rim*. That is George's nested dissection, in the multifrontal
form of Duff and Reid. It starts from the cells' matrices, so nothing is assembled beforehand.
"""

from dataclasses import dataclass

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.trace.bisection import Tree


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """Matrices [cell, node and unknown, the same], whose rows may be strided.

    Attributes:
        extras: Further such matrices, for the few `cells` that have boundary terms.
    """

    values: np.ndarray
    cells: np.ndarray | None = None
    extras: np.ndarray | None = None

    def describe(self) -> kernels.Struct:
        """For the kernels, for as long as this lives."""
        cell_stride, row_stride, _ = (each // self.values.itemsize for each in self.values.strides)
        members = {"cell_stride": cell_stride, "row_stride": row_stride, "extras": self.extras}
        members["values"] = kernels.address(self.values)
        if self.cells is not None:
            members["extra_of"] = extra_of = np.full(len(self.values), -1, dtype=np.int32)
            extra_of[self.cells] = np.arange(len(self.cells))
        return kernels.Struct("CellMatrices", members)


class Fronts:
    """The elimination of all nodes but those that are kept. A node is a block of unknowns.

    Attributes:
        kept: Those nodes, in the order of their Schur complement.
        operations: What `factorise` will take. It will hold `entries` numbers, and need `room` for
            some more while it works.
        zero_pivots: How many it met. Their unknowns come out as zero.
    """

    def __init__(self, tree: Tree, nodes: np.ndarray, is_kept: np.ndarray, block: int) -> None:
        """Takes the nodes [cell, any number], among which -1 is none, and flags [node]."""
        parts, self._block, self.zero_pivots = len(tree.ends), block, 0
        self._places, firsts, starts = (
            np.empty(size, dtype=np.int32) for size in (len(is_kept), parts + 2, parts + 1)
        )
        members = {"parts": parts, "width": nodes.shape[1], "block": block}
        members |= {"order": tree.order, "ends": tree.ends, "parents": tree.parents}
        members |= {"nodes": nodes, "places": self._places, "firsts": firsts, "starts": starts}
        kernels.call(
            "place_nodes", kernels.Struct("Fronts", members), len(is_kept), is_kept.astype(np.int32)
        )
        room, starts[-1] = 16 * int(firsts[-1]), -1
        while starts[-1] < 0:
            room = min(2 * room, 2**31 - 1)
            self._struct = kernels.Struct("Fronts", members | {"rims": np.empty(room, np.int32)})
            kernels.call("list_rims", self._struct, room)
        self._nodes = np.empty(firsts[-1] + 1, dtype=np.int32)
        self._nodes[self._places] = np.arange(len(is_kept))
        self._nodes, self._eliminated = self._nodes[:-1], int(firsts[-2])
        self.kept = self._nodes[self._eliminated :]
        self._count(tree, block * np.diff(firsts[:-1] * 1.0), block * np.diff(starts * 1.0))

    def _count(self, tree: Tree, pivots: np.ndarray, rims: np.ndarray) -> None:
        self.operations = float(2 / 3 * ((pivots + rims) ** 3 - rims**3).sum())
        self.entries, self._rows = int(pivots @ (pivots + 2 * rims)), int((pivots + rims).max())
        waiting = np.cumsum(rims**2 - np.bincount(tree.parents, rims**2)[:-1])
        # A front's rows are padded by up to three vectors, and its start is aligned.
        self._scratch = (self._rows + 1) * (self._rows + 3 * kernels.library().lane_count())
        self.room = self._scratch + int(waiting.max())

    def factorise(self, matrices: CellMatrices, factor: float = 1.0) -> np.ndarray:
        """Of their sum times the factor. Returns the Schur complement of the kept nodes."""
        self._factors, zeros = np.empty(self.entries), np.zeros(1, dtype=np.int32)
        self._swaps = np.empty(self._eliminated * self._block, dtype=np.int32)
        scratch, stack = np.split(np.empty(self.room), [self._scratch])
        kernels.call(
            "factorise_fronts",
            *(self._struct, matrices.describe(), factor, self._rows, scratch, stack),
            *(self._factors, self._swaps, zeros),
        )
        self.zero_pivots, size = int(zeros[0]), len(self.kept) * self._block
        return stack[: size**2].reshape(size, size).copy()

    def condense(self, rhs: np.ndarray) -> np.ndarray:
        """The right side of the kept nodes, from that of all [node, unknown]."""
        self._values = np.empty((len(self._nodes) + 1, self._block))
        np.take(rhs, self._nodes, axis=0, out=self._values[:-1], mode="clip")
        scratch = np.empty(self._rows)
        kernels.call("sweep_up", self._struct, self._factors, self._swaps, scratch, self._values)
        return self._values[self._eliminated : -1]

    def recover(self, kept: np.ndarray) -> np.ndarray:
        """After `condense`, the solution [node, unknown] from that at the kept nodes."""
        self._values[self._eliminated : -1], self._values[-1] = kept, 0
        end = kernels.address(self._factors) + self.entries
        kernels.call("sweep_down", self._struct, end, np.empty(self._rows), self._values)
        return np.take(self._values, self._places, axis=0)
