"""Meshes as plain arrays, so that we and the peer get the very same one."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import mesh
from dolfinx.io.gmsh import model_to_mesh


def _from_gmsh(dim: int, comm: MPI.Comm, describe: Callable[[], None]) -> mesh.Mesh:
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        describe()
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
        gmsh.model.mesh.generate(dim)
    msh = model_to_mesh(gmsh.model, comm, 0, gdim=dim).mesh
    gmsh.finalize()
    return msh


def _unstructured_square(n: int) -> mesh.Mesh:
    def describe() -> None:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / n)
        gmsh.option.setNumber("Mesh.Algorithm", 5)

    return _from_gmsh(2, MPI.COMM_SELF, describe)


def around_a_ball(dim: int, n: int, comm: MPI.Comm) -> mesh.Mesh:
    """The unit box less a ball, which lies under 12 layers of cells, from 1:1000 to 1:2."""
    size = 1.12 / n if dim == 2 else 1.07 / n
    heights = np.cumsum(np.geomspace(size / 1000, size / 2, 12))

    def describe() -> None:
        occ, geo = gmsh.model.occ, gmsh.model.geo
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        if dim == 2:
            box, ball = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.5, 0.5, 0, 0.2, 0.2)
            occ.cut([(2, box)], [(2, ball)])
            occ.synchronize()
            fields, wall = (
                gmsh.model.mesh.field,
                gmsh.model.getEntitiesInBoundingBox(0.1, 0.1, -1, 0.9, 0.9, 1, 1),
            )
            layers = fields.add("BoundaryLayer")
            fields.setNumbers(layers, "CurvesList", [tag for _, tag in wall])
            fields.setNumber(layers, "Size", heights[0])
            fields.setNumber(layers, "Ratio", heights[1] / heights[0] - 1)
            fields.setNumber(layers, "Thickness", 1.01 * heights[-1])
            fields.setAsBoundaryLayer(layers)
            return
        solids = [(3, occ.addBox(0, 0, 0, 1, 1, 1)), (3, occ.addSphere(0.5, 0.5, 0.5, 0.2))]
        occ.remove(solids)
        occ.synchronize()
        *sides, wall = gmsh.model.getEntities(2)
        top = geo.extrudeBoundaryLayer([wall], [1] * len(heights), heights)[0]
        shells = [geo.addSurfaceLoop([tag for _, tag in faces]) for faces in (sides, [top])]
        geo.addVolume(shells)
        geo.synchronize()

    return _from_gmsh(dim, comm, describe)


def unit_mesh(cell: str, n: int, comm: MPI.Comm) -> mesh.Mesh:
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, getattr(mesh.CellType, cell))
    return mesh.create_unit_cube(comm, n, n, n, getattr(mesh.CellType, cell))


def write(path: Path, msh: mesh.Mesh, **by_cell: np.ndarray) -> Path:
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    boundary = mesh.entities_to_geometry(msh, tdim - 1, mesh.exterior_facet_indices(msh.topology))
    x, cells = msh.geometry.x[:, :tdim], msh.geometry.dofmaps[0]
    np.savez(path, x=x, cells=cells, boundary=boundary, type=msh.topology.cell_name(), **by_cell)
    return path


def save(folder: Path, cell: str, n: int) -> Path:
    msh = _unstructured_square(n) if cell == "unstructured" else unit_mesh(cell, n, MPI.COMM_SELF)
    return write(folder / f"{cell}_{n}.npz", msh)


def load(path: str) -> mesh.Mesh:
    saved, keep = np.load(path), None if MPI.COMM_WORLD.rank == 0 else 0
    element = basix.ufl.element("Lagrange", str(saved["type"]), 1, shape=saved["x"].shape[1:])
    cells = saved["cells"][:keep].astype(np.int64)
    return mesh.create_mesh(MPI.COMM_WORLD, cells, ufl.Mesh(element), saved["x"][:keep])
