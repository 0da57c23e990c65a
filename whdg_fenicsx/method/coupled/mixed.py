"""Raviart-Thomas fluxes with polynomial densities and traces, tabulated on a plain rule.

The weight depends on the unknown potential here, so no rule can be fitted to it in advance.
"""

import functools
from dataclasses import dataclass

import numpy as np
from basix import CellType

from whdg_fenicsx.geometry.cells import Cells, adjugate, batches, times
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.kernels import solve_definite
from whdg_fenicsx.method.coupled.vertices import Vertices, hats
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.reference import elements, facets, polynomials

# Beyond the polynomials' own degree: resolves the weight to 1e-5 at a Péclet number of about
# 30, 8 and 4.
_SPARE_DEGREE = {1: 20, 2: 10, 3: 7}


@functools.cache
def _tables(cell: CellType, degree: int, rule: int) -> tuple[np.ndarray, ...]:
    points, facet = polynomials.plain_rule(cell, rule)[0], facets.facet_type(cell)
    table = polynomials.tabulate(cell, degree + 1, points)
    facet_points, facet_weights = polynomials.plain_rule(facet, rule)
    facet_table = polynomials.tabulate(facet, degree, facet_points)
    products = (facet_table[:, None] * facet_table * facet_weights).reshape(-1, len(facet_weights))
    gradients = polynomials.derivatives(cell, degree + 1) @ table
    return table, gradients, hats(cell, points), facet_table, products.T


@dataclass(frozen=True, eq=False)
class PiolaMaps:
    """The Piola maps of some cells.

    Attributes:
        piola: The Jacobian over |det| and the girth [cell, point or 1, x, axis].
        adjugate: Its inverse [cell, point or 1, axis, x].
    """

    cells: np.ndarray
    piola: np.ndarray
    adjugate: np.ndarray


def _piola_maps(cells: Cells, own: np.ndarray, points: np.ndarray | None) -> PiolaMaps:
    jacobians = cells.jacobian[own, None] if points is None else cells.jacobians(points, own)
    scaled_inverse, determinant = adjugate(jacobians)
    girths = 1.0 if points is None else cells.girths(points, own)
    return PiolaMaps(
        own,
        jacobians / (np.abs(determinant) * girths)[..., None, None],
        scaled_inverse * (np.sign(determinant) * girths)[..., None, None],
    )


class MixedSpaces(Spaces):
    """The spaces of the conservative form. The Piola map here divides by |det|.

    Under a symmetry that holds the girth, as it would for the rings themselves. So the unknown is
    the flux times the girth, and its divergence and its outflows are as without one.

    Attributes:
        table: The polynomials of degree k + 1 [polynomial, point]; the density's come first.
        gradients: Their reference derivatives [axis, polynomial, point].
        hats: The hat functions [vertex, point].
        measure: Physical weights [cell, point].
        maps: Those of the cells in which they are constant, and those of the others.
        facet_table: The facet's polynomials [mode, point] on a plain rule.
        vertices: The tables and the edges of the scheme of lowest order.
        potential_size: The potential's unknowns in a cell, with its traces.
    """

    def __init__(
        self, skeleton: Skeleton, degree: int, weighted: bool, rule: int | None = None
    ) -> None:
        super().__init__(skeleton, degree, conservative=True)
        cells = self.cells
        # From degree 9 on, the rule is also that of FFCx.
        self.rule = rule or max(9, 2 * degree + 2 + (_SPARE_DEGREE[cells.dim] if weighted else 3))
        self.points, self.weights = polynomials.plain_rule(cells.type, self.rule)
        self.table, self.gradients, self.hats, self.facet_table, self._facet_products = _tables(
            cells.type, degree, self.rule
        )
        self.density_table = self.table[: self.density_size]
        self.measure = cells.measure(self.rule)
        even = cells.affine & (not cells.symmetry)
        self.maps = [
            _piola_maps(cells, cells.indices[even], None),
            _piola_maps(cells, cells.indices[~even], self.points),
        ]
        self.vertices = Vertices(skeleton, degree)
        self.potential_size = self.density_size + skeleton.per_cell * self.trace_size

    def batches(self) -> list[slice]:
        """Ranges of cells whose values at the points are worked on together."""
        return list(batches(self.cells.count, 8 * len(self.weights)))

    def divergence(self) -> np.ndarray:
        """(W, div Q) [Q, W]."""
        moments = elements.raviart_thomas_divergence(self.cells.type, self.degree)
        return self.cells.reference_volume * moments[:, : self.density_size]

    def flux_values(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients [cell, Q] as physical values [x, cell, point]."""
        reference = times(np.tensordot(coefficients, self.flux_basis, 1), self.table)
        values = np.empty((self.cells.dim, *self.measure.shape))
        for maps in self.maps:
            values[:, maps.cells] = np.einsum("cqxa,caq->xcq", maps.piola, reference[maps.cells])
        return values

    def without_girth(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients [cell, Q] of the flux itself, projected where there is a symmetry."""
        if not self.cells.symmetry:
            return coefficients
        values = self.flux_basis @ self.table
        products = np.einsum("iaq,jaq->qij", values, values * self.weights)
        masses = np.tensordot(self.cells.girths(self.points), products, 1)
        return solve_definite(masses, coefficients @ products.sum(axis=0))

    def projected(self, values: np.ndarray, degree: int) -> np.ndarray:
        """The coefficients, to a degree of at most k + 1, of values [..., point]."""
        size = polynomials.count(self.cells.type, degree)
        return times(values, (self.table[:size] * self.weights).T)

    def facet_mass(self, values: np.ndarray) -> np.ndarray:
        """Means [..., mode, mode] of two facet polynomials times values [..., point]."""
        size = self.trace_size
        return times(values, self._facet_products).reshape(*values.shape[:-1], size, size)
