"""Matrices, point sources and interfaces in coupled problems and devices."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from device_cases import CHARGE, material
from dolfinx import fem
from exact import max_error
from meshes import left, right, shuffled_mesh, unit_mesh
from scipy.optimize import brentq

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc

QUIET = {"progress": False}
MATRIX = np.array([[2.0, -1.2], [-1.2, 1.0]])
ROOT = np.linalg.cholesky(MATRIX)
COARSE = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def middle(x):
    return np.isclose(x[0], 0.5)


def first_half(x):
    return x[0] < 0.5


def ions_and_field(msh, matrix, back, voltage, **options):
    """A problem whose data go by the coordinates `back` x."""
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")

    def side(x):
        return np.isclose((back @ x[:2])[0] % 1, 0) | np.isclose((back @ x[:2])[0], 1)

    ions = whdg.Species(
        u,
        valence=1,
        diffusivity=(1 + u / 4) * ufl.as_matrix(matrix.tolist()),
        drift=np.linalg.solve(back, [0.5, 1]),
        bcs=[whdg.Dirichlet(1, side)],
    )
    held = whdg.Dirichlet(lambda x: voltage * (back @ x[:2])[0], side)
    field = whdg.Poisson(psi, permittivity=matrix, charge=3 * u, bcs=[held])
    return whdg.CoupledProblem(msh, species=[ions], potential=field, **options)


@COARSE
@pytest.mark.parametrize("voltage", [1, 60])
def test_matrices_are_scalars_on_the_stretched_mesh(voltage):
    plain = ions_and_field(shuffled_mesh("triangle", 3), np.eye(2), np.eye(2), voltage).solve()
    msh = shuffled_mesh("triangle", 3, lambda x: ROOT @ x)
    stretched = ions_and_field(msh, MATRIX, np.linalg.inv(ROOT), voltage).solve()
    for name in ("u", "psi"):
        assert stretched[name].x.array == pytest.approx(plain[name].x.array, rel=1e-6, abs=1e-9)


@COARSE
def test_a_front_is_the_stretched_one():
    def run(root):
        u = whdg.unknown(msh := shuffled_mesh("triangle", 6, lambda x: root @ x), "u")
        gas = whdg.Species(
            u,
            diffusivity=u * ufl.as_matrix((root @ root.T).tolist()),
            drift=root @ [1, 0.3],
            initial=lambda x: 1.0 * (np.linalg.solve(root, x[:2])[0] < 1 / 3),
        )
        return whdg.CoupledProblem(msh, species=[gas]).advance(0.02, 0.01, **QUIET)[u].x.array

    assert run(ROOT) == pytest.approx(run(np.eye(2)), abs=1e-6)


def test_a_matrix_that_turns_is_as_in_the_linear_problem():
    def alpha(x):
        axis = np.array([np.cos(x[0] + x[1]), np.sin(x[0] + x[1])])
        return np.eye(2)[..., None] + 9 * axis[:, None] * axis

    data = {"source": 1, "bcs": [whdg.Dirichlet(0, left)]}
    msh = unit_mesh("triangle", 4)
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")
    linear = whdg.solve_to_tolerance(whdg.DriftDiffusionProblem(msh, 3, alpha=alpha, **data), 1e-5)
    field = whdg.Poisson(psi, permittivity=alpha, charge=1, bcs=data["bcs"])
    species = [whdg.Species(u, diffusivity=alpha, **data)]
    solution = whdg.CoupledProblem(msh, 2, species=species, potential=field).solve(1e-4)
    points = [(0.4, 0.3), (0.9, 0.8)]
    for each in (u, psi):
        expected = whdg.evaluate(linear.solution, points)
        assert whdg.evaluate(solution[each], points) == pytest.approx(expected, rel=2e-4)


@COARSE
def test_the_kernels_equal_the_forms():
    msh = unit_mesh("triangle", 2)
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")
    sheet = whdg.Interface(side=first_half, partition=2, resistance=lambda x: 1 + x[1], source=1)
    bcs = [whdg.Dirichlet(1, left), whdg.Outflow(right), sheet]
    ions = whdg.Species(u, valence=1, diffusivity=MATRIX, bcs=bcs, initial=1)
    held = [whdg.Dirichlet(lambda x: -x[0])]
    data = {
        "species": [ions],
        "potential": whdg.Poisson(psi, permittivity=MATRIX[::-1, ::-1], charge=u, bcs=held),
    }
    tuned, forms = (
        whdg.CoupledProblem(msh, 0, assembly=each, **data).advance(0.1, 0.1, **QUIET)[u]
        for each in ("auto", "ufl")
    )
    assert tuned.x.array == pytest.approx(forms.x.array, rel=1e-9)


def test_a_crystal_conducts_and_polarises_by_its_axes():
    """The strip is periodic along y, so the field lies along x."""
    mobility, permittivity = 0.1 * np.diag([0, 0, 1.0]), 1e-10 * np.diag([1.0, 3, 5])
    mobility[:2, :2] = 0.1 * MATRIX
    crystal = replace(material(), electron_mobility=mobility, permittivity=permittivity)
    msh = shuffled_mesh("triangle", 2, lambda x: 1e-6 * x)
    contacts = {"a": sc.Ohmic(lambda x: x[0] < 1e-12), "b": sc.Ohmic(lambda x: x[0] > 0.999e-6)}
    periodic = [whdg.Periodic(lambda x: x[1] < 1e-12, (0, 1e-6))]
    device = sc.Device(msh, material=crystal, doping=1e22, contacts=contacts, periodic=periodic)
    for voltage in (1e-3, 10):
        point = device.solve({"a": voltage}, 1e-6)
        drift = CHARGE * 1e22 * mobility[:2, 0] * voltage / 1e-6
        assert point.current["a"] == pytest.approx(drift[0] * 1e-6, rel=1e-8)
        assert whdg.evaluate(point.electron_current_density, [(3e-7, 4e-7)])[0] == pytest.approx(
            drift
        )
    ac = device.admittance("a", 0, 1e9, 1e-4, **QUIET)
    assert ac.capacitance["a"].item() == pytest.approx(1e-10, rel=1e-4)


def test_an_anisotropic_diode_is_the_stretched_one():
    def current(root):
        back, shape, plain = np.linalg.inv(root) / 1e-6, root @ root.T, material()
        crystal = replace(
            plain,
            permittivity=plain.permittivity * shape,
            electron_mobility=0.14 / (1 + sc.IMPURITIES / 1e23) * ufl.as_matrix(shape.tolist()),
            hole_mobility=0.045 * shape,
        )
        contacts = {
            "p": sc.Ohmic(lambda x: (back @ x[:2])[0] < 1e-6),
            "n": sc.Ohmic(lambda x: (back @ x[:2])[0] > 0.999),
        }
        msh = shuffled_mesh("triangle", 4, lambda x: 1e-6 * root @ x)
        data = {"doping": lambda x: np.where((back @ x[:2])[0] < 0.5, -1e21, 1e21)}
        device = sc.Device(msh, material=crystal, contacts=contacts, **data)
        return device.solve({"p": 0.4}, 2e-3).current["p"] / np.linalg.det(root)

    assert current(ROOT) == pytest.approx(current(np.eye(2)), rel=2e-3)


def test_a_matrix_whose_axes_follow_the_density_is_refused():
    u = whdg.unknown(msh := unit_mesh("triangle", 1), "u")
    with pytest.raises(ValueError, match="scalar law times a matrix"):
        whdg.CoupledProblem(msh, species=[whdg.Species(u, diffusivity=[[1 + u, 0], [0, 1]])])
    with pytest.raises(ValueError, match="cannot be a matrix"):
        sc.CaugheyThomas(MATRIX, 1e5, 2)
    with pytest.raises(ValueError, match="positive definite"):
        sc.Insulator(1e-10 * np.array([[1, 2], [2, 1]]))


def test_a_point_source_under_a_nonlinear_diffusivity():
    """u + u² / 2 is the Green's function."""
    msh = unit_mesh("interval", 3)
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")
    source = [whdg.PointSource(0.3, fem.Constant(msh, 20.0)), 0]
    species = whdg.Species(u, diffusivity=1 + u, source=source, bcs=[whdg.Dirichlet(0)])
    field = whdg.Poisson(psi, charge=whdg.PointSource(0.3, 20), bcs=[whdg.Dirichlet(0)])
    solution = whdg.CoupledProblem(msh, 2, species=[species], potential=field).solve(1e-5)

    def green(x):
        return 20 * np.minimum(0.7 * x[0], 0.3 * (1 - x[0]))

    assert whdg.norms.l2_error(solution[u], lambda x: np.sqrt(1 + 2 * green(x)) - 1) < 1.4e-5
    assert whdg.norms.l2_error(solution[psi], green) < 2.4e-5
    assert solution.outflow(u) == pytest.approx(20, rel=1e-10)


