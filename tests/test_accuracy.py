"""Exactness for polynomials, and orders of convergence."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import Ridge, max_error, midpoints, polynomial, rms_error, smooth, trace_points
from meshes import (
    CELLS,
    DIMENSION,
    bend,
    left,
    other_facets,
    right,
    shear,
    shuffled_mesh,
    unit_mesh,
)

import whdg_fenicsx as whdg
from whdg_fenicsx import norms

METHODS = ["whdg", "conservative", "hdg"]


def assert_order(meshes, solve, exact, order):
    errors = []
    for msh in meshes:
        solution = solve(msh)
        errors.append([rms_error(solution.u, exact.u), rms_error(solution.flux, exact.flux)])
    assert (np.log2(np.divide(*errors)) > order - 0.3).all(), errors


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", CELLS)
def test_polynomials_are_exact(cell, method, degree):
    msh = shuffled_mesh(cell, 2, shear, seed=degree)
    exact = polynomial(DIMENSION[cell], degree, alpha=0.7)
    bcs = [
        whdg.Neumann(lambda x: -exact.flux(x)[0], left),
        whdg.Dirichlet(exact.u, other_facets(msh, left)),
    ]
    solution = exact.problem(msh, degree, bcs=bcs, method=method).solve()
    assert max_error(solution.u, exact.u) < 2e-11
    assert max_error(solution.flux, exact.flux) < 2e-10
    assert np.allclose(solution.trace.x.array, exact.u(trace_points(solution)), rtol=0, atol=1e-11)


@pytest.mark.parametrize("degree", range(5))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", CELLS)
def test_order(cell, method, degree):
    dim = DIMENSION[cell]
    n = [16, 8, 4 if degree < 2 else 2][dim - 1]
    exact = smooth(dim, speed=1.0 if dim > 1 else 3.0)
    assert_order(
        (unit_mesh(cell, n), unit_mesh(cell, 2 * n)),
        lambda msh: exact.problem(msh, degree, method=method).solve(),
        exact,
        degree + 1,
    )


@pytest.mark.parametrize(
    ("cell", "order", "degree", "n", "method"),
    [
        ("interval", 2, 2, 8, "whdg"),
        ("triangle", 1, 2, 8, "whdg"),
        ("triangle", 2, 2, 8, "whdg"),
        ("triangle", 2, 2, 8, "conservative"),
        ("quadrilateral", 1, 1, 8, "whdg"),
        ("quadrilateral", 1, 1, 8, "conservative"),
        ("quadrilateral", 2, 2, 8, "whdg"),
        ("tetrahedron", 2, 1, 3, "whdg"),
        ("hexahedron", 1, 1, 4, "whdg"),
        ("hexahedron", 1, 0, 3, "conservative"),
    ],
)
def test_order_on_distorted_and_curved_meshes(cell, order, degree, n, method):
    exact = smooth(DIMENSION[cell], speed=1.0)
    assert_order(
        [shuffled_mesh(cell, m, bend, order) for m in (n, 2 * n)],
        lambda msh: exact.problem(msh, degree, method=method).solve(),
        exact,
        degree + 1,
    )


@pytest.mark.parametrize("method", ["whdg", "conservative"])
@pytest.mark.parametrize("drift", ["potential", "swirl"])
def test_order_with_varying_coefficients(drift, method):
    errors = []
    for n in (8, 16):
        msh = unit_mesh("triangle", n)
        x = ufl.SpatialCoordinate(msh)
        u, psi = ufl.sin(2 * x[0] + x[1]) + 2, 3 * ufl.cos(2 * x[0]) * x[1]
        if drift == "potential":
            alpha, beta, given = 0.8, -ufl.grad(psi), {"potential": psi}
        else:
            alpha, beta = 1 + x[0] * x[1], ufl.as_vector((5 * ufl.sin(x[1]), -4 * x[0] ** 2))
            given = {"beta": beta}
        flux, reaction = beta * u - alpha * ufl.grad(u), 1 + x[0]
        bcs = [
            whdg.Dirichlet(u, other_facets(msh, right)),
            whdg.Neumann(ufl.dot(flux, ufl.FacetNormal(msh)), right),
        ]
        data = {"alpha": alpha, "reaction": reaction, "source": ufl.div(flux) + reaction * u}
        solution = whdg.DriftDiffusionProblem(
            msh, 2, bcs=bcs, method=method, **data, **given
        ).solve()
        errors.append([norms.l2_error(solution.u, u), norms.l2_error(solution.flux, flux)])
    assert (np.log2(np.divide(*errors)) > 2.8).all()


@pytest.mark.parametrize("cell", CELLS)
def test_alpha_drift_and_tau_by_cell(cell):
    """A kinked solution across an interface at x = 1/2, where the flux is continuous."""
    msh, dim = unit_mesh(cell, 2), DIMENSION[cell]
    first = midpoints(msh)[0] < 0.5
    alpha, tau = (fem.Function(fem.functionspace(msh, ("DG", 0))) for _ in range(2))
    beta = fem.Function(fem.functionspace(msh, ("DG", 0, (dim,))))
    alpha.x.array[:], tau.x.array[:] = np.where(first, 1, 4), np.where(first, 0.5, 7)
    beta.x.array[::dim] = np.where(first, 2, -1)

    def u(x):
        return 1 + np.where(x[0] < 0.5, 1, -0.5) * (x[0] - 0.5)

    solution = whdg.DriftDiffusionProblem(
        msh,
        1,
        alpha=alpha,
        beta=beta,
        tau=tau,
        source=lambda x: np.where(x[0] < 0.5, 2, 0.5),
        bcs=[whdg.Dirichlet(u, lambda x: left(x) | right(x))],
    ).solve()
    assert max_error(solution.u, u) < 1e-12
    assert solution.outflow(right) == pytest.approx(-0.75 + 2, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", CELLS)
def test_robin_and_outflow_are_exact_for_polynomials(cell, method):
    dim = DIMENSION[cell]
    # (1 - x)² has no slope at the outflow.
    profile = np.polynomial.Polynomial([2.0, -2.0, 1.0])
    exact = Ridge(lambda s, n: profile.deriv(n)(s), np.eye(dim)[0], 3 * np.eye(dim)[0], 0.5, 0.7)

    def transfer(x):
        return 2 + x[1]

    robin = whdg.Robin(transfer, lambda x: exact.u(x) + exact.flux(x)[0] / transfer(x), left)
    bcs = [robin, whdg.Outflow(lambda x: x[0] > 0.499)]
    solution = exact.problem(shuffled_mesh(cell, 2), 2, bcs=bcs, method=method).solve()
    assert max_error(solution.u, exact.u) < 1e-11
    assert solution.outflow(right) == pytest.approx(3.0, rel=1e-11)
