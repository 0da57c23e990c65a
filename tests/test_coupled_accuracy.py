"""Coupled species against exact solutions, an ODE solver, and the linear solver."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from manufactured import System
from meshes import CELLS, DIMENSION, bend, left, right, shuffled_mesh, unit_mesh
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf

import whdg_fenicsx as whdg
from whdg_fenicsx.data import survey
from whdg_fenicsx.norms import l2_error

coarse = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


@pytest.fixture(autouse=True)
def short_scans(monkeypatch):
    """The manufactured sources are smooth, and dear to evaluate a million times."""
    monkeypatch.setitem(survey._POINTS, 1, 2**14)


@coarse
@pytest.mark.parametrize(
    ("cell", "degree", "n"),
    [
        *(("interval", degree, 8) for degree in range(4)),
        *(("triangle", degree, 4) for degree in range(3)),
        ("quadrilateral", 2, 4),
        pytest.param("tetrahedron", 1, 2, marks=pytest.mark.full_size),
        ("hexahedron", 1, 2),
    ],
)
def test_order_k_plus_1(cell, degree, n):
    errors, move = [], bend if cell in ("quadrilateral", "hexahedron") else None
    for size in (n, 2 * n):
        system = System(shuffled_mesh(cell, size, move))
        errors.append(system.errors(solution := system.problem(degree).solve()))
    assert (np.log2(errors[0] / errors[1]) > degree + 0.85).all()
    relative = max(errors[1][:3] / [l2_error(solution[u]) for u in system.unknowns[:3]])
    assert 1 < solution.error / relative < 2


@coarse
@pytest.mark.parametrize("cell", CELLS)
def test_newton_converges_quadratically(cell, caplog):
    problem = System(shuffled_mesh(cell, 6 if DIMENSION[cell] < 3 else 2)).problem(1)
    with caplog.at_level(logging.DEBUG, "whdg_fenicsx"):
        problem.solve()
    # The last step is the estimate's.
    sizes = [record.args[1] for record in caplog.records if "Newton step" in record.msg]
    sizes = np.array(sizes[: np.argmin(sizes) + 1])
    assert len(sizes) < 10 and sizes[-1] < 1e-4
    assert sizes[-1] < max(3 * sizes[-2] ** 2, 1e-12)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("sdirk2", 2)])
def test_the_order_in_time(scheme, order):
    errors = []
    for steps in (16, 32):
        system = System(msh := unit_mesh("interval", 16), fem.Constant(msh, 0.0))
        end = system.problem(4, scheme=scheme).advance(0.5, 0.5 / steps, progress=False)
        errors.append(system.errors(end)[:3])
    assert (np.log2(errors[0] / errors[1]) > order - 0.3).all()


def test_a_linear_problem_gives_the_linear_solvers_fluxes():
    msh, bcs = shuffled_mesh("triangle", 8), [whdg.Dirichlet(1.0, left), whdg.Robin(2, 0.3, right)]
    data, u = {"source": lambda x: x[1], "reaction": 2.0, "bcs": bcs}, whdg.unknown(msh, "u")
    linear = whdg.DriftDiffusionProblem(msh, 3, alpha=0.5, beta=(1, 0), **data).solve()
    species = whdg.Species(u, diffusivity=0.5, drift=(1, 0), **data)
    ours = whdg.CoupledProblem(msh, 3, species=[species]).solve()
    assert l2_error(ours[u], linear.u) < 1e-5
    assert l2_error(ours.flux(u), linear.flux) < 1e-3
    assert ours.outflow(u, right) == pytest.approx(linear.outflow(right), rel=1e-6)


def test_stiff_kinetics_follow_an_ode_solver():
    """Robertson's reactions, whose middle species is 1e-5 of the others."""

    def rates(a, b, c):
        return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    problem = closed_reactions(rates, a=1, b=0, c=0)
    for time in np.geomspace(1e-3, 1e3, 7):
        end = problem.advance(time, time / 40, progress=False)
    exact = solve_ivp(lambda _, y: rates(*y), (0, 1e3), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14)
    amounts = [end.amount(name) for name in "abc"]
    assert amounts == pytest.approx(exact.y[:, -1], rel=1e-3)
    assert sum(amounts) == pytest.approx(1, abs=1e-13)


