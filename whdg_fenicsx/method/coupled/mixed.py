"""Raviart-Thomas fluxes with polynomial densities and traces, tabulated on a plain rule.

The weight depends on the unknown potential here, so no rule can be fitted to it in advance.
"""

import functools

import numpy as np
from basix import CellType

from whdg_fenicsx.geometry.cells import Selection, adjugate, batches, times
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.method.coupled.vertices import Vertices, hats
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.reference import elements, facets, polynomials

# Beyond the polynomials' own degree: resolves the weight to 1e-5 at a Péclet number of about
# 30, 8 and 4.
_SPARE_DEGREE = {1: 20, 2: 10, 3: 7}


@functools.cache
def _lifts(cell: CellType, degree: int) -> np.ndarray:
    normal = elements.raviart_thomas_outflows(cell, degree)
    gradients = polynomials.derivatives(cell, degree + 1)[:, 1 : polynomials.count(cell, degree)]
    inner = np.einsum("iap,awp->iw", elements.raviart_thomas_basis(cell, degree), gradients)
    moments = np.hstack([normal.reshape(len(normal), -1), inner])
    return np.linalg.pinv(moments)[: normal[0].size].T.reshape(normal.shape)


class MixedSpaces(Spaces):
    """The spaces of the conservative form. The Piola map here divides by |det|.

    Attributes:
        table: The polynomials of degree k + 1 [polynomial, point]; the density's come first.
        hats: The hat functions [vertex, point].
        measure: Physical weights [cell, point].
        divergence: Weighted values [Q, point]: times a function, its moments against div Q.
        balance: (W, div Q) [Q, W].
        stiffness: The hybrid mixed form of -Δ on a cell's potential and its traces.
        enrichment: From the same unknowns to a potential of degree k + 1.
        field: From the same unknowns to -∇ψ, as coefficients of Q.
        facet_table: The facet's polynomials [mode, point] on a plain rule.
        vertices: The tables and the edges of the scheme of lowest order.
    """

    def __init__(self, skeleton: Skeleton, degree: int) -> None:
        super().__init__(skeleton, degree, conservative=True)
        cells, cell = self.cells, self.cells.type
        self.rule = 2 * degree + 2 + _SPARE_DEGREE[cells.dim]
        self.points, self.weights = polynomials.plain_rule(cell, self.rule)
        self.table = polynomials.tabulate(cell, degree + 1, self.points)
        self.density_table = self.table[: self.density_size]
        self.hats = hats(cell, self.points)
        self.measure = cells.measure(self.rule)
        self.gradients = polynomials.derivatives(cell, degree + 1) @ self.table
        self._fluxes = np.ascontiguousarray((self.flux_basis @ self.table).transpose(1, 0, 2))
        divergence = cells.reference_volume * elements.raviart_thomas_divergence(cell, degree)
        self.divergence = divergence @ self.table * self.weights
        self.balance = divergence[:, : self.density_size]
        facet_points, facet_weights = polynomials.plain_rule(skeleton.type, self.rule)
        self.facet_table = polynomials.tabulate(skeleton.type, degree, facet_points)
        products = self.facet_table[:, None] * self.facet_table * facet_weights
        self._facet_products = products.reshape(-1, len(facet_weights)).T
        self._normal, self._lift, self._restriction = (
            np.einsum("ifs,ost->foit", moments, facets.transforms(skeleton.type, degree))
            for moments in (
                elements.raviart_thomas_outflows(cell, degree),
                _lifts(cell, degree),
                facets.restrictions(cell, degree, degree).transpose(1, 0, 2),
            )
        )
        self.vertices = Vertices(skeleton, degree)
        self.potential_size = self.density_size + skeleton.per_cell * self.trace_size
        self.stiffness = np.empty((cells.count, self.potential_size, self.potential_size))
        self.enrichment = np.empty((cells.count, len(self.table), self.potential_size))
        self.field = np.empty((cells.count, self.flux_size, self.potential_size))
        for batch in self.batches():
            self._set_laplacian(batch)

    def batches(self) -> list[slice]:
        """Ranges of cells that are worked on together."""
        return list(batches(self.cells.count, self._fluxes.size // 2))

    def _jacobians(self, batch: Selection) -> np.ndarray:
        """Jacobians [cell, point or 1, x, axis]."""
        cells = self.cells
        return (
            cells.jacobian[batch, None] if cells.all_affine else cells.jacobians(self.points, batch)
        )

    def fluxes(self, batch: Selection) -> np.ndarray:
        """The flux basis [cell, x, Q, point]."""
        jacobians = self._jacobians(batch)
        piola = jacobians / np.abs(adjugate(jacobians)[1])[..., None, None]
        if self.cells.all_affine:
            flat = times(piola[:, 0], self._fluxes.reshape(self.cells.dim, -1))
            return flat.reshape(*flat.shape[:2], *self._fluxes.shape[1:])
        return np.einsum("cqxa,aiq->cxiq", piola, self._fluxes)

    def _in_shared_orientation(self, table: np.ndarray, batch: Selection) -> np.ndarray:
        by_facet = table[np.arange(self.skeleton.per_cell), self.skeleton.orientation[batch]]
        return by_facet.transpose(0, 2, 1, 3)

    def outflows(self, batch: Selection) -> np.ndarray:
        """<Q·n, xi> [cell, Q, local facet, mode], in the facets' shared orientation."""
        return self._in_shared_orientation(self._normal, batch)

    def lifts(self, batch: Selection) -> np.ndarray:
        """Fluxes [cell, Q, local facet, mode] with one unit of `outflows`, and (Q, ∇W) = 0."""
        return self._in_shared_orientation(self._lift, batch)

    def restrictions(self, batch: Selection) -> np.ndarray:
        """The density's polynomials on the facets [cell, W, local facet, mode]."""
        return self._in_shared_orientation(self._restriction, batch)

    def facet_mass(self, values: np.ndarray) -> np.ndarray:
        """Means [..., mode, mode] of two facet polynomials times values [..., point]."""
        size = self.trace_size
        return times(values, self._facet_products).reshape(*values.shape[:-1], size, size)

    @staticmethod
    def flux_mass(fluxes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Mass matrices [cell, Q, Q] for weights [cell, point]."""
        return ((fluxes * weights[:, None, None]) @ fluxes.transpose(0, 1, 3, 2)).sum(axis=1)

    def _set_laplacian(self, batch: slice) -> None:
        fluxes, size = self.fluxes(batch), self.density_size
        count = len(fluxes)
        outflows = self.outflows(batch).reshape(count, self.flux_size, -1)
        divergence = np.dstack(
            [np.broadcast_to(self.balance, (count, *self.balance.shape)), -outflows]
        )
        fields = np.linalg.solve(self.flux_mass(fluxes, self.measure[batch]), divergence)

        # The terms of degree k + 1 are those of the least-squares fit to the field.
        slopes = self.gradients[:, 1:]
        tested = slopes * self.weights
        fit = np.linalg.solve(np.einsum("aiq,ajq->ij", tested, slopes), tested)[:, size - 1 :]
        covariant = np.einsum("cqxa,cxiq->caiq", self._jacobians(batch), fluxes)
        enrichment = np.zeros((count, len(self.table), self.potential_size))
        enrichment[:, :size, :size] = np.eye(size)
        enrichment[:, size:] = -(fit @ covariant.transpose(0, 1, 3, 2)).sum(axis=1) @ fields
        self.stiffness[batch] = divergence.transpose(0, 2, 1) @ fields
        self.enrichment[batch], self.field[batch] = enrichment, fields
