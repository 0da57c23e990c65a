"""The tree of an `AdaptiveResult`, with what it carries."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from whdg_fenicsx.data.portable import CellData
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.problems.solution import facet_data_of
from whdg_fenicsx.problems.tolerance import AdaptiveResult
from whdg_fenicsx.saving.naming import as_text, names_in
from whdg_fenicsx.saving.of_problems import LoadedSolution, solution_tree
from whdg_fenicsx.saving.trees import Tree, TreeReader


@dataclass(frozen=True, repr=False)
class NotSaved:
    """Stands for code that was carried. None would pass for the whole boundary."""

    kind: str

    def __repr__(self) -> str:
        return f"<a carried {self.kind}, which a file cannot hold>"


def function_tree(function: fem.Function, cells: Cells | None = None) -> Tree:
    """It comes back discontinuous."""
    data = CellData.of_function(cells or Cells(function.function_space.mesh), function)
    return {"name": as_text([function.name]), "values": data}


def loaded_function(reader: TreeReader, tree: Tree) -> fem.Function:
    """The reverse."""
    return reader.function(tree["values"], *names_in(tree["name"]))


def _marks_cells_or_facets(item: Any, cells: Cells) -> bool:
    if not isinstance(item, mesh.MeshTags) or item.dim < cells.dim - 1:
        return False
    return getattr(item.topology, "_cpp_object", item.topology) is cells.msh.topology._cpp_object


def _tags_tree(tags: mesh.MeshTags, skeleton: Skeleton) -> Tree:
    cells = skeleton.cells
    entities = cells.msh.topology.index_map(tags.dim)
    flags, values = np.zeros((2, entities.size_local + entities.num_ghosts))
    flags[tags.indices], values[tags.indices] = 1, tags.values
    if on_facets := tags.dim < cells.dim:
        # A rank need not list the tags of its ghosts.
        flags, values = (skeleton.sum_over_ranks(each) for each in (flags, values))
        values /= np.maximum(flags, 1)
    own = skeleton.cell_facets if on_facets else cells.indices
    return {
        "tagged": CellData(cells, flags[own] > 0, on_facets=on_facets),
        "values": CellData(cells, values[own].astype(tags.values.dtype), on_facets=on_facets),
    }


def _loaded_tags(tree: Tree, skeleton: Skeleton) -> mesh.MeshTags:
    pair, cells = (tree["tagged"], tree["values"]), skeleton.cells
    flags, values = (each.by_facet(skeleton) if each.on_facets else each.values for each in pair)
    indices, dim = np.flatnonzero(flags).astype(np.int32), cells.dim - pair[0].on_facets
    return mesh.meshtags(cells.msh, dim, indices, values[indices].astype(pair[1].values.dtype))


def _carried_tree(item: Any, skeleton: Skeleton) -> Tree:
    cells = skeleton.cells
    if isinstance(item, list | tuple):
        items = {str(i): _carried_tree(each, skeleton) for i, each in enumerate(item)}
        return {"kind": "list" if isinstance(item, list) else "tuple", "count": len(item)} | items
    if _marks_cells_or_facets(item, cells):
        return {"kind": "tags", **_tags_tree(item, skeleton)}
    if isinstance(item, fem.Function) and item.function_space.mesh is cells.msh:
        return {"kind": "Function", **function_tree(item, cells)}
    if isinstance(item, fem.Constant):
        return {"kind": "Constant", "values": np.array(item.value)}
    # An array of indices would mean nothing on a mesh that is numbered anew.
    if isinstance(item, int | float | np.number) or (
        isinstance(item, np.ndarray) and item.dtype.kind == "f"
    ):
        return {"kind": "numbers", "values": np.asarray(item)}
    kind = item.kind if isinstance(item, NotSaved) else type(item).__name__
    return {"kind": "not saved", "name": as_text([kind])}


def _loaded_item(reader: TreeReader, tree: Tree, skeleton: Skeleton) -> Any:
    match tree["kind"]:
        case "list" | "tuple" as kind:
            items = [_loaded_item(reader, tree[str(i)], skeleton) for i in range(tree["count"])]
            return items if kind == "list" else tuple(items)
        case "tags":
            return _loaded_tags(tree, skeleton)
        case "Function":
            return loaded_function(reader, tree)
        case "Constant":
            return fem.Constant(skeleton.cells.msh, tree["values"])
        case "numbers":
            return tree["values"] if tree["values"].ndim else tree["values"].item()
    return NotSaved(*names_in(tree["name"]))


def adaptive_tree(result: AdaptiveResult) -> Tree:
    """See docs/saving.md."""
    counts, errors = zip(*result.history, strict=True)
    return {
        "solution": solution_tree(result.solution),
        "converged": result.converged,
        "cells": np.array(counts),
        "errors": np.array(errors),
        "outflow": result.outflow,
        "carried": _carried_tree(result.carried, facet_data_of(result.solution)[0].skeleton),
    }


def loaded_adaptive(reader: TreeReader, tree: Tree) -> AdaptiveResult:
    """The reverse."""
    skeleton = reader.spaces(tree["solution"]["u"].cells).skeleton
    return AdaptiveResult(
        LoadedSolution(reader, tree["solution"]),
        skeleton.cells.msh,
        tree["converged"],
        list(zip(tree["cells"].tolist(), tree["errors"].tolist(), strict=True)),
        _loaded_item(reader, tree["carried"], skeleton),
        tree.get("outflow"),
    )
