"""The further laws of devices, against a separate code, the box method and closed forms."""

from dataclasses import replace

from mpi4py import MPI

import mpmath
import numpy as np
import pytest
import trials
import ufl
from box_method import Contact, Layer
from device_cases import CHARGE, VT, bar, diode, material
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from law_stacks import IONISATION, LAWS, REFERENCES, VACUUM, with_laws
from scipy.optimize import brentq
from stacks import Case
from test_coupled_paths import moved, random_change

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc
from whdg_fenicsx.local.tensors import linearise, residuals
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.regimes import Regime, create_regimes
from whdg_fenicsx.semiconductor.statistics import fermi_factor
from whdg_fenicsx.solvers.coupled.equilibrium import neutral_state
from whdg_fenicsx.solvers.coupled.newton import TIGHT, Newton
from whdg_fenicsx.trace.options import SolverOptions

JUNCTION = Case([Layer(3e-7, -1e24), Layer(1e-6, 1e22)], [0.4])


def fermi_integral(eta):
    return float(mpmath.re(-mpmath.polylog(1.5, -mpmath.exp(eta))))


def at(place):
    return lambda x: np.abs(x[0] - place) < 1e-13


@pytest.mark.parametrize("name", REFERENCES)
def test_references(name):
    case, currents = REFERENCES[name]
    curve = case.device(10).sweep("left", case.voltages, 1e-4, progress=False)
    assert curve.current["left"] == pytest.approx(currents, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("name", "cell", "index"),
    [
        *((name, "triangle", int("avalanche" not in name)) for name in REFERENCES),
        ("schottky", "tetrahedron", 5),
        ("saturation", "quadrilateral", 3),
    ],
)
def test_strips_give_the_current_density_of_1d(name, cell, index):
    case, currents = REFERENCES[name]
    device, area = case.strip(40 if cell == "quadrilateral" else 10, cell)
    current = device.solve({"left": case.voltages[index]}, 3e-3).current["left"]
    assert current / area == pytest.approx(currents[index], rel=3e-3, abs=0)


@pytest.mark.parametrize("seed", [47, 15, 30, 9])
def test_random_devices(seed):
    verdict = trials.judge(trials.laws, seed)
    assert not verdict.message and 0 <= verdict.excess < 1


def test_the_fermi_integral():
    etas = np.r_[np.linspace(-40, 40, 33), -0.3, 0.7, 75, 200, 600]
    found = fermi_factor(np.exp(etas)) * np.exp(etas)
    assert found == pytest.approx([fermi_integral(eta) for eta in etas], rel=1e-11, abs=0)


@pytest.mark.parametrize(("temperature", "donors"), [(300, 3e26), (300, 1e21), (80, 1e23)])
def test_neutrality_of_compensated_dopants(temperature, donors):
    laws = {"donor": sc.Dopant(0.045, 2), "acceptor": sc.Dopant(0.05, 4)}
    own = replace(sc.silicon(temperature), statistics="fermi-dirac", **laws)
    volt, acceptors = VT * temperature / 300, donors / 3

    def charge(eta):
        ionised = donors / (1 + 2 * np.exp(eta + 0.045 / volt))
        return np.log(ionised / (acceptors + own.conduction_band_density * fermi_integral(eta)))

    eta = brentq(charge, -40, 10, xtol=1e-14)
    point = bar(
        2, material=own, donors=donors, acceptors=acceptors, temperature=temperature
    ).solve()
    assert whdg.evaluate(point.conduction_band, [3e-7]) / volt == pytest.approx(-eta, abs=1e-9)
    expected = own.conduction_band_density * fermi_integral(eta)
    assert whdg.evaluate(point.electron_density, [3e-7]) == pytest.approx(expected, rel=1e-9)


