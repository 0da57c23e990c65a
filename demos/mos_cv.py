"""The capacitance of a MOS capacitor, from quasi-static to where the inversion layer lags."""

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

OXIDE, LENGTH = 1e-8, 1e-6
silicon = replace(sc.SILICON, recombination=[sc.SRH(1e-7, 1e-7)])
capacitor = sc.Device(
    mesh.create_interval(MPI.COMM_WORLD, 20, (-OXIDE, LENGTH)),
    material=[(lambda x: x[0] < 0, sc.SILICON_DIOXIDE), (lambda x: x[0] >= 0, silicon)],
    doping=-1e23,
    contacts={
        "gate": sc.Gate(lambda x: x[0] < 1e-12 - OXIDE, offset=-0.5),  # aluminium
        "body": sc.Ohmic(lambda x: x[0] > LENGTH - 1e-12),
    },
)
ac = capacitor.admittance("gate", np.linspace(-2.5, 1.5, 41), [0, 0.02, 1e6], rtol=1e-3)

ac.plot(output / "mos_cv.png")
ac.write_csv(output / "mos_cv.csv")
if MPI.COMM_WORLD.rank == 0:
    slow, _, fast = ac.capacitance["gate"][-1]
    print(f"In inversion, quasi-static: {slow:.4e} F/m², and at 1 MHz: {fast:.4e} F/m²")
