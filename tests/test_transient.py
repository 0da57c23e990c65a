import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import max_error, rms_error, samples
from meshes import bend, left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg

ALPHA, BETA = 0.05, np.array([0.8, 0.4])


def gaussian_error(n, degree, steps, **options):
    msh = unit_mesh("triangle", n)
    time = fem.Constant(msh, 0.0)

    def u(x):
        variance = 0.02 + 2 * ALPHA * time.value
        distance = x[:2].T - 0.35 - BETA * time.value
        return 0.02 / variance * np.exp(-(distance**2).sum(axis=1) / (2 * variance))

    data = {"alpha": ALPHA, "beta": BETA, "bcs": [whdg.Dirichlet(u)]}
    problem = whdg.TransientProblem(msh, degree, initial=u, time=time, **data, **options)
    solution = problem.solve(0.25, 0.25 / steps, progress=False)
    assert solution.time == problem.time == time.value == 0.25
    return rms_error(solution.u, u)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("sdirk2", 2)])
def test_order_in_time(scheme, order):
    coarse, fine = (gaussian_error(12, 4, steps, scheme=scheme) for steps in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.12)


@pytest.mark.parametrize(
    ("degree", "method"), [(1, "conservative"), (2, "conservative"), (1, "whdg")]
)
def test_order_in_space(degree, method):
    coarse, fine = (gaussian_error(n, degree, 100, method=method) for n in (12, 24))
    assert np.log2(coarse / fine) > degree + 0.85


def mass(u):
    return fem.assemble_scalar(fem.form(u * ufl.dx))


@pytest.mark.parametrize(("cell", "n", "move"), [("interval", 40, None), ("triangle", 8, bend)])
def test_fokker_planck_keeps_its_mass_and_relaxes(cell, n, move):
    def psi(x):
        return 6 * (x[0] - 0.6) ** 2 + x[1]

    msh = shuffled_mesh(cell, n, move)
    problem = whdg.TransientProblem(
        msh, 3, initial=lambda x: np.exp(-30 * x[0] ** 2), potential=psi
    )
    first, last = problem.steps(10.0, 0.01, every=1000, progress=False)
    assert abs(mass(last.u) / mass(first.u) - 1) < 1e-13
    x, u, _ = samples(last.u)
    assert np.ptp(u * np.exp(psi(x))) < 1e-3 * np.mean(u * np.exp(psi(x)))
    assert max_error(last.flux, lambda x: 0) < 1e-10


def test_stiff_modes_are_damped():
    problem = whdg.TransientProblem(
        unit_mesh("interval", 8), 2, initial=1.0, bcs=[whdg.Dirichlet(0)]
    )
    assert max_error(problem.solve(1e4, 1e4, progress=False).u, lambda x: 0) < 1e-4


@pytest.mark.parametrize("method", ["conservative", "whdg"])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
@pytest.mark.parametrize("peclet", [2, 6, 1e3])
@pytest.mark.filterwarnings("ignore:.*does not conserve mass")
def test_short_steps_are_stable_at_any_peclet_number(cell, peclet, method):
    msh = unit_mesh(cell, 24)
    beta = np.array([1, 0.6])[: msh.topology.dim]
    data = {"beta": beta, "alpha": beta.sum() / 24 / peclet, "bcs": [whdg.Dirichlet(1.0)]}
    for degree in (1, 3):
        problem = whdg.TransientProblem(msh, degree, initial=0.0, method=method, **data)
        for end, dt in [(1e-5, 1e-6), (0.1, 2e-3)]:
            assert max_error(problem.solve(end, dt, progress=False).u, lambda x: 0.5) < 1.6


def test_factors_are_reused_until_the_operator_changes(caplog, capsys):
    msh = unit_mesh("triangle", 3)
    time, alpha = fem.Constant(msh, 0.0), fem.Constant(msh, 1.0)
    bcs = [whdg.Dirichlet(time, left), whdg.Robin(1.0, time, right)]
    problem = whdg.TransientProblem(msh, initial=0.0, time=time, alpha=alpha, source=time, bcs=bcs)
    with caplog.at_level(logging.INFO, "whdg_fenicsx"):
        problem.solve(1.0, 0.1)
        problem.solve(1.3, 0.1)
        alpha.value = 2.0
        problem.solve(2.0, 0.1)
    assert [record.stage for record in caplog.records].count("local solvers") == 2
    assert "10/10" in capsys.readouterr().err


def test_a_failed_step_loses_nothing():
    msh = unit_mesh("interval", 4)
    time, broken = fem.Constant(msh, 0.0), [True]

    def source(x):
        return np.nan if broken and time.value > 0.55 else 2 * float(time.value)

    problem = whdg.TransientProblem(msh, initial=1.0, time=time, source=source)
    with pytest.raises(ValueError, match="source has NaN"):
        problem.solve(1.0, 0.25, progress=False)
    assert problem.time == time.value == 0.5
    broken.clear()
    assert max_error(problem.solve(1.0, 0.3, progress=False).u, lambda x: 2) < 1e-13
    with pytest.raises(ValueError, match="later than"):
        problem.solve(1.0, 0.1)
    with pytest.raises(ValueError, match="dt must be positive"):
        problem.solve(2.0, 0.0)
