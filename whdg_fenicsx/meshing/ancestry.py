"""What ties a refined mesh to the user's own, without keeping the meshes between them."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from whdg_fenicsx.geometry.cells import Cells


@dataclass(frozen=True, eq=False)
class Ancestry:
    """The cell of the first mesh that each cell lies in.

    Attributes:
        places: Its rank and its index there [cell, 2].
        origin: As for `Cells`; `inverse` likewise.
        copies: By the id of each Constant or Function that was carried: it, and its original.
    """

    places: np.ndarray
    origin: np.ndarray
    inverse: np.ndarray
    copies: dict[int, tuple[Any, Any]] = field(default_factory=dict)

    def inherited(self, inherit: Callable[[np.ndarray], np.ndarray]) -> "Ancestry":
        """That of the next finer mesh, to which nothing has been carried yet."""
        return Ancestry(inherit(self.places), inherit(self.origin), inherit(self.inverse))

    def original_of(self, item: Any) -> Any:
        """The user's own Constant or Function."""
        return self.copies.get(id(item), (item, item))[1]

    def copy_of(self, original: Any) -> Any:
        """What stands for it on this mesh, which may be itself."""
        return next((copy for copy, own in self.copies.values() if own is original), original)

    def in_ancestors(self, cells: Cells, points: np.ndarray) -> np.ndarray:
        """Reference points of the cells, in their ancestors' coordinates [cell, point, axis]."""
        x = (cells.origin - self.origin)[:, None] + points @ cells.jacobian.transpose(0, 2, 1)
        return x @ self.inverse.transpose(0, 2, 1)

    def sum_in_ancestors(self, cells: Cells, values: np.ndarray, count: int) -> np.ndarray:
        """Sums [ancestor, ...] of values [cell, ...], for this rank's `count`. Collective."""
        ranks, indices = self.places.T
        sent = [(indices[ranks == r], values[ranks == r]) for r in range(cells.comm.size)]
        sums = np.zeros((count, *values.shape[1:]))
        for own, parts in cells.comm.alltoall(sent):
            np.add.at(sums, own, parts)
        return sums


_known = weakref.WeakKeyDictionary[Cells, Ancestry]()


def ancestry_of(cells: Cells) -> Ancestry:
    """The cells of a mesh that was not refined are their own ancestors."""
    if cells in _known:
        return _known[cells]
    places = np.column_stack([np.full(cells.count, cells.comm.rank), cells.indices])
    return Ancestry(places, cells.origin, cells.inverse)


def record_descent(coarse: Cells, fine: Cells, inherit: Callable[[np.ndarray], np.ndarray]) -> None:
    """Note where a new mesh comes from. Collective."""
    _known[fine] = ancestry_of(coarse).inherited(inherit)


def record_copy(coarse: Cells, fine: Cells, item: Any, copy: Any) -> Any:
    """Note what a Constant or a Function on a new mesh stands for, and return it."""
    _known[fine].copies[id(copy)] = copy, ancestry_of(coarse).original_of(item)
    return copy
