"""The laws on facets, with their data."""

from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.laws import SampledLaw
from whdg_fenicsx.geometry.cells import ALL, Selection


def on_facets(
    law: SampledLaw, known: np.ndarray, facets: Selection = ALL
) -> tuple[np.ndarray, np.ndarray]:
    """A law's outputs [output, facet, point] and slopes [output, density, facet, point].

    Its first inputs [input, facet, point] are `known`, for some of its facets. The rest are zero.
    """
    inputs = np.zeros((law.law.inputs, *known.shape[1:]))
    inputs[: len(known)] = known[: len(inputs)]
    values = np.zeros((len(law.law.outputs), *known.shape[1:]))
    slopes = np.zeros((len(values), law.law.species, *known.shape[1:]))
    law.apply(np.flatnonzero(law.rows >= 0)[facets].astype(np.int32), inputs, values, slopes)
    return values, slopes


@dataclass(frozen=True, eq=False)
class SampledWall:
    """A `Wall` at the points of a rule.

    Attributes:
        shares: Of the flux, for each of the rule's facets.
    """

    field: int
    law: SampledLaw
    rule: FacetQuadrature
    shares: np.ndarray
    exchanges: bool

    @property
    def measure(self) -> np.ndarray:
        """The weights [facet, point] of the flux."""
        return self.rule.measure * self.shares[:, None]
