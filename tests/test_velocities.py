"""Flows that are only nearly free of divergence."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from flows import carried_constant, carrying, noisy_flow
from meshes import left, right, shear, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx.norms import l2_error, max_error


@pytest.mark.parametrize("method", ["conservative", "whdg", "hdg"])
@pytest.mark.parametrize(
    ("cell", "n", "degree"),
    [("triangle", 6, 0), ("triangle", 12, 2), ("quadrilateral", 6, 1), ("tetrahedron", 6, 1)],
)
def test_a_constant_stays_constant(cell, n, degree, method):
    msh = shuffled_mesh(cell, n)
    u = carried_constant(msh, noisy_flow(msh), degree, method=method, incompressible=True)
    assert max_error(u, 1.0) < 1e-7


def test_it_does_so_in_time_and_on_finer_meshes():
    msh = shuffled_mesh("triangle", 6)
    data = carrying(noisy_flow(msh), incompressible=True)
    end = whdg.TransientProblem(msh, initial=1.0, **data).solve(5.0, 0.5, progress=False)
    assert max_error(end.u, 1.0) < 1e-7
    result = whdg.solve_to_tolerance(whdg.DriftDiffusionProblem(msh, **data), 1e-6)
    assert len(result.history) == 1


def test_a_noisy_flow_warns_where_it_matters():
    msh = shuffled_mesh("triangle", 12)
    velocity = noisy_flow(msh)
    with pytest.warns(whdg.AccuracyWarning, match="Pass incompressible=True"):
        assert max_error(carried_constant(msh, velocity), 1.0) > 0.05
    with pytest.warns(whdg.AccuracyWarning, match="Pass incompressible=True"):
        whdg.TransientProblem(msh, 2, initial=1.0, **carrying(velocity)).solve(9, 1, progress=False)
    assert max_error(carried_constant(msh, velocity, alpha=0.3), 1.0) < 0.05


def test_a_real_compression_is_left_alone():
    msh = unit_mesh("triangle", 8)
    velocity = fem.Function(fem.functionspace(msh, ("P", 1, (2,))))
    velocity.interpolate(lambda x: [2 - x[0], 0 * x[0]])
    u = carried_constant(msh, velocity, alpha=1e-6)
    assert l2_error(u, lambda x: 2 / (2 - x[0])) < 1e-4
    with pytest.warns(whdg.AccuracyWarning, match="changes beta by"):
        whdg.TransientProblem(msh, initial=1, beta=(0, -1), incompressible=True).solve(1, 1)


def test_the_projection_keeps_the_order():
    errors = []
    for n in (6, 12):
        x = ufl.SpatialCoordinate(msh := shuffled_mesh("triangle", n, shear))
        beta, u = ufl.as_vector([ufl.cos(x[1]), ufl.sin(2 * x[0])]), ufl.sin(x[0] + 2 * x[1])
        data = {"beta": beta, "source": ufl.div(beta * u - ufl.grad(u) / 10), "alpha": 0.1}
        problem = whdg.DriftDiffusionProblem(
            msh, 2, bcs=[whdg.Dirichlet(u)], incompressible=True, **data
        )
        errors.append(l2_error(problem.solve().u, u))
    assert np.log2(errors[0] / errors[1]) > 2.8


def test_a_closed_vortex_keeps_a_constant():
    msh = shuffled_mesh("triangle", 8)
    swirl = fem.Function(fem.functionspace(msh, ("P", 1, (2,))))
    swirl.interpolate(lambda x: np.sin(np.pi * x[:2]) * np.cos(np.pi * x[1::-1]) * [[1], [-1]])
    problem = whdg.TransientProblem(msh, initial=1.0, alpha=1e-6, beta=swirl, incompressible=True)
    assert max_error(problem.solve(20.0, 1.0, progress=False).u, 1.0) < 1e-7


def test_lost_mass_at_a_reactors_outlet_is_reported():
    """Danckwerts' reactor, whose outlet has a small share of the inlet's density."""
    told = 0
    for n in (4, 8, 16, 32, 64):
        bcs = [whdg.Neumann(-1.0, left), whdg.Outflow(right)]
        data = {"alpha": 0.02, "beta": (1, 0), "reaction": 5.0, "bcs": bcs}
        problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", n), 0, **data)
        best = whdg.DriftDiffusionProblem(
            unit_mesh("triangle", n), 0, method="conservative", **data
        )
        try:
            assert problem.solve().outflow(right) == pytest.approx(
                best.solve().outflow(right), rel=0.12
            )
        except whdg.AccuracyWarning as warning:
            told += "does not conserve mass" in str(warning)
    assert told


def test_a_tiny_tau_warns():
    data = {"beta": (1, 0.5), "bcs": [whdg.Dirichlet(1.0)]}
    problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), 2, tau=1e-6, **data)
    assert max_error(problem.solve().u, 1.0) < 1e-8
    for tau, source in [(1e-16, 0.0), (1e-7, lambda x: x[0] ** 2)]:
        with pytest.warns(whdg.AccuracyWarning, match="tau is so small"):
            whdg.DriftDiffusionProblem(
                unit_mesh("triangle", 4), 2, tau=tau, source=source, **data
            ).solve()
