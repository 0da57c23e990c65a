"""Resistances on interior facets, which the cells on one side add to their trace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from whdg_fenicsx.data.coefficients import Sampler, checks_ranges
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.mixed import MixedSpaces
from whdg_fenicsx.support.parallel import anywhere


@dataclass(frozen=True, eq=False)
class Barrier:
    """The flagged cells see û + partition × resistance × j·n on the flagged facets."""

    species: int
    partition: float
    resistance: Sampler
    facets: np.ndarray
    cells: np.ndarray

    def refined(self, refinement: Refinement) -> Self:
        """The same on a finer mesh."""
        return replace(
            self,
            resistance=refinement.carry_sampler(self.resistance),
            facets=refinement.carry_facet_values(self.facets),
            cells=refinement.inherit(self.cells),
        )


class Barriers:
    """All of them, at the points of the facets' rule.

    Attributes:
        rows: [cell, species, local facet]: the place in the arrays, or -1.
        resistances: With the partition [row, point].
        factors: Those over the facet's area [row, point], which act on the flux's moments.
    """

    def __init__(self, barriers: Sequence[Barrier], spaces: MixedSpaces, species: int) -> None:
        skeleton, none = spaces.skeleton, np.empty((0, spaces.facet_table.shape[1]))
        self.rows = np.full((spaces.cells.count, species, skeleton.per_cell), -1, dtype=np.int32)
        self.resistances = self.factors = none
        for each in barriers:
            rule = FacetQuadrature(skeleton, each.facets, 0, spaces.rule, beside=each.cells)
            values = each.partition * rule.sample(each.resistance)
            if checks_ranges.get() and anywhere(skeleton.comm, values < 0):
                raise ValueError(f"{each.resistance.name} must not be negative.")
            places = len(self.factors) + np.arange(len(values))
            self.rows[rule.cells, each.species, rule.local] = places
            self.resistances = np.vstack([self.resistances, values])
            self.factors = np.vstack([self.factors, values * rule.weights / rule.measure])

    @property
    def cells(self) -> np.ndarray:
        """Whether [cell, species] it has any."""
        return (self.rows >= 0).any(axis=2)
