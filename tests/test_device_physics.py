"""Devices against DEVSIM's currents and against closed forms."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import reference_devices
import ufl
from device_cases import CHARGE, VT, bar, diode, material, open_base
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import DIMENSION, bend
from reference_devices import REFERENCE, SILICON

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc
from whdg_fenicsx.local.tensors import linearise
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.regimes import Regime, create_regimes
from whdg_fenicsx.solvers.coupled.equilibrium import neutral_state


def assert_currents_cancel(curve):
    currents = np.array(list(curve.current.values()))
    assert (np.abs(currents.sum(axis=0)) <= 1e-8 * np.abs(currents).max(axis=0)).all()


@pytest.mark.parametrize(
    ("name", "rtol"), [("pn_diode", 1e-4), ("pin_diode", 1e-4), ("corner_diode", 1e-3)]
)
def test_reference_currents(name, rtol):
    curve, errors = reference_devices.sweep_as_reference(
        name, getattr(reference_devices, name)(), rtol
    )
    assert errors.max() < rtol
    assert (curve.error <= rtol).all()
    assert_currents_cancel(curve)


def test_triangles_adapt_from_an_even_mesh():
    even = np.linspace(0, 2, 9)
    device = reference_devices.corner_diode(reference_devices.triangles(even, even))
    current = device.solve({"anode": 0.5}, rtol=3e-3).current["anode"]
    assert current == pytest.approx(REFERENCE["corner_diode"]["currents"][2], rel=3e-3)


def test_tetrahedra_adapt_from_an_even_mesh():
    data = {"doping": lambda x: np.where(x[0] < 1e-6, -2e20, 1e20), "length": 2e-6}
    expected = bar(30, **data).solve({"left": 0.1}, rtol=1e-7).current["left"]
    point = bar(2, cell="tetrahedron", degree=1, **data).solve({"left": 0.1}, rtol=2e-2)
    assert point.mesh.topology.index_map(3).size_global > 48
    assert point.current["left"] / 4e-12 == pytest.approx(expected, rel=2e-2)


def test_mosfet_at_low_drain_voltage():
    """All eight biases are in the benchmark."""
    gates = [0.5, 0.7, 1.0, 1.5]
    curve = reference_devices.mosfet().sweep("gate", gates, 3e-3, bias={"drain": 0.05})
    assert np.allclose(
        curve.current["drain"], REFERENCE["mosfet"]["currents"][:4], rtol=3e-3, atol=0
    )
    assert_currents_cancel(curve)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("interval", 2), ("triangle", 2), ("quadrilateral", 0), ("tetrahedron", 1), ("hexahedron", 1)],
)
@pytest.mark.filterwarnings("ignore:.* Is that in cm")
@pytest.mark.filterwarnings("ignore:The edge of the region")
def test_the_jacobian_is_exact(cell, degree):
    def odd(n, p, n_i):
        return 1e5 * ufl.sqrt(n * p) * ufl.tanh(n / 1e18) + ufl.conditional(n > p, n, 2 * p)

    rates = [sc.SRH(1e-9, 3e-9), sc.Auger(1e-28, 2e-28), sc.Radiative(1e-9), odd]
    other = replace(sc.SILICON, recombination=rates)
    materials = [
        (lambda x: x[0] < 0.5e-6, material(rates=rates)),
        (lambda x: (x[0] > 0.5e-6) & (x[1] < 0.5e-6), other),
    ] + [(lambda x: (x[0] > 0.5e-6) & (x[1] > 0.5e-6), sc.SILICON_DIOXIDE)] * (cell != "interval")
    contacts = {"left": sc.Ohmic(lambda x: x[0] < 1e-12)}
    device = bar(2, 1e-6, cell, material=materials, contacts=contacts, doping=1e17, generation=1e24)
    model, rng = Model(device._layout, degree), np.random.default_rng(0)
    state, at = neutral_state(model, np.zeros(1)), model.blocks
    allowed = len(Regime) if model.spaces.vertices.usable else Regime.MONOTONE
    kinds = rng.permuted(np.arange(2 * model.cells.count) % allowed).reshape(-1, 2)
    kinds[(kinds == Regime.BOX).any(axis=1)] = Regime.BOX
    kinds[~model.present[:, 0]] = Regime.WEIGHTED
    regimes = create_regimes(
        model, kinds, *rng.random((2, *kinds.shape)) * (kinds != Regime.UPWIND)
    )
    scales = np.ones_like(state.local)
    scales[:, : at.density[0].start], scales[:, at.density[0].start : at.potential.start] = (
        1e12,
        1e15,
    )
    scales[~model.present[:, 0], : at.potential.start] = 0
    trace_scales = np.array([1, 1e15, 1e15])[:, None]

    def random_change():
        return scales * rng.normal(size=scales.shape), trace_scales * rng.normal(
            size=state.traces.shape
        )

    def moved(state, change, size):
        return replace(
            state, local=state.local + size * change[0], traces=state.traces + size * change[1]
        )

    state = replace(moved(state, random_change(), 0.05), regimes=regimes, forcing=1.0)
    state.fluxes[regimes.monotone], state.amplitudes[regimes.monotone] = 0, 0
    change = random_change()
    unused = replace(state, local=change[0])
    unused.fluxes[regimes.monotone], unused.amplitudes[regimes.monotone] = 0, 0
    own = change[1][model.skeleton.cell_facets].transpose(0, 2, 1, 3).reshape(len(scales), -1)
    terms = linearise(state, slice(None))[:, :, :-1] * np.hstack([change[0], own])[:, None]
    ahead, behind = (
        linearise(moved(state, change, s), slice(None))[:, :, -1] for s in (1e-5, -1e-5)
    )
    misfit = np.abs((ahead - behind) / 2e-5 - terms.sum(axis=2))
    assert (misfit <= 1e-6 * np.abs(terms).sum(axis=2)).all()


def test_zero_bias_is_equilibrium():
    point = diode().solve()
    assert point.current == {"left": 0, "right": 0}
    assert np.allclose(
        point.electron_density.x.array * point.hole_density.x.array, 1e32, rtol=1e-12
    )
    x = np.linspace(0, 2e-6, 777)
    between_nodes = whdg.evaluate(point.electron_density, x) * whdg.evaluate(point.hole_density, x)
    assert np.allclose(between_nodes, 1e32, rtol=1e-3)
    # A rate of the user's sends it through the coupled system, which has to rest as well.
    coupled = diode(material=material(rates=[lambda n, p, n_i: 1e-9 * (n * p - n_i**2)])).solve()
    assert np.allclose(
        coupled.electron_density.x.array * coupled.hole_density.x.array, 1e32, rtol=1e-10
    )
    assert np.abs(coupled.electron_quasi_fermi_level.x.array).max() < 1e-12
    assert abs(coupled.current["left"]) < 1e-13


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_an_extruded_diode_has_the_same_current_density(cell):
    dim, width = DIMENSION[cell], 1e-7
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    corners = [(0,) * dim, (2e-6, width, width)[:dim]]
    msh = create(MPI.COMM_WORLD, corners, (24, 1, 1)[:dim], mesh.CellType[cell])
    data = {"material": SILICON, "doping": lambda x: np.where(x[0] < 1e-6, -2e21, 1e21)}
    ends = {"left": sc.Ohmic(lambda x: x[0] < 1e-12), "right": sc.Ohmic(lambda x: x[0] > 1.999e-6)}
    current = sc.Device(msh, contacts=ends, degree=2 if dim == 2 else 1, **data).solve(
        {"left": 0.2}
    )
    expected = bar(24, 2e-6, **data).solve({"left": 0.2}, rtol=1e-8).current["left"]
    assert current.current["left"] / width ** (dim - 1) == pytest.approx(
        expected, rel=1e-5 if dim == 2 else 1e-3
    )


def skew(x):
    """Keeps the box, and makes obtuse, flat cells in it."""
    inside = np.prod((x > 0) & (x < 1), axis=0)
    moved = x + 0.1 * inside * np.random.default_rng(3).uniform(-1, 1, x.shape)
    return moved * np.array([[1], [0.15], [0.4]])[: len(x)]


@pytest.mark.parametrize("voltage", [0.01, -0.5])
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 0), ("triangle", 2), ("tetrahedron", 1)])
def test_ohms_law_on_skewed_cells(cell, degree, voltage):
    resistor = bar(3, 1e-6, cell, skew, doping=1e22, degree=degree)
    section = 0.15e-6 * (0.4e-6 if cell == "tetrahedron" else 1)
    conductivity = CHARGE * (0.14 * 1e22 + (0.14 + 0.045) * 1e10)
    current = resistor.solve({"left": voltage}).current["left"]
    assert current == pytest.approx(conductivity * section * voltage / 1e-6, rel=1e-8)


def test_ohms_law_on_curved_cells():
    current = bar(4, 1e-6, "triangle", bend, 2, doping=-1e22).solve({"left": 0.1}).current["left"]
    assert current == pytest.approx(CHARGE * 0.045 * 1e22 * 0.1, rel=1e-7)


def test_a_mobility_that_varies():
    device = bar(8, doping=1e22)
    msh = device._layout.skeleton.cells.msh
    mobility = 0.1 / (1 + fem.Constant(msh, 1e6) * ufl.SpatialCoordinate(msh)[0])
    resistor = sc.Device(
        msh,
        material=replace(SILICON, electron_mobility=mobility),
        doping=1e24,
        contacts=device._layout.contacts,
    )
    current = resistor.solve({"left": 1e-3}, rtol=1e-6).current["left"]
    assert current == pytest.approx(CHARGE * 1e24 * 0.1 / 1.5 * 1e3, rel=1e-5)


@pytest.mark.full_size
@settings(max_examples=8)
@given(
    length=st.sampled_from([4e-7, 5e-6, 2e-4]),
    acceptors=st.sampled_from([1e21, 1e24, 1e26]),
    donors=st.sampled_from([1e20, 1e23, 1e26]),
    intrinsic=st.sampled_from([1e-4, 1e12, 1e16]),
    lifetime=st.sampled_from([None, 1e-9, 1e-3]),
)
def test_other_diodes_meet_their_tolerance(length, acceptors, donors, intrinsic, lifetime):
    built_in = VT * np.log(acceptors * donors / intrinsic**2)
    voltages = [-10, built_in / 2, built_in + 0.1]
    curve, reference = (
        diode(
            acceptors, donors, length, material=material(intrinsic, lifetime), degree=degree
        ).sweep("left", voltages, rtol, fields=fields)
        for degree, rtol, fields in [(2, 1e-4, None), (3, 1e-6, False)]
    )
    assert np.allclose(curve.current["left"], reference.current["left"], rtol=1e-4, atol=0)
    assert_currents_cancel(curve)


def test_a_wide_gap_follows_shockley():
    """Short-base law. The depletion layer takes 0.1% off each side, which is allowed for."""
    device = diode(1e26, 1e26, material=material(1e-4))
    currents = device.sweep("left", [-1, 1], 1e-6).current["left"]
    for voltage, current in zip([-1, 1], currents, strict=True):
        depleted = np.sqrt(SILICON.permittivity * (VT * np.log(1e60) - voltage) / CHARGE / 1e26)
        saturation = CHARGE * VT * (0.14 + 0.045) * 1e-34 / (1e-6 - depleted)
        assert current == pytest.approx(saturation * np.expm1(voltage / VT), rel=1e-3)


def test_an_open_base_has_the_transistors_gain():
    """Without recombination, the collector's hole leakage times the ratio of Gummel numbers."""
    curve = open_base().sweep("left", [0.5], 1e-6)
    # Each junction takes this much of the base.
    depleted = [
        np.sqrt(2 * SILICON.permittivity * (VT * np.log(1e40) + v) / CHARGE / 1e23)
        for v in (0, 0.5)
    ]
    electrons = 0.14 / 1e23 / (1e-6 - sum(depleted))
    expected = CHARGE * VT * 1e8 * (2 * electrons + 0.045 / 1e25 / 1e-6)
    assert curve.current["left"][0] == pytest.approx(expected, rel=0.03)
    assert_currents_cancel(curve)


