"""Matrices, points, symmetries, interfaces and masses together. As a script, it prints numbers."""

import functools
import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from device_cases import material
from dolfinx import mesh
from launch import run
from meshes import DIMENSION, left, right, shuffled_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc

QUIET = {"progress": False}
MATRIX = np.array([[2.0, -0.7, 0.2], [-0.7, 1.0, 0.1], [0.2, 0.1, 0.5]])
# Two intervals leave a rank empty, and have the interface and a point on the cut.
MESHES = [
    ("interval", 2, "spherical"),
    ("interval", 6, None),
    ("triangle", 4, "cylindrical"),
    ("quadrilateral", 2, None),
    ("tetrahedron", 2, None),
]


def inner(x):
    return x[0] < 0.5


def summary(*functions):
    return [whdg.norms.l2_error(f, np.zeros(f.ufl_shape)) for f in functions]


def linear(msh, symmetry):
    dim, results = msh.topology.dim, {}
    centre, along = np.full(dim, 0.5), np.eye(dim)[0]
    sheet = whdg.Interface(side=inner, partition=3, resistance=0.4, source=lambda x: 1 + x[1])
    points = [whdg.PointSource(centre / 2, 2), whdg.PointSource(0.5 + centre / 2), 0.3]
    data = {"alpha": MATRIX[:dim, :dim], "symmetry": symmetry}
    for method in ("conservative", "hdg"):
        held = {"method": method, "beta": along, "bcs": [whdg.Dirichlet(1, right), sheet]} | data
        solution = whdg.DriftDiffusionProblem(msh, source=points, **held).solve()
        results[method] = [*summary(solution.u, solution.flux), solution.outflow(side=inner)]
    puff = whdg.TransientProblem(
        msh, initial=whdg.PointSource(centre), capacity=lambda x: 1 + x[0], beta=-20 * along, **data
    )
    results["puff"] = summary(puff.solve(0.1, 0.05, **QUIET).u)
    barrier = whdg.Interface(side=inner, partition=3)
    closed = {"potential": lambda x: 3 * x[0] ** 2, "bcs": [barrier], "method": "conservative"}
    results["mass"] = summary(whdg.DriftDiffusionProblem(msh, mass=2, **closed, **data).solve().u)
    carried = whdg.DriftDiffusionProblem(
        msh,
        alpha=lambda x: 1.0 * inner(x),
        beta=along,
        source=whdg.PointSource(centre),
        bcs=[whdg.Outflow(right)],
        symmetry=symmetry,
    ).solve()
    results["no diffusion"] = [*summary(carried.u), carried.outflow()]
    return results


def coupled(msh, symmetry):
    dim = msh.topology.dim
    u, v, psi = (whdg.unknown(msh, name) for name in ("u", "v", "psi"))
    centre, matrix = np.full(dim, 0.5), MATRIX[:dim, :dim]
    sheet = whdg.Interface(side=inner, partition=3, resistance=0.4, source=-(u**2))
    species = [
        whdg.Species(
            u, valence=1, diffusivity=matrix, initial=1, bcs=[whdg.Dirichlet(1, right), sheet]
        ),
        whdg.Species(v, source=whdg.PointSource(centre), reaction=u, initial=1),
    ]
    charges = [u, whdg.PointSource(0.5 + centre / 2, 0.1)]
    field = whdg.Poisson(psi, permittivity=matrix, charge=charges, bcs=[whdg.Dirichlet(0, right)])
    problem = whdg.CoupledProblem(msh, species=species, potential=field, symmetry=symmetry)
    return {
        name: [*summary(*each.values()), each.outflow(u, side=inner), each.amount(v)]
        for name, each in [("run", problem.advance(0.1, 0.05, **QUIET)), ("rest", problem.solve())]
    }


def adapted():
    """The meshes depend on the partition, so these are checks against closed forms."""
    sheet = whdg.Interface(side=inner, partition=3, resistance=0.4)
    data = {"source": whdg.PointSource(0.25, 4 * np.pi), "bcs": [whdg.Dirichlet(0, right), sheet]}
    problem = whdg.DriftDiffusionProblem(
        shuffled_mesh("interval", 2), 2, symmetry="spherical", **data
    )
    centre = whdg.evaluate(whdg.solve_to_tolerance(problem, 1e-6).solution, [0.0])[0]
    assert centre == pytest.approx(3 * (1 + 0.4 * 4) + 2, rel=1e-5)
    wire = sc.Device(
        shuffled_mesh("triangle", 1, lambda x: 1e-6 * x),
        material=material(),
        doping=1e22,
        contacts={"a": sc.Ohmic(lambda x: x[1] < 1e-12), "b": sc.Ohmic(lambda x: x[1] > 9.9e-7)},
        symmetry="cylindrical",
    )
    return {"wire": [1e6 * wire.solve({"a": 0.1}, 1e-6).current["a"]]}


def refusals():
    msh, count = shuffled_mesh("interval", 2), 0
    for data, message in [
        ({"source": whdg.PointSource(1.5)}, "outside"),
        ({"alpha": lambda x: [[0.6 - x[0]]]}, "positive"),
        ({"bcs": [whdg.Interface(left, source=1)]}, "interior"),
        ({"mass": 1, "reaction": lambda x: 1.0 * inner(x)}, "mass"),
        ({"alpha": lambda x: 1.0 * inner(x)}, "no stationary equation"),
    ]:
        with pytest.raises(ValueError, match=message):
            whdg.DriftDiffusionProblem(msh, **{"bcs": []} | data).solve()
        count += 1
    return {"refused everywhere": [MPI.COMM_WORLD.allreduce(count, MPI.MIN)]}


@functools.cache
def numbers():
    results = adapted() | refusals()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mesh is too coarse")
        for i, (cell, n, symmetry) in enumerate(MESHES):
            ghosts = mesh.GhostMode.none if i % 2 else mesh.GhostMode.shared_facet
            msh = shuffled_mesh(cell, n, ghost_mode=ghosts)
            own = linear(msh, symmetry) | (coupled(msh, symmetry) if DIMENSION[cell] < 3 else {})
            results |= {f"{cell} {n} {name}": values for name, values in own.items()}
    return results


@pytest.mark.parametrize("ranks", [2, 3])
def test_same_results_as_on_one_rank(ranks):
    results = json.loads(run("-m", "mpi4py", __file__, ranks=ranks, timeout=200).splitlines()[-1])
    assert results.keys() == numbers().keys()
    for case, values in numbers().items():
        assert results[case] == pytest.approx(values, rel=1e-9), case


if __name__ == "__main__":
    found = numbers()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
