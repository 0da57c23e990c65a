"""Integrals against the trace basis over some facets."""

import basix
import numpy as np

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.conditions import boundary_entities
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.kernels import solve_definite
from whdg_fenicsx.reference import facets, polynomials


class FacetQuadrature:
    """A plain rule on the flagged facets, once for each owned cell that has them.

    Only the cells `beside` count, if those are flagged. With an `inset`, its points move that
    fraction of the way to the cell's midpoint.

    Attributes:
        facets: The facets' indices.
        points: Reference coordinates [local facet, point, axis].
        weights: Reference weights [point].
        measure: Physical weights [facet, point], with the `girths` of `Cells`.
        normals: Outward unit normals [facet, x, point].
    """

    def __init__(
        self,
        skeleton: Skeleton,
        flags: np.ndarray,
        degree: int,
        rule: int,
        inset: float = 0.0,
        beside: np.ndarray | None = None,
    ) -> None:
        cells = skeleton.cells
        self.cells, self.local = boundary_entities(skeleton, flags, beside)
        self.facets = skeleton.cell_facets[self.cells, self.local]
        points, self.weights = polynomials.plain_rule(skeleton.type, rule)
        self._shape, self._reference = skeleton.type, points
        self.points = facets.on_facets(cells.type, points)
        self.points += inset * (basix.geometry(cells.type).mean(axis=0) - self.points)
        self._table = polynomials.tabulate(skeleton.type, degree, points)
        orientation = skeleton.orientation[self.cells, self.local]
        self._turn = facets.transforms(skeleton.type, degree)[orientation]
        normals = np.empty((len(self.cells), cells.dim, len(points)))
        self.girths = np.empty((len(self.cells), len(points)))
        for facet in range(len(self.points)):
            chosen = self.cells[self.local == facet]
            self.girths[self.local == facet] = cells.girths(self.points[facet], chosen)
            normals[self.local == facet] = cells.area_normals(facet, points, chosen)
        area = np.sqrt(np.einsum("fxq,fxq->fq", normals, normals))
        self.normals, self.measure = normals / area[:, None], area * self.weights * self.girths

    def sample(self, coefficient: Sampler, component: int = 0) -> np.ndarray:
        """Values [facet, point] of a coefficient's component. Collective."""
        return coefficient.on_facets(self.points, self.cells, self.local, component)

    def tabulate(self, degree: int) -> np.ndarray:
        """The facet's polynomials [polynomial, point], as its cell sees them."""
        return polynomials.tabulate(self._shape, degree, self._reference)

    def restrict(self, field: CellField) -> np.ndarray:
        """Values [facet, component, point] of a field."""
        values = np.empty((len(self.cells), field.values.shape[1], len(self.weights)))
        for facet, points in enumerate(self.points):
            values[self.local == facet] = field.at(points, self.cells[self.local == facet])
        return values

    def basis(self) -> np.ndarray:
        """The trace's basis [facet, mode, point]."""
        return self._turn.transpose(0, 2, 1) @ self._table

    def moments(self, weighted_values: np.ndarray) -> np.ndarray:
        """Sums [facet, mode] against the trace basis."""
        return np.einsum("fs,fst->ft", weighted_values @ self._table.T, self._turn)

    def mass(self, weights: np.ndarray) -> np.ndarray:
        """Mass matrices [facet, mode, mode] for weights [facet, point]."""
        local = np.tensordot(weights, self._table[:, None] * self._table, axes=(1, 2))
        return self._turn.transpose(0, 2, 1) @ local @ self._turn

    def project(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Coefficients [facet, mode] of the projection that is orthogonal in these weights."""
        return solve_definite(self.mass(weights), self.moments(weights * values))
