"""From the periodic conditions of a problem to the skeleton that it is solved on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from whdg_fenicsx.data.coefficients import finite_numbers
from whdg_fenicsx.data.conditions import Periodic, select_facets
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.periodic import PeriodicSkeleton
from whdg_fenicsx.geometry.seams import Outline
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.parallel import anywhere, total


def _checked_shift(name: str, shift: Any, dim: int) -> np.ndarray:
    complaint = f"The shift of {name} must be a nonzero vector of length {dim}, not {shift!r:.80}."
    if callable(shift) or np.asarray(shift).dtype.kind not in "iuf":
        raise TypeError(complaint)
    vector = np.atleast_1d(finite_numbers(f"The shift of {name}", shift))
    if vector.shape not in [(dim,), (3,)] or vector[dim:].any() or not vector.any():
        raise ValueError(complaint)
    return vector[:dim]


def _joined(skeleton: Skeleton, conditions: Mapping[str, Periodic]) -> Skeleton:
    if not conditions:
        return skeleton
    outline, seams = Outline(skeleton), []
    for name, condition in conditions.items():
        shift = _checked_shift(name, condition.shift, skeleton.cells.dim)
        if skeleton.cells.symmetry and shift[0]:
            raise ValueError(f"{name} shifts along the radius, which no symmetry can repeat.")
        seams.append(outline.match(select_facets(skeleton, condition.where, name), shift, name))
    return PeriodicSkeleton(skeleton, seams)


def _periodic_among(bcs: Any, pattern: str) -> dict[str, Periodic]:
    listed = enumerate(bcs if isinstance(bcs, Sequence) else ())
    return {pattern.format(i): each for i, each in listed if isinstance(each, Periodic)}


def create_skeleton(cells: Cells, bcs: Any, pattern: str = "bcs[{}] (Periodic)") -> Skeleton:
    """With the sides joined that the `Periodic` conditions among these name. Collective."""
    return _joined(Skeleton(cells), _periodic_among(bcs, pattern))


def without_tilt(skeleton: Skeleton, values: np.ndarray) -> np.ndarray:
    """A potential's values [cell, local facet], less its mean rise over each period. Collective."""
    for seam in skeleton.seams:
        near, far = seam.sides(skeleton, 0), seam.sides(skeleton, 1)
        rise = total(skeleton.comm, values[far]) - total(skeleton.comm, values[near])
        values = values - far * rise / seam.facets.shape[1]
    return values


def _steps_to_partners(skeleton: Skeleton) -> np.ndarray:
    """[facet of the mesh, x], which does not depend on the side that a condition starts from."""
    steps = np.zeros((skeleton.unjoined.count, skeleton.cells.dim))
    for seam in skeleton.seams:
        steps[seam.flags(skeleton, 0)], steps[seam.flags(skeleton, 1)] = seam.shift, -seam.shift
    return steps


def common_skeleton(cells: Cells, bcs: Mapping[str, Any]) -> Skeleton:
    """The same for the conditions of several named unknowns, which must agree. Collective."""
    plain, first = Skeleton(cells), None
    for name, own in bcs.items():
        conditions = _periodic_among(own, "bcs[{}] (Periodic)")
        skeleton = _joined(plain, {f"{key} of {name}": c for key, c in conditions.items()})
        first = first or (name, skeleton)
        gaps = np.abs(_steps_to_partners(skeleton) - _steps_to_partners(first[1]))
        if anywhere(cells.comm, gaps > 1e-6 * cells.extent):
            raise ValueError(
                f"{first[0]} and {name} have different Periodic conditions. All unknowns share "
                "the mesh's facets, so give each of them the same ones."
            )
    return first[1] if first else plain