@settings(max_examples=3, deadline=None)
@given(st.integers(0, 1000))
def test_equilibrium_solves_the_equations_under_all_laws(seed):
    """A device reports no current there without a solve, so this takes the solve's part."""
    model = Model(with_laws(JUNCTION, LAWS, np.random.default_rng(seed)).device(40)._layout, 2)
    newton, zero = Newton(SolverOptions.checked(None, "whdg_")), np.zeros(2)
    state = newton.equilibrium(neutral_state(model, zero), zero, cold=True)
    solved = newton.solve(state, zero, 0.0, TIGHT)
    assert np.abs(solved.potential_unknowns() - state.potential_unknowns()).max() < 1e-6
    # Beside the flux by which each species would diffuse across its cell.
    inputs = state.inputs()
    gross = (state.terms().diffusivity * inputs[: model.count]).max(axis=2).T / model.cells.volume[
        :, None
    ]
    rows = residuals(state)[:, model.blocks.trace[0].start : model.blocks.size]
    assert (np.abs(solved.fluxes).max(axis=2) <= 1e-9 * gross.max(axis=0)).all()
    assert (np.abs(rows.reshape(len(rows), model.count, 2)).max(axis=2) <= 1e-11 * gross).all()


def unsettled_state(cell, kinds):
    """Of a device with every kind of law, in cells of the first few regimes."""
    data = {"avalanche": (7e7, 1e5, 1e8, 2e5), "saturation": ((1e3, 2), (1e3, 1.5))}
    layers = [
        Layer(1e-6, 1e18, gap=0.9, surface=(1e3, 2e3, 0.1, 1e-6, 1e13), traps=1e18, **data),
        Layer(1e-6, 1e18, gap=0.9, ions=(1, 1e19, 3e19), traps=1e18, **data),
    ]
    case = Case(layers, [], contacts=(Contact(0.45, (1e4, 2e4)), Contact()))
    model = Model((case.device(2) if cell == "interval" else case.strip(2)[0])._layout, 1)
    state, rng = neutral_state(model, np.zeros(2)), np.random.default_rng(0)
    kinds = rng.permuted(np.arange(model.present.size) % kinds).reshape(model.present.shape)
    kinds[(kinds == Regime.BOX).any(axis=1)] = Regime.BOX
    kinds[~model.present] = Regime.WEIGHTED
    shares = rng.random((2, *kinds.shape)) * (kinds != Regime.UPWIND)
    state = replace(state, regimes=create_regimes(model, kinds, *shares), drag=1e-15, held=None)
    state.amplitudes[state.regimes.monotone] = 0

    def change():
        step = random_change(state, rng)
        step.fluxes[:] *= 1e14
        step.amplitudes[:] *= state.amplitudes[..., :1]
        step.traces[:, 1:] *= state.traces[:, 1:, :1]
        return step

    return moved(state, change(), 0.03), change()


@pytest.mark.filterwarnings("ignore:The b of Chynoweth")
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_the_jacobian_is_exact(cell):
    state, change = unsettled_state(cell, len(Regime))
    own = change.traces[state.model.skeleton.cell_facets].transpose(0, 2, 1, 3)
    terms = (
        linearise(state)[:, :, :-1] * np.hstack([change.local, own.reshape(len(own), -1)])[:, None]
    )
    ahead, behind = (residuals(moved(state, change, size)) for size in (1e-6, -1e-6))
    misfit = np.abs((ahead - behind) / 2e-6 - terms.sum(axis=2))
    assert (misfit <= 1e-5 * np.abs(terms).sum(axis=2)).all()


@pytest.mark.filterwarnings("ignore:The b of Chynoweth")
def test_the_kernels_equal_the_forms():
    state, _ = unsettled_state("interval", Regime.MONOTONE)
    forms = Model(replace(state.model.coupling, tuned=False), 1)
    ours, theirs = linearise(state), linearise(replace(state, model=forms))
    assert not np.array_equal(ours, theirs)
    columns = np.abs(theirs).max(axis=1, keepdims=True) + 1e-300
    misfits, sizes = np.abs(ours - theirs) / columns, np.abs(theirs) / columns
    assert (misfits <= 1e-10 * sizes.max(axis=2, keepdims=True)).all()


