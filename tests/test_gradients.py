"""Gradients against Taylor's theorem, closed forms and differences of whole solves."""

import contextlib
import gc
import json
import weakref
from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from device_cases import CHARGE
from dolfinx import fem
from gradient_cases import (
    ENDS,
    LENGTH,
    along,
    at,
    bar,
    constant,
    device,
    direction,
    function,
    junction,
    on_any_ranks,
    values_of,
)
from launch import ROOT, run
from meshes import bend, left, right, shuffled_mesh, unit_mesh
from reference_devices import SILICON

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc
from whdg_fenicsx.problems.stationary import discretisation_of

BANDS = sc.Semiconductor(
    permittivity=1e-10,
    electron_mobility=0.14,
    hole_mobility=0.045,
    conduction_band_edge=-4.05,
    valence_band_edge=-5.17,
    conduction_band_density=2.8e25,
    valence_band_density=3e25,
    recombination=[sc.SRH(1e-7, 1e-7)],
)


@contextlib.contextmanager
def moved(parameter, change):
    kept = values_of(parameter).copy()
    values_of(parameter)[...] += change
    yield
    values_of(parameter)[...] = kept


def check_taylor(goal, parameter, gradient, size=None, step=1e-3):
    """The remainder falls at second order, and the slope is that of the same three solves."""
    change, base, rises = direction(parameter, size), goal(), []
    for share in step, step / 2:
        with moved(parameter, share * change):
            rises.append(goal() - base)
    slope = along(gradient, change)
    remainders = np.array(rises) - slope * step * np.array([1, 0.5])
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.05)
    assert slope == pytest.approx((4 * rises[1] - rises[0]) / step, rel=2e-5)


def check_difference(goal, parameter, gradient, size=None, step=1e-4, rel=1e-5):
    change, ends = direction(parameter, size), []
    for sign in 1, -1:
        with moved(parameter, sign * step * change):
            ends.append(goal())
    assert along(gradient, change) == pytest.approx(
        (ends[0] - ends[1]) / (2 * step), rel=rel, abs=0
    )


def current_of(made, bias, contact="anode", rtol=None):
    return lambda: made.solve(bias, rtol).current[contact]


@pytest.mark.parametrize("method", ["whdg", "conservative", "hdg"])
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_outflows_pass_the_taylor_test(cell, method):
    msh = shuffled_mesh(cell, 4)
    dim = msh.topology.dim
    alpha = function(msh, lambda x: 0.1 + 0.05 * x[0] + 0.02 * x[1])
    beta = function(
        msh, lambda x: np.array([1 + 2 * x[0] ** 2, 0.3 + x[0]])[:dim], ("P", 1, (dim,))
    )
    reaction, transfer = constant(msh, 0.7), function(msh, 2.0, ("DG", 0))
    source, value = function(msh, 0.0, ("P", 2)), constant(msh, 1.5)
    bcs = [whdg.Dirichlet(value, left), whdg.Robin(transfer, 0.5, right)]
    problem = whdg.DriftDiffusionProblem(
        msh, 2, alpha=alpha, beta=beta, reaction=reaction, source=source, bcs=bcs, method=method
    )
    curved, straight = [alpha, beta, reaction, transfer], [source, value]
    gradients = problem.solve().gradient(curved + straight, right)

    def goal():
        return problem.solve().outflow(right)

    for parameter, gradient in zip(curved, gradients, strict=False):
        check_taylor(goal, parameter, gradient)
    for parameter, gradient in zip(straight, gradients[4:], strict=True):
        check_difference(goal, parameter, gradient, size=1, rel=1e-8)


