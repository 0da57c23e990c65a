"""Small 3D problems, solved by iterations alone and by factorisations. Also a script for mpirun."""

import contextlib
import json
import warnings
from unittest import mock

from mpi4py import MPI

import numpy as np
from device_cases import material
from dolfinx import mesh
from reference_devices import SILICON, UM, box

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc
from whdg_fenicsx.solvers.coupled import direction
from whdg_fenicsx.trace import iterating
from whdg_fenicsx.trace.ksp import PetscSolver

QUIET = {"progress": False}


@contextlib.contextmanager
def forced(memory=0.0, **settings):
    """With no memory for factors, nothing can fall back. Yields each solve's iterations."""
    counts, solve = [], PetscSolver.solve

    def counting(self, *arguments):
        before = self.iterations
        try:
            return solve(self, *arguments)
        finally:
            counts.append(None if self.direct else self.iterations - before)

    settings |= {"LEAST_UNKNOWNS": 0, "OPERATIONS_PER_ITERATION": 1e-9}
    with (
        mock.patch.multiple(iterating, machine_memory=lambda: memory, **settings),
        mock.patch.object(PetscSolver, "solve", counting),
    ):
        yield counts


def block(counts, length=1.0, cell="tetrahedron", unit=UM):
    corner = unit * np.array([length, 0.5, 0.5])
    return mesh.create_box(MPI.COMM_WORLD, [0 * corner, corner], counts, mesh.to_type(cell))


def device(doping, counts=(6, 1, 1), length=1.0, cell="tetrahedron", **options):
    contacts = {"left": sc.Ohmic(box((0, 0))), "right": sc.Ohmic(box((length, length)))}
    options = {"material": SILICON, "degree": 1, "contacts": contacts} | options
    return sc.Device(block(counts, length, cell), doping=doping, **options)


def diode(**options):
    return device(lambda x: np.where(x[0] < 0.5 * UM, -3e22, 1e22), **options)


def with_errors(point):
    return {"values": [point.current["left"]], "errors": [point.errors["left"]]}


def reverse():
    """In a wide gap, the current is 1e-25 of what the majority carriers' terms carry."""
    return with_errors(diode(material=material(1e4, 1e-7), counts=(12, 1, 1)).solve({"left": -0.5}))


def forward():
    return with_errors(diode(counts=(4, 2, 2)).solve({"left": 0.3}))


def floating():
    def doping(x):
        return np.where(np.abs(x[0] - 1.5 * UM) < 0.5 * UM, -1e22, 3e22)

    point = device(doping, (15, 1, 1), 3.0, material=material(1e12, 1e-7)).solve({"left": 0.1})
    return with_errors(point)


def admittance():
    found = diode().admittance("left", [0.1], [1e6], **QUIET).admittance["left"][0, 0]
    return {"values": [found.real, found.imag]}


def one_cell():
    """All ranks but one own nothing."""
    point = device(1e22, (1, 1, 1), cell="hexahedron").solve({"left": 0.01})
    return {"values": [point.current["left"]]}


def reacting():
    msh = block((3, 2, 2), unit=1.0)
    a, b, left = whdg.unknown(msh, "a"), whdg.unknown(msh, "b"), lambda x: x[0] < 1e-9
    species = [
        whdg.Species(a, source=-20 * a * a, bcs=[whdg.Dirichlet(1.0, left)], initial=0.0),
        whdg.Species(b, source=20 * a * a, initial=0.0),
    ]
    solution = whdg.CoupledProblem(msh, species=species).advance(0.1, dt=0.05, **QUIET)
    return {"values": [solution.amount(a), solution.amount(b)]}


def solved(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", whdg.AccuracyWarning)  # These meshes are coarse.
        return case()


def compare(case, **settings):
    """Hold the iterations to the factorisations, along the same path. Returns their counts."""
    expected = solved(case)
    with forced(**settings) as counts, mock.patch.object(direction, "ROUGH", iterating.FINE):
        found = solved(case)
    assert np.all(expected["values"])
    np.testing.assert_allclose(found["values"], expected["values"], rtol=1e-7)
    np.testing.assert_allclose(found.get("errors", 0), expected.get("errors", 0), rtol=1e-2)
    return counts


if __name__ == "__main__":
    counts = [count for case in (forward, floating, one_cell) for count in compare(case)]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(counts))
