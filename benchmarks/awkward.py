"""The default solver beside MUMPS, on problems that neither was tuned for."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator

from mpi4py import MPI

import hard_problems
import numpy as np
import saved_meshes
from dolfinx import mesh
from running import print_table

import whdg_fenicsx as whdg

COMM = MPI.COMM_WORLD


def left(x: np.ndarray) -> np.ndarray:
    return x[0] < 1e-9


def moved(msh: mesh.Mesh, matrix: np.ndarray) -> mesh.Mesh:
    msh.geometry.x[:, : len(matrix)] @= matrix.T
    return msh


def rotation(dim: int) -> np.ndarray:
    result, (c, s) = np.eye(dim), (np.cos(0.6), np.sin(0.6))
    for axis in range(dim - 1):
        result[:, axis : axis + 2] @= np.array([[c, -s], [s, c]])
    return result


def problems(dim: int) -> Iterator[tuple[str, mesh.Mesh, dict]]:
    """Each with what it changes in the plain problem of `hard_problems.py`."""
    n, unit, turn = {2: 70, 3: 12}[dim], np.eye(dim), rotation(dim)
    simplex, box = {2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}[dim]
    squash, needle = np.diag([1.0] * (dim - 1) + [1e-3]), np.diag([1.0] + [1e-4] * (dim - 1))
    one_end = {"bcs": [whdg.Dirichlet(0.0, left)]}

    def plain(cell: str = simplex, n: int = n) -> mesh.Mesh:
        return saved_meshes.unit_mesh(cell, n, COMM)

    def by_gmsh() -> mesh.Mesh:
        return saved_meshes.around_a_ball(dim, n, COMM)

    def on_a_side(extreme: Callable, value: float) -> Callable:
        return lambda x: np.isclose(extreme(x[:dim], axis=0), value)

    yield "boxes at degree 0", plain(box, 2 * n), {"degree": 0}
    yield "simplices at degree 0", plain(n=n * 7 // 5), {"degree": 0, "beta": 30 * unit[0]}
    yield "a high degree", plain(box, n // 2), {"degree": 6 - dim, "beta": 30 * unit[0]}
    yield "a squashed Gmsh mesh", moved(by_gmsh(), squash), one_end
    yield "a turned film", moved(plain(), turn @ squash), {"bcs": [whdg.Robin(1e-3, 0.0)]}
    yield "a turned anisotropy", plain(), {"alpha": turn @ needle @ turn.T}
    yield "a closed sediment", plain(), {"beta": -30 * unit[-1], "mass": 1, "source": 0, "bcs": []}
    yield "a negative reaction", plain(), {"reaction": -3e3 if dim == 2 else -3e2}
    yield "SI units", moved(plain(box), 1e-7 * unit), {"alpha": 1e-3, "beta": 1e5 * unit[0]}
    yield "a contrast of 1e16", plain(), {"alpha": lambda x: np.where(x[0] < 0.5, 1e-8, 1e8)}
    through = [whdg.Dirichlet(0.0, on_a_side(np.min, 0)), whdg.Outflow(on_a_side(np.max, 1))]
    yield "no diffusion", plain(), {"alpha": 0.0, "beta": np.ones(dim), "bcs": through}
    msh = plain()
    yield (
        "a vortex at α = 1e-8",
        msh,
        hard_problems.problem_data("vortex", msh, n) | {"alpha": 1e-8},
    )
    ring = [whdg.Periodic(left, unit[0]), whdg.Dirichlet(0.0, lambda x: x[1] < 1e-9)]
    yield "a periodic channel", plain(), {"beta": 50 * unit[0], "bcs": ring}
    wall = whdg.Interface(side=lambda x: x[0] > 0.5, partition=1e3, resistance=1.0)
    yield "a membrane", plain(), {"bcs": [*one_end["bcs"], wall]}
    yield "a fast drift", by_gmsh(), {"method": "hdg", "beta": 1e5 * np.ones(dim)}


def beside_mumps(dim: int) -> Iterator[dict]:
    for name, msh, changes in problems(dim):
        data = {"degree": 4 - dim} | hard_problems.problem_data("plain", msh, 0) | changes
        seconds, densities = [], []
        # The default goes first, and so pays for whatever the second finds cached.
        for options in None, {"pc_type": "lu"}:
            start = time.perf_counter()
            problem = whdg.DriftDiffusionProblem(msh, petsc_options=options, **data)
            densities.append(problem.solve().u.x.array)
            seconds.append(time.perf_counter() - start)
            if options is None:
                solver = problem._discretisation.operator.system.solver
        size, difference = (
            COMM.allreduce(np.abs(each).max(), MPI.MAX)
            for each in (densities[1], densities[0] - densities[1])
        )
        yield {
            "problem": name,
            "traces": solver.matrix.size,
            "seconds": seconds[0],
            "ends with": "a factorisation" if solver.backend.direct else "iterations",
            "over LU": seconds[0] / seconds[1],
            "u differs by": difference / size,
        }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", whdg.AccuracyWarning)
    for dimension in 2, 3:
        rows = list(beside_mumps(dimension))
        if COMM.rank == 0:
            print_table(f"{dimension}D, on {COMM.size} ranks", rows)
