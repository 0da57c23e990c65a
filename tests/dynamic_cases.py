"""Devices in time and frequency, with values that a separate code extrapolated to 1e-5 or better."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from box_method import Contact, Layer
from device_cases import VT
from dolfinx import mesh
from law_stacks import VACUUM
from stacks import Case

from whdg_fenicsx import semiconductor as sc

_STATES = 1e16 * np.exp(0.56 / VT)
SHORT_DIODE = Case(
    [
        Layer(*each, states=_STATES, lifetime=(5e-8, 2e-8))
        for each in [(1.5e-6, -1e23), (3e-6, 1e22)]
    ],
    [],
)
LONG_DIODE = Case(
    [Layer(*each, states=_STATES, lifetime=2e-7) for each in [(2e-6, -1e24), (6e-5, 1e22)]], []
)
BEHIND_RESISTOR = replace(LONG_DIODE, contacts=(Contact(resistance=2e-5), Contact()))


def _ends(length):
    return lambda x: x[0] < 1e-9 * length, lambda x: x[0] > (1 - 1e-9) * length


def mos_capacitor(comm=MPI.COMM_WORLD, lifetime=1e-7, **options):
    """10 nm of oxide on 1 µm of p-type silicon, with ten even cells in each."""
    msh = mesh.create_interval(comm, 20, (0, 2))
    msh.geometry.x[:, 0] = np.interp(msh.geometry.x[:, 0], [0, 1, 2], [0, 1e-8, 1.01e-6])
    silicon = sc.Semiconductor(
        permittivity=11.7 * VACUUM,
        intrinsic_density=1e16,
        electron_mobility=0.14,
        hole_mobility=0.045,
        recombination=[sc.SRH(lifetime, lifetime)],
    )
    top, bottom = _ends(1.01e-6)
    return sc.Device(
        msh,
        material=[
            (lambda x: x[0] < 1e-8, sc.Insulator(3.9 * VACUUM)),
            (lambda x: x[0] > 1e-8, silicon),
        ],
        contacts={"gate": sc.Gate(top), "body": sc.Ohmic(bottom)},
        **{"doping": -1e23} | options,
    )


def electrolyte(comm=MPI.COMM_WORLD):
    """1 mol/m³ of a 1:1 salt in 400 nm of water, between blocking electrodes."""
    ions = [sc.Ions(z, D, 6.02214076e23, False) for z, D in [(1, 1.33e-9), (-1, 2.03e-9)]]
    return sc.Device(
        mesh.create_interval(comm, 10, (0, 4e-7)),
        material=sc.Insulator(78.5 * VACUUM, ions),
        contacts=dict(zip(("left", "right"), map(sc.Gate, _ends(4e-7)), strict=True)),
    )