@pytest.mark.parametrize("greatest", [np.inf, 1e26])
def test_an_electrolyte_between_gates(greatest):
    """Its double layers hold Grahame's charge, or its like for ions with sites of their own."""
    mean, permittivity, length = 6e23, 78.5 * VACUUM, 2e-6
    ions = [sc.Ions(charge, 1e-9, mean, False, greatest) for charge in (1, -1)]
    gates = {"left": sc.Gate(at(0)), "right": sc.Gate(at(length))}
    point = bar(10, length, material=sc.Insulator(permittivity, ions), contacts=gates).solve(
        {"left": 0.4}, 1e-5
    )
    bulk = whdg.evaluate(point.ion_densities["anions"], [length / 2])[0]
    activities = bulk / (1 - bulk / greatest) * np.exp(np.array([0.2, -0.2, 0]) / VT)
    pressures = activities if greatest == np.inf else greatest * np.log1p(activities / greatest)
    expected = np.sqrt(2 * permittivity * CHARGE * VT * (pressures @ [1, 1, -2]))
    assert point.charge == pytest.approx({"left": expected, "right": -expected}, rel=1e-5)
    assert point.current == {"left": 0, "right": 0}
    amount = fem.assemble_scalar(fem.form(point.ion_densities["cations"] * ufl.dx))
    assert amount == pytest.approx(mean * length, rel=1e-6) and bulk < 0.95 * mean


def test_ions_keep_their_number_in_each_part():
    wet = sc.Insulator(10 * VACUUM, [sc.Ions(2, 1e-12, 1e23)])
    regions = [(lambda x: np.abs(x[0] - 5e-7) > 2e-7, wet)]
    regions.append((lambda x: np.abs(x[0] - 5e-7) < 2e-7, sc.SILICON_DIOXIDE))
    gates = {"left": sc.Gate(at(0)), "right": sc.Gate(at(1e-6))}
    point = bar(10, material=regions, contacts=gates).solve({"left": 20}, 1e-4)
    near = ufl.conditional(ufl.SpatialCoordinate(point.mesh)[0] < 5e-7, 1, 0)
    for part in (near, 1 - near):
        amount = fem.assemble_scalar(fem.form(part * point.ion_densities["cations"] * ufl.dx))
        assert amount == pytest.approx(1e23 * 3e-7, rel=1e-5)


def test_charges_in_and_on_an_oxide():
    """At the flat-band voltage the silicon holds no charge, and the gate mirrors the rest."""
    thickness, bulk, sheet, traps, level = 1e-7, 2e3, 3e-4, 4e15, -0.35
    oxide = replace(sc.SILICON_DIOXIDE, charge=bulk)
    regions = [(lambda x: x[0] < thickness, oxide), (lambda x: x[0] > thickness, material())]
    surface = sc.Surface(at(thickness), 10.0, 1.0, level, charge=sheet, donors=traps)
    contacts = {"gate": sc.Gate(at(0)), "body": sc.Ohmic(at(1e-6))}
    device = bar(10, material=regions, doping=-1e22, contacts=contacts, surfaces=[surface])
    fermi = -VT * np.arcsinh(1e22 / 2e16)
    sheet += CHARGE * traps / (1 + np.exp((fermi - level) / VT))
    flat = fermi - (sheet + bulk * thickness / 2) * thickness / oxide.permittivity
    point = device.solve({"gate": flat}, 1e-5)
    assert whdg.evaluate(point.potential, [thickness]) == pytest.approx(fermi, abs=1e-7)
    assert point.charge["gate"] == pytest.approx(-sheet - bulk * thickness, rel=1e-6)


def test_surface_recombination_under_light():
    """Minority holes diffuse to a surface and to a contact, in a slab with no other loss."""
    made, speed, length, diffusivity = 1e22, 2e3, 1e-6, 0.045 * VT
    contacts = {"right": sc.Ohmic(at(length))}
    surfaces = [sc.Surface(at(0), 1e4, speed)]
    device = bar(
        4, material=material(), doping=1e22, generation=made, contacts=contacts, surfaces=surfaces
    )
    excess = whdg.evaluate(device.solve(rtol=1e-4).hole_density, [0])[0] - 1e10
    assert excess == pytest.approx(made * length**2 / 2 / (diffusivity + speed * length), rel=1e-4)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_an_interior_contact_and_series_resistances(cell):
    """Two resistors in a row, which make a network with the three contacts' own."""
    area = 1.0 if cell == "interval" else 1e-6
    half = 5e-7 / (CHARGE * (0.14 * 1e22 + 0.045 * 1e10)) / area
    own, sources = half * np.array([0.5, 30, 2]), np.array([1.0, -2.0, 0.0])
    places = {"left": at(0), "middle": at(5e-7), "right": at(1e-6)}
    contacts = {name: sc.Ohmic(places[name], r) for name, r in zip(places, own, strict=True)}
    device = bar(4, cell=cell, material=material(), doping=1e22, contacts=contacts)
    point = device.solve(dict(zip(places, sources, strict=True)), 1e-6)
    conductances = 1 / (own + half * np.array([1, 0, 1]))
    expected = conductances * (sources - conductances @ sources / conductances.sum())
    assert list(point.current.values()) == pytest.approx(expected, rel=1e-8)


