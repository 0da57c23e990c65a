"""Data that vary between the points at which they are sampled."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import CELLS, DIMENSION, left, right, shuffled_mesh, unit_mesh
from scipy.integrate import quad

import whdg_fenicsx as whdg
from whdg_fenicsx import AccuracyWarning, Dirichlet
from whdg_fenicsx.norms import l2_error

ENDS = [Dirichlet(1.0, left), Dirichlet(0.0, right)]


def slab(place, width, inside, outside=0.0):
    return lambda x: np.where(np.abs(x[0] - place) < width / 2, inside, outside)


@settings(max_examples=15)
@given(st.floats(0.01, 0.99), st.floats(-5.9, -2), st.integers(1, 60))
@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_a_source_is_integrated_down_to_a_millionth(place, decades, n):
    source = slab(place, 10**decades, 10**-decades)
    problem = whdg.DriftDiffusionProblem(
        shuffled_mesh("interval", n), source=source, bcs=[Dirichlet(0)]
    )
    assert problem.solve().outflow(right) == pytest.approx(place, rel=1e-5)


def test_implanted_ions_a_nanometre_wide():
    x = ufl.SpatialCoordinate(msh := shuffled_mesh("interval", 100, lambda x: 6e-3 * x))
    source = 1e29 / np.sqrt(2 * np.pi) * ufl.exp(-0.5 * ((x[0] - 5e-9) / 1e-9) ** 2)
    problem = whdg.DriftDiffusionProblem(msh, 2, alpha=1e-9, source=source, bcs=[Dirichlet(0.0)])
    result = whdg.solve_to_tolerance(problem, 1e-4)
    assert whdg.evaluate(result.solution, [3e-3]) == pytest.approx([2.5e20], rel=1e-5)
    assert result.history[-1][0] < 400
    assert whdg.evaluate(problem.solve(), [3e-3]) == pytest.approx([2.5e20], rel=1e-4)


@pytest.mark.parametrize("cell", CELLS)
def test_a_puff_and_a_spot_keep_their_amounts(cell):
    dim, msh = DIMENSION[cell], shuffled_mesh(cell, 3)
    width = [1e-5, 4e-3, 2e-2][dim - 1]

    def puff(x):
        return np.exp(-((x[:dim] - 0.47) ** 2).sum(axis=0) / width**2) / (np.pi * width**2) ** (
            dim / 2
        )

    problem = whdg.TransientProblem(msh, initial=puff, source=puff, reaction=1.0)
    assert l2_error(problem.solve(40.0, 4.0, progress=False).u) == pytest.approx(1, rel=0.03)
    with pytest.warns(AccuracyWarning, match="not resolve initial"):
        whdg.TransientProblem(msh, initial=puff).solve(1e-5, 1e-5, progress=False)


def test_a_narrow_source_that_is_switched_on_later():
    time = fem.Constant(msh := unit_mesh("interval", 20), 0.0)

    def source(x):
        return (time.value > 0.5) * slab(0.4321, 1e-5, 1e5)(x)

    problem = whdg.TransientProblem(msh, initial=0.0, time=time, source=source, alpha=1e3)
    assert l2_error(problem.solve(1.0, 0.125, progress=False).u) == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_narrow_patch_of_the_boundary(cell):
    width, dim = (1e-3, 2) if cell == "triangle" else (0.02, 3)
    spot = whdg.Neumann(lambda x: -np.exp(-((x[1:dim] - 0.41) ** 2).sum(axis=0) / width**2), left)
    problem = whdg.DriftDiffusionProblem(shuffled_mesh(cell, 3), bcs=[spot, Dirichlet(0.0, right)])
    assert problem.solve().outflow(right) == pytest.approx(
        (np.pi * width**2) ** ((dim - 1) / 2), rel=1e-3
    )


def test_a_thin_barrier_in_1d_is_exact_in_series():
    alpha = slab(0.4321, 1e-5, 1e-7, 1.0)
    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 5), alpha=alpha, bcs=ENDS)
    with pytest.warns(AccuracyWarning, match="not resolve alpha"):
        assert problem.solve().outflow(right) == pytest.approx(1 / 101, rel=1e-6)
    result = whdg.solve_to_tolerance(problem, 1e-8)
    assert result.history[-1][0] == 7


@pytest.mark.parametrize(
    "data", [{"alpha": slab(0.4321, 8e-3, 1e-5, 1.0)}, {"potential": slab(0.4321, 8e-3, 12.0)}]
)
def test_a_thin_barrier_in_2d_is_named(data):
    problem = whdg.DriftDiffusionProblem(
        unit_mesh("triangle", 5), bcs=ENDS, method="conservative", **data
    )
    with pytest.warns(AccuracyWarning, match=rf"not resolve {min(data)}.* at \(0\.[45]"):
        problem.solve()
    with pytest.warns(AccuracyWarning, match="was not met"):
        assert not whdg.solve_to_tolerance(problem, 0.03, max_cells=300).converged


def test_a_thin_barrier_of_the_potential_in_1d():
    def potential(x):
        return 14 * np.exp(-(((x[0] - 0.4321) / 1e-5) ** 2))

    resistance = 1 + 1e-5 * quad(lambda s: np.expm1(14 * np.exp(-(s**2))), -9, 9)[0]
    problem = whdg.DriftDiffusionProblem(
        unit_mesh("interval", 5), 2, potential=potential, bcs=ENDS, method="conservative"
    )
    result = whdg.solve_to_tolerance(problem, 1e-3, outflow=right)
    assert result.outflow == pytest.approx(1 / resistance, rel=1e-3)


def test_jumps_on_facets_are_not_rough():
    alpha = slab(0.5, 0.5, 1e-9, 1.0)
    problem = whdg.DriftDiffusionProblem(shuffled_mesh("triangle", 4), alpha=alpha, bcs=ENDS)
    assert len(whdg.solve_to_tolerance(problem, 1e-5).history) == 1


def test_coupled_species_find_them_too():
    x, u = ufl.SpatialCoordinate(msh := unit_mesh("interval", 8)), whdg.unknown(msh, "u")
    puff = ufl.exp(-(((x[0] - 0.3) / 1e-5) ** 2)) / (1e-5 * np.sqrt(np.pi))
    species = whdg.Species(u, diffusivity=1 + u, source=puff - 0 * u, bcs=[Dirichlet(0.0)])
    problem = whdg.CoupledProblem(msh, 2, species=[species])
    with pytest.warns(AccuracyWarning, match="not resolve the source of u"):
        problem.solve()
    assert problem.solve(1e-4).outflow(u, right) == pytest.approx(0.3, rel=1e-3)
    closed = whdg.CoupledProblem(msh, species=[whdg.Species(u, initial=puff)])
    assert closed.advance(1.0, 0.5, progress=False).amount(u) == pytest.approx(1, rel=1e-6)
    with pytest.warns(AccuracyWarning, match="region of u ends within cells"):
        whdg.CoupledProblem(msh, species=[whdg.Species(u, initial=1, region=lambda x: x[0] < 0.3)])


def test_robin_refuses_a_marker_as_its_ambient():
    with pytest.raises(TypeError, match="where="):
        whdg.Robin(2.0, right)
    assert whdg.Robin(2.0, ambient=right).ambient is right
    assert whdg.Robin(2.0, lambda x: x[0]).where is None


@pytest.mark.parametrize(("waves", "degree"), [(13, 3), (29, 1)])
def test_an_alpha_that_is_flattened_to_stay_positive(waves, degree):
    def alpha(x):
        return 1 / (1 + 0.9 * np.sin(2 * np.pi * waves * x[0]))

    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 4), degree, alpha=alpha, bcs=ENDS)
    assert whdg.solve_to_tolerance(problem, 1e-3, outflow=right).outflow == pytest.approx(
        1, rel=1e-3
    )


@pytest.mark.parametrize("width", [0.05, 0.4])
def test_a_film_whose_edges_cut_the_cells(width):
    problem = whdg.DriftDiffusionProblem(
        unit_mesh("triangle", 4), alpha=slab(0.437, width, 1e-3, 1), bcs=ENDS
    )
    with pytest.warns(AccuracyWarning, match="Much of it comes from alpha"):
        result = whdg.solve_to_tolerance(problem, 1e-3, outflow=right, max_cells=3000)
    error = result.outflow * (1 + 999 * width) - 1
    assert error < result.history[-1][1] < 5 * error


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_marker_that_ends_within_facets(cell):
    def inlet(end):
        return whdg.Neumann(-1.0, lambda x: left(x) & (x[1] < end))

    loose = Dirichlet(0.0, lambda x: x[0] > 0.9)
    problem = whdg.DriftDiffusionProblem(unit_mesh(cell, 4), bcs=[inlet(0.501), loose])
    assert problem.solve().outflow(right) == pytest.approx(0.5)
    with pytest.warns(AccuracyWarning, match="ends within facets.* 100% larger"):
        whdg.DriftDiffusionProblem(unit_mesh(cell, 4), bcs=[inlet(0.5), loose])


def test_a_narrow_source_that_flashes():
    x, t = ufl.SpatialCoordinate(msh := unit_mesh("interval", 10)), fem.Constant(msh, 0.0)
    spot = ufl.exp(-(((x[0] - 0.437) / 1e-5) ** 2)) / (1e-5 * np.sqrt(np.pi))
    data = {"initial": 1.0, "source": ufl.conditional(ufl.And(t > 0.53, t < 0.54), 100, 0) * spot}
    end = whdg.TransientProblem(msh, alpha=10.0, time=t, **data).solve(
        1.0, rtol=0.1, progress=False
    )
    assert l2_error(end.u, 2.0) < 1e-3
    t.value, species = 0.0, whdg.Species(whdg.unknown(msh, "u"), **data)
    with pytest.warns(AccuracyWarning) as told:
        whdg.CoupledProblem(msh, species=[species], time=t).advance(1.0, progress=False)
    assert "not resolve the source of u" in str(told[0].message)


def test_a_spike_that_has_spread_earns_no_warning():
    problem = whdg.TransientProblem(unit_mesh("interval", 10), 3, initial=slab(0.437, 1e-5, 1e5))
    waves = np.pi * np.arange(1, 9)[:, None]
    weights = 2 * np.cos(0.437 * waves) * np.exp(-0.05 * waves**2)
    end = problem.solve(0.05, rtol=1e-2, progress=False)
    assert l2_error(end.u, lambda x: 1 + (weights * np.cos(waves * x[0])).sum(axis=0)) < 1e-3