def test_a_closed_reaction_keeps_its_atoms():
    """2 A ⇌ B, in SI units."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1e-6, 1e-6)], (3, 3))
    a, b = whdg.unknown(msh, "a"), whdg.unknown(msh, "b")
    rate = 1e-20 * a**2 - 300 * b
    species = [
        whdg.Species(a, diffusivity=1e-9, source=-2 * rate, initial=lambda x: 2e29 * x[0]),
        whdg.Species(b, diffusivity=1e-11, source=rate, initial=0.0),
    ]
    end = whdg.CoupledProblem(msh, species=species).solve()
    free = brentq(lambda a: a + 2e-20 * a**2 / 300 - 1e23, 0, 1e23)
    assert [end.amount(a), end.amount(b)] == pytest.approx(
        [1e-12 * free, 5e-13 * (1e23 - free)], rel=1e-9
    )


def test_a_species_on_a_region():
    """A catalyst in the right half eats what diffuses in from the left."""
    msh = unit_mesh("triangle", 6)
    u, catalyst = whdg.unknown(msh, "u"), whdg.unknown(msh, "catalyst")
    species = [
        whdg.Species(u, reaction=catalyst**2, bcs=[whdg.Dirichlet(1.0, left)]),
        whdg.Species(catalyst, region=lambda x: x[0] > 0.5, initial=lambda x: 6 * x[1]),
    ]
    end = whdg.CoupledProblem(msh, 3, species=species).solve()
    assert whdg.evaluate(end[catalyst], [(0.2, 0.3), (0.8, 0.3)]) == pytest.approx([0, 3])
    assert -end.outflow(u) == pytest.approx(1 / (0.5 + 1 / (3 * np.tanh(1.5))), rel=1e-7)


def test_radiation_from_a_signed_temperature():
    """In °C, from ice-cold to space."""
    msh = unit_mesh("interval", 2)
    T = whdg.unknown(msh, "T")
    bcs = [whdg.Dirichlet(0.0, left), whdg.Neumann(5.67e-8 * (T + 273.15) ** 4, right)]
    end = whdg.CoupledProblem(msh, species=[whdg.Species(T, diffusivity=2, bcs=bcs, signed=True)])
    surface = brentq(lambda T: 2 * T + 5.67e-8 * (T + 273.15) ** 4, -273, 0)
    assert whdg.evaluate(end.solve()[T], [1.0]) == pytest.approx([surface], rel=1e-10)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_barenblatts_front_converges(cell):
    dim, errors = DIMENSION[cell], []

    def exact(x, t):
        width = t ** (1 / (dim + 2))
        return np.maximum(0.05 - (x**2).sum(axis=0) / width**2 / (4 * dim + 8), 0) / width**dim

    for n in (6, 18):
        u = whdg.unknown(msh := unit_mesh(cell, n), "u")
        gas = whdg.Species(u, diffusivity=2 * u, initial=lambda x: exact(x, 0.2))
        start, end = whdg.CoupledProblem(msh, species=[gas]).steps(
            0.8, 0.05, every=99, progress=False
        )
        assert end.amount(u) == pytest.approx(start.amount(u), rel=1e-13)
        errors.append(l2_error(end[u], lambda x: exact(x, 1.0)) / l2_error(end[u]))
    assert errors[1] < min(errors[0] / 2, 0.02)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("triangle", 2), ("tetrahedron", 1)])
def test_a_sediment_in_a_closed_box_stays_bounded_and_warns(cell, degree):
    dim = DIMENSION[cell]
    u = whdg.unknown(msh := shuffled_mesh(cell, n := 8 if dim == 2 else 3), "u")
    sand = whdg.Species(u, diffusivity=1e-5, drift=-np.eye(dim)[0], initial=1.0)
    with pytest.warns(whdg.AccuracyWarning, match="piles u up"):
        end = whdg.CoupledProblem(msh, degree, species=[sand]).advance(6, 0.3, progress=False)
    assert end.amount(u) == pytest.approx(1, rel=1e-13)
    assert l2_error(end[u], lambda x: 2 * n * np.maximum(1 - n * x[0], 0)) < 0.7 * l2_error(end[u])


@settings(max_examples=6)
@given(
    cell=st.sampled_from(["interval", "triangle", "quadrilateral"]),
    valences=st.sampled_from([(1, -1), (2, -1), (1, -3)]),
    dt=st.sampled_from([1e-3, 1.0, 1e14]),
    seed=st.integers(0, 100),
)
def test_ions_keep_their_amounts_and_come_to_rest(cell, valences, dt, seed):
    msh, rng = shuffled_mesh(cell, 4, bend, seed=seed), np.random.default_rng(seed)
    p, n, psi = (whdg.unknown(msh, name) for name in ("p", "n", "psi"))
    slopes = rng.uniform(0, 2, 2)
    ions = [
        whdg.Species(u, valence=z, initial=lambda x, s=s: 1 + s * x[0])
        for u, z, s in zip((p, n), valences, slopes, strict=True)
    ]
    walls = [whdg.Dirichlet(0.0, left), whdg.Dirichlet(rng.uniform(-2, 2), right)]
    poisson = whdg.Poisson(psi, charge=valences[0] * p + valences[1] * n, bcs=walls)
    problem = whdg.CoupledProblem(msh, 2, species=ions, potential=poisson)
    start, *_, end = problem.steps(3 * dt, dt, progress=False)
    rest = problem.solve()
    for u, z in zip((p, n), valences, strict=True):
        assert [end.amount(u), rest.amount(u)] == pytest.approx([start.amount(u)] * 2, rel=1e-12)
        assert l2_error(rest.flux(u), np.zeros(DIMENSION[cell])) < 1e-10
        points = rng.random((5, DIMENSION[cell]))
        assert (
            np.ptp(np.log(whdg.evaluate(rest[u], points)) + z * whdg.evaluate(rest[psi], points))
            < 1e-3
        )


def test_a_stern_layer_at_forty_thermal_voltages_in_si_units():
    volt, permittivity, salt, stern = 0.0257, 6.95e-10, 6e25, 0.5
    msh = mesh.create_interval(MPI.COMM_WORLD, 10, (0, 1e-7))
    p, n, psi = (whdg.unknown(msh, name) for name in ("p", "n", "psi"))
    wall, far = (lambda x: x[0] < 1e-12), (lambda x: x[0] > 9e-8)
    bulk = {"diffusivity": 2e-9, "bcs": [whdg.Dirichlet(salt, far)]}
    poisson = whdg.Poisson(
        psi,
        permittivity=permittivity,
        charge=1.6e-19 * (p - n),
        thermal_voltage=volt,
        bcs=[whdg.Robin(stern, 40 * volt, wall), whdg.Dirichlet(0.0, far)],
    )
    ions = [whdg.Species(p, valence=1, **bulk), whdg.Species(n, valence=-1, **bulk)]
    end = whdg.CoupledProblem(msh, 2, species=ions, potential=poisson).solve(1e-4)
    unit = np.sqrt(8 * permittivity * volt * 1.6e-19 * salt)
    charge = brentq(lambda q: q / stern + 2 * volt * np.arcsinh(q / unit) - 40 * volt, 0, 10)
    assert -end.outflow(psi, wall) == pytest.approx(charge, rel=1e-4)


def test_a_poor_guess_is_followed_in_time():
    """From here Newton's method runs away from the root of an arctangent."""
    u = whdg.unknown(msh := unit_mesh("interval", 3), "u")
    species = whdg.Species(u, source=-ufl.atan(u - 2), initial=50.0, signed=True)
    assert whdg.CoupledProblem(msh, species=[species]).solve().amount(u) == pytest.approx(2)


