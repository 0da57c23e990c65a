"""A diffusivity that is a matrix, against exact solutions and against the stretched problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import DIRECTION, max_error, rms_error
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import CELLS, DIMENSION, bend, left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg

MATRIX = np.array([[2.0, -1.2, 0.3], [-1.2, 1.0, 0.1], [0.3, 0.1, 5.0]])
METHODS = ["whdg", "conservative", "hdg"]


def quadratic(dim, matrix, beta):
    """u = 1 + (w·x)², with its flux and its source."""
    w = np.array([0.8, -0.5, 0.4])[:dim]

    def u(x):
        return 1 + (w @ x[:dim]) ** 2

    def flux(x):
        return np.outer(beta, u(x)) - np.outer(2 * matrix @ w, w @ x[:dim])

    return u, flux, lambda x: 2 * (beta @ w) * (w @ x[:dim]) - 2 * w @ matrix @ w


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", CELLS)
def test_a_polynomial_is_exact(cell, method):
    dim = DIMENSION[cell]
    matrix, beta = MATRIX[:dim, :dim], 3 * DIRECTION[:dim]
    u, flux, source = quadratic(dim, matrix, beta)
    data = {"alpha": matrix, "beta": beta, "source": source, "bcs": [whdg.Dirichlet(u)]}
    solution = whdg.DriftDiffusionProblem(shuffled_mesh(cell, 2), 2, method=method, **data).solve()
    assert max_error(solution.u, u) < 1e-9
    assert max_error(solution.flux, flux) < 1e-9
    assert max_error(whdg.postprocess.minimize_l2(solution), u) < 1e-9


def test_a_matrix_takes_every_form():
    msh, matrix = unit_mesh("triangle", 2), MATRIX[:2, :2]
    u, _, source = quadratic(2, matrix, np.zeros(2))
    function = fem.Function(fem.functionspace(msh, ("DG", 0, (2, 2))))
    function.interpolate(entries := lambda x: np.outer(matrix, 1 + 0 * x[0]))
    for alpha in [
        matrix.tolist(),
        fem.Constant(msh, matrix.copy()),
        function,
        entries,
        lambda x: matrix,
        lambda x: [[2 + 0 * x[0], -1.2], [-1.2, 1]],
        [[fem.Constant(msh, 2.0), -1.2], [-1.2, 1]],
        ufl.as_matrix(matrix.tolist()),
    ]:
        problem = whdg.DriftDiffusionProblem(
            msh, 2, alpha=alpha, source=source, bcs=[whdg.Dirichlet(u)]
        )
        assert max_error(problem.solve().u, u) < 1e-12


def dispersion_in_a_vortex(ratio):
    """Bear's matrix for a flow round (-0.4, -0.3), and the data for u = sin(2x + y)."""

    def beta(x):
        return 4 * np.array([-(x[1] + 0.3), x[0] + 0.4])

    def alpha(x):
        v = beta(x)
        speed = np.sqrt(v[0] ** 2 + v[1] ** 2)
        return (np.eye(2)[..., None] * speed + (ratio - 1) * v[:, None] * v / speed) / ratio

    def u(x):
        return np.sin(2 * x[0] + x[1])

    def flux(x):
        slope = np.outer([2, 1], np.cos(2 * x[0] + x[1]))
        return beta(x) * u(x) - np.einsum("xyq,yq->xq", alpha(x), slope)

    def source(x):
        steps = 1e-30j * np.eye(3)[..., None]
        return sum(1e30 * flux(x + steps[i])[i].imag for i in range(2))

    return u, {"alpha": alpha, "beta": beta, "source": source, "bcs": [whdg.Dirichlet(u)]}


@pytest.mark.parametrize(
    ("cell", "degree", "method", "move"),
    [
        ("triangle", 1, "whdg", None),
        ("triangle", 2, "conservative", None),
        ("quadrilateral", 2, "hdg", None),
        ("quadrilateral", 1, "conservative", bend),
    ],
)
def test_a_matrix_that_turns_with_the_flow(cell, degree, method, move):
    u, data = dispersion_in_a_vortex(30)
    meshes = [shuffled_mesh(cell, n, move) for n in (8, 16)]
    problems = [whdg.DriftDiffusionProblem(msh, degree, method=method, **data) for msh in meshes]
    coarse, fine = (rms_error(each.solve().u, u) for each in problems)
    assert np.log2(coarse / fine) > degree + 0.85


def test_the_kernels_equal_the_forms():
    _, data = dispersion_in_a_vortex(10)
    data |= {"method": "conservative", "quadrature_degree": 8}
    tuned, forms = (
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 3), assembly=each, **data).solve().u
        for each in ("auto", "ufl")
    )
    assert tuned.x.array == pytest.approx(forms.x.array, abs=1e-11)


def test_a_tolerance_is_met():
    u, data = dispersion_in_a_vortex(1000)
    problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", 2), 2, **data)
    assert rms_error(whdg.solve_to_tolerance(problem, 1e-4).solution.u, u) < 1e-4


@settings(max_examples=12)
@given(st.floats(0, np.pi), st.floats(0, 3), st.floats(-1, 3), st.integers(0, 2))
def test_it_is_a_scalar_on_the_stretched_mesh(angle, stretch, speed, degree):
    """That holds also where the density rests, and where it piles up at a wall."""
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    root, beta = turn * np.exp([stretch / 2, -stretch / 2]) @ turn.T, 10**speed * DIRECTION[:2]
    data = {"degree": degree, "method": "conservative", "source": 1.0, "reaction": 10**speed}
    plain = whdg.DriftDiffusionProblem(shuffled_mesh("triangle", 3), beta=beta, **data).solve()
    msh = shuffled_mesh("triangle", 3, lambda x: root @ x)
    matrix = whdg.DriftDiffusionProblem(msh, alpha=root @ root, beta=root @ beta, **data).solve()
    assert matrix.u.x.array == pytest.approx(plain.u.x.array, abs=1e-8 * plain.u.x.array.max())


def test_a_hidden_barrier_in_one_direction_is_noticed():
    def alpha(x):
        return [[np.where(abs(x[0] - 0.43) < 0.004, 1e-4, 1), 0], [0, 1]]

    bcs = [whdg.Dirichlet(1, left), whdg.Dirichlet(0, right)]
    with pytest.warns(whdg.AccuracyWarning, match="does not resolve alpha"):
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), alpha=alpha, bcs=bcs).solve()


def test_the_gradient_by_a_matrix():
    """For u = x, the outflow at the top is minus the entry off the diagonal."""
    msh = unit_mesh("triangle", 2)
    alpha, bcs = fem.Constant(msh, MATRIX[:2, :2].copy()), [whdg.Dirichlet(lambda x: x[0])]
    solution = whdg.DriftDiffusionProblem(msh, alpha=alpha, bcs=bcs).solve()
    gradient = solution.gradient(alpha, lambda x: x[1] > 0.99)
    assert gradient == pytest.approx(np.array([[0, -0.5], [-0.5, 0]]), abs=1e-7)


@pytest.mark.parametrize(
    ("alpha", "message"),
    [
        ([[1, 0.5], [0, 1]], "must be symmetric"),
        ([[1, 2], [2, 1]], "eigenvalues -1, 3"),
        ([[1, 1], [1, 1]], "positive definite"),
        (np.eye(3), r"matrix of shape \(2, 2\)"),
        (lambda x: np.eye(3)[..., None] * x[0], "returned shape"),
    ],
)
def test_a_bad_matrix_is_refused(alpha, message):
    with pytest.raises(ValueError, match=message):
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 2), alpha=alpha, reaction=1).solve()
