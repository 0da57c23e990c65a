"""Cylinders and spheres, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
from device_cases import CHARGE, VT, material
from dolfinx import mesh
from exact import max_error, samples, trace_points
from meshes import bend, left, right, shuffled_mesh, unit_mesh
from scipy.integrate import quad
from scipy.special import i0, i1, k0, k1

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc

POWER = {"cylindrical": 1, "spherical": 2}
SHAPES = [
    ("interval", "cylindrical"),
    ("interval", "spherical"),
    ("triangle", "cylindrical"),
    ("quadrilateral", "cylindrical"),
]
METHODS = ["whdg", "conservative", "hdg"]


def girth(symmetry, r=1.0):
    return 2 * POWER[symmetry] * np.pi * r ** POWER[symmetry]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("cell", "symmetry"), SHAPES)
def test_a_paraboloid_is_exact(cell, symmetry, method):
    """The default condition leaves out the axis, and the outflow is over the whole surface."""
    msh, m = shuffled_mesh(cell, 3), POWER[symmetry]
    dim = msh.topology.dim

    def u(x):
        return 2 - x[0] ** 2

    data = {"source": lambda x: 2 * (m + 1) + 3 * u(x), "reaction": 3, "bcs": [whdg.Dirichlet(u)]}
    data |= {"beta": (0, 5.0)[:dim], "symmetry": symmetry, "method": method}
    solution = whdg.DriftDiffusionProblem(msh, 2, **data).solve()
    assert max_error(solution.u, u) < 1e-11
    assert solution.trace.x.array == pytest.approx(u(trace_points(solution)), abs=1e-11)
    for flux in (solution.flux, whdg.postprocess.reconstruct_flux(solution)):
        assert max_error(flux, lambda x: np.array([2 * x[0], 5 * u(x)])[:dim]) < 1e-10
    assert solution.outflow(right) == pytest.approx(2 * girth(symmetry), rel=1e-11)
    assert solution.outflow(left) == pytest.approx(0, abs=1e-12)


@pytest.mark.filterwarnings("ignore:.*does not conserve mass")
@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("cell", "symmetry"), SHAPES[1:3])
def test_the_order_holds_up_to_the_axis(cell, symmetry, method, degree):
    def u(x):
        return np.cos(2 * x[0]) * np.exp(x[1])

    def source(x):
        slope, m = -2 * np.sin(2 * x[0]) * np.exp(x[1]), POWER[symmetry]
        diffused = (4 - (cell != "interval")) * u(x) - m * slope / x[0]
        return diffused - 3 * (m + 1) * u(x) - 3 * x[0] * slope

    data = {"potential": lambda x: 1.5 * x[0] ** 2, "source": source, "bcs": [whdg.Dirichlet(u)]}
    data |= {"symmetry": symmetry, "method": method}
    coarse, fine = (
        max_error(whdg.DriftDiffusionProblem(unit_mesh(cell, n), degree, **data).solve().u, u)
        for n in ((12, 24) if cell == "triangle" and degree else (48, 96))
    )
    # At degree 0, the error of upwind HDG at a sphere's centre is h log h.
    assert np.log2(coarse / fine) > (degree + 0.8 if degree else 0.7)


@pytest.mark.filterwarnings("ignore:.*does not conserve mass")
@pytest.mark.parametrize("method", METHODS[:2])
def test_the_kernels_equal_the_forms(method):
    data = {"beta": lambda x: (3 * x[1], -4 + x[0]), "source": 1, "reaction": lambda x: 1 + x[0]}
    data |= {"symmetry": "cylindrical", "method": method, "quadrature_degree": 9}
    tuned, forms = (
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 3), assembly=each, **data).solve().u
        for each in ("auto", "ufl")
    )
    assert tuned.x.array == pytest.approx(forms.x.array, abs=1e-11)


def test_a_catalyst_on_curved_cells():
    data = {"reaction": 9, "bcs": [whdg.Dirichlet(1, right)], "symmetry": "cylindrical"}
    msh = shuffled_mesh("quadrilateral", 6, bend)
    uptake = -whdg.DriftDiffusionProblem(msh, 2, **data).solve().outflow()
    assert uptake == pytest.approx(2 * np.pi * 3 * i1(3) / i0(3), rel=1e-6)


def test_a_sphere_fills_as_its_series_says():
    bcs = [whdg.Neumann(0, left), whdg.Dirichlet(1, right)]
    run = whdg.TransientProblem(
        unit_mesh("interval", 16), 3, initial=0, bcs=bcs, symmetry="spherical"
    )
    solution, n = run.solve(0.1, 5e-4, progress=False), np.arange(1, 9)
    decays = np.exp(-0.1 * (np.pi * n) ** 2)
    assert whdg.evaluate(solution, [0]) == pytest.approx(1 + 2 * (-1) ** n @ decays, rel=1e-4)
    assert solution.outflow() == pytest.approx(-8 * np.pi * decays.sum(), rel=1e-4)


@pytest.mark.parametrize("steepness", [-10, 3, 100])
@pytest.mark.parametrize(("cell", "symmetry"), SHAPES[:3])
def test_a_cloud_comes_to_rest_with_its_mass(cell, symmetry, steepness):
    def potential(x):
        return steepness * x[0] ** 2

    msh = shuffled_mesh(cell, 16)
    run = whdg.TransientProblem(msh, 2, initial=1, potential=potential, symmetry=symmetry)
    solution = run.solve(50, 5, progress=False)
    whole = quad(lambda r: girth(symmetry, r) * np.exp(-potential([r])), 0, 1, points=[0.1])[0]
    mass, (x, values, weights) = girth(symmetry) / (POWER[symmetry] + 1), samples(solution.u)
    assert np.average(values[0] * girth(symmetry, x[0]), weights=weights) == pytest.approx(
        mass, 1e-13
    )
    if cell == "interval":
        x = trace_points(solution)
        expected = (mass / whole * np.exp(-potential(x)))[x[0] > 0]
        assert solution.trace.x.array[x[0] > 0] == pytest.approx(expected, rel=1e-4, abs=0)
    else:
        expected = mass / whole * np.exp(-potential(x))
        assert np.abs(values - expected).max() < 0.02 * expected.max()


def test_a_thin_wire_to_a_tolerance():
    msh = mesh.create_interval(MPI.COMM_WORLD, 4, (1e-5, 1))
    bcs = [whdg.Dirichlet(1, lambda x: x[0] < 2e-5), whdg.Dirichlet(0, right)]
    problem = whdg.DriftDiffusionProblem(msh, 2, bcs=bcs, symmetry="cylindrical")
    result = whdg.solve_to_tolerance(problem, 1e-6, outflow=right)
    assert result.outflow == pytest.approx(2 * np.pi / np.log(1e5), rel=1e-6)


def well(cell, symmetry, method, height):
    """Its discharge over the true one, on a geometric mesh."""
    msh = shuffled_mesh(cell, 20, lambda x: np.array([1e4 ** (x[0] - 1), *(height * x[1:])]))
    bcs = [whdg.Dirichlet(1, lambda x: x[0] < 1.01e-4), whdg.Dirichlet(0, right)]
    solution = whdg.DriftDiffusionProblem(msh, bcs=bcs, symmetry=symmetry, method=method).solve()
    resistance = np.log(1e4) if symmetry == "cylindrical" else 1e4 - 1
    return solution.outflow(right) * resistance / girth(symmetry) / height ** (cell != "interval")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("cell", "symmetry"), SHAPES)
def test_a_well_on_a_geometric_mesh(cell, symmetry, method):
    assert well(cell, symmetry, method, 0.02) == pytest.approx(1, rel=0.05)


def test_slender_triangles_are_noticed():
    assert well("triangle", "cylindrical", "hdg", 1) == pytest.approx(1, rel=0.05)
    with pytest.warns(whdg.AccuracyWarning, match="far longer than their radius"):
        assert well("triangle", "cylindrical", "conservative", 0.15) < 0.95


def injection(count):
    """Water with u = 1 leaves a well."""
    bcs = [whdg.Dirichlet(1, lambda x: x[0] < 0.0021), whdg.Outflow(right)]
    return mesh.create_interval(MPI.COMM_WORLD, count, (0.002, 1)), bcs, lambda x: 1 / x[:1]


@pytest.mark.parametrize("method", METHODS)
def test_an_inflow_that_the_mesh_does_not_resolve(method):
    msh, bcs, beta = injection(50)
    data = {"alpha": 0, "beta": beta, "bcs": bcs, "method": method, "symmetry": "cylindrical"}
    with pytest.warns(whdg.AccuracyWarning, match="does not resolve beta"):
        (problem := whdg.DriftDiffusionProblem(msh, 2, **data)).solve()
    solution = whdg.solve_to_tolerance(problem, 1e-4, max_cells=200).solution
    assert solution.outflow(right) == pytest.approx(2 * np.pi, rel=1e-4)


@pytest.mark.parametrize("symmetry", [None, "cylindrical"])
def test_a_species_comes_in_with_the_true_drift(symmetry):
    msh, bcs, beta = injection(10)
    species = whdg.Species(u := whdg.unknown(msh, "u"), diffusivity=0, drift=beta, bcs=bcs)
    solution = whdg.CoupledProblem(msh, 2, species=[species], symmetry=symmetry).solve(1e-3)
    assert solution.outflow(u, right) == pytest.approx(2 * np.pi if symmetry else 500, rel=1e-3)


def test_an_incompressible_flow_keeps_a_constant():
    def jet(x):
        return x[0] + 0.02 * np.sin(9 * x[0]), 2 - 2 * x[1]

    bcs = [whdg.Dirichlet(1, lambda x: x[1] < 1e-9), whdg.Outflow(right)]
    data = {"alpha": 1e-3, "beta": jet, "bcs": bcs, "method": "conservative"}
    problem = whdg.DriftDiffusionProblem(
        unit_mesh("triangle", 6), 1, symmetry="cylindrical", incompressible=True, **data
    )
    assert max_error(problem.solve().u, lambda x: 1) < 1e-7


@pytest.mark.parametrize(
    ("msh", "options", "message"),
    [
        (("triangle", 1), {"symmetry": "spherical"}, "needs a 1D mesh"),
        (("tetrahedron", 1), {"symmetry": "cylindrical"}, "1D or 2D mesh"),
        (("interval", 2), {"symmetry": "axial"}, "symmetry must be"),
        (("interval", 2, lambda x: x - 0.5), {}, "must not be negative"),
        (("interval", 2), {"bcs": [whdg.Dirichlet(1, left)]}, "no area"),
        (("interval", 2), {"source": 1}, "no unique solution"),
    ],
)
def test_what_has_no_meaning_is_refused(msh, options, message):
    with pytest.raises(ValueError, match=message):
        options = {"symmetry": "spherical"} | options
        whdg.DriftDiffusionProblem(shuffled_mesh(*msh), **options).solve()


@pytest.mark.parametrize(("cell", "symmetry"), SHAPES)
def test_a_nonlinear_paraboloid_is_exact(cell, symmetry):
    msh, m = shuffled_mesh(cell, 3), POWER[symmetry]
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")

    def exact(x):
        return 2 - x[0] ** 2

    bcs = [whdg.Neumann(0, left), whdg.Robin(2, 0, right)]
    species = whdg.Species(
        u, reaction=u, source=lambda x: 2 * (m + 1) + exact(x) ** 2, bcs=bcs, initial=1
    )
    field = whdg.Poisson(psi, permittivity=2, charge=4 * (m + 1), bcs=[whdg.Dirichlet(1, right)])
    problem = whdg.CoupledProblem(msh, 2, species=[species], potential=field, symmetry=symmetry)
    solution = problem.solve()
    assert max(max_error(solution[each], exact) for each in (u, psi)) < 1e-9
    assert (
        max_error(solution.flux(u), lambda x: np.array([2 * x[0], 0 * x[0]])[: msh.topology.dim])
        < 1e-9
    )
    assert solution.outflow(psi) == pytest.approx(4 * girth(symmetry), rel=1e-10)
    assert solution.amount(u) == pytest.approx(girth(symmetry) * (2 / (m + 1) - 1 / (m + 3)))


def test_the_coupled_kernels_equal_the_forms():
    msh = unit_mesh("interval", 3)
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")
    ions = whdg.Species(u, valence=1, drift=-2, source=1, bcs=[whdg.Robin(2, 1)], initial=1)
    field = whdg.Poisson(psi, charge=u, bcs=[whdg.Dirichlet(0)])
    data = {"species": [ions], "potential": field, "symmetry": "spherical"}
    tuned, forms = (
        whdg.CoupledProblem(msh, assembly=each, **data).advance(0.2, 0.1, progress=False)[u]
        for each in ("auto", "ufl")
    )
    assert tuned.x.array == pytest.approx(forms.x.array, rel=1e-9)


def test_a_spherical_resistor_and_its_capacitance(tmp_path):
    inner, outer = 1e-7, 1e-5
    contacts = {
        "in": sc.Ohmic(lambda x: x[0] < 1.01 * inner),
        "out": sc.Ohmic(lambda x: x[0] > 0.99 * outer),
    }
    msh, silicon = mesh.create_interval(MPI.COMM_WORLD, 4, (inner, outer)), material()
    device = sc.Device(msh, material=silicon, doping=1e23, contacts=contacts, symmetry="spherical")
    shape = 4 * np.pi / (1 / inner - 1 / outer)
    curve = device.sweep("in", [1e-3], 1e-5, progress=False)
    assert curve.current["in"] == pytest.approx(1e-3 * CHARGE * 1e23 * 0.14 * shape, rel=1e-5)
    curve.write_csv(tmp_path / "curve.csv")
    assert "in current (A)," in (tmp_path / "curve.csv").read_text()
    ac = device.admittance("in", 0, 1e9, 1e-4, progress=False)
    assert ac.capacitance["in"].item() == pytest.approx(silicon.permittivity * shape, rel=1e-4)


def test_a_cylindrical_diode_collects_like_a_bessel_function():
    """Weak light makes holes around a thin p⁺ core, which takes those that diffuse to it."""
    core, lifetime = 2e-6, 1e-9
    msh = mesh.create_interval(MPI.COMM_WORLD, 24, (core / 2, 25 * core / 2))
    ends = {
        "p": sc.Ohmic(lambda x: x[0] < 0.51 * core),
        "n": sc.Ohmic(lambda x: x[0] > 12.4 * core),
    }
    lit = 1.05 * core
    device = sc.Device(
        msh,
        material=material(rates=[sc.SRH(lifetime, lifetime)]),
        doping=lambda x: np.where(x[0] < core, -1e25, 1e25),
        generation=lambda x: 1e24 * (x[0] > lit),
        contacts=ends,
        symmetry="cylindrical",
    )
    length = np.sqrt(0.045 * VT * lifetime)
    # The depletion layer reaches 8.2 nm into each side.
    expected = (
        CHARGE * 1e24 * 2 * np.pi * lit * length * k1(lit / length) / k0((core + 8.2e-9) / length)
    )
    assert -device.solve({"p": 0}, 1e-4).current["p"] == pytest.approx(expected, rel=2e-3)


def test_a_device_of_revolution_is_the_radial_one():
    def diode(msh):
        contacts = {
            "p": sc.Ohmic(lambda x: x[0] < 1.001e-7),
            "n": sc.Ohmic(lambda x: x[0] > 8.999e-7),
        }
        data = {"doping": lambda x: np.where(x[0] < 5e-7, -1e22, 1e22), "contacts": contacts}
        return sc.Device(msh, material=material(), symmetry="cylindrical", **data)

    line = mesh.create_interval(MPI.COMM_WORLD, 8, (1e-7, 9e-7))
    plane = mesh.create_rectangle(MPI.COMM_WORLD, [(1e-7, 0), (9e-7, 1e-7)], (8, 1))
    per_metre, whole = (diode(m).solve({"p": 0.5}, 1e-3).current["p"] for m in (line, plane))
    assert whole == pytest.approx(1e-7 * per_metre, rel=1e-3)


def test_a_disc_contact_has_its_spreading_resistance():
    """That of a half space is 1 / (4 σ a), less 1 / (2π σ R) for what lies beyond a radius R."""
    disc, reach = 1e-7, 1e-4

    def to_quarter_disc(x):
        size = np.maximum(x.max(axis=0), 1e-9)
        radius = np.where(
            size < 0.13, 8 * size * disc, disc * (reach / disc) ** ((8 * size - 1) / 7)
        )
        return x * radius / np.maximum(np.hypot(*x), 1e-9)

    contacts = {
        "disc": sc.Ohmic(lambda x: (x[1] == 0) & (x[0] < 1.001 * disc)),
        "far": sc.Ohmic(lambda x: np.hypot(x[0], x[1]) > 0.9 * reach),
    }
    msh = shuffled_mesh("triangle", 8, to_quarter_disc)
    device = sc.Device(
        msh, material=material(), doping=1e24, contacts=contacts, symmetry="cylindrical"
    )
    resistance = (1 / (4 * disc) - 1 / (2 * np.pi * reach)) / (CHARGE * 1e24 * 0.14)
    assert device.solve({"disc": 1e-3}, 3e-3).current["disc"] == pytest.approx(
        1e-3 / resistance, 3e-3
    )
