"""Bacteria eat a substrate with Monod's kinetics, while a flow carries both along a channel."""

import argparse

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import whdg_fenicsx as whdg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="results", help="the folder for the picture")
args = parser.parse_args()
msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 0.5)], (24, 2))
substrate, bacteria = whdg.unknown(msh, "substrate"), whdg.unknown(msh, "bacteria")
growth = lambda s, b: 3 * s / (0.5 + s) * b  # noqa: E731


def parcels(x: np.ndarray, t: float) -> np.ndarray:
    """Both densities, by the kinetics alone of the parcels that are at x at the time t."""
    start = np.concatenate([1 + 0.5 * np.sin(3 * (x[0] - t)), 0.1 + 0.2 * x[1]])
    rates = lambda _, y: np.outer([-1, 1], growth(*y.reshape(2, -1))).ravel()  # noqa: E731
    return solve_ivp(rates, (0, t), start, rtol=1e-10, atol=1e-12).y[:, -1].reshape(2, -1)


for steps in (10, 20, 40):
    t, species = fem.Constant(msh, 0.0), []
    for i, u in enumerate([substrate, bacteria]):
        known = lambda x, i=i, t=t: parcels(x, float(t))[i]  # noqa: E731
        bcs = [whdg.Dirichlet(known, lambda x: x[0] < 1e-9), whdg.Outflow(lambda x: x[0] > 1.999)]
        source = (2 * i - 1) * growth(substrate, bacteria)
        species.append(
            whdg.Species(u, diffusivity=1e-9, drift=(1, 0), source=source, bcs=bcs, initial=known)
        )
    end = whdg.CoupledProblem(msh, 3, species=species, time=t).advance(1, 1 / steps, progress=False)
    error = whdg.norms.l2_error(end[bacteria], lambda x: parcels(x, 1.0)[1])
    if msh.comm.rank == 0:
        print(f"{steps} steps: error {error:.2e}")
whdg.plot(end[bacteria], f"{args.output}/bacteria.png")
