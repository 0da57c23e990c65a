"""Sweeps, their files, and mistakes."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import ufl
from device_cases import bar, diode, material
from dolfinx import fem
from reference_devices import REFERENCE, SILICON, pin_diode
from test_output import read_back

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc


def test_a_sweep_returns_in_the_order_asked(tmp_path, capsys):
    voltages = [0.6, -2, 0.1, 0.6, 0, -0.5]
    curve = diode().sweep("left", voltages, rtol=1e-4)
    assert "6/6" in capsys.readouterr().err
    known = {
        b["anode"]: i
        for b, i in zip(*map(REFERENCE["pn_diode"].get, ("biases", "currents")), strict=True)
    }
    assert np.allclose(
        curve.current["left"], [known.get(v, 0) for v in voltages], rtol=1e-4, atol=0
    )
    assert (
        [point.bias["left"] for point in curve.points] == voltages == curve.voltage["left"].tolist()
    )
    point = curve.points[0]
    # Flat from the majority side through the junction, but for a small ohmic drop.
    holes, electrons = point.hole_quasi_fermi_level, point.electron_quasi_fermi_level
    assert whdg.evaluate(holes, [0, 1e-6]) == pytest.approx([-0.6, -0.6], abs=2e-3)
    assert whdg.evaluate(electrons, [1e-6, 2e-6]) == pytest.approx([0, 0], abs=2e-3)

    curve.write_csv(tmp_path / "iv.csv")
    with (tmp_path / "iv.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["left current (A/m^2)"]) for row in rows] == curve.current["left"].tolist()
    point.write_vtx(tmp_path / "point.bp")
    ((step,),) = read_back(tmp_path / "point.bp")
    assert step["hole_density"].max() == pytest.approx(1e23, rel=1e-3)
    assert curve.plot().axes[0].lines[0].get_xdata().tolist() == sorted(voltages)
    assert len(point.plot_bands(tmp_path / "bands.png").axes[0].lines) == 3


def test_high_bias_from_cold():
    current = pin_diode().solve({"anode": 1.5}, rtol=1e-4).current["anode"]
    assert current == pytest.approx(REFERENCE["pin_diode"]["currents"][-1], rel=1e-4)


def test_a_changed_constant_is_read_again():
    layout = bar(4)._layout
    doping = fem.Constant(layout.skeleton.cells.msh, 1e22)
    resistor = sc.Device(
        layout.skeleton.cells.msh, material=SILICON, doping=doping, contacts=layout.contacts
    )
    first = resistor.solve({"left": 0.1})
    doping.value = 2e22
    assert resistor.solve({"left": 0.1}).current["left"] == pytest.approx(2 * first.current["left"])


def test_a_failed_sweep_keeps_its_points(tmp_path):
    def breaks_at_high_injection(n, p, n_i):
        return ufl.sqrt(1e38 - n * p)

    with pytest.raises(sc.SweepError, match=r"at left = 0.7 V.*as far as left = 0.3") as caught:
        diode(material=material(rates=[breaks_at_high_injection])).sweep("left", [0.7, 0.2], 1e-2)
    curve = caught.value.curve
    assert curve.points[0] is None and np.isnan(curve.current["left"][0])
    assert curve.current["left"][1] == curve.points[1].current["left"] > 0
    curve.plot(tmp_path / "partial.png")


def test_inaccuracy_is_reported():
    with pytest.warns(
        whdg.AccuracyWarning, match=r"rtol=1e-09 was not met.*left = 0.2 V.*max_cells=35"
    ):
        assert diode().sweep("left", [0.2], 1e-9, max_cells=35).error[0] > 1e-9
    with pytest.warns(whdg.AccuracyWarning, match="too coarse.*Pass rtol"):
        diode(n=6, degree=0).solve({"left": 0.2})
    with pytest.warns(whdg.AccuracyWarning, match="in metres"):
        diode(length=2.0)
    with pytest.warns(whdg.AccuracyWarning, match="300 K"):
        diode(material=sc.SILICON, temperature=400)


def half(x):
    return x[0] < 0.5e-6


def other_half(x):
    return x[0] > 0.5e-6


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: bar().sweep("anode", [0.1]), "Unknown contact 'anode'.*'left', 'right'"),
        (lambda: bar().solve({"left": 0, "gate": 1}), "Unknown contact 'gate'"),
        (lambda: bar().sweep("left", [np.nan]), "voltages has NaN"),
        (lambda: bar().sweep("left", [0, 1], bias={"right": [1, 2, 3]}), "one for each point"),
        (lambda: bar().sweep("left", [0], rtol=0), "rtol must be positive"),
        (lambda: bar(contacts={"a": sc.Ohmic(lambda x: x[0] > 1)}), "'a' selects no facet"),
        (lambda: bar(contacts={"a": sc.Ohmic(None), "b": sc.Gate(half)}), "overlaps"),
        (lambda: bar(contacts={"a": sc.Gate(half)}), "no ohmic contact"),
        (
            lambda: bar(material=[(half, SILICON), (other_half, sc.SILICON_DIOXIDE)]),
            "on an insulator",
        ),
        (lambda: bar(material=[(half, SILICON)]), "has no material"),
        (lambda: bar(material=[(half, SILICON), (None, SILICON)]), "overlap"),
        (lambda: bar(temperature=-3), "temperature must be positive"),
        (lambda: bar(doping=1e33).solve(), "doping exceeds"),
        (lambda: bar(generation=-1.0).solve(), "generation must not be negative"),
        (
            lambda: bar(material=replace(SILICON, hole_mobility=lambda x: -x[0])).solve(),
            "hole_mobility",
        ),
        (lambda: replace(SILICON, electron_mobility=-1), "electron_mobility must be positive"),
        (lambda: replace(SILICON, permittivity=11.7), "F/m"),
        (lambda: replace(SILICON, intrinsic_density=0), "intrinsic_density must be positive"),
        (lambda: replace(sc.SILICON, intrinsic_density=1e16), "either"),
        (lambda: replace(sc.SILICON, valence_band_edge=2.0), "above"),
        (lambda: sc.SRH(1e-7, 0), "hole_lifetime must be positive"),
        (lambda: sc.Auger(-1, 0), "must not be negative"),
        (
            lambda: bar(material=material(rates=[lambda n, p, n_i: n.dx(0)])),
            "derivative of electrons",
        ),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake()
