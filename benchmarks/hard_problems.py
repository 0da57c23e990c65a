"""Problems that are hard on an iterative solver, and the plain one that they are measured against.

All have the source 1, α = 1, no drift and u = 0 on the boundary, unless they say otherwise.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import saved_meshes
from dolfinx import fem, mesh

import whdg_fenicsx as whdg

NAMES = ("plain", "vortex", "contrast", "film", "graded", "boundary layer")
FILM_THICKNESS = {2: 1e-3, 3: 1e-2}


def create_mesh(name: str, cell: str, n: int, comm: MPI.Comm) -> mesh.Mesh:
    """With n cells a side, or for the boundary layer about as many cells as that would make."""
    if name == "boundary layer":
        return saved_meshes.around_a_ball(2 if cell == "triangle" else 3, n, comm)
    msh = saved_meshes.unit_mesh(cell, n, comm)
    last = msh.geometry.x[:, msh.topology.dim - 1]
    if name == "film":
        last *= FILM_THICKNESS[msh.topology.dim]
    elif name == "graded":
        last **= 4
    return msh


def vortex(x: np.ndarray) -> np.ndarray:
    s, t = 2 * x[0] - 1, 2 * x[1] - 1
    return np.array([2 * t * (1 - s**2), -2 * s * (1 - t**2), 0 * s])


def random_alpha(midpoints: np.ndarray, n: int) -> np.ndarray:
    """10^U(-3, 3) for each triangle, or each cube, at midpoints [cell, x]."""
    dim = midpoints.shape[1]
    places = np.floor(midpoints * n).astype(int)
    within = midpoints * n - places
    half = (within[:, 0] > within[:, 1] + 1e-6) * (dim == 2)
    return 10 ** np.random.default_rng(0).uniform(-3, 3, (2,) + (n,) * dim)[half * 1, *places.T]


def save(folder: Path, name: str, cell: str, n: int) -> Path:
    """The mesh, with the α of the contrast for the peer."""
    msh = create_mesh(name, cell, n, MPI.COMM_SELF)
    midpoints = msh.geometry.x[msh.geometry.dofmaps[0], : msh.topology.dim].mean(axis=1)
    extra = {"alpha": random_alpha(midpoints, n)} if name == "contrast" else {}
    return saved_meshes.write(folder / f"{name}_{cell}_{n}.npz", msh, n=n, **extra)


def problem_data(name: str, msh: mesh.Mesh, n: int) -> dict:
    """The arguments of a `DriftDiffusionProblem`."""
    dim = msh.topology.dim
    data = {"method": "conservative", "source": 1.0, "bcs": [whdg.Dirichlet(0.0)]}
    if name == "vortex":
        hot = whdg.Dirichlet(lambda x: 1.0 * (x[0] > 1 - 1e-9))
        return data | {"alpha": 1e-4, "beta": lambda x: vortex(x)[:dim], "source": 0, "bcs": [hot]}
    if name == "contrast":
        alpha = fem.Function(fem.functionspace(msh, ("DG", 0)))
        alpha.interpolate(lambda x: random_alpha(x[:dim].T, n))
        return data | {"alpha": alpha}
    if name == "film":
        return data | {"bcs": [whdg.Dirichlet(0.0, lambda x: x[0] < 1e-9)]}
    if name in ("graded", "boundary layer"):
        return data | {"beta": 25 * np.eye(dim)[0]}
    return data
