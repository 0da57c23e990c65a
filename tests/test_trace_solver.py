"""The iterative solver, and what is reused between solves."""

import logging

import numpy as np
import pytest
from dolfinx import fem
from exact import smooth, trace_points
from launch import run
from meshes import DIMENSION, bend, left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.trace.ksp import create_solver
from whdg_fenicsx.trace.matrix import TraceMatrix
from whdg_fenicsx.trace.options import SolverOptions

MULTIGRID = {"pc_type": "mg"}


def backend(problem):
    return problem._discretisation.operator.system.solver.backend


@pytest.mark.parametrize("method", ["whdg", "conservative"])
@pytest.mark.parametrize("speed", [0.0, 30.0, 1e6])
@pytest.mark.parametrize(
    ("cell", "degree", "n"),
    [("triangle", 0, 24), ("triangle", 3, 8), ("quadrilateral", 2, 8), ("tetrahedron", 1, 4)],
)
@pytest.mark.filterwarnings("ignore:.*does not conserve mass")
def test_multigrid_equals_the_direct_solve(cell, degree, n, speed, method):
    exact, msh = smooth(DIMENSION[cell], speed), shuffled_mesh(cell, n)
    bcs = [whdg.Dirichlet(exact.u, left), whdg.Robin(2 + speed, 0.5, right)]
    data = {"bcs": bcs, "method": method, "beta": speed * np.eye(DIMENSION[cell])[0]}
    iterative = exact.problem(msh, degree, petsc_options=MULTIGRID, **data)
    direct = exact.problem(msh, degree, **data).solve()
    assert np.allclose(iterative.solve().u.x.array, direct.u.x.array, rtol=0, atol=1e-9)
    assert 0 < backend(iterative).iterations < 60


@pytest.mark.parametrize("peclet", [0.0, 1e4])
@pytest.mark.parametrize(("cell", "sizes"), [("triangle", (8, 64)), ("tetrahedron", (3, 12))])
def test_iterations_hardly_grow(cell, sizes, peclet):
    counts = []
    for n in sizes:
        exact = smooth(DIMENSION[cell], peclet * n)
        problem = exact.problem(unit_mesh(cell, n), 1, petsc_options=MULTIGRID)
        problem.solve()
        counts.append(backend(problem).iterations)
    assert counts[1] <= 1.5 * counts[0]


@pytest.mark.parametrize(("options", "tolerance"), [(None, 1e-10), (MULTIGRID, 1e-6)])
def test_large_problems_keep_small_densities(options, tolerance):
    def u(x):
        return np.exp(-54 * x[0])

    data = {"beta": (-54, 0), "bcs": [whdg.Dirichlet(u, lambda x: left(x) | right(x))]}
    problem = whdg.DriftDiffusionProblem(
        unit_mesh("quadrilateral", 96), 2, method="conservative", petsc_options=options, **data
    )
    solution = problem.solve()
    x, traces = trace_points(solution), solution.trace.x.array
    across = np.repeat(np.ptp(x[0].reshape(-1, 3), axis=1) < 1e-9, 3)
    assert np.allclose(traces[across], u(x)[across], rtol=tolerance, atol=0)


@pytest.mark.parametrize("part", [{"mg_levels_pc_type": "ilu"}, {"mg_coarse_pc_type": "lu"}])
def test_a_part_of_the_multigrid_can_be_replaced(part, capfd):
    exact, msh = smooth(2), unit_mesh("triangle", 8)
    found = exact.problem(msh, 1, petsc_options=MULTIGRID | part | {"ksp_view": None}).solve()
    assert f"type: {next(iter(part.values()))}" in capfd.readouterr().out
    assert np.allclose(found.u.x.array, exact.problem(msh, 1).solve().u.x.array, atol=1e-10)


def test_a_failed_iteration_falls_back_and_says_so(caplog):
    exact, msh = smooth(3), unit_mesh("tetrahedron", 9)
    solution = exact.problem(msh, 1, petsc_options={"ksp_max_it": 2}).solve()
    assert "Falling back to PETSc's direct solver" in caplog.text
    assert np.allclose(solution.u.x.array, exact.problem(msh, 1).solve().u.x.array, atol=1e-10)
    with pytest.raises(whdg.SolverError, match="DIVERGED"):
        exact.problem(msh, 1, petsc_options=MULTIGRID | {"ksp_max_it": 2}).solve()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_solving_again_compiles_nothing_and_keeps_the_factors(cell, caplog, monkeypatch):
    msh = shuffled_mesh(cell, 4, bend)
    speed, source, value = (fem.Constant(msh, 1.0) for _ in range(3))
    data = {"beta": (2 * speed, speed), "source": 3 * source, "bcs": [whdg.Dirichlet(2 * value)]}
    problem = whdg.DriftDiffusionProblem(msh, 1, **data)
    problem.solve()
    monkeypatch.setattr("ffcx.codegeneration.jit.get_cached_module", None)
    for constant, factorises in [(source, False), (value, False), (speed, True)]:
        constant.value = 1000.0
        caplog.clear()
        with caplog.at_level(logging.INFO, "whdg_fenicsx"):
            problem.solve()
        assert ("dissection" in [record.stage for record in caplog.records]) == factorises


def test_stages_show_in_log_view():
    script = """
import whdg_fenicsx as whdg
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.trace.matrix import TraceMatrix
from whdg_fenicsx.trace.options import SolverOptions
from whdg_fenicsx.trace.ksp import create_solver
from dolfinx import mesh
from mpi4py import MPI
msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
whdg.DriftDiffusionProblem(msh, bcs=[whdg.Dirichlet(1.0)]).solve()"""
    assert "whdg local solvers" in run("-c", script, env={"PETSC_OPTIONS": "-log_view"})


def test_a_failed_factorisation_does_not_spoil_the_next():
    skeleton = Skeleton(Cells(unit_mesh("triangle", 3)))
    matrix = TraceMatrix(skeleton, 1, skeleton.exterior[:, None])
    solver = create_solver(matrix, SolverOptions({}, "test_"))
    schur = np.tile(1 - 3 * np.eye(3), (skeleton.cells.count, 1, 1))
    rhs = 1.0 * ~skeleton.exterior[:, None]
    for _ in range(2):
        matrix.assemble(np.zeros_like(schur))
        with pytest.raises(whdg.SolverError):
            solver.solve(rhs)
        matrix.assemble(schur)
        assert np.allclose(matrix.multiply(solver.solve(rhs)), rhs)
