import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import max_error, polynomial, rms_error, smooth
from meshes import CELLS, DIMENSION, bend, shear, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx import norms, postprocess
from whdg_fenicsx.postprocess.flux import raviart_thomas_flux
from whdg_fenicsx.solvers.linear import fit


def processed_errors(solution, exact):
    return [
        rms_error(postprocess.minimize_l2(solution), exact.u),
        rms_error(postprocess.solve_local(solution), exact.u),
        rms_error(postprocess.reconstruct_flux(solution), exact.flux),
    ]


@pytest.mark.parametrize("method", ["whdg", "conservative", "hdg"])
@pytest.mark.parametrize("cell", CELLS)
def test_polynomials_stay_exact(cell, method):
    exact = polynomial(DIMENSION[cell], 2, reaction=0.4)
    solution = exact.problem(shuffled_mesh(cell, 2, shear), 2, method=method).solve()
    assert max(processed_errors(solution, exact)) < 1e-10


@pytest.mark.parametrize("method", ["whdg", "conservative"])
@pytest.mark.parametrize(
    ("cell", "degree", "n", "move"),
    [
        ("interval", 2, 8, None),
        ("triangle", 1, 8, None),
        ("triangle", 3, 4, bend),
        ("quadrilateral", 2, 8, None),
        ("quadrilateral", 1, 12, bend),
        ("tetrahedron", 1, 3, None),
        ("tetrahedron", 2, 2, None),
        ("hexahedron", 1, 4, None),
    ],
)
def test_orders(cell, degree, n, move, method):
    exact = smooth(DIMENSION[cell], speed=1.5)
    problems = (
        exact.problem(shuffled_mesh(cell, m, move), degree, method=method) for m in (n, 2 * n)
    )
    rates = np.log2(np.divide(*(processed_errors(p.solve(), exact) for p in problems)))
    assert (rates > degree + np.array([2, 2, 1]) - 0.35).all()


@pytest.mark.parametrize(
    ("cell", "move"), [("triangle", shear), ("quadrilateral", bend), ("hexahedron", shear)]
)
def test_normal_jumps_vanish(cell, move):
    """Of the cellwise reconstruction itself, before a conforming space could hide them."""
    msh = shuffled_mesh(cell, 3, move)
    solution = smooth(DIMENSION[cell]).problem(msh, 1).solve()
    spaces, n = solution._state.local.spaces, ufl.FacetNormal(msh)
    broken = spaces.to_raviart_thomas(raviart_thomas_flux(solution._state), "flux")
    dS, ds = (measure(degree=4) for measure in (ufl.dS, ufl.ds))
    assert fem.assemble_scalar(fem.form(ufl.jump(broken, n) ** 2 * dS)) ** 0.5 < 1e-11
    conforming = postprocess.reconstruct_flux(solution)
    assert norms.l2_error(conforming, broken) < 1e-11
    outflow = fem.assemble_scalar(fem.form(ufl.dot(conforming, n) * ds))
    assert outflow == pytest.approx(solution.outflow(), rel=1e-11)


@pytest.mark.parametrize("method", ["whdg", "conservative"])
def test_both_least_squares_paths_agree(method):
    state = smooth(2).problem(shuffled_mesh("triangle", 3), 2, method=method).solve()._state
    fast = fit._fit_on_affine_cells(state)
    forms = fit._fit_with_forms(state, state.density.cells.indices)
    assert np.allclose(fast, forms, rtol=0, atol=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_strong_varying_drift_is_not_amplified(cell):
    exact = smooth(2, speed=0.0, alpha=1e-7)

    def beta(x):
        return np.array([2 + np.sin(3 * x[1]), 1 + x[0] ** 2])

    def source(x):
        return exact.source(x) - (beta(x) * exact.flux(x)).sum(axis=0) / exact.alpha

    solution = exact.problem(unit_mesh(cell, 8), 2, beta=beta, source=source).solve()
    assert max(processed_errors(solution, exact)[:2]) < 2 * rms_error(solution.u, exact.u)


def test_join_traces():
    exact = polynomial(1, 1)
    solution = exact.problem(shuffled_mesh("interval", 5), 1).solve()
    assert max_error(postprocess.join_traces(solution), exact.u) < 1e-13
    with pytest.raises(ValueError, match="1D"):
        postprocess.join_traces(smooth(2).problem(unit_mesh("triangle", 1), 1).solve())


def test_norms_against_closed_forms():
    u = fem.Function(fem.functionspace(unit_mesh("quadrilateral", 2), ("DG", 1)))
    u.interpolate(lambda x: 1e200 * x[0])
    assert norms.l2_error(u) == pytest.approx(1e200 / 3**0.5, rel=1e-14)
    assert norms.mean_error(u) == pytest.approx(0.75e200, rel=1e-14)
    assert norms.max_error(u, points=2) == pytest.approx((0.75 + 0.25 / 3**0.5) * 1e200, rel=1e-14)
    table = norms.convergence_table([0.2, 0.1], {"u": [8e-3, 1e-3]})
    assert table.splitlines()[-1].split() == ["1.000e-01", "1.000e-03", "3.00"]
    with pytest.raises(TypeError, match="Solution"):
        whdg.postprocess.minimize_l2(u)