@pytest.mark.parametrize(
    ("cell", "move"), [("interval", None), ("hexahedron", None), ("quadrilateral", bend)]
)
def test_a_potential_and_a_transfer_of_zero(cell, move):
    msh = shuffled_mesh(cell, 2 if cell == "hexahedron" else 4, move)
    potential, transfer = function(msh, lambda x: x[0] ** 2 - x[1], ("P", 2)), constant(msh, 0)
    bcs = [whdg.Dirichlet(1.0, left), whdg.Robin(transfer, where=right)]
    problem = whdg.DriftDiffusionProblem(msh, potential=potential, reaction=1.0, bcs=bcs)
    gradients = problem.solve().gradient([potential, transfer], left)
    for parameter, gradient, size in zip([potential, transfer], gradients, [0.2, 1], strict=True):
        check_taylor(lambda: problem.solve().outflow(left), parameter, gradient, size)


def test_the_flux_through_a_layer_has_its_closed_form():
    msh = unit_mesh("interval", 5)
    alpha, beta = constant(msh, 0.5), constant(msh, [1.5])
    problem = whdg.DriftDiffusionProblem(
        msh, alpha=alpha, beta=beta, bcs=ENDS, method="conservative"
    )
    by_alpha, by_beta = problem.solve().gradient([alpha, beta], right)
    # j = β / (1 - exp(-β / α))
    tail = np.exp(-3)
    assert by_alpha == pytest.approx(9 * tail / (1 - tail) ** 2, rel=1e-8)
    assert by_beta.shape == (1,)
    assert by_beta == pytest.approx(1 / (1 - tail) - 3 * tail / (1 - tail) ** 2, rel=1e-8)


def test_a_refined_solution_has_its_gradient_on_the_first_mesh():
    """Of a source at x, the share x leaves on the right."""
    msh = unit_mesh("triangle", 3)
    source = function(msh, lambda x: 9 * x[1] ** 2, ("P", 2))
    result = whdg.solve_to_tolerance(whdg.DriftDiffusionProblem(msh, source=source, bcs=ENDS), 1e-3)
    gradient, V = result.solution.gradient(source, right), source.function_space
    form = fem.form(ufl.SpatialCoordinate(msh)[0] * ufl.TestFunction(V) * ufl.dx)
    assert len(result.history) > 2
    assert gradient.function_space is V
    assert gradient.x.array == pytest.approx(fem.assemble_vector(form).array, abs=1e-9)


def test_a_solution_of_zero_has_a_gradient():
    msh = unit_mesh("interval", 4)
    source, alpha = function(msh, 0.0, ("DG", 0)), constant(msh, 3)
    problem = whdg.DriftDiffusionProblem(msh, alpha=alpha, source=source, bcs=[whdg.Dirichlet(0)])
    by_source, by_alpha = problem.solve().gradient([source, alpha])
    assert by_source.x.array == pytest.approx(np.full(4, 1 / 4), rel=1e-9)
    assert by_alpha == 0


def test_a_solution_keeps_no_factorisation():
    msh = unit_mesh("interval", 4)
    alpha = constant(msh, 2)
    problem = whdg.DriftDiffusionProblem(msh, alpha=alpha, bcs=ENDS)
    solution = problem.solve()
    operator = weakref.ref(discretisation_of(problem).operator)
    del problem
    gc.collect()
    assert operator() is None
    assert solution.gradient(alpha, right) == pytest.approx(1, rel=1e-8)


def test_a_resistor_has_its_closed_forms():
    msh = bar(n=6)
    doping, mobility = constant(msh, 1e22), constant(msh, 0.1)
    resistor = device(msh, replace(SILICON, electron_mobility=mobility), doping=doping)
    curve = resistor.sweep("anode", [0.5, -2.0], progress=False)
    fields = CHARGE * curve.voltage["anode"] / LENGTH
    by_doping, by_mobility = curve.gradient("anode", [doping, mobility])
    assert by_doping == pytest.approx(0.1 * fields, rel=1e-8, abs=0)
    assert by_mobility == pytest.approx(1e22 * fields, rel=1e-8)
    assert curve.gradient("cathode", mobility) == pytest.approx(-by_mobility, rel=1e-8)


