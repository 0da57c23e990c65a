"""Interior facets, and the cells on one side of them."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np

from whdg_fenicsx.data.conditions import (
    Interface,
    Where,
    boundary_entities,
    marks,
    select_facets,
    select_region,
)
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import facets
from whdg_fenicsx.support.parallel import anywhere, collectively

# A marker's edge may miss a vertex by this share of a cell.
_NEAR = 1e-3


def _rim(skeleton: Skeleton, side: np.ndarray) -> np.ndarray:
    """By facet, whether just one of its cells is flagged."""
    return skeleton.sum_from_cells(side[:, None])[:, 0] == 1


def select_sides(skeleton: Skeleton, where: Where, side: Any, name: str) -> np.ndarray:
    """Flags [cell, local facet] of a region's cells at some facets, by default all round it."""
    own = select_region(skeleton.cells, side, f"{name}'s side")
    flags = _rim(skeleton, own)
    if where is not None:
        flags &= select_facets(skeleton, where, f"{name}'s where", "too")
    if not anywhere(skeleton.comm, flags):
        raise ValueError(f"{name}'s where does not lie at the edge of its side.")
    return flags[skeleton.cell_facets] & own[:, None]


def _check_edge(
    skeleton: Skeleton, name: str, marker: Callable, rim: np.ndarray, side: np.ndarray
) -> None:
    """Raise unless the marker changes at each vertex of its cells' rim."""
    cells, corners = skeleton.cells, basix.geometry(skeleton.cells.type)
    own, local = boundary_entities(skeleton, rim & ~skeleton.exterior & ~skeleton.periodic, side)
    around = np.array(list(itertools.product((-1, 0, 1), repeat=cells.dim)))
    with collectively(cells.comm):
        for vertex, corner in enumerate(corners):
            if not len(
                near := own[(facets.facet_vertices(cells.type)[local] == vertex).any(axis=1)]
            ):
                continue
            steps = np.vstack([around, corners.mean(axis=0) - corner])
            x = cells.positions(corner + _NEAR * steps, near)
            marked = marks(marker, x.reshape(3, -1)).reshape(x.shape[1:])
            if len(off := near[marked.all(axis=1) | ~marked.any(axis=1)]):
                place = cells.locate(cells.indices == off[0])
                raise ValueError(
                    f"The side of {name} ends within a cell near {place}. "
                    "Let the mesh have facets at its edge, or give the side as cells."
                )


def _check_is_no_region(cells: Cells, name: str, marker: Callable) -> None:
    corners = basix.geometry(cells.type)
    x = cells.positions(np.vstack([corners, corners.mean(axis=0)]))
    with collectively(cells.comm):
        if cells.count and marks(marker, x.reshape(3, -1)).reshape(x.shape[1:]).all(axis=1).any():
            raise ValueError(f"The where of {name} marks whole cells. Pass a region as side.")


def _select(skeleton: Skeleton, name: str, each: Interface) -> tuple[np.ndarray, np.ndarray | None]:
    cells, side = skeleton.cells, None
    if each.side is not None:
        side = select_region(cells, each.side, f"the side of {name}")
    elif each.jumps or each.where is None:
        raise ValueError(f"{name} needs a side: the region on one side of its facets.")
    if callable(each.where):
        _check_is_no_region(cells, name, each.where)
    if each.where is None and side is not None:
        flags = _rim(skeleton, side)
        if callable(each.side):
            _check_edge(skeleton, name, each.side, flags, side)
    else:
        flags = skeleton.join(select_facets(skeleton.unjoined, each.where, name, "too"))
    if not anywhere(cells.comm, flags := flags & ~skeleton.exterior):
        raise ValueError(f"{name} selects no interior facet. Let the mesh have facets there.")
    if side is not None:
        stray = (flags & ~_rim(skeleton, side))[skeleton.cell_facets].any(axis=1)
        with collectively(cells.comm):
            if stray.any():
                raise ValueError(
                    f"{name} has a facet near {cells.locate(stray)} that does not lie between its "
                    "side and the rest."
                )
    return flags, side


def select_interfaces(
    skeleton: Skeleton, interfaces: Mapping[str, Interface]
) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """By name, the flags of the facets and of the side's cells. Collective."""
    selected = {name: _select(skeleton, name, each) for name, each in interfaces.items()}
    jumping = [name for name, each in interfaces.items() if each.jumps]
    for i, name in enumerate(jumping):
        for other in jumping[:i]:
            if anywhere(skeleton.comm, selected[name][0] & selected[other][0]):
                raise ValueError(f"{name} overlaps {other}: a facet takes one jump.")
    return selected
