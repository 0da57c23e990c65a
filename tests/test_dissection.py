"""Our sparse factorisation and our block sweep, against dense algebra and MUMPS."""

import logging
import math

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import DIMENSION, left, right, shuffled_mesh, unit_mesh
from random_systems import dissection_error

import whdg_fenicsx as whdg
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.trace.bisection import Tree, bisect
from whdg_fenicsx.trace.dissection import Dissection
from whdg_fenicsx.trace.elimination import CellMatrices
from whdg_fenicsx.trace.options import SolverOptions
from whdg_fenicsx.trace.smoother import SweptMatrix, couplings_of, elimination_order

CELLS = st.sampled_from(["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
SEEDS = st.integers(0, 10**6)


@settings(max_examples=25)
@given(CELLS, st.integers(1, 3), st.integers(1, 7), st.integers(1, 9), st.booleans(), SEEDS)
def test_any_cell_matrices_are_solved(cell, n, block, leaf, on_vertices, seed):
    msh = shuffled_mesh(cell, n * (4 - DIMENSION[cell]) ** 2, seed=seed)
    assert dissection_error(msh, block, leaf, on_vertices, seed) < 1e-12


@pytest.mark.parametrize("size", [1, 7, 8, 9, 130, 530])
def test_a_front_with_no_diagonal_is_pivoted(size):
    rng = np.random.default_rng(size)
    matrix, rhs = rng.normal(size=(size, size)), rng.normal(size=(size, 1))
    matrix[np.diag_indices(size)] *= size == 1
    lu = Dissection(MPI.COMM_SELF, Tree.single(1), np.arange(size)[None], range(size), 1)
    lu.factorise(CellMatrices(matrix[None]))
    expected = np.linalg.solve(matrix, rhs)
    assert np.abs(lu.solve(rhs) - expected).max() < 1e-8 * np.abs(expected).max()
    assert not lu.is_singular
    lu.factorise(CellMatrices(matrix[None] * (np.arange(size) > 0)))
    assert lu.is_singular


def operations(msh):
    skeleton = Skeleton(Cells(msh))
    tree, names = bisect(skeleton, 4), skeleton.cell_facets
    return Dissection(msh.comm, tree, names, range(skeleton.count), 1).operations


def rolled_up(x):
    angle = 20 * x[0] + 7
    return (angle + x[1]) * np.array([np.cos(angle), np.sin(angle)])


def turned_film(x):
    return np.array([[1, -1e-4], [1, 1e-4]]) @ x


@pytest.mark.parametrize("move", [None, rolled_up, turned_film])
def test_the_work_grows_as_that_of_nested_dissection_in_any_shape(move):
    """For n² squares, straight cuts take under 50 n³ operations, and a band takes 16 n⁴."""
    n = 96
    msh = unit_mesh("quadrilateral", n)
    if move:
        msh.geometry.x[:, :2] = move(msh.geometry.x[:, :2].T).T
    assert operations(msh) < (150 if move else 50) * n**3


def test_a_zero_pivot_leaves_the_system_to_petsc(caplog, monkeypatch):
    factorise = Dissection.factorise
    monkeypatch.setattr(Dissection, "factorise", lambda lu, cells, _: factorise(lu, cells, 0.0))
    problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), bcs=[whdg.Dirichlet(2.0)])
    with caplog.at_level(logging.WARNING, "whdg_fenicsx"):
        assert np.allclose(problem.solve().u.x.array, 2, rtol=1e-12)
    assert "zero pivot. Falling back to PETSc's" in caplog.text


@pytest.mark.parametrize("squares", [5, 8, 13, 17, 20, 32, 128])
def test_a_reaction_that_makes_parts_resonate_loses_no_digits(squares):
    """Parts of the square have these eigenvalues, so their fronts are all but singular."""
    data = {"reaction": -(math.pi**2) * squares, "source": lambda x: x[0] + x[1] ** 2}
    data["bcs"] = [whdg.Dirichlet(0.0, left), whdg.Robin(3.0, 0.0, right)]
    msh = unit_mesh("quadrilateral", 16)
    ours, theirs = (
        whdg.DriftDiffusionProblem(msh, 5, petsc_options=options, **data).solve().u.x.array
        for options in (None, {"pc_type": "lu"})
    )
    assert np.abs(ours - theirs).max() < 1e-9 * np.abs(theirs).max()


def test_any_option_chooses_a_solver_that_heeds_it(capfd):
    options = {"ksp_converged_reason": None}
    data = {"bcs": [whdg.Dirichlet(2.0)], "petsc_options": options}
    problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", 2), **data)
    problem.solve()
    assert "converged due to" in capfd.readouterr().out


def incomplete_factors(matrix, pattern, size):
    """Their product, for blocks of this size."""
    count = len(pattern)
    blocks = matrix.reshape(count, size, count, size).swapaxes(1, 2).copy()
    for k in range(count):
        for i in k + 1 + np.flatnonzero(pattern[k + 1 :, k]):
            blocks[i, k] = blocks[i, k] @ np.linalg.inv(blocks[k, k])
            blocks[i, k + 1 :] -= pattern[i, k + 1 :, None, None] * (
                blocks[i, k] @ blocks[k, k + 1 :]
            )
    factors = blocks.swapaxes(1, 2).reshape(matrix.shape)
    is_lower = np.kron(np.tri(count, k=-1), np.ones((size, size)))
    return (np.eye(len(matrix)) + factors * is_lower) @ (factors * (1 - is_lower))


@settings(max_examples=20)
@given(CELLS, st.sampled_from([1, 2, 3, 4, 6, 9]), SEEDS)
def test_the_sweep_is_block_ilu_and_the_product_is_the_matrix(cell, modes, seed):
    skeleton, rng = Skeleton(Cells(shuffled_mesh(cell, 2, seed=seed))), np.random.default_rng(seed)
    facets, size = skeleton.cell_facets, skeleton.per_cell * modes
    schur = rng.normal(size=(len(facets), size, size)) - size * np.eye(size)
    fixed, walls = rng.random(skeleton.count) < 0.2, np.flatnonzero(skeleton.exterior)[:3]
    fixed[walls], robin = False, rng.random((3, modes, modes))
    matrix = SweptMatrix(skeleton, lambda: schur, (walls, robin), fixed, SolverOptions({}, "t_"))
    order = elimination_order(facets, couplings_of(schur, modes), fixed)
    rows = np.argsort(order)[:, None] * modes + np.arange(modes)
    dense, pattern = np.zeros(2 * [rows.size]), np.zeros(2 * [len(rows)], dtype=bool)
    for own, block in [*zip(facets, -schur, strict=True), *zip(walls[:, None], robin, strict=True)]:
        dense[np.ix_(*2 * [rows[own].ravel()])] += matrix.scale * block
        pattern[np.ix_(*2 * [rows[own, 0] // modes])] = True
    held = rows[fixed].ravel()
    dense[held] = dense[:, held] = 0
    dense[held, held] = 1
    x, (given_, found) = rng.normal(size=rows.size), matrix.mat.createVecs()
    matrix.to_vector(x[rows], given_)
    matrix.mat.mult(given_, found)
    assert np.allclose(matrix.from_vector(found), (dense @ x)[rows])
    assert np.allclose(matrix.scale * matrix.multiply(x[rows]), (dense @ x)[rows])
    matrix.sweep.apply(None, given_, found)
    expected = np.linalg.solve(incomplete_factors(dense, pattern, modes), x)
    assert np.allclose(matrix.from_vector(found), expected[rows])
