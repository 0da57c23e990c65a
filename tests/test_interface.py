"""The forms that arguments may take, and solving again."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import smooth
from meshes import left, right, unit_mesh
from petsc4py import PETSc

import whdg_fenicsx as whdg


def density(msh, **data):
    data = {"source": 1.0, "bcs": [whdg.Dirichlet(0.5, left)]} | data
    return whdg.DriftDiffusionProblem(msh, 2, **data).solve().u.x.array


def interpolated(msh, element, values):
    function = fem.Function(fem.functionspace(msh, element))
    function.interpolate(values)
    return function


def test_every_form_of_a_coefficient_gives_the_same():
    msh = unit_mesh("triangle", 4)
    x = ufl.SpatialCoordinate(msh)

    def beta(x):
        return np.outer([2.0, -1.0], np.ones(x.shape[1]))

    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in (None, (2,))]
    mixed = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    mixed.sub(1).interpolate(beta)
    expected = density(msh, beta=(2.0, -1.0))
    for data in [
        {"beta": np.array([2, -1])},
        {"beta": fem.Constant(msh, (2.0, -1.0))},
        {"beta": (fem.Constant(msh, 2.0), -1.0)},
        {"beta": ufl.as_vector((2.0, -1.0))},
        {"beta": beta},
        {"beta": mixed.sub(1)},
        {"beta": lambda x: (2.0, -1 + 0 * x[0])},
        {"beta": interpolated(msh, ("P", 3, (2,)), beta)},
        {"beta": interpolated(msh, ("RT", 1), beta)},
        {"potential": x[1] - 2 * x[0]},
        {"potential": lambda x: 7 + x[1] - 2 * x[0]},
        {"potential": interpolated(msh, ("P", 1), lambda x: x[1] - 2 * x[0])},
        {"beta": (2, -1), "alpha": lambda x: 1.0, "source": fem.Constant(msh, 1.0)},
    ]:
        assert np.allclose(density(msh, **data), expected, rtol=1e-11, atol=0), data


def test_every_form_of_where_gives_the_same():
    msh = unit_mesh("quadrilateral", 3)
    facets = mesh.locate_entities_boundary(msh, 1, left)
    tags = mesh.meshtags(msh, 1, facets, 7)
    expected = density(msh)
    for where in (facets, facets.tolist(), (tags, 7), (tags, [7])):
        assert np.array_equal(density(msh, bcs=[whdg.Dirichlet(0.5, where)]), expected)


def test_solving_again_equals_a_fresh_problem_and_keeps_earlier_results():
    msh = unit_mesh("triangle", 4)
    alpha, value = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0)
    psi, source = (interpolated(msh, ("P", 2), lambda x: x[0] * x[1]) for _ in range(2))
    data = {"alpha": alpha, "potential": psi, "source": source}
    data["bcs"] = [whdg.Dirichlet(value, left), whdg.Neumann(2 * value, right)]
    problem = whdg.DriftDiffusionProblem(msh, 2, **data)
    first = problem.solve()
    kept, outflow, last = first.u.x.array.copy(), first.outflow(left), first.u.x.array
    for array in (source.x.array, value.value, alpha.value, psi.x.array, msh.geometry.x[:, 1]):
        array *= 1.5
        again = problem.solve().u.x.array
        assert not np.allclose(again, last)
        assert np.allclose(again, density(msh, **data), rtol=1e-12, atol=1e-13)
        last = again
    assert np.array_equal(first.u.x.array, kept)
    assert first.outflow(left) == outflow


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "ilu"},
        {"ksp_type": "bcgs", "pc_type": "gamg"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"},
        {"ksp_type": "fgmres"},
    ],
)
def test_petsc_options(options):
    msh, exact = unit_mesh("triangle", 8), smooth(2)
    before = PETSc.Options().getAll()
    chosen = exact.problem(msh, 2, petsc_options=options).solve()
    assert np.allclose(chosen.u.x.array, exact.problem(msh, 2).solve().u.x.array, atol=1e-7)
    assert PETSc.Options().getAll() == before


def test_the_matrix_holds_the_traces_alone():
    problem = smooth(2).problem(unit_mesh("quadrilateral", 4), 2)
    solution = problem.solve()
    assert (
        problem._discretisation.operator.system.matrix.size == 40 * 3 == len(solution.trace.x.array)
    )
