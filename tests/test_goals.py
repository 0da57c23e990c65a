"""What rtol is held for: layers, outflows, each contact, and the fields that are drawn."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import transport_trials
import trials
from box_method import Layer
from device_cases import CHARGE, VT, WINDOW, bar, diode, material
from meshes import left, right, shuffled_mesh, unit_mesh
from scipy.optimize import brentq
from stacks import Case, random_case

import whdg_fenicsx as whdg
from whdg_fenicsx import AccuracyWarning
from whdg_fenicsx import semiconductor as sc
from whdg_fenicsx.solvers.linear.discretisation import Discretisation


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [("layers", 12), ("outflows", 8), ("spots", 6), ("wells", 3), ("runs", 4), ("devices", 2)],
)
def test_a_sample_of_the_campaign(kind, seeds):
    for seed in range(seeds):
        verdict = trials.judge(getattr(trials, kind), seed)
        assert verdict.excess >= 0 and not verdict.is_silently_wrong, verdict


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        ("shells", range(6)),
        ("crystals", range(2)),
        ("vessels", range(6)),
        ("puffs", [1, 3, 11]),
        ("streams", [0, 1, 2, 3, 50, 226, 322]),
    ],
)
def test_a_sample_of_the_further_kinds_of_transport(kind, seeds):
    for seed in seeds:
        verdict = trials.judge(getattr(transport_trials, kind), seed)
        assert 0 <= verdict.excess < 1.5 or verdict.message.startswith("The tolerance"), verdict


@pytest.mark.parametrize("method", trials.METHODS)
def test_the_textbook_layer(method):
    data = {"alpha": 1e-3, "beta": 1.0, "bcs": [whdg.Dirichlet(lambda x: 1 - x[0])]}
    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 8), 2, method=method, **data)
    found = whdg.solve_to_tolerance(problem, 1e-4).solution.u
    assert trials.distance(found, lambda x: -np.expm1(1e3 * (x[0] - 1))) < 1e-4


def test_an_outflow_past_a_corner():
    """By conformal symmetry, a square with contacts on two half sides passes exactly 1."""
    inlet = lambda x: (x[0] < 1e-9) & (x[1] < 0.5001) | (x[1] < 1e-9) & (x[0] < 0.5001)  # noqa: E731
    outlet = lambda x: inlet(1 - x)  # noqa: E731
    bcs = [whdg.Dirichlet(1.0, inlet), whdg.Dirichlet(0.0, outlet)]
    problem = whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), 2, bcs=bcs)
    result = whdg.solve_to_tolerance(problem, 1e-3, outflow=outlet)
    assert result.outflow == pytest.approx(1, rel=1e-3)
    assert result.history[-1][0] < 1500


@pytest.mark.parametrize("method", trials.METHODS)
@pytest.mark.parametrize("place", [0.55, 0.95])
def test_an_outflow_before_a_barrier(method, place):
    data = {"alpha": lambda x: np.where(np.abs(x[0] - place) < 0.05, 1e-14, 1), "method": method}
    bcs = [whdg.Dirichlet(2.0, left), whdg.Dirichlet(1.0, right)]
    solution = whdg.DriftDiffusionProblem(shuffled_mesh("triangle", 10), bcs=bcs, **data).solve()
    assert [-solution.outflow(left), solution.outflow(right)] == pytest.approx(
        [1e-13] * 2, rel=1e-9, abs=0
    )


def test_giving_up_names_its_cause(monkeypatch):
    data = {"source": lambda x: np.exp(x[0]), "bcs": [whdg.Dirichlet(0.0)]}
    problem = whdg.DriftDiffusionProblem(unit_mesh("interval", 2), 4, **data)
    with pytest.warns(AccuracyWarning, match="Round-off"):
        whdg.solve_to_tolerance(problem, 1e-17)
    with pytest.warns(AccuracyWarning, match="max_cells=4"):
        whdg.solve_to_tolerance(problem, 1e-10, max_cells=4)
    solve, failing = Discretisation.solve_stationary, range(3, 5)

    def unreliable(self):
        if self.cells.count in failing:
            raise whdg.SolverError("Out of luck.")
        return solve(self)

    monkeypatch.setattr(Discretisation, "solve_stationary", unreliable)
    assert whdg.solve_to_tolerance(problem, 1e-9).converged
    failing = range(3, 1000)
    with pytest.warns(AccuracyWarning, match="finer meshes failed: Out of luck"):
        whdg.solve_to_tolerance(problem, 1e-9)


def even(case, n):
    return case.on_mesh(shuffled_mesh("interval", n, lambda x: x * case.edges[-1]))


SHEET = [Layer(*each, gap=0.8) for each in [(4.37e-6, 1e22), (2e-8, -1e24), (5.6e-6, 1e22)]]


@pytest.mark.parametrize("case", [WINDOW, Case(SHEET, [0.1])])
def test_layers_that_are_thinner_than_a_cell(case):
    (expected,), (uncertainty,) = case.currents(9, 1e-3)
    device, bias = even(case, 10), {"left": case.voltages[0]}
    assert device.solve(bias, 1e-4).current["left"] == pytest.approx(
        expected, rel=1e-4 + uncertainty / 3
    )
    with pytest.warns(AccuracyWarning) as told:
        device.solve(bias)
    assert any("edge of the region of material" in str(each.message) for each in told)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_thin_doped_layer_is_named(cell):
    def doping(x):
        return np.where(np.abs(x[0] - 4.38e-6) < 3e-8, -1e24, 1e22)

    with pytest.warns(AccuracyWarning, match=r"not resolve doping.* at \(4\.[1-7]"):
        bar(10, 1e-5, cell, doping=doping).solve({"left": 0.1})


def test_a_small_current_has_its_own_tolerance(tmp_path):
    """A side contact of a diode collects 1e-3 of the current."""
    contacts = {
        "left": sc.Ohmic(lambda x: x[0] < 1e-15),
        "right": sc.Ohmic(lambda x: x[0] > 1e-6 - 1e-15),
        "tap": sc.Ohmic(lambda x: (x[1] < 1e-15) & (np.abs(x[0] - 0.5e-6) < 0.1251e-6)),
    }

    def doping(x):
        return np.where((np.abs(x[0] - 0.5e-6) < 0.25e-6) & (x[1] < 0.25e-6), -1e22, 1e22)

    device = bar(
        8, 1e-6, "triangle", doping=doping, contacts=contacts, material=material(1e16, 1e-9)
    )
    rough, sharp = (
        device.sweep("left", [0.01], r, bias={"tap": 0.55}, progress=False) for r in (2e-2, 2e-3)
    )
    assert abs(rough.current["tap"][0]) < 0.05 * abs(rough.current["left"][0])
    for name in contacts:
        assert abs(rough.current[name] / sharp.current[name] - 1) < rough.errors[name] < 2e-2
    rough.write_csv(tmp_path / "iv.csv")
    with (tmp_path / "iv.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert float(row["tap estimated relative error"]) == rough.errors["tap"][0]


@pytest.mark.parametrize(
    "cell", ["interval", pytest.param("triangle", marks=pytest.mark.full_size)]
)
def test_the_surface_density_on_a_thick_wafer(cell):
    """From the first integral of the Poisson-Boltzmann equation."""
    silicon, oxide, bulk = material(1e16), sc.SILICON_DIOXIDE, -np.arcsinh(1e21 / 2e16)

    def gate(s):
        terms = np.exp(-bulk) * (np.expm1(-s) + s) + np.exp(bulk) * (np.expm1(s) - s)
        charge = np.sqrt(2 * silicon.permittivity * CHARGE * VT * 1e16 * terms)
        return VT * (bulk + s) + charge * 1e-8 / oxide.permittivity - 2.0

    def move(x):
        return [
            np.interp(x[0], [0, 0.25, 1], [-1e-8, 0, 5e-4 if len(x) == 1 else 3e-6]),
            *(1e-7 * x[1:]),
        ]

    device = sc.Device(
        shuffled_mesh(cell, 4, move),
        doping=-1e21,
        material=[(lambda x: x[0] < 0, oxide), (lambda x: x[0] > 0, silicon)],
        contacts={
            "gate": sc.Gate(lambda x: x[0] < -9.9e-9),
            "body": sc.Ohmic(lambda x: x[0] > 2.9e-6),
        },
    )
    rtol = 1e-4 if cell == "interval" else 1e-2
    density = device.solve({"gate": 2.0}, rtol).electron_density
    found = whdg.evaluate(density, [[1e-16, 3e-8][: 1 + (cell != "interval")]])
    assert found == pytest.approx([1e16 * np.exp(bulk + brentq(gate, 1, 80))], rel=5 * rtol)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_the_levels_towards_a_contact(cell):
    """In a short diode the minority density is linear, and at the contact in equilibrium."""
    device = diode(n=30 if cell == "interval" else 6, cell=cell, material=material(1e16))
    point = device.solve({"left": 0.5}, 1e-2)
    x = np.array([0, 1e-12, 1e-9, 3.3e-8, 5e-7])
    levels = whdg.evaluate(
        point.electron_quasi_fermi_level, np.c_[x, 0 * x + 9e-7][:, : point.mesh.topology.dim]
    )
    excess = np.exp((levels + 0.5) / VT) - 1
    assert levels[0] == pytest.approx(-0.5, abs=1e-6)
    assert excess[1:] / x[1:] == pytest.approx(np.expm1(0.5 / VT) / 0.97e-6, rel=0.06)


def test_coarse_fields_warn_when_they_are_read():
    device = diode(1e24, n=4, cell="triangle")
    with pytest.warns(AccuracyWarning, match="Pass rtol"):
        point = device.solve({"left": 0.3})
    with pytest.warns(AccuracyWarning, match="too coarse for hole_density.*fields=True"):
        whdg.evaluate(point.hole_density, [[1.01e-6, 0.9e-6]])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"material": replace(sc.SILICON, electron_mobility=1400)}, "electron_mobility.* cm²"),
        (
            {"material": replace(sc.SILICON, valence_band_density=1e19)},
            "valence_band_density.* cm⁻³",
        ),
        ({"material": material(rates=[sc.Auger(2.8e-31, 1e-31)])}, "Auger.* cm⁶"),
        ({"material": material(rates=[sc.Radiative(1e-10)])}, "radiative.* cm³"),
        ({"acceptors": 1e18, "donors": 1e16}, "doping in cm⁻³"),
        ({"acceptors": 1e18, "donors": 1e16, "length": 2e-5}, "doping in cm⁻³"),
        ({"length": 2.0}, "in metres"),
    ],
)
def test_centimetres(data, words):
    with pytest.warns(AccuracyWarning, match=words):
        diode(**data)


@pytest.mark.parametrize(("seed", "voltage", "most"), [(179, 0.0, 100), (118, -7.5, 1500)])
def test_fields_settle_at_a_band_offset_and_in_the_cold(seed, voltage, most):
    """Holes fall off the edge of a window. At 33 K the minority density is 3e-154 m⁻³."""
    point = random_case(seed).device(10).solve({"left": voltage}, 1e-2)
    assert point.mesh.topology.index_map(1).size_global < most
    for density in (point.electron_density, point.hole_density):
        length = point.mesh.geometry.x.max()
        assert (whdg.sample_line(density, [0], [length])[1] > 0).all()
