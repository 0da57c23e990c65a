"""A p+n diode behind a resistor is switched off, and conducts until its stored charge is gone."""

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

JUNCTION, LENGTH = 2e-6, 62e-6
diode = sc.Device(
    mesh.create_interval(MPI.COMM_WORLD, 31, (0, LENGTH)),
    material=replace(sc.SILICON, recombination=[sc.SRH(2e-7, 2e-7)]),
    doping=lambda x: np.where(x[0] < JUNCTION, -1e24, 1e22),
    contacts={
        "anode": sc.Ohmic(lambda x: x[0] < 1e-12, resistance=2e-5),
        "cathode": sc.Ohmic(lambda x: x[0] > LENGTH - 1e-12),
    },
)
times = np.linspace(-2e-8, 2e-7, 111)
run = diode.transient({"anode": [(0, 1.7), (1e-8, -1.0)]}, times, rtol=1e-2, fields=False)

run.plot(output / "reverse_recovery.png")
run.write_csv(output / "reverse_recovery.csv")
if MPI.COMM_WORLD.rank == 0:
    print(f"Forward: {run.current['anode'][0]:.5g} A/m²")
    print(f"After 60 ns: {run.current['anode'][40]:.5g} A/m²")
