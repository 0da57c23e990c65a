"""The discrete spaces, and their coefficients as DOLFINx Functions."""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la, mesh

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.functions import field_to_function, filled_function
from whdg_fenicsx.geometry.cells import times
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import elements, facets, polynomials


@functools.cache
def _element(cell: basix.CellType, family: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
    return basix.ufl.element(family, cell, degree, shape=shape or None)


class Spaces:
    """The flux, density and trace spaces of one method on one mesh.

    Attributes:
        flux_size: Flux unknowns in a cell; `density_size` and `local_size` likewise.
        trace_size: Unknowns on one facet.
    """

    def __init__(self, skeleton: Skeleton, degree: int, conservative: bool) -> None:
        cells = skeleton.cells
        self.cells, self.skeleton = cells, skeleton
        self.degree, self.conservative = degree, conservative
        self.flux_basis = elements.flux_basis(cells.type, degree, conservative)
        self.flux_degree = degree + conservative
        self.flux_size = len(self.flux_basis)
        self.density_size = polynomials.count(cells.type, degree)
        self.local_size = self.flux_size + self.density_size
        self.trace_size = polynomials.count(self.skeleton.type, degree)
        self.tensor_size = self.local_size + self.skeleton.per_cell * self.trace_size
        self._blanks: dict[Any, fem.Function] = {}
        self._trace_layout: tuple[fem.Function, np.ndarray, np.ndarray] | None = None

    def blank(self, element: Any) -> fem.Function:
        """A zero Function of an element on the mesh, made once, to be copied. Collective."""
        if element not in self._blanks:
            made = _element(self.cells.type, *element) if isinstance(element, tuple) else element
            self._blanks[element] = fem.Function(fem.functionspace(self.cells.msh, made))
        return self._blanks[element]

    def to_function(self, field: CellField, name: str, vector: bool = False) -> fem.Function:
        """A field in the discontinuous Lagrange space of its degree."""
        blank = self.blank(("DG", field.degree, (self.cells.dim,) if vector else ()))
        return field_to_function(field, blank, name)

    def to_raviart_thomas(self, values: np.ndarray, name: str) -> fem.Function:
        """Coefficients [cell, function] of `raviart_thomas_basis`, in the broken RT space."""
        cell, degree = self.cells.type, self.degree + 1
        if self.cells.dim == 1:
            return self.to_function(CellField(self.cells, degree, values[:, None]), name, True)
        blank = self.blank(basix.ufl.element("RT", cell, degree, discontinuous=True))
        element = blank.function_space.element.basix_element
        table = polynomials.tabulate(cell, degree, element.points)
        samples = elements.raviart_thomas_basis(cell, self.degree) @ table
        to_dofs = samples.reshape(len(samples), -1) @ element.interpolation_matrix.T
        return filled_function(blank, name, (values @ to_dofs)[..., None])

    def flux_components(self, values: np.ndarray) -> CellField:
        """Of coefficients [cell, Q]: physical components, or reference ones if conservative."""
        return CellField(self.cells, self.flux_degree, np.tensordot(values, self.flux_basis, 1))

    def to_flux(self, values: np.ndarray) -> fem.Function:
        """Coefficients [cell, function] of the method's flux basis, as a Function."""
        if self.conservative:
            return self.to_raviart_thomas(values, "flux")
        blank = self.blank(("DG", self.degree, (self.cells.dim,)))
        nodes = blank.function_space.element.interpolation_points
        table = polynomials.tabulate(self.cells.type, self.degree, nodes)
        nodal = values @ np.kron(table, np.eye(self.cells.dim))
        return filled_function(blank, "flux", nodal.reshape(-1, self.density_size, self.cells.dim))

    def _create_trace_layout(self) -> tuple[fem.Function, np.ndarray, np.ndarray]:
        skeleton, fdim = self.skeleton, self.cells.dim - 1
        everything = np.arange(skeleton.unjoined.count, dtype=np.int32)
        submesh, facet_map, vertex_map, _ = mesh.create_submesh(self.cells.msh, fdim, everything)
        V = fem.functionspace(submesh, ("DG", self.degree if fdim else 0))
        owned = np.arange(submesh.topology.index_map(fdim).size_local, dtype=np.int32)
        corners = facets.facet_vertices(self.cells.type).shape[1]
        vertices = submesh.topology.connectivity(fdim, 0).array[: len(owned) * corners]
        vertices = vertex_map.sub_topology_to_topology(vertices, False).reshape(-1, corners)
        parents = facet_map.sub_topology_to_topology(owned, False)
        return fem.Function(V), parents, skeleton.orientation_of(parents, vertices)

    def to_trace(self, traces: np.ndarray) -> fem.Function:
        """Coefficients [facet, mode], as a Function on the submesh of all facets."""
        self._trace_layout = self._trace_layout or self._create_trace_layout()
        blank, parents, orientation = self._trace_layout
        facet, points = self.skeleton.type, blank.function_space.element.interpolation_points
        table = polynomials.tabulate(facet, self.degree, points)
        nodal, traces = np.empty((len(parents), self.trace_size)), self.skeleton.unjoin(traces)
        for kind, turn in enumerate(facets.transforms(facet, self.degree)):
            if (chosen := orientation == kind).any():
                nodal[chosen] = times(traces[parents[chosen]], turn.T @ table)
        return filled_function(blank, "trace", nodal[..., None])

    def as_cells_see(self, values: np.ndarray) -> np.ndarray:
        """Coefficients [cell, local facet, mode], turned to each cell's own orientation."""
        result = np.empty_like(values)
        for kind, turn in enumerate(facets.transforms(self.skeleton.type, self.degree)):
            chosen = self.skeleton.orientation == kind
            result[chosen] = values[chosen] @ turn.T
        return result

    def join(self, traces: np.ndarray) -> fem.Function:
        """In 1D, the piecewise linear Function through traces [facet, 1]."""
        function = self.blank(("Lagrange", 1)).copy()
        function.name, V = "u", function.function_space
        # A vertex's owner need not own a cell beside it, so each of its cells sends its share.
        unjoined = self.skeleton.unjoined
        shares = self.skeleton.unjoin(traces[:, 0]) / unjoined.cell_counts
        np.add.at(function.x.array, V.dofmap.list[: self.cells.count], shares[unjoined.cell_facets])
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
        return function
