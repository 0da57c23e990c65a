"""Densities at rest, and their slow escape in time."""

import warnings

from mpi4py import MPI

import mpmath as mp
import numpy as np
import pytest
from dolfinx import mesh
from exact import cell_masses, max_error
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import CELLS, DIMENSION, left, right, shuffled_mesh, unit_mesh
from wells import relative_rate, well_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx.reference.exponential import interval_moments


@pytest.mark.parametrize("drift", ["potential", "beta"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_escape_rates_in_1d(degree, drift):
    for height, shift in [(10, 0.0), (25, 0.05), (40, 0.037), (60, 0.0)]:
        rate = relative_rate(well_mesh("interval", 40), degree, height, drift, shift=shift)
        assert rate == pytest.approx(1, abs=0.005), height


@pytest.mark.parametrize(
    ("cell", "degree", "width", "jitter", "well"),
    [
        ("triangle", 1, 0.2, 0.0, {}),
        ("triangle", 1, 2.0, 0.0, {"across": 100, "angle": 0.5, "given": "beta"}),
        ("triangle", 2, 1.0, 0.2, {"across": 25, "shift": 0.04}),
        ("quadrilateral", 1, 2.0, 0.0, {"across": 25, "angle": 0.5}),
        ("quadrilateral", 2, 1.0, 0.0, {"across": 50, "given": "beta"}),
    ],
)
def test_escape_rates_in_2d(cell, degree, width, jitter, well):
    rate = relative_rate(well_mesh(cell, 40, width, jitter), degree, 25, **well)
    assert rate == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("drift", ["potential", "beta"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("width", [0.02, 0.5])
def test_cells_may_be_thin_or_long_across_the_drift(cell, drift, width):
    kind = getattr(mesh.CellType, cell)
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-2, 0), (2, width)], [40, 2], kind)
    assert relative_rate(msh, 1, 25, drift) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("cell", CELLS[:3])
def test_a_rate_is_right_or_warns_on_any_mesh(cell):
    for count in (5, 8, 12, 16, 20, 28):
        with warnings.catch_warnings(record=True, action="always") as caught:
            rate = relative_rate(well_mesh(cell, count), 1, 25, across=25)
        assert abs(rate - 1) < 0.02 or any("trap" in str(each.message) for each in caught), count


@pytest.mark.parametrize("method", ["whdg", "hdg"])
def test_the_other_methods_warn_of_their_rates(method):
    with pytest.warns(whdg.AccuracyWarning) as caught:
        relative_rate(well_mesh("interval", 40), 1, 25, method=method)
    assert any('use method="conservative"' in str(each.message) for each in caught)


def test_a_2d_trap_beyond_double_precision_is_an_error():
    with pytest.raises(whdg.SolverError, match="singular to double precision"):
        relative_rate(well_mesh("quadrilateral", 60, 0.1), 1, 60)


@pytest.mark.parametrize("cell", CELLS[:4])
def test_escape_from_a_well_at_a_wall(cell):
    """Over a barrier b of constant slope the rate is b² exp(-b), to within b exp(-b) of itself."""
    barrier, dim = 20, DIMENSION[cell]
    end, beta = np.exp(barrier) / barrier**2, -barrier * np.eye(dim)[0]
    problem = whdg.TransientProblem(
        shuffled_mesh(cell, 3), initial=1.0, beta=beta, bcs=[whdg.Dirichlet(0.0, right)]
    )
    first, last = (problem.solve(t * end, end / 20, progress=False) for t in (1, 2))
    before, after = (cell_masses(each.u)[1].sum() for each in (first, last))
    assert np.log(before / after) == pytest.approx(1, abs=1e-3)
    assert last.outflow() * end == pytest.approx(after, rel=1e-3)


def test_escape_under_a_varying_diffusivity():
    def alpha(x):
        return 1 + 0.5 * np.sin(3 * x)

    def slope(x):
        return 80 * x * (x**2 - 1)

    x, step = np.linspace(-2, 0.5, 400001, retstep=True)
    level = np.cumsum(slope(x) / alpha(x)) * step
    barrier = (np.exp(level) / alpha(x))[x > -1].sum() * step
    time = np.exp(-level)[x < 0].sum() * step * barrier / 10
    problem = whdg.TransientProblem(
        mesh.create_interval(MPI.COMM_WORLD, 25, [-2, 0.5]),
        initial=lambda x: 2.5 * (abs(x[0] + 1) < 0.2),
        alpha=lambda x: alpha(x[0]),
        beta=lambda x: -slope(x[0]),
        bcs=[whdg.Dirichlet(0.0, lambda x: x[0] > 0)],
    )
    kept = cell_masses(problem.solve(time, time / 4, progress=False).u)[1].sum()
    assert -np.log(kept) == pytest.approx(0.1, rel=5e-3)


@settings(max_examples=40)
@given(
    cell=st.sampled_from(CELLS),
    degree=st.integers(0, 2),
    peclets=st.lists(st.floats(1, 4) | st.floats(-4, -1), min_size=3, max_size=3),
)
def test_a_density_at_rest_has_the_right_mass_in_each_box(cell, degree, peclets):
    dim = DIMENSION[cell]
    beta = 2 * np.array(peclets[:dim])
    bcs = [whdg.Dirichlet(lambda x: np.exp(beta @ x[:dim]))]
    solution = whdg.DriftDiffusionProblem(
        shuffled_mesh(cell, 2), degree, beta=beta, bcs=bcs, method="conservative"
    ).solve()
    x, masses = cell_masses(solution.u)
    first = masses[(x[:dim] < 0.5).all(axis=0)].sum()
    assert first == pytest.approx(np.prod(np.expm1(beta / 2) / beta), rel=2e-4)
    assert masses.sum() == pytest.approx(np.prod(np.expm1(beta) / beta), rel=2e-4)
    assert max_error(solution.flux, lambda x: 0) < 1e-9 * np.abs(solution.u.x.array).max()


def test_a_faint_reaction_balances_the_escape_from_a_deep_1d_well():
    """The well gains b, and loses its mass at the rate b² exp(-b) and to the reaction."""
    barrier = 200
    reaction = 3 * barrier**2 * np.exp(-barrier)
    data = {"beta": barrier, "reaction": reaction, "bcs": [whdg.Dirichlet(1.0, left)]}
    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 5), method="conservative", **data)
    mass = cell_masses(problem.solve().u)[1].sum()
    assert mass == pytest.approx(np.exp(barrier) / barrier / 4, rel=1e-9)


