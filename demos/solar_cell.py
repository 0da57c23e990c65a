"""A CdS/CdTe solar cell with a recombining interface, under light of three colours."""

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

WINDOW, LENGTH = 1e-7, 3e-6
absorber = sc.Semiconductor(
    permittivity=8.85e-11,
    electron_mobility=0.032,
    hole_mobility=0.004,
    conduction_band_edge=-4.05,
    valence_band_edge=-5.55,
    conduction_band_density=8e23,
    valence_band_density=1.8e25,
    recombination=[sc.SRH(1e-8, 1e-8)],
)
window = replace(absorber, conduction_band_edge=-4.15, valence_band_edge=-6.55)
stack = [(WINDOW, [1e7, 0, 0]), (LENGTH - WINDOW, [1e7, 4e6, 1.5e6])]  # blue, green and red
front = sc.Ohmic(lambda x: x[0] < 1e-12, resistance=2e-4)
back = sc.Schottky(lambda x: x[0] > LENGTH - 1e-12, 1.2, electron_velocity=1e5, hole_velocity=1e5)
cell = sc.Device(
    mesh.create_interval(MPI.COMM_WORLD, 30, (0, LENGTH)),
    material=[(lambda x: x[0] < WINDOW, window), (lambda x: x[0] >= WINDOW, absorber)],
    doping=lambda x: np.where(x[0] < WINDOW, 1e23, -1e21),
    generation=sc.BeerLambert([4e20, 7e20, 7e20], stack),
    surfaces=[sc.Surface(lambda x: abs(x[0] - WINDOW) < 1e-12, 1e3, 1e3)],
    contacts={"front": front, "back": back},
)
figures = cell.solar_cell("back", rtol=1e-4)

figures.curve.plot(output / "solar_cell_jv.png", log=False)
figures.maximum_power_point.plot_bands(output / "solar_cell_bands.png")
figures.maximum_power_point.plot("rates", output / "solar_cell_rates.png")
if MPI.COMM_WORLD.rank == 0:
    print(f"Short-circuit current: {figures.short_circuit_current:.3f} A/m²")
    print(f"Open-circuit voltage: {figures.open_circuit_voltage:.4f} V")
    print(f"Most power: {figures.maximum_power:.2f} W/m², fill factor {figures.fill_factor:.3f}")
