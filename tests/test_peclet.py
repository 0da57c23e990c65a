"""Default arguments at any Péclet number, in any units."""

import itertools
import math

import numpy as np
import pytest
from exact import max_error, polynomial, rms_error, smooth
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import CELLS, DIMENSION, left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg

WEIGHTED = ["whdg", "conservative"]


def error(exact, msh, degree, **options):
    return rms_error(exact.problem(msh, degree, **options).solve().u, exact.u)


@pytest.mark.filterwarnings("ignore:.*does not conserve mass")
@pytest.mark.parametrize("degree", range(5))
@pytest.mark.parametrize("cell", CELLS[1:])
def test_never_much_worse_than_standard_hdg(cell, degree):
    dim = DIMENSION[cell]
    n = (32 if degree < 3 else 16) if dim == 2 else (4 if degree < 2 else 2)
    msh = unit_mesh(cell, n)
    speeds = [0, 1.5 * n, 3 * n, 10 * n, 1e4, 1e8]
    for speed, direction in zip(speeds, itertools.cycle([(1, 0.6, -0.35), (-1, 1, 1), (1, 0, 0)])):
        exact = smooth(dim, speed, direction)
        bound = 10 * error(exact, msh, degree, method="hdg")
        assert all(error(exact, msh, degree, method=method) < bound for method in WEIGHTED), speed


@pytest.mark.parametrize("method", WEIGHTED)
@pytest.mark.parametrize("degree", range(5))
def test_1d_is_accurate_at_any_speed(method, degree):
    for speed in (0, 30, -300, 3e3, -1e5, 1e8):
        found = error(smooth(1, speed), unit_mesh("interval", 32), degree, method=method)
        assert found < [0.15, 0.05, 3e-3, 1e-4, 1e-6][degree], speed


@pytest.mark.parametrize("method", WEIGHTED)
@pytest.mark.parametrize(
    ("cell", "degree", "n"),
    [("triangle", 1, 8), ("triangle", 3, 8), ("quadrilateral", 2, 8), ("tetrahedron", 1, 4)],
)
def test_order_in_the_advective_limit(cell, degree, n, method):
    exact = smooth(DIMENSION[cell], 1e8)
    coarse, fine = (error(exact, unit_mesh(cell, m), degree, method=method) for m in (n, 2 * n))
    assert np.log2(coarse / fine) > degree + 0.85


def test_the_full_weight_warns_past_the_boundary():
    exact, msh = smooth(2, 6.4 * 32 / 1.6 * np.hypot(1, 0.6) * 1.6), unit_mesh("quadrilateral", 32)
    with pytest.warns(whdg.AccuracyWarning) as caught:
        assert error(exact, msh, 2, max_peclet=math.inf, tau=1.0) > 1
    assert "Péclet number of 10.2" in str(caught[0].message)
    assert error(exact, msh, 2) < 1e-5


def test_below_the_limit_the_scheme_is_the_papers():
    exact, msh = smooth(2, 10.0), unit_mesh("triangle", 8)
    limited, full = (exact.problem(msh, 1, max_peclet=m).solve().u for m in (None, math.inf))
    assert np.array_equal(limited.x.array, full.x.array)


DRIFTS = {
    "rotating": lambda x: np.array([0.5 - x[1], x[0] - 0.5]),
    "parallel to facets": lambda x: np.array([1 + 0 * x[0], 0 * x[0]]),
    "vanishing": lambda x: np.array([np.maximum(x[1] - 0.5, 0) ** 2, 0 * x[0]]),
    "jumping": lambda x: np.array([np.where(x[1] < 0.5, 1.0, -0.3), 0 * x[0]]),
    "stagnating": lambda x: np.array([x[0] - 0.5, 0.5 - x[1]]),
}


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("drift", DRIFTS)
def test_awkward_drifts(drift, cell):
    still, msh = smooth(2, 0.0), unit_mesh(cell, 16)
    for speed in (50.0, 1e3, 1e8):

        def beta(x, speed=speed):
            return speed * DRIFTS[drift](x)

        def source(x, beta=beta):
            return still.source(x) - (beta(x) * still.flux(x)).sum(axis=0)

        errors = [
            error(still, msh, 2, beta=beta, source=source, method=m) for m in (*WEIGHTED, "hdg")
        ]
        assert max(errors) < min(10 * errors[-1], 3e-3), (speed, errors)


