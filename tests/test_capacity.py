"""A capacity on ∂u/∂t."""

import numpy as np
import pytest
from dolfinx import fem
from exact import max_error, samples
from meshes import shuffled_mesh, unit_mesh
from scipy.special import erfc

import whdg_fenicsx as whdg

QUIET = {"progress": False}


@pytest.mark.parametrize("method", ["whdg", "conservative", "hdg"])
def test_a_constant_one_is_a_change_of_the_clock(method):
    data = {
        "beta": (3, 1),
        "source": 1,
        "reaction": -2,
        "initial": lambda x: x[0],
        "method": method,
    }
    msh = unit_mesh("triangle", 4)
    slow = whdg.TransientProblem(msh, 2, capacity=1e6, **data).solve(2e5, 5e4, **QUIET)
    plain = whdg.TransientProblem(msh, 2, **data).solve(0.2, 0.05, **QUIET)
    assert slow.u.x.array == pytest.approx(plain.u.x.array, rel=1e-10)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_one_that_varies_in_space_and_time_keeps_the_order(degree):
    def error(n):
        t = fem.Constant(msh := unit_mesh("interval", n), 0.0)

        def capacity(x):
            return np.exp(2 * x[0]) + 30 * t.value

        def u(x):
            return (1 + t.value) * np.cos(np.pi * x[0])

        def source(x):
            return capacity(x) * np.cos(np.pi * x[0]) + np.pi**2 * u(x)

        run = whdg.TransientProblem(
            msh, degree, initial=u, time=t, capacity=capacity, source=source
        )
        return max_error(run.solve(1, 0.1, **QUIET).u, u)

    assert np.log2(error(8) / error(16)) > degree + 0.85


def test_two_bodies_touch_at_the_mean_that_their_effusivities_weight():
    def is_metal(x):
        return x[0] < 0.5

    data = {
        "alpha": lambda x: np.where(is_metal(x), 4, 0.25),
        "initial": lambda x: 1.0 * is_metal(x),
    }
    data["capacity"] = lambda x: np.where(is_metal(x), 4, 1)
    solution = whdg.TransientProblem(unit_mesh("interval", 40), 3, **data).solve(
        0.004, rtol=1e-4, **QUIET
    )

    def exact(x):
        depth = np.abs(x[0] - 0.5) / (2 * np.sqrt(0.004))
        return np.where(is_metal(x), 1 - erfc(depth) / 9, 8 / 9 * erfc(2 * depth))

    assert whdg.norms.l2_error(solution.u, exact) < 1e-4 * whdg.norms.l2_error(solution.u)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_what_it_holds_is_kept(cell):
    def capacity(x):
        return 0.1 + x[0] ** 2

    data = {"capacity": capacity, "potential": lambda x: 20 * x[0], "initial": lambda x: x[0] ** 3}
    x, values, weights = samples(
        whdg.TransientProblem(shuffled_mesh(cell, 6), **data).solve(9, 1, **QUIET).u
    )
    assert np.average(values[0] * capacity(x), weights=weights) == pytest.approx(
        0.1 / 4 + 1 / 6, rel=1e-13
    )


def test_a_thin_layer_that_holds_much_is_counted():
    def capacity(x):
        return 1 + 1e4 * (np.abs(x[0] - 0.33) < 5e-5)

    run = whdg.TransientProblem(
        unit_mesh("interval", 20), 2, initial=0, capacity=capacity, source=1
    )
    solution = run.solve(100, 10, **QUIET)
    assert whdg.evaluate(solution, [0.33]) == pytest.approx(50, rel=2e-3)


@pytest.mark.parametrize("capacity", [0, -1, lambda x: x[0] - 0.1])
def test_it_must_be_positive(capacity):
    with pytest.raises(ValueError, match="capacity must be positive"):
        whdg.TransientProblem(unit_mesh("interval", 4), initial=0, capacity=capacity)
