"""Drifts that run into a wall or a sink which the mesh does not resolve."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from exact import cell_masses, max_error, polynomial, rms_error, samples, smooth
from meshes import CELLS, DIMENSION, bend, other_facets, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx import norms, postprocess


def floor(x):
    return np.isclose(x[1], 0)


def run(msh, degree, end, steps, **data):
    return whdg.TransientProblem(msh, degree, **data).solve(end, end / steps, progress=False)


def assert_settled(u, where):
    """On a mesh of equal cells."""
    x, values, weights = samples(u, 8)
    masses = values[0] * weights / weights.sum()
    assert masses.sum() == pytest.approx(1, abs=1e-9)
    assert np.abs(masses).sum() < 3
    assert masses[where(x)].sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("cell", CELLS)
def test_the_closed_box_settles(cell, degree):
    dim = DIMENSION[cell]
    n = 8 if dim < 3 else 3 if degree < 2 else 2
    msh = shuffled_mesh(cell, n)
    for beta, peclet in [([-1, 0, 0], 60), ([-1, -0.6, -0.8], 1e5)]:
        data = {"alpha": 1 / n / peclet, "beta": beta[:dim], "method": "conservative"}

        def at_the_walls(x, beta=beta):
            across = x[np.nonzero(beta[:dim])] * n
            return (across < 1).any(axis=0) & (across < 2).all(axis=0)

        assert_settled(run(msh, degree, 20.0, 12, initial=1.0, **data).u, at_the_walls)
        twin = whdg.DriftDiffusionProblem(msh, degree, source=0.01, reaction=0.01, **data)
        assert_settled(twin.solve().u, at_the_walls)


@pytest.mark.parametrize("method", ["conservative", "hdg"])
def test_a_sediment_stays_below_its_true_peak(method):
    data = {"initial": 1.0, "alpha": 1e-3, "beta": (0, -1), "method": method}
    u = run(unit_mesh("triangle", 16), 1, 6.0, 60, **data).u
    assert_settled(u, lambda x: x[1] < 1 / 16)
    assert norms.max_error(u) < 1000


@pytest.mark.parametrize("cell", CELLS[:3])
def test_a_sediment_survives_post_processing(cell):
    beta = -np.eye(DIMENSION[cell])[0]
    solution = run(unit_mesh(cell, 8), 1, 20.0, 12, initial=1.0, alpha=1e-5, beta=beta)
    for process in (postprocess.minimize_l2, postprocess.solve_local, postprocess.make_nonnegative):
        assert_settled(process(solution), lambda x: x[0] < 1 / 8)


def test_the_papers_scheme_warns_of_the_mass_that_it_loses_over_a_run():
    data = {"initial": 1.0, "alpha": 1e-2, "beta": (0, -1), "method": "whdg"}
    with pytest.warns(whdg.AccuracyWarning, match="over this run"):
        run(unit_mesh("triangle", 16), 1, 8.0, 160, **data)


def test_an_unstable_run_warns():
    data = {"initial": 1.0, "alpha": 1e-4, "beta": (0.4, -1), "upwind": False}
    with pytest.warns(whdg.AccuracyWarning, match="unstable"):
        run(shuffled_mesh("triangle", 8, bend), 1, 4.0, 100, **data)


@pytest.mark.parametrize("diagonal", ["left", "right"])
@pytest.mark.parametrize("sideways", [0.5, -0.1])
@pytest.mark.parametrize(("degree", "alpha"), [(1, 1e-3), (2, 1e-7)])
def test_a_sediment_slides_with_the_drift(degree, alpha, sideways, diagonal):
    msh = mesh.create_unit_square(
        MPI.COMM_WORLD, 16, 16, diagonal=getattr(mesh.DiagonalType, diagonal)
    )

    def heap(x):
        return np.exp(-((x[0] - 0.5 + 0.2 * np.sign(sideways)) ** 2 + x[1] ** 2) / 0.005)

    problem = whdg.TransientProblem(msh, degree, initial=heap, alpha=alpha, beta=(sideways, -1))
    centres, time = [], 0.1 / abs(sideways)
    for end, step in [(2, 0.1), (4, 0.1), (40, 1)]:
        x, masses = cell_masses(problem.solve(end * time, step * time, progress=False).u)
        centres.append(x[0] @ masses / masses.sum())
    assert (centres[1] - centres[0]) / (2 * time) == pytest.approx(sideways, rel=0.01)
    assert centres[2] == pytest.approx(float(sideways > 0), abs=1 / 16)


@pytest.mark.parametrize("move", [None, bend])
@pytest.mark.parametrize("alpha", [1e-3, 1e-7])
def test_a_sediment_spreads_by_its_own_diffusion(alpha, move):
    data = {"initial": lambda x: np.cos(np.pi * x[0]), "alpha": alpha, "beta": (0, -1)}
    x, masses = cell_masses(run(shuffled_mesh("triangle", 16, move), 1, 0.1 / alpha, 10, **data).u)
    assert 2 * np.cos(np.pi * x[0]) @ masses == pytest.approx(np.exp(-0.1 * np.pi**2), rel=0.02)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_leaky_floor_holds_and_passes_what_the_true_layer_does(cell):
    """A layer with the trace Û holds α Û / β."""
    msh, data = unit_mesh(cell, 16), {"alpha": 1e-3, "beta": (0, -1)}
    problem = whdg.TransientProblem(msh, initial=1.0, bcs=[whdg.Robin(1e-5, 0, floor)], **data)
    before, after = (cell_masses(problem.solve(t, 2, progress=False).u)[1].sum() for t in (20, 70))
    assert np.log(before / after) == pytest.approx(0.5, rel=0.01)
    soaked = run(msh, 1, 20.0, 10, initial=0.0, bcs=[whdg.Robin(1e-3, 5.0, floor)], **data)
    assert cell_masses(soaked.u)[1].sum() == pytest.approx(5e-3, rel=0.01)


def test_widening_sets_in_continuously():
    msh, data = unit_mesh("triangle", 4), {"source": 1.0, "reaction": 1.0, "method": "conservative"}
    states = [
        whdg.DriftDiffusionProblem(msh, alpha=0.25 / peclet, beta=(0, -1), **data).solve()._state
        for peclet in np.arange(8, 9.2, 0.04)
    ]
    assert states[0].transport.widening is None and states[-1].transport.widened.any()
    densities = np.array([state.density.values for state in states])
    assert np.abs(np.diff(densities, axis=0)).max() < 0.01 * densities.max()


@pytest.mark.parametrize("method", ["whdg", "conservative", "hdg"])
@pytest.mark.parametrize("cell", CELLS[:4])
def test_polynomials_stay_exact_where_a_given_flux_lets_them_out(cell, method):
    msh, exact = (
        shuffled_mesh(cell, 6 if DIMENSION[cell] < 3 else 3),
        polynomial(DIMENSION[cell], 2, 300),
    )
    exact.reaction = 300
    bcs = [
        whdg.Neumann(lambda x: exact.flux(x)[0], right),
        whdg.Dirichlet(exact.u, other_facets(msh, right)),
    ]
    assert max_error(exact.problem(msh, 2, bcs=bcs, method=method).solve().u, exact.u) < 1e-9


def test_a_smooth_solution_keeps_its_order_at_a_sink():
    still = smooth(2, 0.0, alpha=1e-6)

    def beta(x):
        return [[0.45], [0.53]] - x[:2]

    def source(x):
        return still.source(x) - (beta(x) * still.flux(x)).sum(axis=0) / 1e-6 + 3 * still.u(x)

    data = {"beta": beta, "source": source, "reaction": 5.0, "method": "conservative"}
    coarse, fine = (
        rms_error(still.problem(unit_mesh("triangle", n), 2, **data).solve().u, still.u)
        for n in (8, 16)
    )
    assert np.log2(coarse / fine) > 2.8


def test_adaptivity_is_not_fooled_by_a_widened_layer():
    alpha = 4e-3
    rates = np.roots([alpha, 1, -1])
    sizes = np.linalg.solve((1 + alpha * rates) * np.exp(np.outer([0, 1], rates)), [-1, -1])
    data = {"alpha": alpha, "beta": (0, -1), "source": 1.0, "reaction": 1.0}
    problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), 3, method="conservative", **data)
    u = whdg.solve_to_tolerance(problem, 0.1).solution.u
    error = norms.l2_error(u, lambda x: 1 + sizes @ np.exp(np.outer(rates, x[1])), 20)
    assert error < 0.1 * norms.l2_error(u)