def test_the_estimate_knows_the_resistance():
    case = replace(JUNCTION, contacts=(Contact(resistance=1e-2), Contact()), voltages=[5.0])
    point = case.device(3).solve({"left": 5.0})
    error = abs(point.current["left"] / case.currents(10)[0][0] - 1)
    assert error < point.error < 300 * error


@pytest.mark.parametrize(
    ("law", "mobility"),
    [
        (sc.DopingMobility(0.005, 0.14, 1e23, 0.7), 0.005 + 0.135 / (1 + 3**0.7)),
        (1e-4 * ufl.exp(1e-3 * ufl.sqrt(sc.FIELD)) * 1e23 / sc.IMPURITIES, 1e-4 * np.e**2 / 3),
        (sc.CaugheyThomas(lambda x: 0.1 + 0 * x[0], 1e5, 1.0), 0.1 / 5),
    ],
)
def test_mobilities(law, mobility):
    own = replace(material(1.0), electron_mobility=law)
    point = bar(4, material=own, doping=1e23, donors=1e23, acceptors=1e23).solve({"left": 4.0})
    assert point.current["left"] == pytest.approx(CHARGE * 1e23 * mobility * 4e6, rel=1e-9)


def test_a_rate_of_the_field_and_a_varying_lifetime():
    def tunnelling(n, p, n_i):
        return -1e15 * sc.FIELD * ufl.exp(-1e8 / sc.FIELD)

    def lifetime(x):
        return 1e-8 * (1 + x[0] / 1e-6)

    rates = [tunnelling, sc.SRH(lifetime, lifetime)]
    point = diode(1e24, 1e23, material=material(rates=rates)).solve({"left": -3.0}, 1e-5)
    x = np.linspace(0.9e-6, 1.3e-6, 8001)
    field = np.abs(whdg.evaluate(point.electric_field, x)[:, 0]) + 1
    n, p = (whdg.evaluate(each, x) for each in (point.electron_density, point.hole_density))
    expected = {
        "tunnelling": -1e15 * field * np.exp(-1e8 / field),
        "SRH": (n * p - 1e32) / (n + p + 2e16) / lifetime(x[None]),
    }
    for name, values in expected.items():
        assert np.abs(whdg.evaluate(point.rates[name], x) - values).max() < 1e-2 * -values.min()
    made = np.trapezoid(sum(expected.values()), x)
    assert point.current["left"] == pytest.approx(CHARGE * made, rel=2e-3)


def test_narrowing_raises_the_intrinsic_density():
    own = replace(material(), band_gap_narrowing=sc.Slotboom())
    point = diode(1e25, 1e23, material=own).solve(rtol=1e-4)
    x = np.log([100, 1])
    expected = 1e32 * np.exp(9e-3 * (x + np.sqrt(x**2 + 0.5)) / VT)
    n, p = (whdg.evaluate(f, [5e-7, 1.5e-6]) for f in (point.electron_density, point.hole_density))
    assert n * p == pytest.approx(expected, rel=1e-9)


def test_a_field_across_the_current_makes_no_pairs():
    """A gate pulls at a resistor with 4e7 V/m, which would multiply a current along it."""
    own = replace(material(), avalanche=sc.Chynoweth(*IONISATION))
    contacts = {"left": sc.Ohmic(at(0)), "right": sc.Ohmic(at(2e-8))}
    sheet = sc.Surface(lambda x: x[1] < 1e-13, charge=4e7 * own.permittivity)
    device = bar(
        4, 2e-8, "triangle", material=own, doping=1e25, contacts=contacts, surfaces=[sheet]
    )
    point, middle = device.solve({"left": 0.01}, 1e-2), [(1e-8, 1e-11)]
    (field,), (current,) = (
        whdg.evaluate(f, middle) for f in (point.electric_field, point.electron_current_density)
    )
    across = IONISATION[0] * np.exp(-IONISATION[1] / field[1]) * abs(current[0]) / CHARGE
    assert field[1] > 3e7 and abs(whdg.evaluate(point.rates["avalanche"], middle)) < across / 100


