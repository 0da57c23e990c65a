"""Stationary states of a given mass."""

import numpy as np
import pytest
from dolfinx import fem
from exact import max_error, samples, trace_points
from meshes import left, right, shuffled_mesh, unit_mesh
from scipy.integrate import quad
from scipy.special import iv

import whdg_fenicsx as whdg


def mass_of(solution):
    _, values, weights = samples(solution.u)
    return np.average(values[0], weights=weights)


@pytest.mark.parametrize("method", ["whdg", "conservative", "hdg"])
@pytest.mark.parametrize(
    ("cell", "degree"), [("interval", 2), ("triangle", 1), ("quadrilateral", 2)]
)
def test_boltzmanns_profile_has_full_order(cell, degree, method):
    def potential(x):
        return np.cos(2 * np.pi * x[0])

    meshes = [unit_mesh(cell, n) for n in ((32, 64) if cell == "interval" else (16, 32))]
    data = {"potential": potential, "mass": 3, "method": method}
    solutions = [whdg.DriftDiffusionProblem(msh, degree, **data).solve() for msh in meshes]
    coarse, fine = (
        whdg.norms.l2_error(s.u, lambda x: 3 * np.exp(-potential(x)) / iv(0, 1)) for s in solutions
    )
    assert np.log2(coarse / fine) > degree + 0.7
    assert mass_of(solutions[0]) == pytest.approx(3, rel=1e-13)


def test_deep_wells_share_the_mass_by_their_depth():
    def potential(x):
        return 3200 * (x[0] - 0.2) ** 2 * (x[0] - 0.8) ** 2 * 8 + 5 * x[0]

    msh = shuffled_mesh("interval", 40)
    solution = whdg.DriftDiffusionProblem(msh, 2, potential=potential, mass=1).solve()
    whole = quad(lambda x: np.exp(-potential([x])), 0, 1, points=[0.2, 0.8])[0]
    expected = np.exp(-potential(trace_points(solution))) / whole
    assert solution.trace.x.array == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.parametrize("method", ["whdg", "hdg"])
def test_refinement_finds_the_well_that_leaks(method):
    def potential(x):
        return 6 * np.sin(2 * np.pi * x[0] - 1.5) - 0.3 * x[0]

    data = {"potential": potential, "mass": 1, "method": method}
    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 12), 2, **data)
    u = whdg.solve_to_tolerance(problem, 1e-3, max_cells=300).solution.u
    whole = quad(lambda x: np.exp(-potential([x])), 0, 1)[0]
    error = whdg.norms.l2_error(u, lambda x: np.exp(-potential(x)) / whole)
    assert error < 1e-3 * whdg.norms.l2_error(u)


def test_a_narrow_well_to_a_tolerance():
    def potential(x):
        return 400 * ((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2)

    problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), 2, potential=potential, mass=1)
    u = whdg.solve_to_tolerance(problem, 1e-3).solution.u
    error = whdg.norms.l2_error(u, lambda x: 400 / np.pi * np.exp(-potential(x)))
    assert error < 1e-3 * whdg.norms.l2_error(u)


@pytest.mark.parametrize("method", ["whdg", "conservative"])
def test_a_source_and_a_flux_that_balance(method):
    mass = fem.Constant(msh := shuffled_mesh("triangle", 3), 0.0)
    data = {"source": 2, "bcs": [whdg.Neumann(2, right)], "mass": mass, "method": method}
    problem = whdg.DriftDiffusionProblem(msh, 2, **data)
    for mass.value in (0, 5):
        assert max_error(problem.solve().u, lambda x: mass.value + 1 / 3 - x[0] ** 2) < 1e-11


def test_the_drift_velocity_on_a_washboard():
    """Stratonovich's formula."""
    force, height = 3.0, 4.0

    def potential(x):
        return height * np.cos(2 * np.pi * x[0]) - force * x[0]

    data = {"potential": potential, "bcs": [whdg.Periodic(left, 1)], "mass": 1}
    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 5), 2, method="conservative", **data)
    passage = quad(lambda y: iv(0, 2 * height * np.sin(np.pi * y)) * np.exp(-force * y), 0, 1)[0]
    result = whdg.solve_to_tolerance(problem, 1e-6, outflow=right)
    assert result.outflow == pytest.approx(-np.expm1(-force) / passage, rel=1e-6)


def test_a_cloud_in_a_sphere():
    data = {"potential": lambda x: 50 * x[0] ** 2, "mass": 1, "symmetry": "spherical"}
    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 4), 2, **data)
    centre = whdg.evaluate(whdg.solve_to_tolerance(problem, 1e-6).solution, [0])
    assert centre == pytest.approx((50 / np.pi) ** 1.5, rel=1e-4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"bcs": [whdg.Dirichlet(1, left)]}, "a Dirichlet condition determines"),
        ({"bcs": [whdg.Robin(1)]}, "a Robin or Outflow condition determines"),
        ({"reaction": 1}, "a reaction determines"),
        ({"source": 1}, "no stationary state"),
        ({"source": [whdg.PointSource((0.3, 0.3)), -0.99]}, "no stationary state"),
        ({"mass": np.nan}, "NaN"),
    ],
)
def test_a_mass_that_has_no_meaning_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 2), **{"mass": 1} | data).solve()
