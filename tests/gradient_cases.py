"""Parameters and devices for the tests of gradients. As a script, it prints some on any ranks."""

import json
import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from meshes import left, right, shuffled_mesh, unit_mesh
from reference_devices import SILICON

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc

LENGTH = 2e-6
ENDS = [whdg.Dirichlet(1.0, left), whdg.Dirichlet(0.0, right)]


def constant(msh, value):
    return fem.Constant(msh, np.array(value, dtype=float))


def function(msh, value, element=("P", 1)):
    result = fem.Function(fem.functionspace(msh, element))
    result.interpolate(value if callable(value) else lambda x: np.full(x.shape[1], value))
    return result


def values_of(parameter):
    return parameter.value if isinstance(parameter, fem.Constant) else parameter.x.array


def direction(parameter, size=None):
    """A rough change, of about the parameter's own size or of a given one, on any ranks alike."""
    values = values_of(parameter)
    if isinstance(parameter, fem.Constant):
        shape = np.cos(np.arange(values.size)).reshape(values.shape)
    else:
        V = parameter.function_space
        x = V.tabulate_dof_coordinates()
        x = x / V.mesh.comm.allreduce(V.mesh.geometry.x.max(initial=0), MPI.MAX)
        shape = np.outer(1 + np.sin(x @ [17, 31, 11]) / 2, np.cos(np.arange(V.dofmap.bs))).ravel()
    return shape * (values if size is None else size)


def along(gradient, change):
    if not isinstance(gradient, fem.Function):
        return float(np.sum(gradient * change))
    V = gradient.function_space
    owned = V.dofmap.index_map.size_local * V.dofmap.bs
    return V.mesh.comm.allreduce(gradient.x.array[:owned] @ change[:owned])


def at(place):
    return lambda x: np.abs(x[0] - place * LENGTH) < 1e-12


def bar(cell="interval", n=20):
    return shuffled_mesh(cell, n, lambda x: LENGTH * x)


def device(msh, material=SILICON, contacts=None, **data):
    ends = {"anode": sc.Ohmic(at(0)), "cathode": sc.Ohmic(at(1))}
    return sc.Device(msh, material=material, contacts=ends | (contacts or {}), **data)


def junction(msh):
    return function(msh, lambda x: 1e22 * np.tanh((x[0] / LENGTH - 0.5) * 8))


def _slopes(gradients, parameters):
    for gradient in gradients:
        if isinstance(gradient, fem.Function):
            kept = gradient.x.array.copy()
            gradient.x.scatter_forward()
            assert np.array_equal(kept, gradient.x.array)
    return [along(g, direction(p)) for g, p in zip(gradients, parameters, strict=True)]


def _of_devices():
    msh = bar(n=120)
    own = doping, lifetime = junction(msh), constant(msh, 1e-8)
    material = replace(SILICON, recombination=[sc.SRH(lifetime, lifetime)])
    point = device(msh, material, doping=doping).solve({"anode": -5.0}, rtol=1e-6)
    assert point.mesh is not msh
    found = {"refined diode": _slopes(point.gradient("anode", own), own)}

    # Ranks meet at the buried contact.
    doping = function(msh := unit_interval_in_metres(4), lambda x: 1e20 * (1 + x[0] / LENGTH))
    point = device(msh, contacts={"tap": sc.Ohmic(at(0.5))}, doping=doping).solve({"tap": 0.1})
    found["buried"] = _slopes([point.gradient("tap", doping)], [doping])

    doping = function(msh := unit_interval_in_metres(1), 1e20)
    point = device(msh, doping=doping).solve({"anode": 0.1})
    found["one cell"] = _slopes([point.gradient("anode", doping)], [doping])
    doping.x.array[:] *= 2
    with pytest.raises(ValueError, match="changed since"):
        point.gradient("anode", doping)
    return found


def unit_interval_in_metres(n):
    msh = unit_mesh("interval", n)
    msh.geometry.x[:] *= LENGTH
    return msh


def _of_outflows():
    found = {}
    for cell, n in [("interval", 1), ("triangle", 8)]:
        msh = unit_mesh(cell, n)
        own = function(msh, lambda x: 1 + x[0] * x[1], ("P", 3)), constant(msh, 2.0)
        problem = whdg.DriftDiffusionProblem(msh, alpha=own[0], source=own[1], bcs=ENDS)
        found[cell] = _slopes(problem.solve().gradient(own, right), own)
        solution = whdg.solve_to_tolerance(problem, 5e-4).solution
        assert solution.u.function_space.mesh is not msh
        found[f"refined {cell}"] = _slopes(solution.gradient(own, right), own)
        with pytest.raises(ValueError, match="Nothing in the problem"):
            solution.gradient(constant(msh, 1.0))

    solution = problem.solve()
    if msh.comm.rank == 0:
        own[0].x.array[0] += 1
    with pytest.raises(ValueError, match="changed since"):
        solution.gradient(own[1])
    return found


def on_any_ranks():
    with warnings.catch_warnings(action="error", category=whdg.AccuracyWarning):
        return _of_devices() | _of_outflows()


if __name__ == "__main__":
    numbers = on_any_ranks()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(numbers))
