"""Escape from the left well of H (x² - 1)², beside Kramers' rate by quadrature."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from exact import cell_masses

import whdg_fenicsx as whdg


def well_mesh(cell, count, width=1.0, jitter=0.0):
    if cell == "interval":
        return mesh.create_interval(MPI.COMM_WORLD, count, [-2, 2])
    corners, counts = [(-2, -width), (2, width)], [count, round(count * width / 2)]
    msh = mesh.create_rectangle(MPI.COMM_WORLD, corners, counts, getattr(mesh.CellType, cell))
    x = msh.geometry.x[:, :2]
    x += jitter * 4 / count * np.sin(1e3 * x @ [[1.3, 2.1], [0.7, 1.9]]) * (abs(x) < [2, width])
    return msh


def relative_rate(msh, degree, height, given="potential", across=0.0, angle=0.0, shift=0.0, **more):
    """The rate at which the wells even out, over 2 / (∫ exp(-V) over a well ∫ exp(V) between)."""
    turn = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0]])

    def turned(x):
        return turn @ x - [[shift], [0]]

    def potential(x):
        s, t = turned(x)
        return height * (s**2 - 1) ** 2 + across * t**2

    def beta(x):
        s, t = turned(x)
        return (turn.T @ [-4 * height * s * (s**2 - 1), -2 * across * t])[: msh.topology.dim]

    s, step = np.linspace(-2.5, 2.5, 20001, retstep=True)
    boltzmann = np.exp(-height * (s**2 - 1) ** 2)
    end = 0.1 * boltzmann[s < 0].sum() * (1 / boltzmann[abs(s) < 1]).sum() * step**2 / 2
    problem = whdg.TransientProblem(
        msh,
        degree,
        initial=lambda x: np.exp(-potential(x)) * (turned(x)[0] < 0),
        **{given: potential if given == "potential" else beta},
        **more,
    )
    x, masses = cell_masses(problem.solve(end, end / 4, progress=False).u)
    escaped = msh.comm.allreduce(masses[turned(x)[0] > 0].sum()) / msh.comm.allreduce(masses.sum())
    return -np.log(abs(1 - 2 * escaped)) / 0.1
