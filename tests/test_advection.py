"""α = 0."""

import numpy as np
import pytest
from exact import cell_masses, max_error, trace_points
from meshes import left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg

THROUGH = [whdg.Dirichlet(1, left), whdg.Outflow(right)]


def swirled(x):
    return np.sin(3 * np.hypot(x[0] + 0.2, x[1] + 0.2))


def layered(x):
    return np.exp(-x[0]) * np.cos(3 * x[1])


CASES = {
    "source": ("interval", lambda x: np.exp(x[0]), {"source": lambda x: np.exp(x[0]), "beta": 1}),
    "speeding up": ("interval", lambda x: 1 / (1 + x[0]), {"beta": lambda x: 1 + x[0]}),
    "along facets": (
        "quadrilateral",
        layered,
        {"beta": (1, 0), "reaction": 1, "bcs": [whdg.Dirichlet(layered, left), THROUGH[1]]},
    ),
    "round a corner": (
        "triangle",
        swirled,
        {"beta": lambda x: (-x[1] - 0.2, x[0] + 0.2), "bcs": [whdg.Dirichlet(swirled)]},
    ),
    "no motion": ("triangle", layered, {"reaction": 1, "source": layered, "bcs": []}),
}


@pytest.mark.parametrize(("method", "degree"), [("whdg", 0), ("conservative", 1), ("hdg", 2)])
@pytest.mark.parametrize("name", CASES)
def test_it_has_full_order(name, method, degree):
    cell, exact, data = CASES[name]
    data = {"alpha": 0, "bcs": THROUGH, "method": method} | data
    coarse, fine = (
        whdg.norms.l2_error(
            whdg.DriftDiffusionProblem(unit_mesh(cell, n), degree, **data).solve().u, exact
        )
        for n in (8, 16)
    )
    assert np.log2(coarse / fine) > degree + 0.8


@pytest.mark.parametrize("method", ["whdg", "conservative"])
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_tolerance_is_met_with_facets_along_the_flow(cell, method):
    def exact(x):
        return (1 + x[0]) ** -2.0

    msh = unit_mesh(cell, 4)
    data = {"alpha": 0, "reaction": 1, "bcs": THROUGH, "method": method}
    data["beta"] = lambda x: np.outer(np.eye(msh.topology.dim)[0], 1 + x[0])
    problem = whdg.DriftDiffusionProblem(msh, 2, **data)
    solution = whdg.solve_to_tolerance(problem, 1e-4, max_cells=500).solution
    assert whdg.norms.l2_error(solution.u, exact) < 1e-4 * whdg.norms.l2_error(solution.u)
    assert solution.trace.x.array == pytest.approx(exact(trace_points(solution)), rel=2e-3)


def test_it_may_vanish_in_a_part_of_the_mesh():
    data = {"alpha": lambda x: 1.0 * (x[0] > 0.5), "bcs": [THROUGH[0], whdg.Dirichlet(0, right)]}
    u = whdg.DriftDiffusionProblem(unit_mesh("interval", 8), 3, beta=1, **data).solve().u
    assert max_error(u, lambda x: np.where(x[0] < 0.5, 1, -np.expm1(x[0] - 1))) < 1e-6


@pytest.mark.parametrize("data", [{"alpha": 0}, {"alpha": 1e-25}, {"alpha": 0, "beta": 1e-20}])
def test_traces_follow_a_density_that_cannot_move(data):
    msh, ramp = unit_mesh("interval", 30), lambda x: 1 + x[0]
    bcs = [whdg.Dirichlet(ramp)]
    run = whdg.TransientProblem(msh, 2, initial=ramp, bcs=bcs, **data).solve(1, progress=False)
    assert np.allclose(run.trace.x.array, ramp(trace_points(run)), rtol=1e-8)
    assert run.error < 1e-8


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_wall_gathers_what_drifts_into_it(cell):
    msh = unit_mesh(cell, 3)
    data = {"alpha": 0, "beta": np.eye(msh.topology.dim)[0], "bcs": [THROUGH[0]]}
    u = whdg.TransientProblem(msh, initial=1, **data).solve(0.5, 0.1, progress=False).u
    assert cell_masses(u)[1].sum() == pytest.approx(1.5, rel=1e-9)


def test_a_wave_goes_round_a_ring():
    data = {"alpha": 0, "beta": 2, "capacity": 2, "bcs": [whdg.Periodic(left, 1)]}
    run = whdg.TransientProblem(
        unit_mesh("interval", 16), 3, initial=lambda x: np.sin(2 * np.pi * x[0]), **data
    )
    u = run.solve(0.25, rtol=1e-3, progress=False).u
    assert whdg.norms.l2_error(u, lambda x: -np.cos(2 * np.pi * x[0])) < 1e-3 * 0.5**0.5


@pytest.mark.parametrize("degree", [0, 2])
def test_what_never_leaves_is_noticed(degree):
    data = {"alpha": 0, "source": 1, "bcs": [whdg.Dirichlet(0)]}
    msh = unit_mesh("triangle", 8)
    with pytest.raises(ValueError, match="no stationary equation"):
        whdg.DriftDiffusionProblem(msh, degree, **data).solve()
    with pytest.warns(whdg.AccuracyWarning, match="scheme's own diffusion"):
        whdg.DriftDiffusionProblem(
            msh, degree, beta=lambda x: (0.5 - x[1], x[0] - 0.5), **data
        ).solve()


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_a_species_reacts_in_a_plug_flow(cell):
    def error(n):
        u = whdg.unknown(msh := shuffled_mesh(cell, n), "u")
        data = {"drift": (1, 0)[: msh.topology.dim], "reaction": u, "bcs": THROUGH}
        problem = whdg.CoupledProblem(msh, 2, species=[whdg.Species(u, diffusivity=0, **data)])
        return whdg.norms.l2_error(problem.solve()[u], lambda x: 1 / (1 + x[0]))

    assert np.log2(error(8) / error(16)) > 2.8