def test_a_current_passes_the_taylor_test():
    msh = bar()
    doping, mobility = junction(msh), constant(msh, 0.14)
    lifetime = function(msh, lambda x: 1e-10 * 1e4 ** (x[0] / LENGTH))
    material = replace(SILICON, electron_mobility=mobility, recombination=[sc.SRH(lifetime, 1e-8)])
    diode, own = device(msh, material, doping=doping), [doping, mobility, lifetime]
    for p, gradient in zip(own, diode.solve({"anode": 0.4}).gradient("anode", own), strict=True):
        check_taylor(current_of(diode, {"anode": 0.4}), p, gradient)


def test_light_that_is_off_and_a_current_at_rest():
    msh = bar()
    doping, light = junction(msh), constant(msh, 0)
    diode = device(msh, doping=doping, generation=light)
    by_light, by_doping = diode.solve().gradient("anode", [light, doping])
    light.value = 1e20
    assert by_light == pytest.approx(diode.solve().current["anode"] / 1e20, rel=1e-6, abs=0)
    assert abs(along(by_doping, direction(doping))) < 1e-12


@pytest.mark.parametrize("voltage", [-3.0, 0.9])
def test_light_too_faint_to_show_in_the_current(voltage):
    """Short steps move only some terms, and the rest are lost in round-off."""
    msh = bar()
    doping = function(msh, lambda x: np.where(x[0] < LENGTH / 2, -1e23, 1e22), ("DG", 0))
    diode = device(msh, doping=doping, generation=(light := constant(msh, 0)))
    bright = 1e26 if voltage > 0 else 1e22
    found, currents = [], []
    for light.value in 0, 1e3, bright:
        point = diode.solve({"anode": voltage}, 1e-6)
        found.append(point.gradient("anode", light))
        currents.append(point.current["anode"])
    expected = (currents[2] - currents[0]) / bright
    assert found == pytest.approx([expected] * 3, rel=1e-3 if voltage < 0 else 1e-2, abs=0)
    assert found[:2] == pytest.approx([found[2]] * 2, rel=1e-4, abs=0)


def _schottky(msh):
    edge, velocity = function(msh, lambda x: -4.05 + 0.05 * x[0] / LENGTH), constant(msh, 2e4)
    metal = {"anode": sc.Schottky(at(0), 0.8, velocity, 1e4)}
    made = device(msh, replace(BANDS, conduction_band_edge=edge), metal, doping=1e22)
    return made, 0.3, [(edge, 0.03), (velocity, None)]


def _surface(msh):
    velocity, charge = constant(msh, 100), function(msh, 0.0)
    surface = sc.Surface(at(0.5), velocity, velocity, charge=charge)
    return (
        device(msh, doping=junction(msh), surfaces=[surface]),
        0.3,
        [(velocity, None), (charge, 1e-4)],
    )


def _rates(msh):
    auger, radiative = constant(msh, 1e-37), function(msh, 1e-15)
    material = replace(SILICON, recombination=[sc.Auger(auger, 1e-38), sc.Radiative(radiative)])
    return device(msh, material, doping=junction(msh)), 0.6, [(auger, None), (radiative, None)]


def _ions(msh):
    doping, material = junction(msh), replace(BANDS, ions=[sc.Ions(1, 1e-17, 1e22)])
    return device(msh, material, doping=doping), 0.4, [(doping, None)]


def _avalanche(msh):
    """The current is so small that round-off in the dense layer would swamp the adjoint."""
    doping = function(msh, lambda x: np.where(x[0] < LENGTH / 10, 4e23, -6e20), ("DG", 0))
    material = replace(BANDS, valence_band_edge=-5.6, avalanche=sc.Chynoweth(7e7, 3e7, 2e8, 5e7))
    return device(msh, material, doping=doping), 6.0, [(doping, None)]


def _open_circuit(msh):
    light, load = constant(msh, 1e26), {"cathode": sc.Ohmic(at(1), 1e6)}
    return device(msh, contacts=load, doping=junction(msh), generation=light), 0.0, [(light, None)]


