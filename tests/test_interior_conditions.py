"""Partitions, resistances and sources on interior facets."""

import numpy as np
import pytest
from dolfinx import fem
from exact import max_error, samples
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import CELLS, left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg

METHODS = ["whdg", "conservative", "hdg"]


def middle(x):
    return np.isclose(x[0], 0.5)


def first_half(x):
    return x[0] < 0.5


def two_layers(msh, partition, resistance, source=0.0, **options):
    """From u = 1 through α = 2 and α = 1 to u = 0."""
    sheet = whdg.Interface(
        middle, first_half, partition=partition, resistance=resistance, source=source
    )
    bcs = [whdg.Dirichlet(1, left), whdg.Dirichlet(0, right), sheet]
    return whdg.DriftDiffusionProblem(msh, alpha=lambda x: 1.0 + first_half(x), bcs=bcs, **options)


@settings(max_examples=25)
@given(st.sampled_from(CELLS), st.sampled_from(METHODS), st.floats(-6, 6), st.floats(-8, 12))
def test_two_layers_lie_in_series(cell, method, log_partition, log_resistance):
    partition, resistance = 10**log_partition, 10**log_resistance
    solution = two_layers(shuffled_mesh(cell, 2), partition, resistance, method=method).solve()
    flux = 1 / (0.25 + partition * (resistance + 0.5))
    assert solution.outflow(right) == pytest.approx(flux, rel=1e-9, abs=0)
    assert solution.outflow(left) == pytest.approx(-flux, rel=1e-5, abs=0)
    assert solution.outflow(middle, first_half) == pytest.approx(flux, rel=1e-5, abs=0)
    exact = lambda x: np.where(first_half(x), 1 - flux * x[0] / 2, flux * (1 - x[0]))  # noqa: E731
    assert max_error(solution.u, exact) < 1e-10
    assert whdg.error_indicator(solution).x.array.max() < 1e-10


def test_a_source_is_released_beyond_the_resistance():
    solution = two_layers(unit_mesh("triangle", 2), 2, 3, source=4).solve()
    flux = (1 / 2 - 4 / 2) / (0.25 / 2 + 3 + 0.5)
    assert solution.outflow(side=first_half) == pytest.approx(0, abs=1e-12)
    assert solution.outflow(middle, first_half) == pytest.approx(flux)
    assert solution.outflow(right) == pytest.approx(flux + 4)


def test_a_source_alone_needs_no_side():
    bcs = [whdg.Dirichlet(0), whdg.Interface(middle, source=lambda x: 2 * x[1])]
    solution = whdg.DriftDiffusionProblem(shuffled_mesh("tetrahedron", 2), bcs=bcs).solve()
    assert solution.outflow() == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(("method", "degree"), [("whdg", 1), ("conservative", 2), ("hdg", 0)])
def test_data_that_vary_along_it_keep_the_order(method, degree):
    """u = exp(x) cos y beyond, and (3 + x) cos y / 2 before it, under a drift along x."""

    def u(x):
        return np.where(first_half(x), (3 + x[0]) / 2, np.exp(x[0])) * np.cos(x[1])

    def resistance(x):
        return 1 + x[1]

    root, flux = np.exp(0.5), 2 * 1.75 - 0.5
    sheet = whdg.Interface(
        side=first_half,
        partition=lambda x: 1.75 / (root + resistance(x) * flux),
        resistance=resistance,
        source=lambda x: (root - flux) * np.cos(x[1]),
    )
    data = {"beta": (2, 0), "bcs": [whdg.Dirichlet(u), sheet], "method": method}
    data["source"] = lambda x: u(x) + np.where(first_half(x), np.cos(x[1]), u(x))

    def error(n):
        x, values, _ = samples(
            whdg.DriftDiffusionProblem(unit_mesh("triangle", n), degree, **data).solve().u
        )
        return np.sqrt(np.mean((values[0] - u(x)) ** 2))

    assert np.log2(error(8) / error(16)) > degree + 0.8


def test_an_inclusion_soaks_up_its_share():
    def inside(x):
        return np.abs(x[:2] - 0.5).max(axis=0) < 0.25

    sheet = whdg.Interface(side=inside, partition=9, resistance=0.1)
    run = whdg.TransientProblem(msh := shuffled_mesh("triangle", 4), initial=1, bcs=[sheet])
    rested = run.solve(1e3, 1e2, progress=False)
    direct = whdg.DriftDiffusionProblem(msh, mass=1, bcs=[sheet]).solve()
    for solution in (rested, direct):
        assert max_error(solution.u, lambda x: np.where(inside(x), 3, 1 / 3)) < 1e-10


