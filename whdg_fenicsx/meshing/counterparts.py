"""Carry data to an equal mesh, however that is numbered and spread over the ranks."""

from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np

from whdg_fenicsx.data.portable import CellData, lattice, resampling
from whdg_fenicsx.geometry.cells import Cells, times
from whdg_fenicsx.geometry.routes import rounding, route_to_hosts
from whdg_fenicsx.reference import facets
from whdg_fenicsx.support.parallel import anywhere, total


class OtherMeshError(ValueError):
    """Two meshes do not fit. Its message is a sentence that says how."""


def share_ranks(comm: MPI.Comm, other: MPI.Comm) -> bool:
    """Whether two communicators have the same processes in the same order."""
    return comm.Compare(other) in (MPI.IDENT, MPI.CONGRUENT)


def check_comparable(source: Cells, target: Cells) -> None:
    """Raise unless two meshes have the same ranks and the same type of cell."""
    if not share_ranks(source.comm, target.comm):
        raise OtherMeshError("They are spread over different ranks: load on the mesh's comm.")
    if source.type != target.type:
        raise OtherMeshError(f"Its cells are of type {source.type.name}, not {target.type.name}.")


def _vertices(cells: Cells) -> np.ndarray:
    """Coordinates [cell, vertex, x]."""
    return cells.positions(basix.geometry(cells.type))[: cells.dim].transpose(1, 2, 0)


def _nearest(points: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each of the points [..., point, axis], the place of the nearest candidate."""
    return np.abs(points[..., None, :] - candidates[..., None, :, :]).sum(axis=-1).argmin(axis=-1)


class Counterparts:
    """Each cell of the target is a cell of the source, with its vertices in any order.

    Raises:
        OtherMeshError: If that is not so.
    """

    def __init__(self, source: Cells, target: Cells) -> None:
        self._target, self._is_same = target, source.msh is target.msh
        if self._is_same:
            return
        check_comparable(source, target)
        comm, misfit = target.comm, "They have as many cells, but not in the same places."
        if (theirs := total(comm, source.count)) != (own := total(comm, target.count)):
            raise OtherMeshError(f"It has {theirs:.0f} cells, not {own:.0f}.")
        if (route := route_to_hosts(source, target)) is None:
            raise OtherMeshError(misfit)
        self._route, to_reference = route, target.inverse.swapaxes(1, 2)
        ends = (_vertices(target), route(_vertices(source)))
        orders = _nearest(*((x - target.origin[:, None]) @ to_reference for x in ends))
        self._orders, self._kinds = np.unique(orders, axis=0, return_inverse=True)
        degree = max(source.degree, target.degree)
        nodes = [
            c.positions(lattice(c.type, degree))[: c.dim].swapaxes(0, 1) for c in (source, target)
        ]
        gaps = target.inverse @ (self.carry(CellData(source, nodes[0], degree)).values - nodes[1])
        if anywhere(comm, np.abs(gaps) > rounding(target)[:, None, None]):
            raise OtherMeshError(misfit)

    def _turned(self, data: CellData, values: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The values of cells whose vertices are those of their counterparts in this order."""
        cell = self._target.type
        corners = basix.geometry(cell)[order]
        axes = corners[_nearest(np.eye(self._target.dim), basix.geometry(cell))] - corners[0]
        if not data.on_facets:
            if data.degree is None:
                return values
            nodes = lattice(cell, data.degree)
            values = times(values, resampling(cell, data.degree, nodes, corners[0] + nodes @ axes))
            if data.piola:
                values = np.rint(np.linalg.det(axes) * np.linalg.inv(axes.T)) @ values
            return values
        facet = facets.facet_type(cell)
        middles = facets.on_facets(cell, lattice(facet, 0))[:, 0]
        sides = _nearest(corners[0] + middles @ axes, middles)
        if data.degree is None:
            return values[:, sides]
        points = facets.on_facets(cell, lattice(facet, data.degree))
        places = _nearest(corners[0] + points @ axes, points[sides])
        return np.stack([values[:, s][..., p] for s, p in zip(sides, places, strict=True)], axis=1)

    def carry(self, data: CellData) -> CellData:
        """The source's data on the target. Collective."""
        if self._is_same:
            return replace(data, cells=self._target)
        values = self._route(data.values)
        for kind, order in enumerate(self._orders):
            if (order != np.arange(len(order))).any():
                chosen = self._kinds == kind
                values[chosen] = self._turned(data, values[chosen], order)
        return replace(data, cells=self._target, values=values)
