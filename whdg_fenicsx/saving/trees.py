"""Nested dicts of numbers, arrays and `CellData` in a file, with the meshes that they live on."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from whdg_fenicsx.data.portable import CellData, lattice, resampling
from whdg_fenicsx.geometry.cells import Cells, times
from whdg_fenicsx.geometry.routes import Route
from whdg_fenicsx.geometry.skeleton import Skeleton, global_indices
from whdg_fenicsx.meshing.counterparts import Counterparts, share_ranks
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.reference import facets
from whdg_fenicsx.saving.store import Rows, Sink, Source

type Tree = Mapping[str, Any]


def _carrier(cell: basix.CellType, on_facets: bool) -> basix.CellType:
    return facets.facet_type(cell) if on_facets else cell


class TreeWriter:
    """Writes each mesh once. All methods are collective."""

    def __init__(self, sink: Sink) -> None:
        self._sink, self._meshes, self._lattices = sink, list[Cells](), set[str]()

    def _write_mesh(self, cells: Cells) -> None:
        path, geometry = f"/meshes/{len(self._meshes)}", cells.msh.geometry
        element, nodes = cells.msh.ufl_domain().ufl_coordinate_element(), geometry.index_map()
        variant, own = element.basix_element.lagrange_variant.name, {"mesh": len(self._meshes)}
        self._sink.group(
            path,
            {"cell": cells.type.name, "degree": cells.degree, "variant": variant}
            | {"points": np.asarray(element.basix_element.points)},
        )
        names = global_indices(nodes)
        self._sink.rows(f"{path}/x", geometry.x[: nodes.size_local, : cells.dim], own)
        self._sink.rows(f"{path}/cells", names[geometry.dofmaps[0][: cells.count]], own)
        self._meshes.append(cells)

    def _mesh_number(self, cells: Cells) -> int:
        if not share_ranks(cells.comm, self._sink.comm):
            raise ValueError("All that goes into one file must be spread over the same ranks.")
        if cells.have_moved():
            raise ValueError("The mesh has moved since this result was computed.")
        for number, known in enumerate(self._meshes):
            if known.msh is cells.msh and (known is cells or not known.have_moved()):
                return number
        self._write_mesh(cells)
        return len(self._meshes) - 1

    def _write_cell_data(self, path: str, data: CellData) -> None:
        about: dict[str, Any] = {"mesh": self._mesh_number(data.cells)}
        about |= {key: True for key in ("on_facets", "piola") if getattr(data, key)}
        if data.cells.symmetry:
            about["symmetry"] = data.cells.symmetry
        if data.degree is not None:
            cell = _carrier(data.cells.type, data.on_facets)
            if (name := f"{cell.name}_{data.degree}") not in self._lattices:
                self._sink.group("/points", {name: lattice(cell, data.degree)})
                self._lattices.add(name)
            about["degree"] = data.degree
        self._sink.rows(path, data.values, about)

    def write(self, path: str, tree: Tree) -> None:
        """As a group. What is None is left out."""
        spread = {key: v for key, v in tree.items() if isinstance(v, CellData | Mapping)}
        self._sink.group(path, {k: v for k, v in tree.items() if k not in spread and v is not None})
        for key, value in spread.items():
            if isinstance(value, CellData):
                self._write_cell_data(f"{path}/{key}", value)
            else:
                self.write(f"{path}/{key}", value)


class TreeReader:
    """Reads each mesh once, or puts all on an equal one that is given. All is collective."""

    def __init__(self, source: Source, target: mesh.Mesh | None) -> None:
        self.source, self._target, self._points = source, target, source.outline("/points")
        self._meshes: dict[int, tuple[Cells, Route, Counterparts]] = {}
        self._cells, self._skeleton = functools.cache(Cells), functools.cache(Skeleton)
        self._spaces: dict[tuple[Cells, int], Spaces] = {}

    def _read_mesh(self, number: int) -> tuple[Cells, Route, Counterparts]:
        source, comm = self.source, self.source.comm
        tree = source.outline(f"/meshes/{number}")
        variant, shape = basix.LagrangeVariant[tree["variant"]], tree["x"].shape[1:]
        element = basix.ufl.element("Lagrange", tree["cell"], tree["degree"], variant, shape=shape)
        order = np.abs(element.basix_element.points[:, None] - tree["points"]).sum(2).argmin(1)
        # On one rank a partitioner would leak a communicator.
        ghosts = mesh.GhostMode.shared_facet
        partitioner = mesh.create_cell_partitioner(ghosts, 2) if comm.size > 1 else None
        nodes, x = source.rows(tree["cells"])[:, order], source.rows(tree["x"])
        msh = mesh.create_mesh(comm, nodes, ufl.Mesh(element), x, partitioner)
        cells = self._cells(msh, None)
        rows = np.asarray(msh.topology.original_cell_index[: cells.count])
        starts = source.starts(tree["cells"].shape[0])
        ranks = np.searchsorted(starts, rows, side="right") - 1
        route = Route(comm, ranks, rows - starts[ranks])
        return cells, route, Counterparts(cells, self._cells(self._target or msh, None))

    def _read_cell_data(self, dataset: Rows) -> CellData:
        about = dataset.attributes
        if about["mesh"] not in self._meshes:
            self._meshes[about["mesh"]] = self._read_mesh(about["mesh"])
        cells, route, counterparts = self._meshes[about["mesh"]]
        values, degree = route(self.source.rows(dataset)), about.get("degree")
        on_facets, piola = "on_facets" in about, "piola" in about
        if degree is not None:
            cell = _carrier(cells.type, on_facets)
            points = self._points[f"{cell.name}_{degree}"]
            values = times(values, resampling(cell, degree, points, lattice(cell, degree)))
        data = counterparts.carry(CellData(cells, values, degree, on_facets, piola))
        return replace(data, cells=self._cells(data.cells.msh, about.get("symmetry")))

    def filled(self, outline: Any) -> Any:
        """An outline of the source, with its `Rows` read."""
        if isinstance(outline, Mapping):
            return {key: self.filled(value) for key, value in outline.items()}
        return self._read_cell_data(outline) if isinstance(outline, Rows) else outline

    def spaces(self, cells: Cells, degree: int = 0) -> Spaces:
        """All results on a mesh share them, since each space takes MPI communicators."""
        if (cells, degree) not in self._spaces:
            self._spaces[cells, degree] = Spaces(self._skeleton(cells), degree, True)
        return self._spaces[cells, degree]

    def function(self, data: CellData, name: str) -> fem.Function:
        """From polynomials that have been read."""
        return data.function(self.spaces(data.cells).blank, name)
