"""Carry data to a finer mesh that exists already, such as one from a file."""

import basix
import numpy as np
from dolfinx import mesh

from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.routes import rounding, route_to_hosts
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.ancestry import record_descent
from whdg_fenicsx.meshing.counterparts import OtherMeshError, check_comparable
from whdg_fenicsx.meshing.refinement import Refinement, is_refinable
from whdg_fenicsx.reference import facets
from whdg_fenicsx.support.parallel import anywhere, total


class Nesting(Refinement):
    """A `Refinement` whose parents are found by their places, over any number of splits.

    Raises:
        OtherMeshError: If the mesh has not come from the coarse one by splitting cells.
    """

    def __init__(self, coarse: Skeleton, msh: mesh.Mesh) -> None:
        cells, fine, comm = coarse.cells, Cells(msh, coarse.cells.symmetry), coarse.comm
        check_comparable(fine, cells)
        misfit = OtherMeshError("Its cells have not come from the others by splitting.")
        if not (is_refinable(cells) and is_refinable(fine)):
            raise misfit
        if (route := route_to_hosts(cells, fine)) is None:
            raise misfit
        self._coarse, self._route, self._carried, self.fine = coarse, route, {}, Skeleton(fine)
        self._origin, self._inverse = route(cells.origin), route(cells.inverse)
        shares = np.abs(fine.determinant / route(cells.determinant))
        slack = route(rounding(cells))
        outside = anywhere(comm, self._heights() < -slack[:, None, None])
        if outside or abs(total(comm, shares.sum() - cells.count)) > total(comm, slack):
            raise misfit
        if coarse.seams:
            self.fine = self._joined_alike()
        record_descent(cells, fine, self.inherit)

    def inherit(self, values: np.ndarray) -> np.ndarray:
        """See `Refinement`."""
        return self._route(values)

    def _heights(self) -> np.ndarray:
        """Those [fine cell, vertex, parent's facet] above the facets, as shares of the parent's."""
        x = self.in_parents(basix.geometry(self.fine.cells.type))
        rest = 1 - x.sum(axis=2)
        return np.dstack([x, rest] if self.fine.cells.dim == 1 else [rest, x])

    def _on_parents_facets(self) -> np.ndarray:
        heights = self._heights()
        touching = heights < 1e-3 * np.ptp(heights, axis=1, keepdims=True)
        return touching[:, facets.facet_vertices(self.fine.cells.type)].all(axis=2)