def test_a_polygon_may_stand_for_a_round_side():
    def rounded(x):
        offsets = x - 0.5
        return offsets * np.abs(offsets).max(axis=0) / np.maximum(np.hypot(*offsets), 1e-9)

    sheet = whdg.Interface(side=lambda x: np.hypot(x[0], x[1]) < 0.25, partition=3)
    msh = shuffled_mesh("triangle", 4, rounded)
    solution = whdg.DriftDiffusionProblem(msh, bcs=[sheet, whdg.Dirichlet(1)]).solve()
    assert whdg.evaluate(solution, [(0.1, 0.1), (0.3, 0.1)]) == pytest.approx([3, 1])


def test_a_coated_pipe_to_a_tolerance():
    sheet = whdg.Interface(side=first_half, partition=1e-3, resistance=7)
    bcs = [whdg.Dirichlet(1, lambda x: x[0] < 0.11), whdg.Dirichlet(0, right), sheet]
    msh = shuffled_mesh("interval", 9, lambda x: 0.1 + 0.9 * x)
    problem = whdg.DriftDiffusionProblem(msh, 2, bcs=bcs, symmetry="cylindrical")
    expected = 2 * np.pi / (np.log(5) + 1e-3 * (7 / 0.5 + np.log(2)))
    assert whdg.solve_to_tolerance(problem, 1e-8, outflow=right).outflow == pytest.approx(
        expected, rel=1e-8
    )


def test_gradients_and_changed_data():
    msh = unit_mesh("triangle", 2)
    data = [fem.Constant(msh, value) for value in (2.0, 1.0, 0.0)]
    problem = two_layers(msh, *data)
    problem.solve()
    data[1].value = 3
    whole = 0.25 + 2 * 3.5
    expected = [-3.5 / whole**2, -2 / whole**2, 1 - 1 / whole]
    assert problem.solve().gradient(data, right) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ([whdg.Interface(middle, partition=2)], "needs a side"),
        ([whdg.Interface(side=lambda x: x[0] < 0.53, partition=2)], "ends within a cell"),
        ([whdg.Interface(side=lambda x: x[0] + x[1] < 1, partition=2)], "ends within a cell"),
        ([whdg.Interface(first_half, source=1)], "marks whole cells"),
        ([whdg.Interface(left, source=1)], "no interior facet"),
        ([whdg.Interface(lambda x: np.isclose(x[0], 0.4), source=1)], "selects no facet"),
        ([whdg.Interface(middle, lambda x: x[0] < 0.3, partition=2)], "does not lie between"),
        ([whdg.Interface(middle, first_half, partition=0)], "must be positive"),
        ([whdg.Interface(middle, first_half, resistance=-1)], "must not be negative"),
        ([whdg.Interface(middle, first_half, resistance=1)] * 2, "overlaps"),
    ],
)
def test_a_bad_interface_is_refused(sheets, message):
    with pytest.raises(ValueError, match=message):
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), reaction=1, bcs=sheets).solve()


@pytest.mark.parametrize("upstream", [True, False])
@pytest.mark.parametrize(("ratio", "resistance"), [(1e4, 0), (5, 1e5)])
def test_a_fast_drift_piles_up_before_it(ratio, resistance, upstream):
    """The layer is far thinner than a cell. In 1D the conservative form holds it exactly."""
    sheet = whdg.Interface(side=first_half, partition=ratio, resistance=resistance)
    if not upstream:
        data = {"partition": 1 / ratio, "resistance": ratio * resistance}
        sheet = whdg.Interface(side=lambda x: x[0] > 0.5, **data)

    def held(msh, beta):
        data = {"alpha": 1e-4, "beta": beta, "initial": lambda x: 1.0 * first_half(x)}
        run = whdg.TransientProblem(msh, 2, bcs=[sheet], **data)
        x, values, weights = samples(run.solve(1.5, 0.05, progress=False).u)
        return np.average(values[0] * first_half(x), weights=weights)

    expected = held(unit_mesh("interval", 32), 1)
    assert held(unit_mesh("triangle", 8), (1, 0)) == pytest.approx(expected, abs=0.006)
