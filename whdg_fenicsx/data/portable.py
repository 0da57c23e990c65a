"""Values by cell that depend neither on the solvers' bases nor on the numbering of facets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import basix
import basix.ufl
import numpy as np
from basix import CellType
from dolfinx import fem

from whdg_fenicsx.data.coefficients import is_lagrange
from whdg_fenicsx.data.functions import filled_function
from whdg_fenicsx.geometry.cells import Cells, times
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import facets, polynomials


def lattice(cell: CellType, degree: int) -> np.ndarray:
    """The nodes [node, axis] at which a polynomial is given. They have the cell's symmetries."""
    if cell == CellType.point:
        return np.zeros((1, 0))
    return polynomials.interpolation(cell, degree)[0]


def _snapped(matrix: np.ndarray) -> np.ndarray:
    """With exact zeros and ones, so that a mere change of order changes no bit."""
    return np.where(np.abs(matrix - np.rint(matrix)) < 1e-12, np.rint(matrix), matrix)


def resampling(cell: CellType, degree: int, given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The matrix from a polynomial's values at some nodes to those at other points."""
    tables = (polynomials.tabulate(cell, degree, x) for x in (given, wanted))
    return _snapped(np.linalg.solve(*tables))


def _to_nodes(skeleton: Skeleton, degree: int, basis: np.ndarray | None) -> np.ndarray:
    """The matrices [orientation, function, node] from a trace to its values as a cell sees it."""
    table = polynomials.tabulate(skeleton.type, degree, lattice(skeleton.type, degree))
    matrices = facets.transforms(skeleton.type, degree).swapaxes(1, 2) @ table
    return _snapped(matrices if basis is None else basis @ matrices)


def _broken_fluxes(cell: CellType, degree: int) -> Any:
    return basix.ufl.element("RT", cell, degree, discontinuous=True)


def _in_plain_space(cells: Cells, function: fem.Function) -> fem.Function:
    """The same Function in a Lagrange or a broken Raviart-Thomas space, and no part of another."""
    V, element, shape = function.function_space, function.ufl_element(), function.ufl_shape
    if function.dtype != np.float64 or element.is_quadrature or element.is_mixed:
        raise ValueError(f"Interpolate {function.name!r} into a Lagrange space of float64 first.")
    degree, family = element.embedded_superdegree, element.element_family
    if is_lagrange(function) and V.dofmap.bs == math.prod(shape):
        return function
    if family == basix.ElementFamily.RT:
        if (plain := _broken_fluxes(cells.type, degree)) == element and not V.component():
            return function
    elif family == basix.ElementFamily.P or cells.all_affine:
        plain = "DG", degree, shape
    else:
        raise ValueError(
            f"On curved cells, interpolate {function.name!r} into a Lagrange space first."
        )
    (copy := fem.Function(fem.functionspace(cells.msh, plain))).interpolate(function)
    return copy


@dataclass(frozen=True, eq=False)
class CellData:
    """Numbers or polynomials for each owned cell, or for each of its facets.

    Attributes:
        values: [cell, ...], or [cell, local facet, ...]. Polynomials have a last axis by node.
        degree: That of the polynomials, whose values are those at the `lattice`. None for numbers.
        piola: Whether they are reference components [..., axis, node] under the Piola map.
    """

    cells: Cells
    values: np.ndarray
    degree: int | None = None
    on_facets: bool = False
    piola: bool = False

    @classmethod
    def of_modes(cls, cells: Cells, degree: int, modes: np.ndarray, piola: bool = False) -> Self:
        """From coefficients [cell, ..., polynomial]."""
        table = polynomials.tabulate(cells.type, degree, lattice(cells.type, degree))
        return cls(cells, times(modes, table), degree, piola=piola)

    def modes(self) -> np.ndarray:
        """The reverse."""
        assert self.degree is not None
        return times(self.values, polynomials.interpolation(self.cells.type, self.degree)[1])

    @classmethod
    def of_facets(cls, skeleton: Skeleton, values: np.ndarray) -> Self:
        """From numbers [facet, ...]."""
        return cls(skeleton.cells, values[skeleton.cell_facets], on_facets=True)

    def by_facet(self, skeleton: Skeleton) -> np.ndarray:
        """The reverse, as floats: the mean of what the cells have. Collective."""
        shape = self.values.shape
        sums = skeleton.sum_over_cells(1.0 * self.values.reshape(*shape[:2], math.prod(shape[2:])))
        return (sums / np.maximum(skeleton.cell_counts, 1)[:, None]).reshape(len(sums), *shape[2:])

    @classmethod
    def of_traces(
        cls, skeleton: Skeleton, degree: int, traces: np.ndarray, basis: np.ndarray | None = None
    ) -> Self:
        """From coefficients [facet, ..., function] of the modes, or of a basis [function, mode]."""
        values = traces[skeleton.cell_facets]
        for kind, matrix in enumerate(_to_nodes(skeleton, degree, basis)):
            chosen = skeleton.orientation == kind
            values[chosen] = times(values[chosen], matrix)
        return cls(skeleton.cells, values, degree, on_facets=True)

    def traces(
        self, skeleton: Skeleton, basis: np.ndarray | None = None, hats: int = 0
    ) -> np.ndarray:
        """The reverse. With `hats`, only the first so many, from the vertices. Collective."""
        assert self.degree is not None
        values = np.zeros_like(self.values)
        for kind, matrix in enumerate(_to_nodes(skeleton, self.degree, basis)):
            chosen = skeleton.orientation == kind
            if hats:
                values[chosen, ..., :hats] = self.values[chosen][..., matrix[:hats].argmax(axis=1)]
            else:
                values[chosen] = times(self.values[chosen], np.linalg.inv(matrix))
        return CellData(self.cells, values, on_facets=True).by_facet(skeleton)

    @classmethod
    def of_function(cls, cells: Cells, function: fem.Function) -> Self:
        """From a Function on the cells' mesh. Collective."""
        function = _in_plain_space(cells, function)
        V, degree = function.function_space, function.ufl_element().embedded_superdegree
        table = _snapped(V.element.basix_element.tabulate(0, lattice(cells.type, degree))[0])
        dofs = function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[: cells.count]]
        values = np.tensordot(dofs, table.transpose(1, 2, 0), (1, 0))
        values = values.reshape(cells.count, *function.ufl_shape, len(table))
        return cls(cells, values, degree, piola=not is_lagrange(function))

    def function(self, blank_of: Callable[[Any], fem.Function], name: str) -> fem.Function:
        """The reverse, discontinuous, given `Spaces.blank`. Collective."""
        assert self.degree is not None
        cell, count, degree = self.cells.type, self.cells.count, self.degree
        shape = self.values.shape[1:-1]
        if self.piola:
            blank = blank_of(_broken_fluxes(cell, degree))
        else:
            blank = blank_of(("DG", degree, shape))
        element = blank.function_space.element.basix_element
        values = times(self.values, resampling(cell, degree, lattice(cell, degree), element.points))
        values = values.reshape(count, math.prod(shape), len(element.points))
        if self.piola:
            matrix = element.interpolation_matrix
            values = (values.reshape(count, matrix.shape[1]) @ matrix.T)[:, None]
        return filled_function(blank, name, values.swapaxes(1, 2))