def test_the_level_of_an_unresolved_stationary_trap_warns():
    data = {"beta": (24, 0), "bcs": [whdg.Dirichlet(1.0, left)], "method": "conservative"}
    with pytest.warns(whdg.AccuracyWarning, match="the amount in it"):
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 2), **data).solve()


@pytest.mark.parametrize("cell", CELLS[:3])
def test_a_step_of_any_length_reaches_the_stationary_solution(cell):
    msh = unit_mesh(cell, 8)
    data = {"beta": [30, 10][: DIMENSION[cell]], "source": 1.0, "bcs": [whdg.Dirichlet(0.5)]}
    steady = whdg.DriftDiffusionProblem(msh, method="conservative", **data).solve()
    late = whdg.TransientProblem(msh, initial=0.0, **data).solve(1e25, 1e25, progress=False)
    assert np.allclose(late.u.x.array, steady.u.x.array, rtol=1e-12, atol=0)


@mp.workdps(30)
@pytest.mark.parametrize(
    "modes",
    [[0, 0.3], [5, -9], [0, 14.9], [0, 3e7], [0, 2, -40], [0, -300, 90, 25], [0, 1, 0, -2e3]],
)
def test_moments_of_a_steep_exponential(modes):
    def basis(n, t):
        return mp.sqrt(2 * n + 1) * mp.legendre(n, 2 * t - 1)

    def exponent(t):
        return mp.fsum(mode * basis(n, t) for n, mode in enumerate(modes))

    grid = np.linspace(0, 1, 2001)
    peak = mp.mpf(
        grid[
            np.polynomial.legendre.legval(
                2 * grid - 1, modes * np.sqrt(2 * np.arange(len(modes)) + 1)
            ).argmax()
        ]
    )
    cuts = sorted({min(max(peak + s * mp.mpf(4) ** -j, 0), 1) for s in (-1, 1) for j in range(15)})
    top = exponent(peak)
    exact = [
        mp.quad(lambda t, n=n: mp.exp(exponent(t) - top) * basis(n, t), cuts) for n in range(3)
    ]
    exact += [mp.exp(exponent(t) - top) for t in (0, 1)]
    found = np.hstack(interval_moments(np.array([modes], dtype=float), 2))[0]
    assert np.allclose(
        found / found[0], [float(v / exact[0]) for v in exact], rtol=1e-11, atol=1e-13
    )
