"""What cells that are not affine cost, next to affine ones of the same type, count and degree.

Times are CPU seconds from the mesh in hand to the solution in hand, the best of two runs or more.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import mesh
from dolfinx.io.gmsh import model_to_mesh
from running import print_table
from saved_meshes import unit_mesh

import whdg_fenicsx as whdg

# Cells a side, at degrees 1, 2 and 3.
SIDES = {
    "quadrilateral": (80, 56, 40),
    "triangle": (64, 48, 36),
    "hexahedron": (12, 7, 5),
    "tetrahedron": (8, 6, 4),
}
DRIFTS = {
    "constant": lambda dim: (25.0, 20.0, 15.0)[:dim],
    "varying": lambda dim: lambda x: 20 + 10 * np.sin(5 * x[dim - 1 :: -1]),
}


@dataclass(frozen=True)
class Arrays:
    """A mesh that is made anew for each run, so that finding its facets is always counted."""

    cell: str
    order: int
    x: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(cls, msh: mesh.Mesh) -> Self:
        """Those of a mesh."""
        order, x = msh.ufl_domain().ufl_coordinate_element().degree, msh.geometry.x
        cells = msh.geometry.dofmaps[0].astype(np.int64)
        return cls(msh.topology.cell_name(), order, x[:, : msh.topology.dim].copy(), cells)

    def create(self) -> mesh.Mesh:
        """The mesh."""
        element = basix.ufl.element("Lagrange", self.cell, self.order, shape=self.x.shape[1:])
        return mesh.create_mesh(MPI.COMM_SELF, self.cells, ufl.Mesh(element), self.x)

    def straightened(self) -> Self:
        """Of first order, with the same vertices."""
        corners = self.cells[:, : self.x.shape[1] + 1]
        used, cells = np.unique(corners, return_inverse=True)
        return replace(self, order=1, x=self.x[used], cells=cells.reshape(corners.shape))

    def of_second_order(self) -> Self:
        """The same simplices, with a node on each edge."""
        edges = np.sort(self.cells[:, basix.topology(basix.CellType[self.cell])[1]], axis=2)
        ends, numbers = np.unique(edges.reshape(-1, 2), axis=0, return_inverse=True)
        cells = np.hstack([self.cells, len(self.x) + numbers.reshape(len(edges), -1)])
        return replace(self, order=2, x=np.vstack([self.x, self.x[ends].mean(axis=1)]), cells=cells)


def moved_meshes(cell: str, n: int) -> list[Arrays]:
    """An affine mesh; the same with all its nodes jittered; and with one cell's own node moved."""
    affine = movable = Arrays.of(unit_mesh(cell, n, MPI.COMM_SELF))
    first, reach = 0, 0.2 / n
    if cell in ("triangle", "tetrahedron"):
        movable, first, reach = affine.of_second_order(), len(affine.x), 0.04 / n
    steps = np.random.default_rng(0).uniform(-reach, reach, movable.x.shape)
    own = first + np.argmax(np.bincount(movable.cells.ravel())[first:] == 1)
    one = movable.x.copy()
    one[own] += steps[own]
    return [affine, replace(movable, x=movable.x + steps), replace(movable, x=one)]


def from_gmsh(dim: int, ball: bool, **options: float) -> Arrays:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    if ball:
        body = occ.addDisk(0.5, 0.5, 0, 0.5, 0.5) if dim == 2 else occ.addSphere(0.5, 0.5, 0.5, 0.5)
    else:
        body = occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [body])
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(dim)
    msh = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=dim).mesh
    gmsh.finalize()
    return Arrays.of(msh)


