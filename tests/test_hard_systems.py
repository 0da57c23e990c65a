"""The iterative solver on films, contrasts and vortices, and its resorts."""

import logging

from mpi4py import MPI

import hard_problems
import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import DIMENSION, left, right, shuffled_mesh, unit_mesh
from scipy import sparse

import whdg_fenicsx as whdg
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference.facets import facet_vertices
from whdg_fenicsx.trace import choice, dissection
from whdg_fenicsx.trace.basins import find_basins
from whdg_fenicsx.trace.smoother import elimination_order


def solved(msh, degree, data, solver=None):
    """The density, and the backend that found it."""
    options = solver and {"pc_type": solver}
    problem = whdg.DriftDiffusionProblem(msh, degree, petsc_options=options, **data)
    return problem.solve().u.x.array, problem._discretisation.operator.system.solver.backend


def against_lu(msh, degree, data, solver="mg", tolerance=1e-8):
    u, backend = solved(msh, degree, data, solver)
    direct, _ = solved(msh, degree, data, "lu")
    assert np.abs(u - direct).max() < tolerance * np.abs(direct).max()
    return backend


def hard(name, cell, n):
    msh = hard_problems.create_mesh(name, cell, n, MPI.COMM_WORLD)
    return msh, hard_problems.problem_data(name, msh, n)


def by_cell(msh, values):
    function = fem.Function(fem.functionspace(msh, ("DG", 0)))
    function.interpolate(values)
    return function


@pytest.mark.parametrize("name", ["vortex", "contrast", "film", "graded"])
@pytest.mark.parametrize(
    ("cell", "n", "degree"), [("triangle", 32, 2), ("quadrilateral", 32, 1), ("tetrahedron", 7, 1)]
)
def test_hard_problems_take_few_iterations(name, cell, n, degree):
    msh, data = hard(name, cell, n)
    # The film's condition number leaves any solver no more digits.
    backend = against_lu(msh, degree, data, tolerance=1e-6 if name == "film" else 1e-8)
    assert backend.iterations <= 45


def test_a_boundary_layer_from_gmsh_takes_few_iterations():
    msh, data = hard("boundary layer", "triangle", 24)
    assert against_lu(msh, 2, data).iterations <= 20


def test_an_interface_takes_few_iterations():
    wall = whdg.Interface(side=lambda x: x[0] < 0.5, partition=1e3, resistance=1.0)
    data = {"source": 1.0, "bcs": [whdg.Dirichlet(0.0, right), wall], "method": "conservative"}
    assert against_lu(unit_mesh("triangle", 32), 2, data).iterations <= 16


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_degree_zero_needs_no_fixed_facet(cell):
    data = {"source": lambda x: 1 + x[0], "bcs": [whdg.Robin(1.0, 0.0)]}
    assert against_lu(unit_mesh(cell, 6), 0, data).iterations <= 20


@settings(max_examples=12)
@given(st.sampled_from(["triangle", "quadrilateral", "hexahedron"]), st.integers(0, 10**6))
def test_one_sweep_solves_a_straight_flow(cell, seed):
    beta = np.random.default_rng(seed).normal(size=DIMENSION[cell])
    data = {"alpha": 1e-14, "beta": beta, "source": 1.0, "bcs": [whdg.Dirichlet(0.0)]}
    _, backend = solved(shuffled_mesh(cell, 5, seed=seed), 1, data | {"method": "hdg"}, "mg")
    assert backend.iterations <= 2


@settings(max_examples=20)
@given(st.sampled_from(["triangle", "tetrahedron", "hexahedron"]), st.integers(0, 10**6))
def test_every_facet_has_one_place_whatever_the_couplings(cell, seed):
    skeleton, rng = Skeleton(Cells(unit_mesh(cell, 3))), np.random.default_rng(seed)
    shape = (*skeleton.cell_facets.shape, skeleton.per_cell)
    couplings = 10.0 ** rng.uniform(-300, 300, shape) * rng.integers(-1, 2, shape)
    order = elimination_order(skeleton.cell_facets, couplings, rng.random(skeleton.count) < 0.2)
    assert sorted(order) == list(range(skeleton.count))