def test_dips_do_not_reach_the_pole_of_an_isotherm():
    """Langmuir's, saturated at once, so that the front is that of Stefan's problem."""
    u = whdg.unknown(msh := unit_mesh("interval", 20), "u")
    storage = u + 1e6 * u / (1 + 1e4 * u)
    species = whdg.Species(u, storage=storage, bcs=[whdg.Dirichlet(1.0, left)], initial=0)
    end = whdg.CoupledProblem(msh, species=[species]).advance(10, 0.5, progress=False)
    speed = brentq(lambda z: np.pi**0.5 * z * np.exp(z**2) * erf(z) - 1 / 100, 0, 1)
    assert end.amount(u) == pytest.approx(2 * (10 / np.pi) ** 0.5 / erf(speed), rel=3e-3)


def test_a_storage_that_is_nearly_a_step():
    """Melting over a thousandth of a degree, against Neumann's solution."""
    T = whdg.unknown(msh := unit_mesh("interval", 40), "T")
    enthalpy = T + 5 * (1 + ufl.tanh(T / 1e-3))
    ice = whdg.Species(
        T, storage=enthalpy, bcs=[whdg.Dirichlet(1.0, left)], initial=-0.01, signed=True
    )
    end = whdg.CoupledProblem(msh, species=[ice]).advance(1, 0.05, progress=False)
    speed = brentq(lambda z: np.pi**0.5 * z * np.exp(z**2) * erf(z) - 1 / 10, 0, 1)
    assert end.amount(T) + 0.01 == pytest.approx(2 / np.pi**0.5 / erf(speed), rel=1e-2)