def test_beer_lambert():
    layers = [(1e-6, [1e6, 0]), (np.inf, [3e6, 5e5])]
    light = sc.BeerLambert([2e20, 1e20], layers, start=(0, 5e-6), direction=(0, -2))
    depths = np.array([-1e-7, 5e-7, 3e-6])
    deep = 2e20 * 3e6 * np.exp(-1 - 6) + 1e20 * 5e5 * np.exp(-1)
    found = light(np.array([depths, 5e-6 - depths, depths]))
    assert found == pytest.approx([0, 2e26 * np.exp(-0.5), deep], rel=1e-12)


@pytest.mark.parametrize("resistance", [1e3, 1e20])
def test_huge_resistances_make_an_open_circuit(resistance):
    """Their currents are far below the round-off of the device's own."""
    contacts = {"left": sc.Ohmic(at(0), resistance), "right": sc.Ohmic(at(1e-6), resistance)}
    point = bar(4, doping=1e22, contacts=contacts).solve({"left": 1.0}, 1e-6)
    assert point.current["left"] == pytest.approx(0.5 / resistance, rel=1e-9, abs=0)
    lit = replace(JUNCTION, generation=lambda x: 1e27 + 0 * x)
    loaded = replace(lit, contacts=(Contact(resistance=resistance), Contact())).device(10)
    voltage = -resistance * loaded.solve(rtol=1e-5).current["left"]
    (below, above), _ = replace(lit, voltages=voltage + np.array([-1e-5, 1e-5])).currents()
    assert below < -voltage / resistance < above


def test_ions_that_saturate_in_a_small_part_of_a_cell():
    sites, mean, permittivity = 1e27, 6e25, 80 * VACUUM
    ions = [sc.Ions(3, 1e-9, mean / 3, False, sites), sc.Ions(-1, 1e-9, mean, False, sites)]
    gates = {"left": sc.Gate(at(0)), "right": sc.Gate(at(1e-4))}
    point = bar(10, 1e-4, material=sc.Insulator(permittivity, ions), contacts=gates).solve(
        {"left": 5.0}, 1e-3
    )
    shares = mean / np.array([3, 1]) / (sites - mean / np.array([3, 1]))

    def squared_charge(fall):
        filled = np.logaddexp(0, np.log(shares) - np.array([3, -1]) * fall / VT) - np.log1p(shares)
        return 2 * permittivity * CHARGE * VT * sites * filled.sum()

    fall = brentq(lambda x: squared_charge(x) - squared_charge(x - 5), 0.1, 4.9)
    assert point.charge["left"] == pytest.approx(np.sqrt(squared_charge(fall)), rel=1e-3)


def test_no_bias_with_avalanche_and_a_rate_of_ones_own():
    def point(rate):
        own = replace(material(rates=[rate]), avalanche=sc.Chynoweth(*IONISATION))
        return diode(1e24, 1e23, material=own).solve(rtol=1e-3)

    assert point(lambda n, p, n_i: 1e-17 * (n * p - n_i**2)).current == {"left": 0, "right": 0}
    lit = diode(1e24, 1e23, material=material(rates=[sc.Radiative(1e-17)]), generation=1e15)
    leaking = point(lambda n, p, n_i: 1e-17 * (n * p - 2 * n_i**2)).current["left"]
    assert leaking == pytest.approx(lit.solve(rtol=1e-4).current["left"], rel=1e-2)


def test_a_patch_in_the_law_of_a_surface_is_watched():
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1e-6, 1e-6)], (3, 3))
    x = ufl.SpatialCoordinate(msh)
    patch = ufl.conditional(abs(x[0] - 0.437e-6) < 2e-9, 1e6, 1e-3) * sc.IMPURITIES / 1e22
    device = sc.Device(
        msh,
        material=sc.SILICON,
        doping=1e22,
        generation=1e24,
        contacts={"back": sc.Ohmic(lambda x: x[1] < 1e-12)},
        surfaces=[sc.Surface(lambda x: x[1] > 0.999e-6, patch, patch)],
    )
    with pytest.warns(whdg.AccuracyWarning, match="does not resolve the term"):
        device.solve()
