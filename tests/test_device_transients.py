"""Devices in time, against a separate code, closed forms, small signals and stationary states."""

import csv
import math

from mpi4py import MPI

import dynamic_cases as cases
import numpy as np
import pytest
import trials
import ufl
from box_method import Layer
from device_cases import CHARGE, VT, bar, material
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from law_stacks import REFERENCES
from scipy.integrate import solve_ivp
from scipy.special import erfc
from stacks import Case

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc
from whdg_fenicsx.data.waveforms import CalledWaveform
from whdg_fenicsx.solvers import multistep
from whdg_fenicsx.solvers.coupled.stepping import Stepper

QUICK = {"progress": False, "fields": False}


def capacitor(cell="interval"):
    gates = {"a": sc.Gate(lambda x: x[0] < 1e-12), "b": sc.Gate(lambda x: x[0] > 0.9999e-6)}
    return bar(1, cell=cell, material=sc.Insulator(1e-10), contacts=gates, degree=1)


def test_a_diode_is_switched_off():
    waves = {"left": [(0, 0.65), (5e-8, -2)]}
    run = cases.LONG_DIODE.device(10).transient(waves, cases.RAMP_TIMES, 1e-3, **QUICK)
    assert run.current["left"] == pytest.approx(cases.RAMP, rel=1e-3)
    assert np.abs(run.current["left"] + run.current["right"]).max() < 1e-9


def test_a_scan_keeps_the_ions():
    biases = np.array(cases.SCAN_BIASES)
    times, waves = 10 * np.r_[biases, 2.4 - biases[::-1]], {"left": [(0, 0), (12, 1.2), (24, 0)]}
    run = REFERENCES["ions"][0].device(10).transient(waves, times, 1e-3, **QUICK)
    assert run.current["left"] == pytest.approx([*cases.SCAN_UP, *cases.SCAN_DOWN[::-1]], rel=1e-3)
    for point in run.points[::8]:
        number = fem.assemble_scalar(fem.form(point.ion_densities["cations"] * ufl.dx))
        assert number == pytest.approx(1e25 * 4e-7, rel=1e-13)


def test_an_electrolyte_charges():
    waves = {"left": [(0, 0), (0, 8 * VT)]}
    run = cases.electrolyte().transient(waves, cases.CHARGING_TIMES, 1e-3, **QUICK)
    assert run.charge["left"] == pytest.approx(cases.CHARGING, rel=1e-3)


@pytest.mark.parametrize(
    ("cell", "size"), [("interval", 1), ("triangle", 1e-6), ("hexahedron", 1e-12)]
)
def test_a_capacitor_passes_the_slope_of_its_voltage(cell, size):
    corners, times = [(0, 0), (1e-6, 1), (1e-6, 3), (2e-6, 0)], [-1, 0, 5e-7, 1e-6, 2e-6, 60]
    run = capacitor(cell).transient({"a": corners}, times, progress=False)
    assert run.voltage["a"] == pytest.approx([0, 0, 0.5, 1, 0, 0], abs=1e-12)
    assert run.current["a"] / (1e2 * size) == pytest.approx([0, 0, 1, 1, -3, 0], abs=1e-9)
    assert run.current["b"] / (1e2 * size) == pytest.approx([0, 0, -1, -1, 3, 0], abs=1e-9)
    assert run.charge["a"] / (1e-4 * size) == pytest.approx(run.voltage["a"], abs=1e-9)


def test_a_callable_with_a_jump_a_corner_and_a_narrow_pulse():
    def wave(t):
        return math.sin(t) + (t > 1.05) + abs(t - 2.03) + math.exp(-(((t - 2.5) / 0.01) ** 2))

    times = np.array([0.5, 1.1, 2, 2.1, 2.495, 3])
    pulse = -2e4 * (times - 2.5) * np.exp(-(((times - 2.5) / 0.01) ** 2))
    run = capacitor().transient({"a": wave}, times, 1e-3, **QUICK)
    assert run.current["a"] == pytest.approx(
        1e-4 * (np.cos(times) + np.sign(times - 2.03) + pulse), 1e-3
    )


