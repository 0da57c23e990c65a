"""Find the partners of boundary facets under a translation."""

import functools
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import facets, polynomials

# Partners may be this far apart, as shares of the mesh's size and of the facet's shortest edge.
_OF_MESH, _OF_EDGE = 1e-7, 1e-3
# No two facets of a regular grid lie equally far along this direction.
_SKEW = np.sqrt([1, np.e, np.pi]) / np.sqrt(1 + np.e + np.pi)


class MismatchError(ValueError):
    """Some facets have no partners."""


@dataclass(frozen=True, eq=False)
class Seam:
    """Pairs of boundary facets. Side 0, moved by `shift`, is side 1. All ranks hold all pairs.

    Attributes:
        name: For messages.
        facets: Global facets [side, pair].
        vertices: Their global vertices [side, pair, corner], with partners in the same places.
    """

    name: str
    shift: np.ndarray
    facets: np.ndarray
    vertices: np.ndarray

    def flags(self, skeleton: Skeleton, side: int) -> np.ndarray:
        """By facet of the mesh, whether it is on that side."""
        return np.isin(skeleton.unjoined.global_facets, self.facets[side])

    def sides(self, skeleton: Skeleton, side: int) -> np.ndarray:
        """The same as [cell, local facet]."""
        return self.flags(skeleton, side)[skeleton.unjoined.cell_facets]


class Outline:
    """All the boundary facets of a mesh, on every rank."""

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton, cells = skeleton, skeleton.cells
        self._own = own, local = np.nonzero(skeleton.exterior[skeleton.cell_facets])
        corners = facets.facet_vertices(cells.type)[local]
        x = cells.coordinates_of(own[:, None], corners)[..., : cells.dim]
        middle = polynomials.plain_rule(skeleton.type, 1)[0]
        middles = cells.positions(facets.on_facets(cells.type, middle)[:, 0], own)
        normals = np.einsum(
            "fa,fax->fx", facets.area_normals(cells.type)[local], cells.inverse[own]
        )
        self._facets = self._gathered(skeleton.global_facets[skeleton.cell_facets[own, local]])
        names = skeleton.global_vertices[skeleton.cell_vertices[own[:, None], corners]]
        self._vertices, self._corners = self._gathered(names), self._gathered(x)
        self._middles = self._gathered(middles[: cells.dim, np.arange(len(own)), local].T)
        self._normals = self._gathered(normals)

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._skeleton.comm.allgather(values))

    @functools.cached_property
    def _tolerances(self) -> np.ndarray:
        first, second = np.triu_indices(self._corners.shape[1], 1)
        edges = np.linalg.norm(self._corners[:, first] - self._corners[:, second], axis=2)
        shortest = edges.min(axis=1, initial=np.inf)
        round_off = 16 * np.finfo(float).eps * np.abs(self._corners).max()
        return np.minimum(_OF_MESH * self._skeleton.cells.extent, _OF_EDGE * shortest) + round_off

    def _facets_at(self, points: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        """The facet whose middle is at each point, or -1."""
        direction = _SKEW[: points.shape[1]]
        order = np.argsort(keys := self._middles @ direction)
        at, stop = (
            np.searchsorted(keys[order], points @ direction + way * tolerances) for way in (-1, 1)
        )
        found = np.full(len(points), -1)
        while len(pending := np.flatnonzero((at < stop) & (found < 0))):
            tried = order[at[pending]]
            gaps = np.linalg.norm(self._middles[tried] - points[pending], axis=1)
            found[pending] = np.where(gaps <= tolerances[pending], tried, -1)
            at += 1
        return found

    def _partners(self, chosen: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each facet's partner or -1, and the partner's corner [facet, corner] for each own one."""
        tolerances = self._tolerances[chosen]
        found = self._facets_at(self._middles[chosen] + shift, tolerances)
        moved = self._corners[chosen] + shift
        gaps = np.linalg.norm(moved[:, :, None] - self._corners[found, None], axis=3)
        fits = gaps.min(axis=2).max(axis=1) <= tolerances
        fits &= np.einsum("fx,fx->f", self._normals[chosen], self._normals[found]) < 0
        return np.where(fits, found, -1), gaps.argmin(axis=2)

    def _text(self, point: np.ndarray) -> str:
        point = np.where(np.abs(point) > 1e-14 * self._skeleton.cells.extent, point, 0.0)
        return f"({', '.join(f'{x:.9g}' for x in point)})"

    def _complaint(self, chosen: np.ndarray, lost: np.ndarray, shift: np.ndarray) -> str:
        middle = self._middles[lost[np.lexsort(self._middles[lost].T)[0]]]
        nearest = np.linalg.norm(self._middles - middle - shift, axis=1).argmin()
        if (self._partners(chosen, -shift)[0] >= 0).all():
            advice = "The opposite shift would fit."
        elif (self._partners(lost, -shift)[0] >= 0).all():
            advice = "Select only the side that the shift starts from."
        else:
            advice = (
                f"The nearest boundary facet is at {self._text(self._middles[nearest])}. Check "
                "the shift, and mesh both sides alike, as Gmsh's setPeriodic does."
            )
        return (
            f"{len(lost)} of its {len(chosen)} facets have no partner. The one at "
            f"{self._text(middle)} needs one of the same shape at {self._text(middle + shift)} "
            f"that faces the other way. {advice}"
        )

    def match(self, flags: np.ndarray, shift: np.ndarray, name: str) -> Seam:
        """The seam that starts from the flagged facets. Collective."""
        chosen = np.flatnonzero(self._gathered(flags[self._skeleton.cell_facets[self._own]]))
        found, corners = self._partners(chosen, shift)
        if (found < 0).any():
            complaint = self._complaint(chosen, chosen[found < 0], shift)
            raise MismatchError(f"The sides of {name} do not match: {complaint}")
        # Finer meshes are held to the mesh's own shift, which the given one may have rounded.
        shift = np.median(self._middles[found] - self._middles[chosen], axis=0)
        theirs = np.take_along_axis(self._vertices[found], corners, axis=1)
        pairs = self._facets[np.array([chosen, found])]
        return Seam(name, shift, pairs, np.array([self._vertices[chosen], theirs]))