def _floating_base(msh):
    doping = function(
        msh, lambda x: np.where(abs(x[0] / LENGTH - 0.5) < 0.2, -1e23, 1e24), ("DG", 0)
    )
    return (
        device(msh, replace(SILICON, intrinsic_density=1e4), doping=doping),
        1.0,
        [(doping, None)],
    )


def _shifted_junction(msh):
    """A callable reads the shift, whose value tells nothing of its scale."""
    shift = constant(msh, 0)
    made = device(msh, doping=lambda x: 1e22 * np.tanh((x[0] - 0.4 * LENGTH - shift.value) / 1e-7))
    return made, 0.4, [(shift, 1e-7)]


def _constant_in_a_law(msh):
    """The law reads the Constant itself, and the mobility a copy on the refined mesh."""
    k = constant(msh, 0.3)
    rates = [lambda n, p, n_i: (n * p - n_i**2) * ufl.exp(-100 * k)]
    material = replace(SILICON, recombination=rates, electron_mobility=k)
    return device(msh, material, doping=junction(msh)), 0.4, [(k, 0.01)]


@pytest.mark.parametrize(
    "case",
    [
        _schottky,
        _surface,
        _rates,
        _ions,
        _avalanche,
        _open_circuit,
        _floating_base,
        _shifted_junction,
        _constant_in_a_law,
    ],
)
def test_laws_on_refined_meshes(case):
    made, voltage, parameters = case(msh := bar(n=10))
    point = made.solve({"anode": voltage}, 1e-5)
    assert point.mesh is not msh
    for parameter, size in parameters:
        goal = current_of(made, {"anode": voltage}, rtol=1e-5)
        check_difference(goal, parameter, point.gradient("anode", parameter), size, 1e-3, 1e-4)


@pytest.mark.parametrize(("cell", "n"), [("interval", 4), ("triangle", 4), ("tetrahedron", 2)])
def test_a_buried_contact_takes_its_doping_from_both_sides(cell, n):
    msh = bar(cell, n)
    doping = function(msh, lambda x: 1e19 * (1 + (x[0] + x[1] + x[2]) / LENGTH))
    made = device(msh, contacts={"tap": sc.Ohmic(at(0.5))}, doping=doping, degree=1)
    gradient = made.solve({"tap": 0.02}).gradient("tap", doping)
    check_difference(current_of(made, {"tap": 0.02}, "tap"), doping, gradient)


def test_points_that_were_not_reached():
    msh = bar(n=4)
    doping, mobility = function(msh, 1e22), constant(msh, 0.1)
    resistor = device(msh, replace(SILICON, electron_mobility=mobility), doping=doping)
    curve = resistor.sweep("anode", [0.1, 0.2], progress=False)
    curve.points[1] = None
    by_doping, by_mobility = curve.gradient("anode", [doping, mobility])
    assert [type(each) for each in by_doping] == [fem.Function, type(None)]
    assert np.isnan(by_mobility).tolist() == [False, True]


def test_devices_refuse_what_has_no_gradient():
    msh = bar()
    place, donors, unused = constant(msh, 0.45 * LENGTH), constant(msh, 1e22), function(msh, 1.0)
    diode = device(msh, doping=lambda x: np.where(x[0] < place.value, -1e22, donors.value))
    point = diode.solve({"anode": 0.4})
    for contact, parameter, error, words in [
        ("anode", place, ValueError, "moves a jump of doping"),
        ("anode", constant(msh, 1), ValueError, "Nothing in the problem depends on the Constant"),
        ("anode", [donors, unused], ValueError, r"depends on the Function 'f' \(parameter 1\)"),
        ("anode", 1e22, TypeError, "must be a Constant or a Function"),
        ("gate", donors, ValueError, "contact must be one of"),
    ]:
        with pytest.raises(error, match=words):
            point.gradient(contact, parameter)
    assert (place.value, donors.value) == (0.45 * LENGTH, 1e22)
    donors.value = 2e22
    with pytest.raises(ValueError, match="changed since the solve"):
        point.gradient("anode", donors)
    gated = device(msh, contacts={"anode": sc.Gate(at(0), -0.3)}, doping=donors).solve(rtol=0.01)
    with pytest.raises(ValueError, match="is a Gate"):
        gated.gradient("anode", donors)


