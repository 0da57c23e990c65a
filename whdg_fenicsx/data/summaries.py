"""A few numbers that change whenever a problem's data change with its clock."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.parallel import total

_MOST_CELLS = 2000


def may_follow(value: object, clock: fem.Constant | None) -> bool:
    """Whether a coefficient may change with the clock."""
    if isinstance(value, ufl.core.expr.Expr):
        return any(each is clock for each in extract_type(value, ufl.Constant))
    return clock is not None and callable(value)


class Summary:
    """The sums of each coefficient and of its magnitude, over the cells or over some facets."""

    def __init__(
        self,
        clock: fem.Constant | None,
        in_cells: Sequence[Sampler],
        on_facets: Sequence[tuple[Sampler, FacetQuadrature]],
    ) -> None:
        self._in_cells = [each for each in in_cells if may_follow(each.value, clock)]
        self._on_facets = [pair for pair in on_facets if may_follow(pair[0].value, clock)]

    def __call__(self) -> np.ndarray:
        """As the data are now. Collective."""
        samples = [(sampler, rule.sample(sampler)) for sampler, rule in self._on_facets]
        for sampler in self._in_cells:
            cells = sampler.cells
            few = cells.msh.topology.index_map(cells.dim).size_global < _MOST_CELLS
            samples.append((sampler, sampler.at(polynomials.plain_rule(cells.type, 4 * few)[0])))
        return np.array(
            [total(s.cells.comm, v) for s, values in samples for v in (values, np.abs(values))]
        )
