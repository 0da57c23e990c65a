"""Set currents, curves with folds, and the figures of solar cells."""

from dataclasses import replace

import box_dynamics
import dynamic_cases as cases
import numpy as np
import pytest
from box_method import Contact, Layer
from device_cases import CHARGE, bar, diode, material
from dolfinx import fem
from law_stacks import IONISATION, REFERENCES
from scipy.optimize import minimize_scalar
from stacks import Case

from whdg_fenicsx import semiconductor as sc

QUICK = {"progress": False, "fields": False}


def test_a_set_current_is_the_inverse_of_a_set_voltage():
    device, currents = cases.SHORT_DIODE.device(10), [1e8, 1e-6, 0, -1e-3, 1e4]
    curve = device.sweep("left", sc.Current(currents), 1e-5, **QUICK)
    assert list(curve.current["right"]) == pytest.approx([-each for each in currents], rel=1e-14)
    again = device.sweep("left", curve.voltage["left"], 1e-5, **QUICK)
    assert again.current["left"] == pytest.approx(currents, rel=1e-4)


def test_the_breakdown_voltage():
    point = (
        REFERENCES["avalanche"][0].device(10).solve({"left": sc.Current(-1e3)}, 1e-4, fields=False)
    )
    assert point.bias["left"] == pytest.approx(-26.2581441, rel=1e-4)


def test_a_sweep_passes_breakdown_behind_a_resistor():
    case = replace(REFERENCES["avalanche"][0], contacts=(Contact(resistance=1e-3), Contact()))
    point = case.device(10).solve({"left": -27.2581441}, 1e-3, fields=False)
    assert point.current["left"] == pytest.approx(-1e3, rel=2e-3)


def test_a_transistor_snaps_back():
    profile = [(3e-7, 1e25), (5e-7, -1e23), (2e-6, 1e22), (5e-7, 1e25)]
    case = Case([Layer(*each, avalanche=IONISATION) for each in profile], [])
    curve = case.device(10).trace("left", -200, -1e4, 1e-3, **QUICK)
    voltage, current = curve.voltage["left"], curve.current["left"]
    assert (np.diff(current) < 0).all()
    assert current[-1] == pytest.approx(-1e4)
    assert voltage.min() < 1.5 * voltage[-1]
    assert voltage[-1] == pytest.approx(box_dynamics.voltage_at(case, -1e4, 9), rel=2e-3)
    assert np.array_equal(curve.plot().axes[0].lines[0].get_xdata(), voltage)


def test_a_curve_passes_a_peak_of_its_current():
    """The velocity falls beyond a field of 1e6 V/m, so that no current sets the voltage."""
    mobility = 0.1 / (1 + (sc.FIELD / 1e6) ** 2)
    device = bar(4, doping=1e18, material=replace(material(1e6), electron_mobility=mobility))
    curve = device.trace("left", 3.0, 1e9, 1e-3, **QUICK)
    voltage = curve.voltage["left"]
    assert voltage[-1] == 3
    assert curve.current["left"] == pytest.approx(CHARGE * 1e23 * voltage / (1 + voltage**2), 1e-3)


def test_a_base_current_beside_a_swept_collector():
    places = {"emitter": 0, "base": 1.5e-6, "collector": 3e-6}
    contacts = {n: sc.Ohmic(lambda x, at=at: abs(x[0] - at) < 1e-12) for n, at in places.items()}
    device = bar(
        12,
        3e-6,
        doping=lambda x: np.where(abs(x[0] - 1.5e-6) < 5e-7, -1e22, 1e23),
        contacts=contacts,
    )
    curve = device.sweep("collector", [1, 3], 1e-4, bias={"base": sc.Current(100)}, **QUICK)
    again = device.sweep("collector", [1, 3], 1e-4, bias={"base": curve.voltage["base"]}, **QUICK)
    assert again.current["base"] == pytest.approx(100, rel=1e-3)


def test_a_current_that_cannot_flow_is_reported():
    with pytest.raises(sc.SweepError, match=r"left = -1000 A/m\^2.*levels off") as caught:
        cases.SHORT_DIODE.device(10).sweep("left", sc.Current([-1e-3, -1e3]), 1e-2, **QUICK)
    assert np.isnan(caught.value.curve.voltage["left"]).tolist() == [False, True]


def test_the_gradient_of_a_voltage():
    """V = I L / (q N μ)."""
    msh = bar(2)._layout.skeleton.cells.msh
    donors = fem.Constant(msh, 1e22)
    ends = {"left": lambda x: x[0] < 1e-12, "right": lambda x: x[0] > 9.99e-7}
    device = sc.Device(
        msh, material=material(), doping=donors, contacts={n: sc.Ohmic(w) for n, w in ends.items()}
    )
    point = device.solve({"left": sc.Current(1e6)})
    assert point.bias["left"] == pytest.approx(1 / (CHARGE * 1e22 * 0.14), rel=1e-8)
    assert 1e22 * point.gradient("left", donors) == pytest.approx(-point.bias["left"], rel=1e-6)
    assert point.gradient("right", donors) == 0


def test_a_solar_cell():
    device = REFERENCES["ions"][0].device(10)
    cell = device.solar_cell("left", 1e-4, fields=False)
    assert cell.short_circuit_current == pytest.approx(201.795236, rel=1e-4)
    assert cell.open_circuit_voltage == pytest.approx(1.04431067, rel=1e-4)
    near = cell.maximum_power_voltage + np.linspace(-0.01, 0.01, 5)
    powers = near * device.sweep("left", near, 1e-6, **QUICK).current["left"]
    best = minimize_scalar(
        np.polynomial.Polynomial.fit(near, powers, 4), bounds=near[[0, -1]], options={"xatol": 1e-8}
    )
    assert (cell.maximum_power_voltage, cell.maximum_power) == pytest.approx(
        (best.x, -best.fun), 1e-4
    )
    assert cell.fill_factor == pytest.approx(-best.fun / (201.795236 * 1.04431067), rel=1e-4)


def test_a_solar_cell_from_its_other_side():
    device = diode(generation=1e27)
    front, back = (device.solar_cell(name, 1e-3, fields=False) for name in ("left", "right"))
    assert back.open_circuit.bias["right"] == pytest.approx(-front.open_circuit_voltage, rel=1e-3)
    assert back.fill_factor == pytest.approx(front.fill_factor, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: diode().solve({"left": sc.Current(1), "right": sc.Current(-1)}), "ground"),
        (lambda: cases.mos_capacitor().solve({"gate": sc.Current(0)}), "gate"),
        (lambda: diode().solve({"left": sc.Current(np.inf)}), "current of 'left'"),
        (lambda: bar(2, doping=1e22).trace("left", 1, -1), "different sides"),
        (lambda: diode().solar_cell("left"), "needs light"),
        (lambda: bar(4, doping=1e22, generation=1e20).solar_cell("left", 1e-2), "no solar cell"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call()