def test_picoseconds_count_after_a_minute():
    corners, times = [(0, 0), (60, 0), (60 + 2.0**-40, 1)], 60 + 2.0**-41 * np.arange(4)
    run = capacitor().transient({"a": corners}, times, progress=False)
    assert run.current["a"] / (1e-4 * 2.0**40) == pytest.approx([0, 1, 1, 0], abs=1e-9)


def test_a_set_current_charges_a_gate():
    run = capacitor().transient({"a": sc.Current([(0, 0), (2, 1e-4)])}, [1, 3], 1e-4, **QUICK)
    assert run.voltage["a"] == pytest.approx([0.25, 2], rel=1e-4)


def test_a_small_sine_meets_the_admittance():
    device, frequency = cases.SHORT_DIODE.device(10), 1e9
    times = (2 + np.arange(8) / 8) / frequency
    waves = {"left": lambda t: 1e-4 * math.sin(2 * math.pi * frequency * t)}
    current = device.transient(waves, times, 1e-3, **QUICK).current["left"]
    expected = device.admittance("left", 0, frequency, 1e-4, progress=False).admittance["left"]
    assert 2e4j * np.mean(current * np.exp(-2j * np.pi * frequency * times)) == pytest.approx(
        expected, 1e-3
    )


def test_from_picoseconds_to_minutes():
    """At first the depletion layer has yet to form, and in the end all is stationary."""
    device, times = cases.mos_capacitor(lifetime=1e-8), [1e-16, 1e-9, 600]
    run = device.transient({"gate": [(0, -0.4167), (0, 1.5)]}, times, 1e-2, **QUICK)
    oxide, silicon = (each * 8.8541878128e-12 for each in (3.9, 11.7))
    assert run.charge["gate"][0] == pytest.approx(1.9167 / (1e-8 / oxide + 1e-6 / silicon), 1e-2)
    # In deep depletion, 1.9167 V - kT/q = Q / C + Q² / (2 ε q N).
    depleted = np.roots([1 / (2 * silicon * CHARGE * 1e23), 1e-8 / oxide, -1.9167]).max()
    assert run.charge["gate"][1] == pytest.approx(depleted, rel=2e-2)
    assert run.charge["gate"][2] == pytest.approx(
        device.solve({"gate": 1.5}, 1e-4).charge["gate"], 1e-3
    )


def test_traps_delay_a_photoconductor():
    """Between the contacts all is uniform, so the carriers and the traps follow their rates."""
    traps, level, lifetime, donors, light = 1e20, 0.2, 1e-9, 1e20, 1e28
    rate = sc.SRH(lifetime, 10 * lifetime, level, acceptors=traps)
    device = bar(
        4, 1e-2, doping=donors, generation=light, material=material(rates=[rate]), degree=1
    )
    n_1, p_1 = 1e16 * np.exp([level / VT, -level / VT])

    def change(_, y, on):
        n, p, full = y
        caught = (
            (n * (1 - full) - n_1 * full) / lifetime,
            (p * full - p_1 * (1 - full)) / (10 * lifetime),
        )
        return on * light - caught[0], on * light - caught[1], (caught[0] - caught[1]) / traps

    options = {"method": "Radau", "rtol": 1e-9, "atol": [1, 1, 1e-12]}
    dark, times = (
        solve_ivp(change, (0, 1e-2), [donors, 0, 0], args=(0,), **options).y[:, -1],
        [1e-9, 1e-8],
    )
    n, p, _ = solve_ivp(change, (0, 1e-8), dark, args=(1,), t_eval=times, **options).y
    run = device.transient({"left": 1.0}, times, 1e-2, light=[(0, 0), (0, 1)], **QUICK)
    assert run.current["left"] == pytest.approx(CHARGE * (0.14 * n + 0.045 * p) / 1e-2, rel=5e-3)