def test_an_illuminated_diode_at_short_circuit():
    """With no recombination, light that falls inside the depletion layer is all collected."""
    device = diode(
        1e24,
        1e21,
        length=4e-6,
        material=material(),
        generation=lambda x: 1e25 * np.exp(-(((x[0] - 2.2e-6) / 4e-8) ** 2)),
    )
    current = device.solve(rtol=1e-5).current["left"]
    assert current == pytest.approx(-CHARGE * 1e25 * 4e-8 * np.pi**0.5, rel=1e-4)


def test_the_built_in_rates_against_photoconductivity():
    """Far from the contacts, generation equals recombination."""
    excess, n, p = 3e22, 1e22 + 3e22, 3e22
    rates = [sc.SRH(1e-9, 2e-9), sc.Auger(2e-37, 1e-37), sc.Radiative(1e-14)]
    generation = n * p * (1 / (2e-9 * n + 1e-9 * p) + 2e-37 * n + 1e-37 * p + 1e-14)
    data = {"doping": 1e22, "generation": generation, "material": material(1e10, rates=rates)}
    point = bar(60, 1e-4, contacts={"left": sc.Ohmic(lambda x: x[0] < 1e-12)}, **data).solve(
        rtol=1e-3
    )
    assert whdg.evaluate(point.hole_density, [9e-5]) == pytest.approx([excess], rel=1e-6)