@pytest.mark.parametrize("method", [*WEIGHTED, "hdg"])
@pytest.mark.parametrize("cell", CELLS)
def test_alpha_may_jump_by_a_million(cell, method):
    def alpha(x):
        return np.where(x[0] < 0.5, 1, 1e-6)

    def u(x):
        return 1 + (x[0] - 0.5) * 1e-6 / alpha(x)

    beta = np.eye(DIMENSION[cell])[0]
    data = {"alpha": alpha, "beta": beta, "source": lambda x: 1e-6 / alpha(x)}
    bcs = [whdg.Dirichlet(u, lambda x: left(x) | right(x))]
    problem = whdg.DriftDiffusionProblem(unit_mesh(cell, 4), 1, bcs=bcs, method=method, **data)
    assert max_error(problem.solve().u, u) < 1e-9


@pytest.mark.parametrize("method", [*WEIGHTED, "hdg"])
@pytest.mark.parametrize("cell", CELLS[1:])
def test_cells_of_aspect_ratio_1e4(cell, method):
    dim = DIMENSION[cell]
    turn = np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])[:dim, :dim]
    msh = shuffled_mesh(cell, 3, lambda x: turn * [1, 1e-4, 1][:dim] @ x)
    for speed in (1.0, 1e4, 1e8):
        exact = polynomial(dim, 2, speed)
        assert max_error(exact.problem(msh, 2, method=method).solve().u, exact.u) < 1e-7


@settings(max_examples=60)
@given(
    cell=st.sampled_from(CELLS),
    degree=st.integers(1, 3),
    method=st.sampled_from([*WEIGHTED, "hdg"]),
    decades=st.integers(-3, 8),
    seed=st.integers(0, 1000),
)
def test_polynomials_are_exact_for_any_drift_on_any_affine_mesh(
    cell, degree, method, decades, seed
):
    rng, dim = np.random.default_rng(seed), DIMENSION[cell]
    matrix = np.eye(dim) + rng.uniform(-0.3, 0.3, (dim, dim))
    jitter = 0.08 * (cell not in ("quadrilateral", "hexahedron"))
    msh = shuffled_mesh(cell, 2, lambda x: matrix @ x + rng.uniform(-jitter, jitter, x.shape))
    exact = polynomial(dim, degree)
    exact.beta = 10.0**decades * rng.normal(size=dim)
    assert max_error(exact.problem(msh, degree, method=method).solve().u, exact.u) < 1e-7


@settings(max_examples=40)
@given(
    cell=st.sampled_from(CELLS),
    degree=st.integers(1, 2),
    method=st.sampled_from([*WEIGHTED, "hdg"]),
    speed=st.sampled_from([0, 2, 11, 1e5]),
    metre=st.sampled_from([1e-9, 1e-6, 1e3]),
    second=st.sampled_from([1e-12, 1.0, 1e5]),
    mole=st.sampled_from([1e-30, 1.0, 1e24]),
)
def test_units_change_nothing(cell, degree, method, speed, metre, second, mole):
    exact = smooth(DIMENSION[cell], speed)

    def solve(metre, second, mole):
        return (
            whdg.DriftDiffusionProblem(
                shuffled_mesh(cell, 3, lambda x: metre * x),
                degree,
                alpha=metre**2 / second,
                beta=exact.beta * metre / second,
                source=lambda x: exact.source(x / metre) * mole / second,
                bcs=[whdg.Dirichlet(lambda x: exact.u(x / metre) * mole)],
                method=method,
            )
            .solve()
            .u.x.array
            / mole
        )

    assert np.allclose(solve(metre, second, mole), solve(1, 1, 1), rtol=1e-10, atol=0)