def test_a_diode_is_left_open():
    layers = [Layer(1e-6, -1e25, lifetime=1e-6), Layer(2e-6, 1e22, lifetime=1e-6)]
    device = Case(layers, []).device(5)
    run = device.transient({"left": sc.Current([(0, 1e4), (0, 0)])}, [0, 1e-9], 1e-2, **QUICK)
    assert run.voltage["left"][0] == pytest.approx(
        device.solve({"left": sc.Current(1e4)}, 1e-4).bias["left"], 1e-3
    )
    assert run.voltage["left"][1] < run.voltage["left"][0]
    assert run.current["right"] == pytest.approx([-1e4, 0], abs=1e-6)


def test_random_laws_against_the_box_method():
    verdict = trials.judge(trials.switches, 11)
    assert 0 <= verdict.excess < 1
    assert not verdict.message


def test_a_coarse_mesh_warns_by_as_much_as_it_is_wrong():
    waves = {"left": [(0, 1.7), (1e-8, -1)]}
    with pytest.warns(whdg.AccuracyWarning, match=r"too coarse.* at t = .*Pass rtol"):
        run = cases.BEHIND_RESISTOR.device(10).transient(
            waves, cases.RECOVERY_TIMES[:7], progress=False
        )
    assert (np.abs(run.current["left"] / cases.RECOVERY[:7] - 1) < run.error).all()


def test_a_failure_keeps_what_came_before(monkeypatch):
    step = Stepper.step

    def failing(self, nodes, order, time, setting):
        if time > 1.5:
            raise whdg.SolverError("It is told to fail.")
        return step(self, nodes, order, time, setting)

    monkeypatch.setattr(Stepper, "step", failing)
    with pytest.raises(sc.SweepError, match=r"from t = 1.5 s. It is told to fail") as caught:
        capacitor().transient({"a": [(0, 0), (4, 4)]}, [1, 2], progress=False)
    run = caught.value.curve
    assert run.current["a"][0] == pytest.approx(1e-4)
    assert np.isnan(run.current["a"][1])
    assert run.points[1] is None


def test_files_pictures_and_points(tmp_path):
    run = capacitor().transient({"b": [(0, 0), (2, 4)]}, [1, 2, 3], progress=False)
    run.write_csv(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["time (s)"]) for row in rows] == [1, 2, 3]
    assert float(rows[0]["b current (A/m^2)"]) == run.current["b"][0]
    (line,) = run.plot(tmp_path / "q.png", quantity="charge", against="voltage").axes[0].lines
    assert line.get_xydata() == pytest.approx(np.array([[2, 2e-4], [4, 4e-4], [4, 4e-4]]))
    assert whdg.evaluate(run.points[0].potential, [5e-7]) == pytest.approx(1)
    with pytest.raises(ValueError, match="no gradients"):
        run.points[0].gradient("a", None)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"times": [2, 1]}, "must increase"),
        ({"times": []}, "at least one"),
        ({"waveforms": {"c": 1}}, "Unknown contact"),
        ({"waveforms": {"a": [1, 2]}}, "corners"),
        ({"waveforms": {"a": [(0, 1), (2,)]}}, "corners"),
        ({"waveforms": {"a": [(1, 0), (0, 1)]}}, "must not decrease"),
        ({"waveforms": {"a": lambda t: [t, t]}}, "one number"),
        ({"waveforms": {"a": sc.Current(1)}}, "start from 0"),
        ({"waveforms": {"a": sc.Current(0), "b": sc.Current(0)}}, "ground"),
        ({"light": 0.5}, "generation"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        capacitor().transient(**{"waveforms": {}, "times": [1]} | arguments)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.2, 3), min_size=1, max_size=5))
def test_a_formula_is_exact_for_polynomials_of_its_order(steps):
    times = np.cumsum([0, *steps]).tolist()
    curve = np.polynomial.Polynomial(np.arange(1, len(times) + 1))
    rate, weights = multistep.as_backward_euler(times[:-1], times[-1])
    held = multistep.blend(weights, [curve(time) for time in times[:-1]])
    assert rate * (curve(times[-1]) - held) == pytest.approx(curve.deriv()(times[-1]), rel=1e-9)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-3, -1), st.floats(-7, -5), st.floats(-3, 0))
