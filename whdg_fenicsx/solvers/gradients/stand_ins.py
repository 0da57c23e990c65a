"""A Function as a broken one on the mesh of a solve, whose cells can be changed one by one."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la, mesh

from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.ancestry import ancestry_of
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.support.parallel import anywhere


class StandIn:
    """For a Lagrange Function, on the mesh of these cells or on the one that they came from.

    Attributes:
        replaced: The Function itself, or its copy on the refined mesh.
        broken: The discontinuous one.
        values: Its values [cell, node × component] at the solve.
    """

    def __init__(self, function: fem.Function, cells: Cells) -> None:
        self.function, self._cells = function, cells
        self.replaced = ancestry_of(cells).copy_of(function)
        degree = function.ufl_element().embedded_superdegree
        space = fem.functionspace(cells.msh, ("DG", degree, function.ufl_shape))
        self.broken = fem.Function(space, name=function.name)
        self._nodes, given = space.element.interpolation_points, self.replaced.function_space
        own = self.replaced.x.array.reshape(-1, given.dofmap.bs)[given.dofmap.list[: cells.count]]
        values = self._basis(self.replaced, self._nodes) @ own
        self.values = values.reshape(cells.count, len(self._nodes) * given.dofmap.bs)
        self._set(self.values)

    @staticmethod
    def _basis(function: fem.Function, points: np.ndarray) -> np.ndarray:
        return function.function_space.element.basix_element.tabulate(0, points)[0, :, :, 0]

    @contextlib.contextmanager
    def moved(self, offsets: np.ndarray) -> Iterator[None]:
        """While the broken Function has the `values` plus these."""
        self._set(self.values + offsets)
        try:
            yield
        finally:
            self._set(self.values)

    def _set(self, values: np.ndarray) -> None:
        dofmap = self.broken.function_space.dofmap
        nodal = values.reshape(len(values), len(self._nodes), dofmap.bs)
        self.broken.x.array.reshape(-1, dofmap.bs)[dofmap.list[: len(nodal)]] = nodal

    def pulled_back(self, slopes: np.ndarray) -> fem.Function:
        """From derivatives by the `values` to those by the Function's own. Collective."""
        cells, dofmap = self._cells, self.function.function_space.dofmap
        slopes = slopes.reshape(cells.count, len(self._nodes), dofmap.bs)
        if self.replaced is self.function:
            sums = self._basis(self.function, self._nodes).T @ slopes
        else:
            ancestry, topology = ancestry_of(cells), self.function.function_space.mesh.topology
            points = ancestry.in_ancestors(cells, self._nodes).reshape(-1, cells.dim)
            basis = self._basis(self.function, points)
            parts = basis.reshape(*slopes.shape[:2], basis.shape[1]).transpose(0, 2, 1) @ slopes
            sums = ancestry.sum_in_ancestors(cells, parts, topology.index_map(cells.dim).size_local)
        # A copy shares the original's communicators.
        result = self.function.copy()
        result.name, result.x.array[:] = f"gradient by {self.function.name}", 0
        np.add.at(result.x.array.reshape(-1, dofmap.bs), dofmap.list[: len(sums)], sums)
        result.x.scatter_reverse(la.InsertMode.add)
        result.x.scatter_forward()
        return result


class Substitution(Refinement):
    """A refinement that splits no cell, and only puts stand-ins in the place of Functions."""

    def __init__(self, skeleton: Skeleton, stand_ins: Sequence[StandIn]) -> None:
        self._coarse, self.fine, self._carried = skeleton, skeleton, {}
        self._broken = {id(each.replaced): each.broken for each in stand_ins}

    def has_met(self, item: Any) -> bool:
        """Whether anything that was carried holds this Constant or Function."""
        return id(item) in self._carried

    def has_met_alias(self, stand_in: StandIn) -> bool:
        """Whether it holds another Function with the same array as this one's. Collective."""
        met = (item for item, _ in self._carried.values() if item is not stand_in.replaced)
        others = (ancestry_of(self.fine.cells).original_of(item) for item in met)
        arrays = (each.x.array for each in others if isinstance(each, fem.Function))
        shared = [np.may_share_memory(each, stand_in.function.x.array) for each in arrays]
        return anywhere(self.fine.comm, shared)

    def inherit(self, values: np.ndarray) -> np.ndarray:
        """The same values."""
        return values

    def carry_facet_values(self, values: np.ndarray) -> np.ndarray:
        """The same values."""
        return values

    def carry_where(self, where: Any, inside: bool = False) -> Any:
        """The same part of the boundary."""
        return where

    def _carry_tags(self, tags: mesh.MeshTags) -> mesh.MeshTags:
        return tags

    def _carry_terminal(self, terminal: Any) -> Any:
        return self._broken.get(id(terminal), terminal)
