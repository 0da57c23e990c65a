"""Devices in time and frequency, with values that a separate code extrapolated to 1e-5."""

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

# fmt: off
DIODE_BIASES, DIODE_FREQUENCIES = [-3, -1, 0, 0.3, 0.5, 0.7], [1e3, 1e5, 1e6, 1e7, 1e8, 1e9]
DIODE_CONDUCTANCE = [
    [0.00225344, 0.00235276, 0.0121872, 0.995626, 99.3394, 9931.87],
    [0.00355681, 0.00378831, 0.0267093, 2.31881, 231.528, 23143.1],
    [0.015751, 0.0163344, 0.0740882, 5.84947, 583.382, 58280],
    [11.2286, 11.2296, 11.3319, 21.556, 1043.82, 103017],
    [11424.3, 11424.3, 11424.8, 11471.6, 15797.4, 254404],
    [1.62712e+07, 1.62712e+07, 1.62716e+07, 1.63103e+07, 1.94231e+07, 4.22868e+07],
]
DIODE_CAPACITANCE = [
    [0.000142369, 0.000142369, 0.000142369, 0.000142369, 0.000142369, 0.000142347],
    [0.000209306, 0.000209306, 0.000209306, 0.000209306, 0.000209305, 0.000209231],
    [0.000323538, 0.000323538, 0.000323538, 0.000323538, 0.000323535, 0.000323247],
    [0.000425466, 0.000425466, 0.000425466, 0.000425466, 0.000425459, 0.000424787],
    [0.00062284, 0.00062284, 0.00062284, 0.000622824, 0.00062146, 0.000610806],
    [0.0158479, 0.0158479, 0.0158476, 0.0158175, 0.0134345, 0.00287646],
]
MOS_BIASES = [-2, -1, -0.6, -0.3, 0, 0.4, 0.7, 0.9, 1, 1.2, 2]
MOS_QUASI_STATIC = [0.00333541, 0.00315282, 0.00281154, 0.00205282, 0.00134213, 0.000982087,
    0.000847891, 0.00128016, 0.00229263, 0.00300179, 0.0033172]
# At 1 MHz.
MOS_CAPACITANCE = [0.00333541, 0.00315282, 0.00281154, 0.00205282, 0.00134213, 0.000982087,
    0.000845677, 0.000783638, 0.000767869, 0.000758505, 0.000754838]
MOS_CONDUCTANCE = [0.59651, 0.533604, 0.424816, 0.225388, 0.0939774, 0.0494319, 0.0363534,
    0.0310498, 0.0297681, 0.0290132, 0.0287009]
# `LONG_DIODE`, from 0.65 V to -2 V in 50 ns.
RAMP_TIMES = [1e-09, 2e-09, 5e-09, 1e-08, 2e-08, 3.5e-08, 4.9e-08, 5.5e-08, 7e-08, 1e-07, 2e-07,
    4e-07]
RAMP = [-114512, -122482, -56313.8, -36125.6, -23459.6, -16374.1, -13106.2, -3353.53, -2475.34,
    -1511.13, -445.92, -69.5055]
# `BEHIND_RESISTOR`, from 1.7 V to -1 V in 10 ns.
RECOVERY_TIMES = [2e-09, 8e-09, 1.2e-08, 2e-08, 3e-08, 4.5e-08, 6e-08, 8e-08, 1e-07, 1.5e-07,
    2.5e-07, 4e-07]
RECOVERY = [23375.4, -56111.4, -82131.4, -80663.8, -72967.3, -37723.1, -21497.6, -13403.9,
    -9370.13, -4623.9, -1549.62, -395.005]
# The solar cell with ions, to 1.2 V and back at 0.1 V/s.
SCAN_BIASES = [0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.15]
SCAN_UP = [-194.106, -186.747, -182.036, -178.447, -172.257, -160.988, -141.784, -107.104,
    518.446]
SCAN_DOWN = [-210.675, -211.689, -212.563, -212.662, -212.138, -209.753, -197.99, -122.393,
    572.325]
# The `electrolyte`, after a jump of 8 kT/q.
CHARGING_TIMES = [1e-08, 1e-07, 3e-07, 1e-06, 2e-06, 4e-06, 8e-06, 1.5e-05, 3e-05, 0.0001]
CHARGING = [0.000423157, 0.000966045, 0.00202196, 0.00456626, 0.0065931, 0.00864442, 0.0103806,
    0.0113925, 0.0117808, 0.0118264]
# fmt: on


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
