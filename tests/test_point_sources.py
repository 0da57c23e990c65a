"""Point sources and point masses, against Green's functions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import max_error, samples
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import CELLS, DIMENSION, bend, left, right, shuffled_mesh, unit_mesh
from scipy.special import k0

import whdg_fenicsx as whdg

QUIET = {"progress": False}


@pytest.mark.parametrize("method", ["whdg", "conservative", "hdg"])
def test_a_kink_on_a_node_is_exact(method):
    sources = [whdg.PointSource(0.25, 4), 2, whdg.PointSource([0.75], -1), lambda x: -2]
    problem = whdg.DriftDiffusionProblem(
        shuffled_mesh("interval", 4), source=sources, bcs=[whdg.Dirichlet(0)], method=method
    )
    solution = problem.solve()
    assert (
        max_error(solution.u, lambda x: np.interp(x[0], np.arange(5) / 4, [0, 11, 6, 1, 0]) / 16)
        < 1e-13
    )
    assert solution.outflow(left) == pytest.approx(2.75)


def test_the_classical_scheme_takes_them():
    sources = [whdg.PointSource(0.3), whdg.PointSource(0.5)]
    u = whdg.scharfetter_gummel.solve(
        unit_mesh("interval", 4), source=sources, bcs=[whdg.Dirichlet(0)]
    )
    assert whdg.evaluate(u, [0.25, 0.75]) == pytest.approx([0.3, 0.2])


@settings(max_examples=20)
@given(
    st.sampled_from(CELLS),
    st.lists(st.sampled_from([0, 0.5, 1, 0.3, 0.77]), min_size=3, max_size=3),
)
def test_the_whole_amount_comes_out(cell, point):
    """Also from a vertex, a facet, the boundary or a curved cell."""
    dim = DIMENSION[cell]
    msh = shuffled_mesh(cell, 2, bend if cell == "quadrilateral" else None)
    data = {"source": whdg.PointSource(point[:dim], 3), "bcs": [whdg.Robin(2, where=right)]}
    problem = whdg.DriftDiffusionProblem(msh, beta=(1, 2, 3)[:dim], method="conservative", **data)
    assert problem.solve().outflow() == pytest.approx(3, rel=1e-12)


def plume(x, point=(0.25, 0.5)):
    r = np.hypot(x[0] - point[0], x[1] - point[1])
    return np.exp(2 * (x[0] - point[0])) * k0(2 * r) / (2 * np.pi)


@pytest.mark.parametrize("point", [(0.25, 0.5), (0.25, 13 / 24), (7 / 24, 14 / 24)])
@pytest.mark.parametrize(("method", "degree"), [("whdg", 1), ("conservative", 2)])
def test_a_plume_has_full_order_away_from_its_source(point, method, degree):
    def error(n):
        data = {
            "source": whdg.PointSource(point),
            "bcs": [whdg.Dirichlet(lambda x: plume(x, point))],
        }
        problem = whdg.DriftDiffusionProblem(
            unit_mesh("triangle", n), degree, beta=(4, 0), method=method, **data
        )
        x, values, _ = samples(problem.solve().u)
        return np.abs(values[0] - plume(x, point))[x[0] > 0.75].max()

    assert np.log2(error(8) / error(32)) / 2 > degree + 0.7


def test_a_plume_to_a_tolerance():
    data = {"source": whdg.PointSource((0.25, 0.5)), "bcs": [whdg.Dirichlet(plume)]}
    problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", 3), 2, beta=(4, 0), **data)
    u = whdg.solve_to_tolerance(problem, 1e-3).solution.u
    assert whdg.norms.l2_error(u, plume) < 1e-3 * whdg.norms.l2_error(u)


@pytest.mark.parametrize(
    ("cell", "symmetry"), [("interval", "spherical"), ("triangle", "cylindrical")]
)
def test_a_puff_spreads_from_the_axis(cell, symmetry):
    def puff(x):
        squares = x[0] ** 2 + (cell == "triangle") * (x[1] - 0.5) ** 2
        return 2 * np.exp(-squares / 0.02) / (0.02 * np.pi) ** 1.5

    initial = whdg.PointSource((0, 0.5)[: DIMENSION[cell]], 2)
    run = whdg.TransientProblem(unit_mesh(cell, 12), 3, initial=initial, symmetry=symmetry)
    assert max_error(run.solve(0.005, 2e-4, **QUIET).u, puff) < 5e-3 * puff(np.array([0, 0.5]))


def test_steps_are_chosen_for_a_point_mass_and_a_short_release():
    msh = unit_mesh("interval", 30)
    t = fem.Constant(msh, 0.0)
    release = whdg.PointSource(0.5, ufl.conditional(abs(t - 1e-3) < 1e-6, 5e5, 0))
    run = whdg.TransientProblem(msh, 3, initial=[whdg.PointSource(0.41), 1], source=release, time=t)

    def exact(x):
        puffs = [(0.41, 0.004), (0.5, 0.003)]
        return 1 + sum(
            np.exp(-((x[0] - c) ** 2) / (4 * t)) / np.sqrt(4 * np.pi * t) for c, t in puffs
        )

    u = run.solve(0.004, rtol=1e-3, **QUIET).u
    assert whdg.norms.l2_error(u, exact) < 1e-3 * whdg.norms.l2_error(u)


@pytest.mark.parametrize("point", [0.25, 0.3])
def test_the_gradient_by_an_amount(point):
    msh = unit_mesh("interval", 4)
    source = whdg.PointSource(point, amount := fem.Constant(msh, 2.0))
    solution = whdg.DriftDiffusionProblem(msh, source=source, bcs=[whdg.Dirichlet(0)]).solve()
    assert solution.gradient(amount, right) == pytest.approx(point, rel=1e-8)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (whdg.PointSource((0.5, 1.1)), "outside the mesh"),
        (whdg.PointSource(0.5), "must have 2 coordinates"),
        (whdg.PointSource((0.5, 0.5), np.nan), "NaN"),
        (whdg.PointSource((0.5, 0.5), (1, 2)), "must be a scalar"),
    ],
)
def test_a_bad_point_source_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 1), source=source)
