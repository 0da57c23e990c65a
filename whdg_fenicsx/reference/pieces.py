"""Pieces of a reference cell, and even lattices on it."""

import functools
import itertools
from dataclasses import dataclass
from typing import Self

import basix
import numpy as np
from basix import CellType

from whdg_fenicsx.reference import polynomials


@functools.cache
def subdivision(cell: CellType) -> tuple[np.ndarray, np.ndarray]:
    """Pieces of equal size, as their origins [piece, x] and their axes [piece, x, axis]."""
    dim = polynomials.dimension(cell)
    parts = 16 if dim == 1 else 2
    boxes = np.array(list(itertools.product(range(parts), repeat=dim))) / parts
    if not polynomials.is_simplex(cell):
        return boxes, np.tile(np.eye(dim) / parts, (len(boxes), 1, 1))
    # Freudenthal's: in cumulative coordinates, each piece is a walk along the edges of a box.
    corners = []
    for box, order in itertools.product(boxes, itertools.permutations(np.eye(dim) / parts)):
        walk = np.diff(np.cumsum([box, *order], axis=0), prepend=0)
        if (walk.mean(axis=0) > 0).all():
            corners.append(walk)
    vertices = np.array(corners)
    return vertices[:, 0], (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)


@functools.lru_cache(maxsize=8)
def lattice(cell: CellType, order: int) -> np.ndarray:
    """Even points [point, axis], with `order` + 1 along each edge and so also on the boundary."""
    return np.asarray(basix.create_lattice(cell, order, basix.LatticeType.equispaced, True))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Affine images of a reference shape, each in the coordinates of one site.

    Attributes:
        sites: [piece].
        origins: [piece, x].
        axes: [piece, x, axis].
    """

    sites: np.ndarray
    origins: np.ndarray
    axes: np.ndarray

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.sites[chosen], self.origins[chosen], self.axes[chosen])

    def points(self, reference: np.ndarray) -> np.ndarray:
        """Points [point, axis] of the shape, as [piece, point, x]."""
        return self.origins[:, None] + reference @ self.axes.transpose(0, 2, 1)

    def split(self, shape: CellType) -> Self:
        """The `subdivision` of each piece."""
        origins, axes = subdivision(shape)
        return type(self)(
            np.repeat(self.sites, len(origins)),
            self.points(origins).reshape(-1, self.origins.shape[1]),
            (self.axes[:, None] @ axes).reshape(-1, *self.axes.shape[1:]),
        )

    def within(self, outer: Self) -> Self:
        """The same pieces of sites that are themselves the pieces `outer`."""
        own = outer[self.sites]
        origins = own.origins + np.einsum("nxa,na->nx", own.axes, self.origins)
        return type(self)(own.sites, origins, own.axes @ self.axes)
