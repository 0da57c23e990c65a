"""The cells on the near side of an `Interface`, which see another trace than the facet's.

The facet's trace λ is the density on the far side. For a partition K and a resistance R, the near
cell has Û = K (λ + R j·n). That is one more local equation, so it adds no unknown.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.geometry.skeleton import Skeleton


@dataclass(frozen=True, eq=False)
class Jumps:
    """Û = partitions λ + resistances × the outflow's moments, on some sides of cells.

    Attributes:
        cells: The cell of each side, and `local` its local facet.
        partitions: Matrices [side, mode, mode], and so are the `resistances`.
    """

    cells: np.ndarray
    local: np.ndarray
    partitions: np.ndarray
    resistances: np.ndarray

    @classmethod
    def sampled(cls, rule: FacetQuadrature, partition: np.ndarray, resistance: np.ndarray) -> Self:
        """From values [facet, point]."""
        inverse = np.linalg.inv(rule.mass(rule.measure))
        partitions = inverse @ rule.mass(rule.measure * partition)
        resistances = partitions @ inverse @ rule.mass(rule.measure * resistance) @ inverse
        return cls(rule.cells, rule.local, partitions, resistances)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self | None:
        """None if there are none."""
        columns = zip(*(vars(each).values() for each in parts), strict=True)
        return cls(*map(np.concatenate, columns)) if parts else None

    def equals(self, other: Self) -> bool:
        """On this rank."""
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def hurdles(self, skeleton: Skeleton) -> np.ndarray:
        """[a or b, cell, local facet]: each side's trace is a × the other's + b × its outflow."""
        own = np.zeros((*skeleton.cell_facets.shape, 2))
        partitions, resistances = self.partitions[:, 0, 0], self.resistances[:, 0, 0]
        own[self.cells, self.local] = np.column_stack([np.log(partitions), resistances])
        logs, near = skeleton.sum_over_cells(own)[skeleton.cell_facets].transpose(2, 0, 1)
        hurdles = np.array([np.exp(-logs), near * np.exp(-logs)])
        hurdles[:, self.cells, self.local] = partitions, resistances
        return hurdles

    def _by_cell(self, per_cell: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells, and their two matrices [cell, trace, trace]."""
        (own, rows), modes = np.unique(self.cells, return_inverse=True), self.partitions.shape[1]
        size = per_cell * modes
        matrices = np.tile(np.eye(size), (len(own), 1, 1)), np.zeros((len(own), size, size))
        for whole, blocks in zip(matrices, (self.partitions, self.resistances), strict=True):
            blocked = whole.reshape(len(own), per_cell, modes, per_cell, modes)
            blocked[rows, self.local, :, self.local] = blocks
        return own, *matrices

    def rewrite(self, response: np.ndarray, per_cell: int, losses: np.ndarray | None) -> None:
        """Turn the maps of `LocalSolvers`, and their losses, into those from the facets' traces."""
        own, partitions, resistances = self._by_cell(per_cell)
        maps, size = response[own], partitions.shape[1]
        schur, loaded = maps[:, -size:, :size], maps[:, -size:, size:]
        # Each is solved for by itself. Behind a high resistance, one would cancel in the other.
        seen = np.linalg.solve(
            np.eye(size) - resistances @ schur, np.dstack([partitions, resistances @ loaded])
        )
        outflows = np.linalg.solve(
            np.eye(size) - schur @ resistances, np.dstack([schur @ partitions, loaded])
        )
        inside = maps[:, :-size, :size] @ seen
        inside[:, :, size:] += maps[:, :-size, size:]
        response[own] = np.hstack([inside, outflows])
        if losses is not None:
            losses[own] = np.einsum("ce,cef->cf", losses[own], seen[:, :, :size])

    def apply(self, traces: np.ndarray, outflows: np.ndarray) -> None:
        """Turn the facets' traces [cell, local facet, mode] into those that the cells see."""
        sides = self.cells, self.local
        traces[sides] = (
            self.partitions @ traces[sides][..., None]
            + self.resistances @ outflows[sides][..., None]
        )[..., 0]
