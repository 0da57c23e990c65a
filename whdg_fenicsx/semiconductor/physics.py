"""The van Roosbroeck system, as the laws of two species and a potential."""

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.data.coefficients import Coefficient
from whdg_fenicsx.data.laws import Law, compile_law
from whdg_fenicsx.data.symbols import FORCING, LEAST_DENSITY, Given, Unknown, without_dips
from whdg_fenicsx.method.coupled.description import Terms, law_outputs
from whdg_fenicsx.semiconductor.materials import CHARGE, Material, Semiconductor, log_densities

CARRIERS = ["electrons", "holes"]
# Electrons gather where the potential is high, and holes where it is low.
SIGNS = np.array([1.0, -1.0])
_MOST_DOPING = 1e29


def _mobility(name: str, value: Coefficient) -> Given:
    return Given(name, value, lambda values: values > 0, "must be positive")


def _doping(value: Coefficient) -> Given:
    complaint = "exceeds the density of atoms"
    return Given("doping", value, lambda v: np.abs(v) < _MOST_DOPING, complaint)


def _generation(value: Coefficient) -> Given:
    return Given("generation", value, lambda v: v >= 0, "must not be negative")


def material_law(
    comm: MPI.Comm,
    material: Material,
    doping: Coefficient,
    generation: Coefficient,
    thermal_voltage: float,
) -> Law:
    """The law of the cells of one material. Continuation switches the light on, as its forcing."""
    n, p = (Unknown(name) for name in CARRIERS)
    if not isinstance(material, Semiconductor):
        return compile_law(comm, law_outputs(Terms([0, 0], [0, 0], [0, 0], 0, [])), [n, p])
    intrinsic = float(np.exp(np.mean(log_densities(material, thermal_voltage))))
    if intrinsic < 1e-100:
        raise ValueError(
            "The intrinsic density is below 1e-100 m⁻³, too small for double precision."
        )
    # Far below the minority density of the heaviest doping.
    least = min(LEAST_DENSITY, 1e-16 * intrinsic**2 / _MOST_DOPING)
    recombination = without_dips(
        sum(r(n, p, intrinsic) for r in material.recombination), [n, p], least
    )
    if recombination.ufl_shape:
        raise ValueError("A rate of recombination must be a scalar.")
    loss = recombination - FORCING * _generation(generation)
    terms = Terms(
        diffusivity=[
            thermal_voltage * _mobility("electron_mobility", material.electron_mobility),
            thermal_voltage * _mobility("hole_mobility", material.hole_mobility),
        ],
        loss=[loss, loss],
        storage=[n, p],
        charge=CHARGE * (p - n + _doping(doping)),
        drift=[],
    )
    return compile_law(comm, law_outputs(terms), [n, p])


def neutral_potential(levels: np.ndarray, doping: np.ndarray) -> np.ndarray:
    """The potential [cell, point] at which carriers of levels [cell, 2] cancel the doping."""
    electrons, holes = levels.T[:, :, None]
    return (holes - electrons) / 2 + np.arcsinh(doping / 2 / np.exp((electrons + holes) / 2))
