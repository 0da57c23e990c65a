"""What its solvers and their check need from a trace matrix, however that is stored."""

import abc

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.parallel import largest

type FacetBlocks = tuple[np.ndarray, np.ndarray]


class TraceRows(abc.ABC):
    """Minus the sum of the cells' Schur complements, with one block row for each facet.

    A facet's unknowns are [field, mode]. Fixed fields have rows and columns of the identity,
    so the unknown is a correction to traces that already hold their given values.

    Attributes:
        scale: The factor on the matrix that is factorised or iterated with.
    """

    def __init__(self, skeleton: Skeleton, modes: int, fixed: np.ndarray) -> None:
        """With `modes` unknowns of each field on a facet, and the `fixed` ones [facet, field]."""
        self.skeleton, self.modes, self.fixed = skeleton, modes, fixed
        self.comm: MPI.Comm = skeleton.comm
        self.block_size, self.scale = fixed.shape[1] * modes, 1.0

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return self.skeleton.index_map.size_global * self.block_size

    def _choose_scale(self, schur: np.ndarray) -> None:
        # PETSc's pivot tolerances are absolute, and a power of two costs no accuracy.
        self.scale = 2.0 ** -int(np.frexp(largest(self.comm, np.abs(schur[:, 0, 0])))[1])

    def magnitudes(self, values: np.ndarray) -> np.ndarray:
        """The size [facet, field] of values [facet, field and mode]."""
        if self.modes == 1:
            return np.abs(values)
        return (np.abs(values).reshape(-1, self.modes) @ np.ones(self.modes)).reshape(
            self.fixed.shape
        )

    def to_vector(self, values: np.ndarray, vector: PETSc.Vec) -> None:
        """Copy values by facet to a vector."""
        vector.array[:] = values[: self.skeleton.owned].ravel()

    def from_vector(self, vector: PETSc.Vec) -> np.ndarray:
        """A vector's values by facet."""
        values = np.zeros((self.skeleton.count, self.block_size))
        values[: self.skeleton.owned] = vector.array_r.reshape(-1, self.block_size)
        return self.skeleton.share(values)

    @abc.abstractmethod
    def term_sizes(self, traces: np.ndarray) -> np.ndarray:
        """|matrix| |traces| [facet, field]: what a row's residual is to be measured against."""

    @abc.abstractmethod
    def multiply(self, values: np.ndarray) -> np.ndarray:
        """The system's matrix times values by facet."""


def in_cells(skeleton: Skeleton, exchange: FacetBlocks) -> tuple[np.ndarray, np.ndarray]:
    """Cells, and what to add to their Schur complements, so that the system gains the blocks."""
    (facets, blocks), per_cell = exchange, skeleton.per_cell
    sides = np.empty(skeleton.count, dtype=int)
    if len(facets):
        sides[skeleton.cell_facets.ravel()] = np.arange(skeleton.cell_facets.size)
    owners, local = np.divmod(sides[facets], per_cell)
    cells, places = np.unique(owners, return_inverse=True)
    extras = np.zeros((len(cells), per_cell, per_cell, *blocks.shape[1:]))
    np.subtract.at(extras, (places, local, local), blocks)
    return cells, extras.swapaxes(2, 3).reshape(len(cells), *2 * [per_cell * blocks.shape[1]])
