"""Steps that a tolerance chooses, and the traps of those that the user gives."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import left, shuffled_mesh, unit_mesh
from scipy.integrate import solve_ivp

import whdg_fenicsx as whdg
from whdg_fenicsx.norms import l2_error

QUIET = {"progress": False}


def cooling(n=8, degree=3, **options):
    data = {"initial": lambda x: np.sin(np.pi * x[0]), "bcs": [whdg.Dirichlet(0.0)]}
    return whdg.TransientProblem(unit_mesh("interval", n), degree, **data, **options)


def cooling_error(solution):
    size = np.exp(-(np.pi**2) * solution.time)
    return l2_error(solution.u, lambda x: size * np.sin(np.pi * x[0])) / size * 2**0.5


@pytest.mark.parametrize(("scheme", "rtol"), [("sdirk2", 1e-2), ("sdirk2", 1e-4), ("euler", 3e-2)])
def test_it_meets_rtol_at_the_times_asked_with_few_factorisations(scheme, rtol, caplog):
    times = np.linspace(0, 0.3, 4)
    with caplog.at_level(logging.INFO, "whdg_fenicsx"):
        solutions = list(cooling(scheme=scheme).steps(times, rtol=rtol, **QUIET))
    assert [each.time for each in solutions] == times.tolist()
    assert rtol / 100 < max(map(cooling_error, solutions)) < rtol
    assert 0.9 * cooling_error(solutions[-1]) < solutions[-1].error < 2 * rtol
    assert sum(getattr(each, "stage", "") == "local solvers" for each in caplog.records) <= 14


def test_a_coarse_mesh_is_not_taken_for_accurate():
    with pytest.warns(whdg.AccuracyWarning, match="rtol=0.001 was not met.*keeps its mesh"):
        end = cooling(4, 1).solve(0.1, rtol=1e-3, **QUIET)
    assert end.error == pytest.approx(cooling_error(end), rel=0.5)
    assert cooling_error(cooling().solve(0.1, **QUIET)) < 1e-3


@pytest.mark.parametrize("shape", ["box", "bell"])
def test_a_short_pulse_is_not_leapt_over(shape):
    t = fem.Constant(msh := unit_mesh("interval", 1), 0.0)
    box = ufl.conditional(abs(t - 613.7) < 1, 0.5, 0)
    source = box if shape == "box" else ufl.exp(-((t - 613.7) ** 2)) / np.pi**0.5
    problem = whdg.TransientProblem(msh, initial=0.0, time=t, source=source)
    assert l2_error(problem.solve(1e3, rtol=1e-3, **QUIET).u, 1.0) < 1e-3


@pytest.mark.parametrize("written", ["ufl", "callable"])
def test_a_pulse_between_the_times_of_the_forecast(written):
    t = fem.Constant(msh := unit_mesh("interval", 1), 0.0)
    if written == "ufl":
        source, times = ufl.conditional(ufl.And(t >= 0.3003, t < 0.300301), 1e6, 0), [1.0]
    else:
        source, times = lambda x: 0 * x[0] + 1e6 * (0.3003 < t.value < 0.300301), [0.3003, 1.0]
    problem = whdg.TransientProblem(msh, initial=0.0, time=t, source=source)
    *_, end = problem.steps(times, **QUIET)
    assert l2_error(end.u, 1.0) < 1e-6


def test_errors_that_are_forgotten_do_not_shorten_the_steps():
    t = fem.Constant(msh := unit_mesh("interval", 1), 0.0)
    problem = whdg.TransientProblem(msh, initial=0.5, time=t, reaction=1.0, source=1 + ufl.sin(t))
    steps = list(problem.steps(10 * np.pi, rtol=1e-2, **QUIET))
    assert l2_error(steps[-1].u, 0.5) < 5e-3
    assert len(steps) < 150


def cottrell(at):
    msh = shuffled_mesh("interval", 40, lambda x: x**3)
    time = fem.Constant(msh, 0.0)
    wall = whdg.Dirichlet(ufl.conditional(time > at, 0, 1), left)
    return whdg.TransientProblem(msh, 2, initial=1.0, alpha=1e-3, time=time, bcs=[wall])


@pytest.mark.parametrize("at", [0.0, 1.0])
def test_the_flux_after_a_step_change(at):
    problem = cottrell(at=at)
    steps = [each for each in problem.steps(at + 1, 0.25, **QUIET) if each.time > at]
    ratios = [each.outflow(left) / np.sqrt(1e-3 / np.pi / (each.time - at)) for each in steps]
    assert ratios == pytest.approx([1.14, 1, 1, 1], abs=0.02)
    assert steps[0].u.x.array.min() > -1e-9
    end = cottrell(at=at).solve(at + 1, rtol=1e-3, **QUIET)
    assert end.outflow(left) == pytest.approx(np.sqrt(1e-3 / np.pi), rel=3e-3)


def test_growth():
    def growing(**data):
        return whdg.TransientProblem(unit_mesh("interval", 4), initial=1.0, reaction=-1.0, **data)

    for dt in (1.0, 2.0):
        with pytest.raises(whdg.SolverError, match="too long for the growth"):
            growing(scheme="euler").solve(6.0, dt, **QUIET)
    with pytest.warns(whdg.AccuracyWarning, match="dt is too long for the growth"):
        growing(scheme="euler").solve(6.0, 0.5, **QUIET)
    assert l2_error(growing().solve(6.0, rtol=1e-3, **QUIET).u) == pytest.approx(
        np.exp(6), rel=1e-3
    )
    # Here diffusion wins, and long steps lead to the stationary state.
    end = growing(bcs=[whdg.Dirichlet(1.0)], scheme="euler").solve(100.0, 10.0, **QUIET)
    assert l2_error(end.u, lambda x: np.cos(x[0] - 0.5) / np.cos(0.5)) < 5e-3


def test_paused_steps_notice_that_the_problem_has_moved_on():
    problem = whdg.TransientProblem(unit_mesh("interval", 2), initial=0.0, source=1.0)
    steps = problem.steps(1.0, 0.1, **QUIET)
    next(steps), next(steps)
    first = problem.solve(5.0, 0.7, **QUIET)
    with pytest.raises(RuntimeError, match="has moved on"):
        next(steps)
    again = whdg.TransientProblem(first.u.function_space.mesh, initial=first, source=1.0)
    assert l2_error(again.solve(7.0, **QUIET).u, 7.0) < 1e-12
    with pytest.raises(ValueError, match="list of times that increase"):
        next(again.steps([9, 8]))


def closed(rates, initial):
    msh = unit_mesh("interval", 1)
    names = [whdg.unknown(msh, name) for name in "abc"[: len(initial)]]
    triples = zip(names, rates(*names), initial, strict=True)
    return whdg.CoupledProblem(
        msh, 0, species=[whdg.Species(u, source=r, initial=i) for u, r, i in triples]
    )


def test_coupled_species_choose_their_steps():
    """Robertson's reactions, over seven decades of time."""

    def rates(a, b, c):
        return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    times = [1e-3, 1.0, 1e3]
    exact = solve_ivp(
        lambda _, y: rates(*y), (0, 1e3), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-15
    )
    found = [
        [s.amount(n) for n in "abc"]
        for s in closed(rates, [1, 0, 0]).steps(times, rtol=1e-2, **QUIET)
    ]
    assert np.allclose(found, exact.y.T, rtol=1e-2, atol=0)


def test_a_blow_up_raises_and_keeps_the_last_state():
    problem = closed(lambda a: [a**2], [1.0])
    with pytest.raises(whdg.SolverError, match="may blow up"):
        problem.advance(2.0, rtol=0.3, **QUIET)
    assert problem.time == pytest.approx(1, abs=0.1)
