"""Cellwise polynomials, the form that every coefficient takes inside the solver."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from whdg_fenicsx.geometry.cells import ALL, Cells, Selection, adjugate, batches, times
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.parallel import largest, root_of_squares


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The reference mean [cell] of the product of two polynomials [cell, polynomial]."""
    size = min(first.shape[1], second.shape[1])
    return np.einsum("cp,cp->c", first[:, :size], second[:, :size])


@dataclass(frozen=True, eq=False)
class CellField:
    """Coefficients [owned cell, component, polynomial] in the basis of `polynomials`."""

    cells: Cells
    degree: int
    values: np.ndarray

    @classmethod
    def constant(cls, cells: Cells, value: float, components: int = 1) -> Self:
        """The same number everywhere."""
        return cls(cells, 0, np.full((cells.count, components, 1), float(value)))

    @classmethod
    def girth_of(cls, cells: Cells) -> Self:
        """The `Cells.girths`."""
        points, to_coefficients = polynomials.projection(cells.type, cells.power * cells.degree)
        values = cells.girths(points) @ to_coefficients
        return cls(cells, cells.power * cells.degree, values[:, None])

    @property
    def mean(self) -> np.ndarray:
        """The mean [cell, component] over the reference cell."""
        return self.values[:, :, 0]

    def at(self, points: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Values [cell, component, point] at reference points."""
        return times(self.values[cells], polynomials.tabulate(self.cells.type, self.degree, points))

    def of_degree(self, degree: int) -> Self:
        """Padded, or projected to a lower degree."""
        if degree == self.degree:
            return self
        values = np.zeros((*self.values.shape[:2], polynomials.count(self.cells.type, degree)))
        shared = min(values.shape[2], self.values.shape[2])
        values[:, :, :shared] = self.values[:, :, :shared]
        return replace(self, degree=degree, values=values)

    def __add__(self, other: Self) -> Self:
        degree = max(self.degree, other.degree)
        values = self.of_degree(degree).values + other.of_degree(degree).values
        return replace(self, degree=degree, values=values)

    def scaled(self, factor: np.ndarray | float) -> Self:
        """Times a number, or a number for each cell."""
        return replace(self, values=self.values * np.reshape(factor, (-1, 1, 1)))

    def transformed(self, matrices: np.ndarray) -> Self:
        """A vector field times a matrix for each cell."""
        return replace(self, values=matrices @ self.values)

    def extremes(self, linear: bool = False, own: Selection = ALL) -> tuple[np.ndarray, np.ndarray]:
        """The greatest and the least value [cell] of a scalar field, sampled at Lagrange nodes."""
        cell = self.cells.type
        points, _ = polynomials.interpolation(cell, 1 if linear else self.degree + 1)
        samples = polynomials.tabulate(cell, self.degree, points).T @ self.values[own, 0].T
        return samples.max(axis=0), samples.min(axis=0)

    def magnitude(self) -> np.ndarray:
        """The root mean square [cell] over the reference cell."""
        return np.sqrt(np.einsum("cxp,cxp->c", self.values, self.values))

    def cell_norms(self) -> np.ndarray:
        """The L² norm [cell] of a scalar field. Collective."""
        scale = largest(self.cells.comm, np.abs(self.values)) or 1.0
        unit = replace(self, values=self.values / scale)
        return scale * np.sqrt(unit.physical_mean(unit) * self.cells.volume)

    def norm(self) -> float:
        """That over the whole mesh."""
        return root_of_squares(self.cells.comm, self.cell_norms())

    def variation(self) -> np.ndarray:
        """A bound [cell] on how far the field departs from its mean."""
        peaks = polynomials.peaks(self.cells.type, self.degree)
        return np.einsum("cxp,p->c", np.abs(self.values[:, :, 1:]), peaks[1:])

    def without_round_off(self) -> Self:
        """With the coefficients that sampling left at round-off set to zero."""
        if self.degree == 0:
            return self
        size = np.abs(self.values)
        noise = 64 * np.finfo(float).eps * times(size, np.ones((size.shape[2], 1)))
        return replace(self, values=np.where(size > noise, self.values, 0.0))

    def trimmed(self, own: Selection = ALL) -> Self:
        """At the least degree that holds the field in the chosen cells of all ranks."""
        chosen, (count, components, size) = np.zeros(len(self.values), bool), self.values.shape
        chosen[own] = True
        # Unlike any(), a product of flags stops at the first cell that has the mode.
        modes = np.flatnonzero(chosen @ (self.values != 0).reshape(count, components * size)) % size
        used = largest(self.cells.comm, modes)
        return self.of_degree(
            next(p for p in range(self.degree + 1) if polynomials.count(self.cells.type, p) > used)
        )

    def gradient(self) -> Self:
        """The gradient of a scalar field, projected where a cell is not affine."""
        cells = self.cells
        derivatives = polynomials.derivatives(cells.type, self.degree)
        reference = np.tensordot(self.values[:, 0], derivatives, axes=(1, 1))
        values = cells.inverse.transpose(0, 2, 1) @ reference
        for own, points, to_coefficients in cells.curved_batches(2 * self.degree, self.degree):
            scaled_inverse, determinant = adjugate(cells.jacobians(points, own))
            samples = replace(self, values=reference).at(points, own) / determinant[:, None]
            values[own] = times(
                np.einsum("cqax,caq->cxq", scaled_inverse, samples), to_coefficients
            )
        return replace(self, values=values)

    def mean_gradient(self, own: Selection = ALL) -> np.ndarray:
        """The mean derivatives [cell, component, x], exact on affine cells."""
        means = polynomials.derivatives(self.cells.type, self.degree)[:, :, 0]
        return times(self.values[own], means.T) @ self.cells.inverse[own]

    def divergence(self) -> Self:
        """The divergence of a vector field, exact on affine cells."""
        if self.degree == 0:
            return replace(self, values=np.zeros((self.cells.count, 1, 1)))
        derivatives = polynomials.derivatives(self.cells.type, self.degree)
        values = np.tensordot(self.cells.inverse @ self.values, derivatives, 2)
        return replace(self, values=values[:, None])

    def product(self, scalar: Self, degree: int) -> Self:
        """Times a scalar field, projected to a degree."""
        if self.degree == 0:
            return replace(scalar, values=self.values * scalar.values).of_degree(degree)
        points, weights = polynomials.plain_rule(
            self.cells.type, self.degree + scalar.degree + degree
        )
        to_coefficients = (polynomials.tabulate(self.cells.type, degree, points) * weights).T
        values = np.empty((*self.values.shape[:2], to_coefficients.shape[1]))
        for batch in batches(len(values), 4 * len(points)):
            values[batch] = times(
                self.at(points, batch) * scalar.at(points, batch), to_coefficients
            )
        return replace(self, degree=degree, values=values)

    def times_girth(self) -> Self:
        """Exactly; see `Cells`."""
        if not self.cells.symmetry:
            return self
        girth = self.girth_of(self.cells)
        return self.product(girth, self.degree + girth.degree)

    def _fitted(self, degree: int, weight: Self | None, divided: bool, own: np.ndarray) -> Self:
        """Projected under the measure in some cells, and on the reference cell in the others."""
        cells = self.cells
        rule = degree + max(degree, self.degree) + cells.measure_degree
        rule += weight.degree if weight else 0
        points, _ = polynomials.plain_rule(cells.type, rule)
        table = polynomials.tabulate(cells.type, degree, points)
        result = self.of_degree(degree).values.copy()
        for batch in batches(len(own), table.size):
            part = own[batch]
            measure = cells.measure(rule, part)[:, None] * (
                weight.at(points, part) if weight else 1
            )
            values = self.at(points, part) * measure
            moments = times(
                values / cells.girths(points, part)[:, None] if divided else values, table.T
            )
            masses = times(table * measure, table.T)
            result[part] = np.linalg.solve(masses, moments.transpose(0, 2, 1)).transpose(0, 2, 1)
        return replace(self, degree=degree, values=result)

    def projected(self, degree: int, weight: Self | None = None) -> Self:
        """The field of a degree with the same moments over the cells themselves, under a weight."""
        cells = self.cells
        uneven = cells.indices if cells.symmetry or (weight and weight.degree) else cells.curved
        if self.degree <= degree or not len(uneven):
            return self.of_degree(degree)
        return self._fitted(degree, weight, False, uneven)

    def over_girth(self, degree: int) -> Self:
        """The field of a degree that, times the girth, has the moments of this one."""
        if not self.cells.symmetry:
            return self.of_degree(degree)
        return self._fitted(degree, None, True, self.cells.indices)

    def pulled_back(self, degree: int) -> Self:
        """A vector field's reference components under the Piola map, projected to a degree."""
        cells = self.cells
        reference = replace(self, values=cells.inverse @ self.values)
        reference = reference.scaled(cells.determinant).of_degree(degree)
        rule = self.degree + cells.adjugate_degree + degree
        for own, points, to_coefficients in cells.curved_batches(rule, degree):
            scaled_inverse, _ = adjugate(cells.jacobians(points, own))
            samples = np.einsum("cqax,cxq->caq", scaled_inverse, self.at(points, own))
            reference.values[own] = times(samples, to_coefficients)
        return reference

    def pushed_forward(self, vector: bool = False) -> Self:
        """The Piola map of a divergence or of a vector, projected where a cell is not affine."""
        cells = self.cells
        degree = self.degree if cells.all_affine else self.degree + 2
        mapped = self.transformed(cells.jacobian) if vector else self
        mapped = mapped.scaled(1 / cells.determinant).of_degree(degree)
        for own, points, to_coefficients in cells.curved_batches(2 * degree, degree):
            jacobians, values = cells.jacobians(points, own), self.at(points, own)
            values = np.einsum("cqxa,caq->cxq", jacobians, values) if vector else values
            mapped.values[own] = times(values / adjugate(jacobians)[1][:, None], to_coefficients)
        return mapped

    def _mean_by_rule(self, factor: Self | None, own: Selection) -> np.ndarray:
        cells = self.cells
        degree = self.degree + (factor.degree if factor else 0) + cells.measure_degree
        points, _ = polynomials.plain_rule(cells.type, degree)
        values = (self.at(points, own) * (factor.at(points, own) if factor else 1))[:, 0]
        return np.einsum("cq,cq->c", values, cells.measure(degree, own)) / cells.volume[own]

    def physical_mean(self, factor: Self | None = None) -> np.ndarray:
        """The mean [cell] over the cell itself of a scalar field, or of its product with one."""
        cells, curved = self.cells, self.cells.curved
        if cells.symmetry:
            return self._mean_by_rule(factor, ALL)
        if factor is None:
            means = self.mean[:, 0].copy()
            means[curved] = (
                _dot(self.values[curved, 0], cells.curved_measure) / cells.volume[curved]
            )
        elif factor.degree == 0:
            means = self.physical_mean() * factor.mean[:, 0]
        else:
            means = _dot(self.values[:, 0], factor.values[:, 0])
            if len(curved):
                means[curved] = self._mean_by_rule(factor, curved)
        return means

    def with_mean(self, mean: np.ndarray) -> Self:
        """A scalar field shifted to this `physical_mean`."""
        values = self.values.copy()
        values[:, 0, 0] = 0
        values[:, 0, 0] = mean - replace(self, values=values).physical_mean()
        return replace(self, values=values)

    def contracted(self, centre: np.ndarray, least: np.ndarray, floor: np.ndarray) -> Self:
        """Scaled towards `centre`, where needed to lift the bound `least` to `floor` [cell]."""
        dip, room = centre - least, np.maximum(centre - floor, 0)
        factor = np.divide(room, dip, out=np.ones_like(dip), where=dip > room)
        contracted = self.scaled(factor)
        contracted.values[:, 0, 0] += (1 - factor) * centre
        return contracted