def test_a_point_mass_spreads_into_barenblatts_profile():
    u = whdg.unknown(msh := unit_mesh("interval", 80), "u")
    gas = whdg.Species(u, diffusivity=u, initial=whdg.PointSource(0.503, 0.1))
    solution = whdg.CoupledProblem(msh, species=[gas]).advance(0.1, 1e-3, **QUIET)
    reach = (4.5 * 0.1 * 0.1) ** (1 / 3)

    def exact(x):
        return np.maximum(reach**2 - (x[0] - 0.503) ** 2, 0) / 0.6

    assert solution.amount(u) == pytest.approx(0.1, rel=1e-12)
    assert whdg.norms.l2_error(solution[u], exact) < 0.02 * whdg.norms.l2_error(solution[u])


def test_a_point_mass_in_a_medium_with_a_capacity():
    u = whdg.unknown(msh := unit_mesh("interval", 16), "u")
    slug = whdg.Species(u, diffusivity=0.02, storage=2 * u, initial=whdg.PointSource(0.48))
    found = whdg.CoupledProblem(msh, 3, species=[slug]).advance(0.5, 0.01, **QUIET)[u]
    width = 4 * 0.01 * 0.5
    assert (
        max_error(found, lambda x: np.exp(-((x[0] - 0.48) ** 2) / width) / np.sqrt(np.pi * width))
        < 5e-3
    )


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_membrane_with_two_partitions_and_a_resistance(cell):
    def membrane(x):
        return np.abs(x[0] - 0.5) < 0.25

    u = whdg.unknown(msh := shuffled_mesh(cell, 4), "u")
    faces = [lambda x, at=at: np.isclose(x[0], at) for at in (0.25, 0.75)]
    bcs = [whdg.Dirichlet(1, left), whdg.Dirichlet(0, right)]
    bcs += [
        whdg.Interface(faces[0], membrane, partition=10),
        whdg.Interface(faces[1], membrane, partition=3, resistance=2),
    ]
    solution = whdg.CoupledProblem(msh, species=[whdg.Species(u, bcs=bcs)]).solve()
    flux = 10 / (10 * 0.25 + 0.5 + 3 * 2.25)
    assert solution.outflow(u, right) == pytest.approx(flux, rel=1e-10)
    assert solution.outflow(u, faces[0], membrane) == pytest.approx(-flux, rel=1e-10)


