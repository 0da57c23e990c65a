"""Results to be saved, and the numbers that a user would read off them. It also runs on ranks."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from device_cases import diode
from dolfinx import fem, mesh
from meshes import bend, left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc
from whdg_fenicsx.support.errors import withholding

COMM = MPI.COMM_WORLD
SALT = ("Na⁺/aq", 'C"l\0.')
FIELDS = list(sc.OperatingPoint.__annotations__)


def probes(msh, size=1.0):
    return size * np.random.default_rng(3).uniform(0.02, 0.98, (12, msh.topology.dim))


def values(function, size=1.0):
    return whdg.evaluate(function, probes(function.function_space.mesh, size)).ravel()


def trace_moments(solution):
    V = solution.trace.function_space
    own = V.dofmap.index_map.size_local
    x, trace = V.tabulate_dof_coordinates()[:own], solution.trace.x.array[:own]
    return V.mesh.comm.allreduce(trace @ np.cos(3 * x))


def facts(result):
    """Lists of numbers, each of one scale."""
    if isinstance(result, list):
        return [row for each in result for row in facts(each)]
    if isinstance(result, whdg.Solution):
        rows = [[result.time], [result.error or -1], values(result.u), values(result.flux)]
        rows += [[result.outflow(left), result.outflow(right), result.outflow()]]
        rows += [trace_moments(result)]
    elif isinstance(result, whdg.CoupledSolution):
        rows = [[result.time], *(values(f) for n in result for f in (result[n], result.flux(n)))]
        rows += [[result.outflow(name, left) for name in result], [*map(result.amount, SALT)]]
    else:
        size = result.mesh.comm.allreduce(result.mesh.geometry.x.max(initial=0), MPI.MAX)
        functions = [getattr(result, name) for name in FIELDS]
        with withholding():
            rows = [[*each.values()] for each in (result.bias, result.current, result.charge)]
            rows += [np.arcsinh(values(f, size)) for f in functions[1:3]]
            rows += [values(f, size) for f in (*functions, *result.rates.values())]
    return [list(map(float, row)) for row in rows]


def assert_alike(found, expected, rtol=1e-12):
    for own, theirs in zip(found, expected, strict=True):
        assert own == pytest.approx(theirs, rel=0, abs=rtol * np.abs(theirs).max())


def plume(msh, initial=lambda x: 1 + np.cos(3 * x[0] + x[1]), degree=2, **more):
    """With an inlet that changes in time."""
    t = fem.Constant(msh, getattr(initial, "time", 0.0))
    bcs = [whdg.Dirichlet(lambda x: 1 + np.sin(9 * t.value + x[1]), left), whdg.Outflow(right)]
    data = {"alpha": 0.3, "beta": (1, 0.2, 0.1)[: msh.topology.dim], "bcs": bcs, "time": t}
    return whdg.TransientProblem(msh, degree, initial=initial, **data | more)


def electrolyte(msh, initial=None, degree=2, volts=12.0):
    """Between blocking electrodes. Its layers are too thin for the cells beside them."""
    ions, psi = [whdg.unknown(msh, name) for name in SALT], whdg.unknown(msh, "ψ")
    start = (lambda x: 1 + x[1] / 4) if initial is None else None
    species = [
        whdg.Species(u, valence=z, initial=start) for u, z in zip(ions, (1, -1), strict=True)
    ]
    bcs = [whdg.Dirichlet(volts, left), whdg.Dirichlet(0.0, right)]
    field = whdg.Poisson(psi, permittivity=0.05, charge=ions[0] - ions[1], bcs=bcs)
    return whdg.CoupledProblem(msh, degree, species=species, potential=field, initial=initial)


# Each makes a problem on a mesh of its own, with a start or with none.
RESTARTS = {
    "curved": lambda *start: plume(shuffled_mesh("triangle", 2, bend, 3), *start, degree=1),
    "solid": lambda *start: plume(shuffled_mesh("hexahedron", 2), *start, degree=1),
    "one cell": lambda *start: plume(unit_mesh("interval", 1), *start, degree=1),
    "salt": lambda *start: electrolyte(shuffled_mesh("quadrilateral", 2, seed=len(start)), *start),
    "diode": lambda *start: diode(n=2),
}


def stepped(problem, stage, start=None):
    """One step on in time, or in the bias."""
    with withholding():
        if isinstance(problem, sc.Device):
            return problem.solve({"left": 0.3 + stage / 1000}, None if stage else 1e-2, start=start)
        *_, last = problem.steps([0.005 * (stage + 1)], 0.005, progress=False)
        return last


def go_on(source, target, stage):
    """The facts of each file's result, and those of the next stage, which is saved."""
    found = {}
    for name, create in RESTARTS.items():
        loaded = whdg.load(source / f"{name}.h5")
        whdg.save(target / f"{name}.h5", later := stepped(create(loaded), stage, loaded))
        found[name] = facts(loaded), facts(later)
    return found


def refusals(folder):
    """How many ranks raise, for each of some faults."""
    whole, solution = (folder / "salt.h5").read_bytes(), whdg.load(folder / "one cell.h5")
    if COMM.rank == 0:
        (folder / "cut.h5").write_bytes(whole[:-1])

    def failing():
        yield solution
        if COMM.rank == 1:
            raise ZeroDivisionError

    counts = []
    for error, call in [
        (ValueError, lambda: whdg.load(folder / "cut.h5")),
        (FileNotFoundError, lambda: whdg.load(folder / "none.h5")),
        (OSError, lambda: whdg.save(folder / "cut.h5/below.h5", solution)),
        (ZeroDivisionError, lambda: whdg.save(folder / "run.h5", failing())),
        (ValueError, lambda: plume(mesh.create_interval(COMM, 1, [0, 1.1]), solution)),
    ]:
        with pytest.raises(error):
            call()
        counts.append(COMM.allreduce(1))
    return counts


if __name__ == "__main__":
    from whdg_fenicsx.saving import store

    store._PART_BYTES = 500  # So that a part ends within a rank's rows.
    source, target = map(Path, sys.argv[1:3])
    report = go_on(source, target, int(sys.argv[3])), refusals(target)
    if COMM.rank == 0:
        print(json.dumps(report))