def test_steps_grow_long_where_a_charge_follows_a_current(share, tolerance, first):
    """Such a charge jumps with each change of order. All three are powers of ten."""
    times, charges, orders = [0.0], [np.array([1 + 10**share])], []
    order, length = 1, 10 ** (first + tolerance / 2)

    def excess(each):
        return (
            abs(multistep.local_error(times[-each - 2 :])(charges[-each - 2 :])[0]) / 10**tolerance
        )

    while times[-1] < 1 and len(orders) < 100:
        time, earlier = times[-1] + length, times[-order:]
        rate, weights = multistep.as_backward_euler(earlier, time)
        current = rate * (np.exp(time) - multistep.blend(weights, np.exp(earlier)[:, None]))
        times.append(time)
        charges.append(np.exp(time) + 10**share * current)
        orders.append(order)
        order, growth = multistep.next_step(orders, excess)
        length *= growth
    assert times[-1] >= 1


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.45), st.floats(0.55, 0.99), st.integers(-12, 3))
def test_the_breaks_of_a_callable_are_found(jump, corner, decade):
    span = 10.0**decade

    def wave(t):
        return math.sin(7 * t / span) + (t > jump * span) + max(t / span - corner, 0)

    breaks = CalledWaveform("wave", wave, [0.0, span]).breaks
    assert np.divide(breaks, span) == pytest.approx([0, jump, corner], abs=1e-6)


def time_of_flight(generation, cells, resistance=0.0):
    """The shares of a flash's holes that are in flight, by the current and in closed form."""
    length, bias, mobility, depth, width = 1e-4, 2.0, 0.04, 1e-6, 1e-11
    ends = {"a": lambda x: x[0] < 1e-12, "c": lambda x: x[0] > 0.9999 * length}
    device = sc.Device(
        mesh.create_interval(MPI.COMM_SELF, cells, (0, length)),
        material=sc.Semiconductor(
            permittivity=1e-10,
            electron_mobility=0.4,
            hole_mobility=mobility,
            conduction_band_edge=-4.0,
            valence_band_edge=-7.2,
            conduction_band_density=1e25,
            valence_band_density=1e25,
        ),
        generation=lambda x: generation * np.exp(-(((x[0] - 0.2 * length) / depth) ** 2)),
        contacts={name: sc.Schottky(at, 1.6, 1e5, 1e5, resistance) for name, at in ends.items()},
    )
    shares, transit = np.array([0.2, 0.6, 0.8, 1.0]), length**2 / (mobility * bias)
    flash = [(0, 0), (0, 1), (width, 1), (width, 0)]
    run = device.transient({"a": bias}, np.r_[0, shares] * transit, 1e-2, light=flash, **QUICK)
    charge = 1.602176634e-19 * generation * depth * np.pi**0.5 * width
    # Those that have not met the absorbing wall yet, from each point of the flash.
    points, weights = np.polynomial.hermite.hermgauss(12)
    way, spread = 0.8 - points[:, None] * depth / length, np.sqrt(4 * VT / bias * shares)
    returned = np.exp(way * bias / VT) * erfc((shares + way) / spread)
    inside = weights @ (erfc((shares - way) / spread) - returned) / 2 / np.pi**0.5
    return (run.current["a"][1:] - run.current["a"][0]) * transit / charge, inside


@pytest.mark.parametrize("resistance", [0.0, pytest.param(1e-7, marks=pytest.mark.full_size)])
def test_a_weak_flash_crosses_a_coarse_mesh(resistance):
    """Its holes are 1e-7 of the electrodes' charge."""
    found, expected = time_of_flight(1e23, 10, resistance)
    assert found == pytest.approx(expected, rel=1e-2)


def test_a_flash_that_round_off_blurs_is_warned_of():
    with pytest.warns(whdg.AccuracyWarning, match="Round-off"):
        time_of_flight(1e18, 40)


def test_a_waveform_in_single_precision_charges_a_capacitor():
    device, times = capacitor(), np.linspace(0, 1e-6, 5)
    run = device.transient({"a": lambda t: np.float32(1e6 * t)}, times, **QUICK)
    assert run.charge["a"][1:] == pytest.approx(1e-4 * 1e6 * times[1:], rel=1e-4)