def test_a_users_rate_equals_the_built_in_one():
    msh = diode()._layout.skeleton.cells.msh
    lifetime = fem.Function(fem.functionspace(msh, ("DG", 0)))
    lifetime.x.array[:] = 1e-7

    def rate(n, p, n_i):
        return (n * p - n_i**2) / (lifetime * (n + p + 2 * n_i))

    data = {
        "doping": lambda x: np.where(x[0] < 1e-6, -1e23, 1e22),
        "contacts": diode()._layout.contacts,
    }
    curve = sc.Device(msh, material=material(rates=[rate]), **data).sweep("left", [-2, 0.3], 1e-5)
    assert np.allclose(curve.current["left"], [-0.00281207973, 0.421129011], rtol=1e-5, atol=0)


def test_a_heterojunction():
    narrow = sc.GALLIUM_ARSENIDE
    wide = replace(
        narrow,
        permittivity=1.07e-10,
        conduction_band_edge=narrow.conduction_band_edge + 0.25,
        valence_band_edge=narrow.valence_band_edge - 0.13,
        conduction_band_density=8e23,
    )
    sides = [(lambda x: x[0] < 1e-6, narrow), (lambda x: x[0] > 1e-6, wide)]
    point = diode(1e22, 3e22, material=sides).solve(rtol=1e-7)
    gap = wide.conduction_band_edge - narrow.valence_band_edge
    built_in = gap + VT * np.log(1e22 * 3e22 / narrow.valence_band_density / 8e23)
    assert np.diff(whdg.evaluate(point.potential, [0, 2e-6])) == pytest.approx([built_in], rel=1e-9)
    across = [1e-6 - 1e-15, 1e-6 + 1e-15]
    assert np.diff(whdg.evaluate(point.conduction_band, across)) == pytest.approx([0.25], abs=1e-6)
    assert np.diff(whdg.evaluate(point.valence_band, across)) == pytest.approx([-0.13], abs=1e-6)
    # The displacement is continuous, which fixes how the two sides share the voltage.
    drops = np.diff(whdg.evaluate(point.potential, [0, 1e-6, 2e-6]))
    charges = np.array([narrow.permittivity * 1e22, wide.permittivity * 3e22]) * (drops - VT)
    charges[0] += narrow.permittivity * VT * whdg.evaluate(point.electron_density, across[:1])[0]
    assert charges[0] == pytest.approx(charges[1], rel=1e-4)


def test_a_mos_capacitor_in_inversion():
    parts = [(lambda x: x[0] < 0.98e-6, SILICON), (lambda x: x[0] > 0.98e-6, sc.SILICON_DIOXIDE)]
    contacts = {
        "body": sc.Ohmic(lambda x: x[0] < 1e-12),
        "gate": sc.Gate(lambda x: x[0] > 0.999e-6, 0.2),
    }
    point = bar(50, material=parts, contacts=contacts, doping=-1e23).solve({"gate": 3.2}, rtol=1e-7)
    bulk, surface = whdg.evaluate(point.potential, [0, 0.98e-6])
    bending = (surface - bulk) / VT
    energy = 1e23 * (np.exp(-bending) + bending - 1) + 1e9 * (np.exp(bending) - bending - 1)
    charge = np.sqrt(2 * SILICON.permittivity * CHARGE * VT * energy)
    assert sc.SILICON_DIOXIDE.permittivity * (3 - surface) / 2e-8 == pytest.approx(charge, rel=1e-3)
