"""The compiled kernels of coupled problems against the UFL forms, and against differences."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import CELLS, DIMENSION, bend, dent, left, right, shear, shuffled_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.local.tensors import linearise
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.regimes import Regime, create_regimes
from whdg_fenicsx.method.coupled.transfer import state_of_densities


def two_species(msh, degree, **options):
    """Every kind of law. The forms project data to polynomials, so these are such."""
    a, b, psi = (whdg.unknown(msh, name) for name in ("a", "b", "psi"))
    x, field = ufl.SpatialCoordinate(msh), -ufl.grad(psi)
    first = whdg.Species(
        a,
        valence=-2,
        diffusivity=(1 + a * b) / ufl.sqrt(1 + ufl.dot(field, field) / 50),
        drift=3 * b * x - field / 5,
        source=ufl.tanh(psi) * b + x[0],
        bcs=[whdg.Robin(1 + psi**2, b, left), whdg.Outflow(right)],
        initial=1.0,
    )
    second = whdg.Species(
        b,
        valence=1,
        diffusivity=lambda x: 1 + x[0],
        reaction=a / (1 + b),
        storage=2 * b + a**2,
        region=np.flatnonzero(Cells(msh).midpoints()[:, 0] < 0.6),
        bcs=[whdg.Neumann(a * b * field[0], left)],
        initial=1.0,
    )
    poisson = whdg.Poisson(
        psi,
        charge=b - 2 * a + a * psi,
        permittivity=fem.Constant(msh, 3.0),
        thermal_voltage=0.7,
        bcs=[whdg.Dirichlet(1.0, left), whdg.Robin(2.0, a, right)],
    )
    return whdg.CoupledProblem(msh, degree, species=[first, second], potential=poisson, **options)


def random_state(model, regime_count):
    rng = np.random.default_rng(0)
    kinds = rng.permuted(np.arange(model.present.size) % regime_count).reshape(-1, 2)
    kinds[(kinds == Regime.BOX).any(axis=1)] = Regime.BOX
    kinds[~model.present] = Regime.WEIGHTED
    shares = rng.random((2, *kinds.shape)) * (kinds != Regime.UPWIND)
    densities = np.ones((2, *model.spaces.measure.shape)) * model.present.T[..., None]
    state = state_of_densities(model, densities, np.ones(1))
    held = rng.random((model.cells.count, 2, len(model.spaces.weights)))
    state = replace(state, regimes=create_regimes(model, kinds, *shares), held=held, rate=2.0)
    return moved(state, random_change(state, rng), 0.03)


def random_change(state, rng):
    change = replace(
        state, local=rng.normal(size=state.local.shape), traces=rng.normal(size=state.traces.shape)
    )
    unused = state.regimes.monotone | ~state.model.present
    change.fluxes[unused], change.amplitudes[unused] = 0, 0
    return change


def moved(state, change, size):
    local, traces = state.local + size * change.local, state.traces + size * change.traces
    return replace(state, local=local, traces=traces)


def keep_ends(x):
    return np.vstack([x[:1], shear(x)[1:]])


@pytest.mark.parametrize(
    ("cell", "degree", "move"),
    [
        ("interval", 2, None),
        ("triangle", 2, keep_ends),
        ("quadrilateral", 1, bend),
        ("quadrilateral", 1, lambda x: np.vstack([x[:1], dent(x)[1:]])),
        ("tetrahedron", 1, keep_ends),
        pytest.param("hexahedron", 0, bend, marks=pytest.mark.full_size),
    ],
)
def test_the_kernels_equal_the_forms(cell, degree, move):
    model = two_species(shuffled_mesh(cell, 4 if cell == "interval" else 2, move), degree)._model
    state = random_state(model, Regime.MONOTONE)
    forms = Model(replace(model.coupling, tuned=False), degree)
    ours, theirs = linearise(state), linearise(replace(state, model=forms))
    assert not np.array_equal(ours, theirs)
    assert (np.abs(ours - theirs) <= 1e-11 * np.abs(theirs).max(axis=2, keepdims=True)).all()


def test_the_forms_solve_a_problem():
    msh = shuffled_mesh("interval", 4)
    ours, theirs = (
        two_species(msh, 2, assembly=assembly).advance(0.1, 0.05, progress=False)
        for assembly in ("auto", "ufl")
    )
    for name in ours:
        assert np.allclose(ours[name].x.array, theirs[name].x.array, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("cell", CELLS)
def test_the_jacobian_is_exact_in_every_regime(cell):
    msh = shuffled_mesh(cell, 8 if cell == "interval" else 2, bend)
    model = two_species(msh, 2 if DIMENSION[cell] < 3 else 1)._model
    state = random_state(model, len(Regime))
    change = random_change(state, np.random.default_rng(1))
    own = change.traces[model.skeleton.cell_facets].swapaxes(1, 2).reshape(model.cells.count, -1)
    terms = linearise(state)[:, :, :-1] * np.hstack([change.local, own])[:, None]
    ahead, behind = (linearise(moved(state, change, s))[:, :, -1] for s in (1e-7, -1e-7))
    misfit = np.abs((ahead - behind) / 2e-7 - terms.sum(axis=2))
    assert (misfit <= 1e-6 * np.abs(terms).sum(axis=2)).all()
