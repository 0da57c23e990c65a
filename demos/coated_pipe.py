"""Hydrogen permeates a hot steel pipe, whose inside has a thin oxide coating as a barrier."""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import mesh

import whdg_fenicsx as whdg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
output = parser.parse_args().output

# In SI. The oxide dissolves a tenth as much as the steel, and diffuses far more slowly.
bore, bond, outside, oxide, steel, ratio = 5e-3, 5.01e-3, 7e-3, 1e-12, 1e-9, 0.1
msh = mesh.create_interval(MPI.COMM_WORLD, 40, (0, 2))
msh.geometry.x[:, 0] = np.interp(msh.geometry.x[:, 0], [0, 1, 2], [bore, bond, outside])
coating, outer = lambda x: x[0] < bond, lambda x: x[0] > outside - 1e-9
pipe = whdg.TransientProblem(
    msh,
    degree=2,
    symmetry="cylindrical",
    initial=0.0,
    alpha=lambda x: np.where(coating(x), oxide, steel),
    bcs=[
        whdg.Dirichlet(ratio * 5.0, lambda x: x[0] < bore + 1e-9),  # 5 mol/m³ in bare steel
        whdg.Interface(side=coating, partition=ratio),
        whdg.Dirichlet(0.0, outer),
    ],
)
frames = list(pipe.steps(times := np.geomspace(30, 3e4, 60), rtol=1e-3))
entering = [frame.outflow(lambda x: abs(x[0] - bond) < 1e-9, side=coating) for frame in frames]
leaving = [frame.outflow(outer) for frame in frames]
layers = np.log(bond / bore) / (ratio * oxide) + np.log(outside / bond) / steel

if msh.comm.rank == 0:
    print(f"Permeation: {leaving[-1]:.5e} mol/(m s), in series: {2 * np.pi * 5.0 / layers:.5e}")
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.semilogx(times, np.c_[entering, leaving], label=["into the steel", "out of the pipe"])
    ax.set(xlabel="time (s)", ylabel="hydrogen (mol per metre and second)")
    ax.legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "coated_pipe.png", dpi=120)