def test_a_reaction_on_an_interface():
    u = whdg.unknown(msh := unit_mesh("interval", 2), "u")
    bcs = [whdg.Dirichlet(1), whdg.Interface(middle, source=-5 * u**2)]
    solution = whdg.CoupledProblem(msh, species=[whdg.Species(u, bcs=bcs)]).solve()
    least = brentq(lambda v: 4 * (1 - v) - 5 * v**2, 0, 1)
    assert max_error(solution[u], lambda x: least + (1 - least) * np.abs(2 * x[0] - 1)) < 1e-9


@pytest.mark.parametrize("voltage", [2, 40])
def test_ions_cross_a_barrier_in_a_field(voltage):
    msh = unit_mesh("interval", 4)
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")
    sheet = whdg.Interface(side=first_half, partition=5, resistance=0.3)
    bcs = [whdg.Dirichlet(1, left), whdg.Dirichlet(0.1, right), sheet]
    field = whdg.Poisson(psi, bcs=[whdg.Dirichlet(lambda x: -voltage * x[0])])
    problem = whdg.CoupledProblem(
        msh, 2, species=[whdg.Species(u, valence=1, bcs=bcs)], potential=field
    )
    rise = np.exp(voltage / 2)
    flux = (rise / 5 - 0.1 / rise) / (0.3 + ((rise - 1) / 5 + 1 - 1 / rise) / voltage)
    assert problem.solve(1e-5).outflow(u, right) == pytest.approx(flux, rel=1e-5)


def test_a_sheet_of_charge_and_a_closed_partition():
    msh = shuffled_mesh("triangle", 2)
    u, psi = whdg.unknown(msh, "u"), whdg.unknown(msh, "psi")
    sheet = whdg.Interface(side=first_half, partition=3, resistance=1)
    grounded = whdg.Dirichlet(0, lambda x: left(x) | right(x))
    field = whdg.Poisson(psi, bcs=[grounded, whdg.Interface(middle, source=4)])
    problem = whdg.CoupledProblem(
        msh, species=[whdg.Species(u, initial=2, bcs=[sheet])], potential=field
    )
    for solution in (problem.advance(1e3, 1e2, **QUIET), problem.solve()):
        assert max_error(solution[u], lambda x: np.where(first_half(x), 3, 1)) < 1e-9
        assert max_error(solution[psi], lambda x: 1 - np.abs(2 * x[0] - 1)) < 1e-11


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"bcs": [whdg.Interface(side=first_half, partition=lambda x: 2)]}, "must be a number"),
        (
            {"bcs": [whdg.Interface(lambda x: middle(x) & (x[1] < 0.6), first_half, partition=2)]},
            "no state of rest",
        ),
        ({"source": whdg.PointSource((0.5, 0.2)), "region": first_half}, "not inside the region"),
        (
            {"initial": whdg.PointSource((0.2, 0.2)), "storage": lambda u: u**2},
            "cannot hold a PointSource",
        ),
    ],
)
def test_what_cannot_work_is_refused(data, message):
    u = whdg.unknown(msh := unit_mesh("triangle", 2), "u")
    data = {key: value(u) if key == "storage" else value for key, value in data.items()}
    with pytest.raises((ValueError, TypeError), match=message):
        whdg.CoupledProblem(msh, species=[whdg.Species(u, **data)])
