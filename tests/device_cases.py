"""Small devices for the tests."""

from dataclasses import replace

import numpy as np
from box_method import Layer
from meshes import shuffled_mesh
from reference_devices import SILICON
from stacks import Case

from whdg_fenicsx import semiconductor as sc

CHARGE = 1.602176634e-19
VT = 1.380649e-23 * 300 / CHARGE


def bar(n=30, length=1e-6, cell="interval", move=lambda x: x, order=1, **data):
    """A box with a contact at either end of its first axis."""
    msh = shuffled_mesh(cell, n, lambda x: length * move(x), order)
    ends = {"left": lambda x: x[0] < 1e-9 * length, "right": lambda x: x[0] > (1 - 1e-9) * length}
    contacts = {name: sc.Ohmic(where) for name, where in ends.items()}
    return sc.Device(msh, **{"material": SILICON, "contacts": contacts} | data)


def diode(acceptors=1e23, donors=1e22, length=2e-6, n=30, **data):
    return bar(n, length, doping=lambda x: np.where(x[0] < length / 2, -acceptors, donors), **data)


def material(intrinsic=1e16, lifetime=None, rates=()):
    rates = [*rates, *([sc.SRH(lifetime, lifetime)] if lifetime else [])]
    return replace(SILICON, intrinsic_density=intrinsic, recombination=rates)


def open_base(**data):
    def doping(x):
        return np.where(np.abs(x[0] - 1.5e-6) < 0.5e-6, -1e23, 1e25)

    return bar(30, 3e-6, doping=doping, material=material(1e4), **data)


# A lit absorber behind a window of 20 nm.
WINDOW = Case(
    [Layer(2e-8, 1e24, gap=2.4, middle=-0.5, lifetime=1e-9), Layer(1e-6, -1e22, gap=1.5)],
    [-0.3],
    generation=lambda x: 1e28 * np.exp(-1e7 * x),
)
