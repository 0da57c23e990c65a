"""A perovskite cell is scanned up and down, and its slow ions make the two curves differ."""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from whdg_fenicsx import semiconductor as sc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
output = parser.parse_args().output


def layer(permittivity: float, mobility: float, *bands: float) -> sc.Semiconductor:
    names = [f"{b}_band_{what}" for what in ("edge", "density") for b in ("conduction", "valence")]
    data = dict(zip(names, bands, strict=True), electron_mobility=mobility, hole_mobility=mobility)
    return sc.Semiconductor(permittivity=8.854e-12 * permittivity, **data)


laws = {"recombination": [sc.SRH(2e-8, 2e-8), sc.Radiative(1e-17)]}
laws["ions"] = [sc.Ions(charge=1, diffusivity=1e-17, density=1e25)]
absorber = replace(layer(24, 5e-4, -3.7, -5.3, 8e24, 6e24), **laws)
cell = sc.Device(
    mesh.create_interval(MPI.COMM_WORLD, 13, (-3.5e-7, 3e-7)),
    material=[
        (lambda x: x[0] < -2e-7, layer(3, 4e-5, -2.9, -5.15, 5e25, 5e25)),
        (lambda x: abs(x[0]) <= 2e-7, absorber),
        (lambda x: x[0] > 2e-7, layer(10, 4e-4, -3.85, -6.1, 5e25, 5e25)),
    ],
    doping=lambda x: 1e24 * np.sign(x[0]) * (abs(x[0]) > 2e-7),
    generation=lambda x: 3.4e27 * (abs(x[0]) <= 2e-7),
    contacts={"p": sc.Ohmic(lambda x: x[0] < -3.49e-7), "n": sc.Ohmic(lambda x: x[0] > 2.99e-7)},
)
scan = [(0, 0), (12, 1.2), (24, 0)]  # 0.1 V/s
times = np.r_[np.linspace(0, 11, 56), np.linspace(13, 24, 56)]
run = cell.transient({"p": scan}, times, rtol=1e-2, fields=False)

run.plot(output / "hysteresis.png", against="voltage")
if MPI.COMM_WORLD.rank == 0:
    up, down = run.current["p"][[15, -16]]
    print(f"At 0.3 V, upwards: {up:.2f} A/m², and downwards: {down:.2f} A/m²")
