"""Devices whose carriers rest in some cells and drift in others, at any voltage."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import reference_devices
from box_method import BOLTZMANN, Layer, Stack
from device_cases import CHARGE, VT, bar, diode
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import CELLS, DIMENSION, bend
from reference_devices import REFERENCE, SILICON
from stacks import KINDS, Case, random_case

import whdg_fenicsx as whdg
from whdg_fenicsx.local.tensors import linearise
from whdg_fenicsx.method.coupled.conversion import with_regimes
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.regimes import Regime
from whdg_fenicsx.method.coupled.resting import resting_offsets, resting_state

ignore_coarseness = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def cell_count(point):
    return point.mesh.topology.index_map(point.mesh.topology.dim).size_global


def test_the_box_method_agrees_with_devsim():
    """It is what the other tests are held to."""
    states = 1e16 * np.exp(0.56 / (BOLTZMANN * 300 / CHARGE))
    stack = Stack([Layer(1e-6, doping, states=states) for doping in (-1e23, 1e22)], level=10)
    expected = np.array(REFERENCE["pn_diode"]["currents"])[[0, -1]]
    assert [stack.current(-2), stack.current(0.8)] == pytest.approx(expected, rel=1e-4)


def jitter(seed):
    """Keeps the box, and makes obtuse, flat cells in it."""

    def move(x):
        shifts = np.random.default_rng(seed).uniform(-0.1, 0.1, x.shape)
        return (x + shifts * np.prod((x > 0) & (x < 1), axis=0)) * np.array([[1], [0.1], [1]])[
            : len(x)
        ]

    return move


@pytest.mark.parametrize(
    ("cell", "n", "degree"),
    [
        ("interval", 1, 0),
        ("interval", 3, 3),
        *(("triangle", 3, degree) for degree in range(4)),
        ("quadrilateral", 3, 2),
        ("tetrahedron", 2, 0),
        ("tetrahedron", 2, 1),
        ("hexahedron", 2, 1),
    ],
)
def test_a_resistor_is_exact_at_a_kilovolt(cell, n, degree):
    dim, voltages = DIMENSION[cell], np.array([1e-3, 1e3, -1e3])
    resistor = bar(n, 1e-4, cell, jitter(degree), doping=1e22, degree=degree)
    curve = resistor.sweep("left", voltages, 1e-6, progress=False)
    conductance = CHARGE * (0.14e22 + 0.185e10) * [1, 1e-5, 1e-9][dim - 1] / 1e-4
    assert np.allclose(curve.current["left"], conductance * voltages, rtol=1e-9, atol=0)
    assert {cell_count(point) for point in curve.points} == {resistor._layout.skeleton.cells.count}


@pytest.mark.parametrize(("move", "order"), [(lambda x: x**4, 1), (bend, 2)])
def test_a_resistor_is_exact_on_graded_and_curved_cells(move, order):
    point = bar(5, 1e-4, "triangle", move, order, doping=-1e22).solve({"left": 1e3})
    assert point.current["left"] == pytest.approx(CHARGE * (0.045e22 + 0.185e10) * 1e3, rel=1e-9)
    assert point.error < 1e-9


@pytest.mark.full_size
def test_the_reverse_diode_needs_few_cells():
    device = reference_devices.reverse_diode()
    curve, errors = reference_devices.sweep_as_reference("reverse_diode", device, 2e-3)
    assert errors.max() < 2e-3
    assert max(map(cell_count, curve.points)) < 1500


@ignore_coarseness
@pytest.mark.parametrize("name", ["reverse_diode", "mosfet_3v"])
def test_a_coarse_mesh_reaches_every_bias_and_admits_its_error(name):
    curve, errors = reference_devices.sweep_as_reference(
        name, getattr(reference_devices, name)(), None
    )
    assert (errors < np.clip(curve.error, 0.1, 0.25)).all()
    assert (errors < 1.2 * curve.error).all()


def test_a_saturated_mosfet():
    """Its other biases are in the benchmark."""
    point = reference_devices.mosfet().solve({"gate": 1.0, "drain": 3.0}, 2e-2)
    assert point.current["drain"] == pytest.approx(REFERENCE["mosfet_3v"]["currents"][2], rel=2e-2)
    assert cell_count(point) < 1500


JUNCTION = Case([Layer(1e-6, -1e24), Layer(5e-6, 1e22)], [-100])


@ignore_coarseness
@pytest.mark.parametrize(
    ("cell", "count", "degree", "rtol"),
    [("triangle", 12, 2, 1e-2), ("quadrilateral", 24, 2, None), ("hexahedron", 24, 1, None)],
)
def test_a_junction_at_a_hundred_volts(cell, count, degree, rtol):
    dim = DIMENSION[cell]
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    corners = [(0,) * dim, (6e-6, 1e-6, 1e-6)[:dim]]
    msh = create(MPI.COMM_WORLD, corners, (count, 1, 1)[:dim], mesh.CellType[cell])
    point = JUNCTION.on_mesh(msh, degree=degree).solve({"left": -100}, rtol)
    expected = JUNCTION.currents()[0][0] * 1e-6 ** (dim - 1)
    assert point.current["left"] == pytest.approx(expected, rel=min(point.error, 1e-2))
    assert cell_count(point) < 300


@pytest.mark.parametrize("seed", [14, 15, 16, 24, 18, 19, 20], ids=KINDS)
def test_random_layers_meet_their_tolerance(seed):
    case = random_case(seed)
    expected, uncertainty = case.currents()
    found = case.device(6).sweep("left", case.voltages, 1e-3, progress=False).current["left"]
    assert (np.abs(found / expected - 1) < 1e-3 + uncertainty).all()
    assert uncertainty.min() < 2e-3


def test_a_depletion_layer_far_thinner_than_its_cell_is_found():
    """The 4 nm on the p⁺ side take 0.2 V, which changes the diffusion current by 0.4%."""
    data = {"gap": 0.7, "lifetime": 6e-7}
    case = Case([Layer(0.67e-6, -1.1e25, **data), Layer(1.9e-6, 3.2e22, **data)], [-53])
    point = case.device(1).solve({"left": -53}, 1e-3)
    assert point.current["left"] == pytest.approx(case.currents(11)[0][0], rel=1e-3)


def test_a_cell_that_hides_half_of_a_junction_is_split():
    """To first order the current does not depend on it, since the generation ends before it."""
    data = {"gap": 3.2, "lifetime": 1e-7}
    case = Case([Layer(0.55e-6, -1.05e23, **data), Layer(1.27e-6, 1.8e23, **data)], [-1.7])
    point = case.device(1).solve({"left": -1.7}, 1e-3)
    assert point.current["left"] == pytest.approx(case.currents(10)[0][0], rel=1e-3)


def test_space_charge_limits_a_current_as_mott_and_gurney_say():
    """The charge near the injecting contact shortens the layer by about 0.2%."""
    case = Case([Layer(1e-6, 1e24), Layer(1e-5, 1e12), Layer(1e-6, 1e24)], [300])
    expected = 9 / 8 * SILICON.permittivity * 0.14 * 300**2 / 1e-15
    point = case.device(4).solve({"left": 300}, 1e-3)
    assert point.current["left"] == pytest.approx(expected, rel=2e-2)
    assert cell_count(point) < 100


def test_the_box_method_is_the_last_resort():
    """The layers of space charge are a hundred times thinner than the cells."""
    case = Case([Layer(1.6e-6, 7e24), Layer(8e-6, 4e21), Layer(1.6e-6, 6e24)], [75])
    with pytest.warns(whdg.AccuracyWarning, match="too coarse"):
        point = case.device(10).solve({"left": 75})
    assert point.current["left"] == pytest.approx(case.currents()[0][0], rel=min(point.error, 0.5))


def test_a_diode_on_tetrahedra_at_the_default_degree():
    case = Case([Layer(5e-8, -1e24), Layer(5e-8, 1e24)], [0.5])
    msh = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (1e-7, 1e-8, 1e-8)], (10, 1, 1))
    found = case.on_mesh(msh).solve({"left": 0.5}).current["left"]
    assert found / 1e-16 == pytest.approx(case.currents()[0][0], rel=1e-3)


def test_light_absorbed_in_a_wide_window():
    data = {"mobilities": (0.05, 0.003), "lifetime": 2e-8}
    layers = [Layer(3e-8, 1e23, gap=3.1, middle=-0.8, **data), Layer(2e-6, -8e22, gap=1.5, **data)]
    case = Case(layers, [1.0, 0.0], generation=lambda x: 2e28 * np.exp(-2e7 * x))
    curve = case.device(10).sweep("left", case.voltages, 1e-3, progress=False)
    assert np.allclose(curve.current["left"], case.currents()[0], rtol=1e-3, atol=0)


def test_a_diode_at_30_kelvin():
    data = {"gap": 1.17, "states": 5e23, "lifetime": 1e-6}
    case = Case([Layer(1e-6, -1e24, **data), Layer(4e-6, 1e22, **data)], [1.17], 30.0)
    point = case.device(10).solve({"left": 1.17}, 1e-3)
    assert point.current["left"] == pytest.approx(case.currents()[0][0], rel=1e-3)


def test_a_depletion_layer_is_drawn_with_its_drifting_carriers():
    """Each carrier holds what was generated upstream of it: n v = G × distance."""
    point = diode(1e24, 1e22, length=1e-5).solve({"left": -50}, 1e-4)
    built_in = VT * np.log(1e14)
    width = np.sqrt(2 * SILICON.permittivity * (50 + built_in) / CHARGE / 1e22)
    field = CHARGE * 1e22 * width / 2 / SILICON.permittivity
    found = whdg.evaluate(point.electron_density, [5e-6 + width / 2])
    assert found == pytest.approx([1e16 / 2e-7 * width / 2 / (0.14 * field)], rel=0.05)
    assert min(point.electron_density.x.array.min(), point.hole_density.x.array.min()) > 0


@settings(max_examples=20)
@given(cell=st.sampled_from(CELLS), degree=st.integers(1, 2), seed=st.integers(0, 1000))
def test_monotone_cells_rest_exactly_and_keep_their_signs(cell, degree, seed):
    """In any potential: nothing flows at rest, and more at one node sends more to the others."""
    rng, degree = np.random.default_rng(seed), degree if DIMENSION[cell] < 3 else 1
    no_rates = replace(SILICON, recombination=[])
    model = Model(bar(2, 1e-6, cell, jitter(seed), material=no_rates)._layout, degree)
    spaces, at = model.spaces, model.blocks
    potential = rng.normal(size=(model.cells.count, spaces.density_size))
    traces = rng.normal(size=(model.skeleton.count, spaces.trace_size))
    ohmic = model.coupling.given[:, 1]
    traces[ohmic] = model.given_traces(np.zeros(2))[ohmic, 0]
    state = resting_state(
        model, np.zeros(2), potential, traces, resting_offsets(model, np.zeros(2))
    )
    ones = np.ones((model.cells.count, 2))
    state = with_regimes(state, np.full(ones.shape, Regime.MONOTONE), ones, ones)
    with np.errstate(all="ignore"):
        tensors = linearise(state, slice(None))
    for carrier, block in enumerate(at.trace):
        values = state.traces[model.skeleton.cell_facets, 1 + carrier].reshape(len(ones), 1, -1)
        terms = tensors[:, block, block] * values
        assert (np.abs(tensors[:, block, -1]) <= 1e-12 * np.abs(terms).sum(axis=2)).all()
        assert (np.abs(terms.sum(axis=1)) <= 1e-12 * np.abs(terms).sum(axis=1)).all()
        assert (terms * (1 - np.eye(terms.shape[1])) >= 0).all()