def test_a_coarse_depletion_layer_gets_a_warning():
    msh = bar(n=30)
    doping = function(msh, lambda x: np.where(x[0] < LENGTH / 2, -1e23, 1e22), ("DG", 0))
    material = replace(SILICON, recombination=[sc.SRH(1e-8, 1e-8)])
    point = device(msh, material, doping=doping).solve({"anode": -3.0})
    with pytest.warns(whdg.AccuracyWarning, match="cells of lowest order"):
        point.gradient("anode", doping)


def test_outflows_refuse_what_has_no_gradient():
    msh = unit_mesh("triangle", 2)
    alpha, root, value = function(msh, 1.0), constant(msh, 0), constant(msh, 1)
    beta = function(msh, lambda x: np.array([1 + 0 * x[0], 0 * x[0]]), ("P", 1, (2,)))
    solution = whdg.DriftDiffusionProblem(
        msh,
        alpha=alpha,
        beta=beta,
        source=lambda x: alpha.x.array[0] + np.sqrt(root.value) + 0 * x[0],
        bcs=[whdg.Robin(1e9, value)],
        incompressible=True,
    ).solve()
    flux = fem.Function(fem.functionspace(msh, basix.ufl.element("RT", "triangle", 1)))
    for parameter, words in [
        (alpha, "a Python callable reads it"),
        (beta, "incompressible=True"),
        (root, "no meaning on one side"),
        (flux, "element that gradients do not support"),
        (beta.sub(0), "element that gradients do not support"),
        (function(unit_mesh("triangle", 2), 1.0), "Nothing in the problem"),
    ]:
        with pytest.raises(ValueError, match=words):
            solution.gradient(parameter)
    aliased = whdg.DriftDiffusionProblem(msh, beta=beta, source=beta.sub(0), bcs=ENDS).solve()
    with pytest.raises(ValueError, match="the same array"):
        aliased.gradient(beta)
    value.value = 2
    with pytest.raises(ValueError, match="changed since the solve"):
        solution.gradient(value)
    in_time = whdg.TransientProblem(msh, alpha=value, initial=1.0).solve(0.1, 0.1)
    with pytest.raises(ValueError, match="run in time"):
        in_time.gradient(value)


def test_doubtful_outflows_get_warnings():
    msh = unit_mesh("interval", 40)
    height, reaction = constant(msh, 60), constant(msh, 0)
    barrier = whdg.DriftDiffusionProblem(
        msh,
        2,
        potential=lambda x: height.value * np.sin(2.4 * x[0]) ** 2,
        bcs=ENDS,
        method="conservative",
    )
    solution = barrier.solve()
    assert solution.gradient(height, right) / solution.outflow(right) == pytest.approx(-1, abs=0.02)
    with pytest.warns(whdg.AccuracyWarning, match="adjoint misses|lost in round-off"):
        solution.gradient(height, left)
    swift = whdg.DriftDiffusionProblem(msh, beta=400.0, reaction=reaction, source=1e3, bcs=ENDS)
    with pytest.warns(whdg.AccuracyWarning, match="makes another choice"):
        swift.solve().gradient(reaction, right)


def test_two_ranks_agree_with_one():
    output = run("-m", "mpi4py", ROOT / "tests/gradient_cases.py", ranks=2, timeout=120)
    on_two, on_one = json.loads(output.splitlines()[-1]), on_any_ranks()
    assert on_two.keys() == on_one.keys()
    for case, slopes in on_one.items():
        assert on_two[case] == pytest.approx(slopes, rel=1e-6, abs=0), case
