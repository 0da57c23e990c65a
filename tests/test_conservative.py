"""Conservation, equilibrium and exact layers."""

import math

import mpmath as mp
import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import DIRECTION, max_error, polynomial, trace_points
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import CELLS, DIMENSION, bend, dent, left, right, shear, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg


def solve(msh, degree, **data):
    return whdg.DriftDiffusionProblem(msh, degree, method="conservative", **data).solve()


@pytest.mark.parametrize("speed", [0.0, 5.0, 1e6])
@pytest.mark.parametrize(
    ("cell", "move"), [*((cell, shear) for cell in CELLS), ("quadrilateral", bend)]
)
def test_every_cell_balances(cell, move, speed):
    msh = shuffled_mesh(cell, 3, move)
    x, beta = ufl.SpatialCoordinate(msh), speed * DIRECTION[: DIMENSION[cell]]
    solution = solve(msh, 1, beta=beta, source=lambda x: 1 + x[0], bcs=[whdg.Dirichlet(0.3)])
    cells = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    sources = fem.assemble_vector(fem.form((1 + x[0]) * cells * ufl.dx)).array
    outflows = solution._state.outflows[:, :, 0]
    size = np.abs(outflows).max()
    assert np.abs(outflows.sum(axis=1) - sources).max() < 1e-12 * size
    assert abs(solution.outflow() - sources.sum()) < 1e-11 * size


@pytest.mark.parametrize(("cell", "order"), [("quadrilateral", 1), ("tetrahedron", 2)])
def test_equilibrium_has_no_flux_between_curved_and_affine_cells(cell, order):
    def psi(x):
        return 4 * x[0] - 3 * x[1]

    bcs = [whdg.Dirichlet(lambda x: np.exp(-psi(x)))]
    msh = shuffled_mesh(cell, 2, dent, order)
    solution = solve(msh, 1, potential=psi, bcs=bcs, max_peclet=math.inf)
    assert solution._state.local.fitted
    assert max_error(solution.flux, lambda x: 0) < 2e-11


@pytest.mark.parametrize("curved_potential", [False, True])
@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_equilibrium_has_no_flux(cell, degree, curved_potential):
    def psi(x):
        return x[0] - 0.5 * x[1] + 0.3 * x[2] + curved_potential * 0.3 * np.sin(2 * x[0] + x[1])

    bcs = [whdg.Dirichlet(lambda x: np.exp(-psi(x) / 0.5))]
    msh = shuffled_mesh(cell, 2, shear)
    solution = solve(msh, degree, alpha=0.5, potential=psi, bcs=bcs, max_peclet=math.inf)
    assert max_error(solution.flux, lambda x: 0) < 2e-11


def test_equilibrium_on_curved_cells():
    bcs = [whdg.Dirichlet(lambda x: np.exp(x[0] + 2 * x[1]))]
    solution = solve(shuffled_mesh("triangle", 4, bend, 2), 2, beta=(1, 2), bcs=bcs)
    assert max_error(solution.flux, lambda x: 0) < 1e-10


@mp.workdps(50)
def exact_traces(peclets, ends):
    """On even cells. With s = u exp(ψ), s is linear in the resistance ∫ exp(ψ)."""
    psi, resistances = [mp.mpf(0)], []
    for peclet in peclets:
        resistances.append(mp.exp(psi[-1]) * (-mp.expm1(-peclet) / peclet if peclet else 1))
        psi.append(psi[-1] - peclet)
    if len(ends) == 1:
        return [ends[0] * mp.exp(-value) for value in psi]
    first, last, whole = ends[0], ends[1] * mp.exp(psi[-1]), mp.fsum(resistances)
    return [
        (first * mp.fsum(resistances[i:]) + last * mp.fsum(resistances[:i])) / whole / mp.exp(value)
        for i, value in enumerate(psi)
    ]


def assert_exact_traces(degree, peclets, ends, **options):
    count = len(peclets)
    bcs = [whdg.Dirichlet(value, side) for value, side in zip(ends, (left, right), strict=False)]
    solution = solve(
        shuffled_mesh("interval", count),
        degree,
        beta=lambda x: count * np.array(peclets, dtype=float)[(x[0] * count).astype(int)],
        bcs=bcs,
        **options,
    )
    nodes = np.rint(trace_points(solution)[0] * count).astype(int)
    expected = np.array(exact_traces(peclets, ends), dtype=float)[nodes]
    assert np.allclose(solution.trace.x.array, expected, rtol=1e-10, atol=1e-300)
    assert np.isfinite(solution.u.x.array).all()


@settings(max_examples=60)
@given(
    st.integers(0, 4),
    st.lists(st.integers(-80, 80), min_size=1, max_size=8),
    st.sampled_from([(1.0, 0.0), (1e-20, 3.0), (2.0,)]),
)
def test_1d_traces_are_exact_through_wells_and_barriers(degree, peclets, ends):
    assert_exact_traces(degree, peclets, ends)


@pytest.mark.parametrize("max_peclet", [None, math.inf])
@pytest.mark.parametrize("degree", [0, 1, 4])
def test_1d_traces_are_exact_over_the_range_of_a_double(degree, max_peclet):
    assert_exact_traces(degree, [600, 700], (1e-290,), max_peclet=max_peclet)
    assert_exact_traces(degree, [100] * 6, (0.0, 1.0), max_peclet=max_peclet)
    assert_exact_traces(degree, [1e8, 3e7, 5], (1.0, 0.0), max_peclet=max_peclet)


@pytest.mark.parametrize("speed", [1e2, 1e4, 1e8])
def test_1d_densities_survive_any_peclet_number(speed):
    exact = polynomial(1, 4, speed)
    solution = exact.problem(shuffled_mesh("interval", 4), 4, method="conservative").solve()
    assert max_error(solution.u, exact.u) < 1e-9


def test_what_a_double_cannot_hold_is_an_error():
    with pytest.raises(whdg.SolverError, match="overflow"):
        solve(unit_mesh("interval", 4), 1, beta=1000.0, bcs=[whdg.Dirichlet(1.0, left)])


def test_a_trap_beyond_double_precision_is_an_error_in_2d():
    with pytest.raises(whdg.SolverError, match="singular to double precision"):
        solve(unit_mesh("quadrilateral", 32), 1, beta=(60, 0), bcs=[whdg.Dirichlet(1.0, left)])


def test_the_papers_scheme_warns_when_lost_mass_matters():
    trapped = {"beta": 20.0, "bcs": [whdg.Dirichlet(1.0, left)]}
    with pytest.warns(whdg.AccuracyWarning, match="conserve mass"):
        whdg.DriftDiffusionProblem(unit_mesh("interval", 16), 1, **trapped).solve()


@pytest.mark.parametrize("options", [{"pc_type": "lu"}, {"pc_type": "mg"}])
def test_a_deep_well_warns_of_round_off(options):
    data = {"potential": lambda x: -27 * np.sin(np.pi * x[0]) ** 2, "petsc_options": options}
    bcs = [whdg.Dirichlet(1.0, lambda x: left(x) | right(x))]
    with pytest.warns(whdg.AccuracyWarning, match="Round-off"):
        solve(unit_mesh("quadrilateral", 48), 1, bcs=bcs, **data)


@pytest.mark.parametrize("degree", [0, 2])
def test_the_papers_scheme_has_the_outflow_of_a_sharp_1d_layer(degree):
    bcs = [whdg.Dirichlet(1.0, left), whdg.Dirichlet(0.0, right)]
    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 10), degree, beta=500.0, bcs=bcs)
    assert problem.solve().outflow(right) == pytest.approx(500, rel=0.005)
