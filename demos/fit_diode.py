"""Fit a diode's lifetime and doping to its current-voltage curve, with adjoint gradients."""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.optimize import least_squares

from whdg_fenicsx import semiconductor as sc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
output = parser.parse_args().output

msh, voltages = mesh.create_interval(MPI.COMM_WORLD, 30, (0, 2e-6)), np.linspace(0.1, 0.7, 7)
lifetime, donors = fem.Constant(msh, 2e-8), fem.Constant(msh, 3e22)
anode, cathode = sc.Ohmic(lambda x: x[0] < 1e-12), sc.Ohmic(lambda x: x[0] > 2e-6 - 1e-12)
diode = sc.Device(
    msh,
    material=replace(sc.SILICON, recombination=[sc.SRH(lifetime, lifetime)]),
    doping=lambda x: np.where(x[0] < 1e-6, -1e24, donors.value),
    contacts={"anode": anode, "cathode": cathode},
)
curves = [diode.sweep("anode", voltages, rtol=1e-4, progress=False)]
measured = curves.pop().current["anode"] * np.random.default_rng(0).normal(1, 0.02, len(voltages))


def misfit(logs: np.ndarray) -> np.ndarray:
    lifetime.value, donors.value = np.exp(logs)
    curves.append(diode.sweep("anode", voltages, rtol=1e-4, progress=False))
    return np.log(curves[-1].current["anode"] / measured)


def jacobian(logs: np.ndarray) -> np.ndarray:  # SciPy asks for it after the misfit at these values.
    slopes = curves[-1].gradient("anode", [lifetime, donors]) / curves[-1].current["anode"]
    return slopes.T * np.exp(logs)


fit = least_squares(misfit, np.log([1e-6, 3e21]), jacobian, ftol=1e-3)
if figure := curves[-1].plot():
    figure.gca().plot(voltages, curves[0].current["anode"], ":", voltages, measured, "kx", ms=11)
    figure.gca().legend(["fit", "first guess", "measured, with 2% noise"])
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "fit_diode.png", dpi=150)
    print("Lifetime: {:.3g} s, donors: {:.3g} m⁻³, sweeps: {}".format(*np.exp(fit.x), fit.nfev))