@coarse
def test_a_storage_of_infinite_slope_takes_up_what_flows_in():
    u = whdg.unknown(msh := unit_mesh("interval", 20), "u")
    data = {"diffusivity": 1e-2, "drift": 1.0, "bcs": [whdg.Neumann(-1.0, left)], "initial": 0}
    problem = whdg.CoupledProblem(msh, species=[whdg.Species(u, storage=u + 2 * u**0.7, **data)])
    assert problem.advance(1.0, 0.05, progress=False).amount(u) == pytest.approx(1, rel=1e-6)


def closed_reactions(rates, **initial):
    msh = unit_mesh("interval", 4)
    unknowns = [whdg.unknown(msh, name) for name in initial]
    parts = zip(unknowns, rates(*unknowns), initial.values(), strict=True)
    return whdg.CoupledProblem(
        msh, species=[whdg.Species(u, source=r, initial=i) for u, r, i in parts]
    )


@pytest.mark.parametrize(
    ("rates", "initial", "expected"),
    [
        (lambda a, b, c: [-a * b, -a * b, a * b], [1, 2, 0], [0, 1, 1]),
        (lambda a, b, c: [-a, a - 3 * b, 3 * b], [1, 0, 0], [0, 0, 1]),
        (
            lambda e, s, c, p: [2 * c - 9 * e * s, c - 9 * e * s, 9 * e * s - 2 * c, c],
            [0.1, 1, 0, 0],
            [0.1, 0, 0, 1],
        ),
        (lambda a, b: [1e9 * (b - a) + 1e-3 * (3 - a), 1e9 * (a - b)], [1, 1], [3, 3]),
    ],
)
def test_reactions_run_to_their_end(rates, initial, expected):
    problem = closed_reactions(rates, **dict(zip("abcd", initial, strict=False)))
    for _ in range(2):
        end = problem.solve(1e-6)
        assert [end.amount(name) for name in end] == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_a_reaction_too_slow_for_the_jacobian_is_no_conservation_law():
    problem = closed_reactions(
        lambda a, b: [1e9 * (b - a) + 1e-9 * (3 - a), 1e9 * (a - b)], a=1, b=1
    )
    with pytest.raises(whdg.SolverError, match="too slowly"):
        problem.solve()


def test_a_species_that_washes_out_is_zero():
    u = whdg.unknown(msh := unit_mesh("interval", 8), "u")
    species = whdg.Species(u, source=-u, bcs=[whdg.Dirichlet(0.0)], initial=1)
    end = whdg.CoupledProblem(msh, species=[species]).solve(1e-6)
    assert end.error == end.amount(u) == 0


def test_immobile_traps_fill_by_the_local_density():
    u, trapped = whdg.unknown(msh := unit_mesh("triangle", 4), "u"), whdg.unknown(msh, "trapped")
    capture = 5 * u * (1 - trapped) - trapped
    species = [
        whdg.Species(u, source=-capture, bcs=[whdg.Dirichlet(lambda x: 1 + x[0])]),
        whdg.Species(trapped, diffusivity=0, source=capture),
    ]
    end = whdg.CoupledProblem(msh, 2, species=species).solve()
    assert l2_error(end[trapped], lambda x: 1 - 1 / (6 + 5 * x[0])) < 1e-5


def test_cells_that_follow_their_own_signal_in_a_closed_dish():
    """Keller and Segel's model, whose potential is held by its decay. A mode decays at its rate."""
    u, c = whdg.unknown(msh := unit_mesh("interval", 8), "u"), whdg.unknown(msh, "c")
    cells = whdg.Species(
        u, drift=4 * ufl.grad(c), initial=lambda x: 2 + 1e-4 * np.cos(np.pi * x[0])
    )
    problem = whdg.CoupledProblem(msh, 3, species=[cells], potential=whdg.Poisson(c, charge=u - c))
    (edge,) = whdg.evaluate(problem.advance(0.2, 0.01, progress=False)[u], [0.0])
    assert edge - 2 == pytest.approx(
        1e-4 * np.exp(0.2 * np.pi**2 * (8 / (1 + np.pi**2) - 1)), rel=1e-3
    )


def test_a_wall_that_the_potential_opens_keeps_the_order():
    """It lets out all that the drift brings, so nothing piles up, and no cell is monotone."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")
    bcs = [whdg.Dirichlet(1, left), whdg.Robin(psi, 0, right)]
    species = whdg.Species(u, diffusivity=1e-6, drift=(1.0,), reaction=1, bcs=bcs)
    field = whdg.Poisson(psi, bcs=[whdg.Dirichlet(1)])
    solution = whdg.CoupledProblem(msh, 2, species=[species], potential=field).solve()
    assert l2_error(solution[u], lambda x: np.exp(-x[0])) < 1e-5