def gmsh_meshes(cell: str, n: int) -> list[Arrays]:
    """An affine mesh, and one from Gmsh with about as many cells."""
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    if cell in ("triangle", "tetrahedron"):
        curved = from_gmsh(dim, True, MeshSizeMax=0.9 / n, ElementOrder=2)
        return [curved.straightened(), curved]
    if dim == 2:
        curved = from_gmsh(2, True, MeshSizeMax=1 / n, RecombineAll=1, RecombinationAlgorithm=3)
    else:
        size = 1 / (n // 3)
        curved = from_gmsh(3, False, MeshSizeMin=size, MeshSizeMax=size, SubdivisionAlgorithm=2)
    side = round(len(curved.cells) ** (1 / dim))
    return [Arrays.of(unit_mesh(cell, side, MPI.COMM_SELF)), curved]


def stationary(msh: mesh.Mesh, degree: int, method: str, drift: str) -> None:
    beta, bcs = DRIFTS[drift](msh.topology.dim), [whdg.Dirichlet(0.0)]
    whdg.DriftDiffusionProblem(
        msh, degree, beta=beta, source=lambda x: 1 + x[0] * x[1], bcs=bcs, method=method
    ).solve()


def transient(msh: mesh.Mesh, degree: int) -> None:
    beta, bcs = DRIFTS["varying"](msh.topology.dim), [whdg.Dirichlet(0.0)]
    problem = whdg.TransientProblem(msh, degree, beta=beta, source=1.0, initial=0.0, bcs=bcs)
    problem.solve(0.01, dt=0.002, progress=False)


def coupled(msh: mesh.Mesh, degree: int) -> None:
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")
    ions = whdg.Species(u, valence=1, diffusivity=1.0, bcs=[whdg.Dirichlet(lambda x: 1 + x[1])])
    field = whdg.Poisson(psi, charge=u - 1, bcs=[whdg.Dirichlet(lambda x: -3 * x[0])])
    whdg.CoupledProblem(msh, degree, species=[ions], potential=field).solve()


def times_per_cell(
    solve: Callable[[mesh.Mesh], None], meshes: list[Arrays], repeats: int
) -> np.ndarray:
    best = np.full(len(meshes), np.inf)
    for _ in range(repeats):
        for i, arrays in enumerate(meshes):
            msh, start = arrays.create(), time.process_time()
            solve(msh)
            best[i] = min(best[i], (time.process_time() - start) / len(arrays.cells))
    return best


def stationary_rows(
    meshes_for: Callable[[str, int], list[Arrays]], options: argparse.Namespace
) -> Iterator[dict]:
    for cell in options.cells:
        for degree in options.degrees:
            meshes = meshes_for(cell, SIDES[cell][degree - 1])
            row = {"cell": cell, "k": degree, "cells": len(meshes[1].cells)}
            for method in options.methods:
                for drift in DRIFTS:
                    solve = functools.partial(stationary, degree=degree, method=method, drift=drift)
                    affine, *others = times_per_cell(solve, meshes, options.repeats)
                    row[f"{method}, {drift}"] = ", ".join(f"{t / affine:.2f}" for t in others)
            yield row


def other_rows(options: argparse.Namespace) -> Iterator[dict]:
    for cell in options.cells:
        degree = 2 if cell in ("triangle", "quadrilateral") else 1
        meshes = moved_meshes(cell, SIDES[cell][degree - 1] // 2)
        row = {"cell": cell, "k": degree, "cells": len(meshes[0].cells)}
        for problem in (transient, coupled):
            solve = functools.partial(problem, degree=degree)
            affine, *others = times_per_cell(solve, meshes, options.repeats)
            row[problem.__name__] = ", ".join(f"{t / affine:.2f}" for t in others)
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = ["jittered", "gmsh", "others"]
    parser.add_argument("--tables", nargs="+", default=tables, choices=tables)
    parser.add_argument("--cells", nargs="+", default=list(SIDES), choices=SIDES)
    parser.add_argument("--degrees", nargs="+", type=int, default=[1, 2, 3], choices=[1, 2, 3])
    parser.add_argument("--methods", nargs="+", default=["whdg", "conservative"])
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore", whdg.AccuracyWarning)
    ratios = "all cells curved / affine, one cell curved / affine"
    if "jittered" in options.tables:
        print_table(f"By method and drift: {ratios}", stationary_rows(moved_meshes, options))
    if "gmsh" in options.tables:
        print_table("Meshes from Gmsh / affine, per cell", stationary_rows(gmsh_meshes, options))
    if "others" in options.tables:
        print_table(f"Other problems: {ratios}", other_rows(options))


if __name__ == "__main__":
    main()