@settings(max_examples=20)
@given(st.sampled_from(["triangle", "tetrahedron", "hexahedron"]), st.integers(0, 10**6))
def test_basins_are_the_connected_good_conductors_at_each_vertex(cell, seed):
    skeleton = Skeleton(Cells(shuffled_mesh(cell, 3, seed=seed)))
    good = np.random.default_rng(seed).random(skeleton.cells.count) < 0.35
    none = np.zeros(skeleton.count, dtype=bool)
    basins = find_basins(skeleton, np.where(good, 1e3, 1.0), none, none[skeleton.cell_facets])
    vertices = skeleton.cell_vertices[:, facet_vertices(skeleton.cells.type)]
    _, nodes = np.unique(skeleton.cell_facets[..., None] * 1000 + vertices, return_inverse=True)
    assert len(set(zip(nodes.flat, basins.unknowns.flat, strict=True))) == nodes.max() + 1
    corners = nodes.max() + 1 + np.arange(len(good))[:, None, None] * 1000 + vertices
    ends = nodes[good].ravel(), corners[good].ravel()
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=2 * (corners.max() + 1,))
    expected = sparse.csgraph.connected_components(graph, directed=False)[1][ends[0]]
    found = basins.unknowns[good].ravel()
    assert len(set(zip(expected, found, strict=True))) == len(set(expected)) == len(set(found))


def test_a_slow_coarse_solve_gives_way_to_an_exact_one(monkeypatch, caplog):
    monkeypatch.setattr(choice, "_CHEAP", 0)
    msh, data = hard("vortex", "triangle", 32)
    with caplog.at_level(logging.INFO, "whdg_fenicsx"):
        assert against_lu(msh, 2, data).iterations <= 45
    assert "after 6 iterations" in caplog.text
    assert "an exact coarse solve" in caplog.text


@pytest.mark.parametrize("contrast", [1e5, 1e7])
def test_algebraic_multigrid_does_not_miss_the_levels_of_islands(contrast, monkeypatch):
    monkeypatch.setattr(choice.Choice, "_cost", lambda *_: np.inf)
    msh = unit_mesh("triangle", 40)
    alpha = by_cell(msh, lambda x: np.where((x[:2] * 10 // 1 % 3 == 1).all(axis=0), contrast, 1))
    bcs = [whdg.Dirichlet(0.0, left), whdg.Dirichlet(1.0, right)]
    against_lu(msh, 1, {"alpha": alpha, "bcs": bcs}, tolerance=1e-13 * contrast)


@pytest.mark.parametrize("solver", ["mg", "mg with gamg", "gamg"])
@pytest.mark.parametrize("behind_a_membrane", [False, True])
def test_an_iteration_refuses_what_round_off_decides(solver, behind_a_membrane, monkeypatch):
    if solver == "mg with gamg":
        monkeypatch.setattr(choice.Choice, "_cost", lambda *_: np.inf)
    data = {"source": 1.0, "bcs": [whdg.Robin(1e-13, 0.0)], "method": "conservative"}
    if behind_a_membrane:
        membrane = whdg.Interface(side=lambda x: x[0] < 0.5, resistance=1e13)
        data |= {"source": 0.0, "bcs": [whdg.Dirichlet(1.0, left), membrane]}
    with pytest.raises(whdg.SolverError):
        solved(unit_mesh("triangle", 24), 2, data, solver.split()[0])


def test_a_hopeless_iteration_is_found_out_early(monkeypatch, caplog):
    monkeypatch.setattr(choice, "_SOLVE", 0)
    data = {"reaction": -1e4, "source": 1.0, "bcs": [whdg.Dirichlet(0.0)]}
    with caplog.at_level(logging.INFO, "whdg_fenicsx"):
        assert against_lu(unit_mesh("triangle", 24), 2, data, solver=None).direct
    assert "after 6 iterations" in caplog.text
    with pytest.raises(whdg.SolverError, match=r"after 1\d\d iterations.*stopped early"):
        solved(unit_mesh("triangle", 24), 2, data, "mg")


def test_many_right_sides_get_a_factorisation(monkeypatch):
    monkeypatch.setattr(choice.Choice, "_cost", lambda *_: 30)
    msh = unit_mesh("triangle", 12)
    value = fem.Constant(msh, 0.0)
    problem = whdg.DriftDiffusionProblem(msh, 2, beta=(1, 2), bcs=[whdg.Dirichlet(value)])
    factorised = []
    for value.value in range(1, 8):
        assert np.allclose(problem.solve().u.x.array, value.value, rtol=1e-9)
        factorised.append(problem._discretisation.operator.system.solver.backend.direct)
    assert factorised[-1] and not any(factorised[:2])


def test_factors_that_outgrow_the_memory_are_not_attempted(monkeypatch):
    monkeypatch.setattr(dissection, "_SURELY_FREE_BYTES", 0)
    for module in choice, dissection:
        monkeypatch.setattr(module, "free_bytes", lambda _: 1e6)
    msh, data = unit_mesh("triangle", 40), {"source": 1.0, "bcs": [whdg.Dirichlet(0.0)]}
    assert not against_lu(msh, 2, data, solver=None).direct
    with pytest.raises(whdg.SolverError, match=r"memory ran out(.|\n)*stopped early"):
        solved(msh, 2, data | {"reaction": -1e4})
