"""The iterative solver of coupled systems, forced on small meshes and held to the direct one."""

import json

import iterative_cases as cases
import pytest
from launch import ROOT, run

import whdg_fenicsx as whdg
from whdg_fenicsx.trace import iterating
from whdg_fenicsx.trace.corrections import Corrections


@pytest.mark.parametrize("name", ["reverse", "floating", "admittance", "reacting"])
def test_iterations_agree_with_factorisations(name):
    counts = cases.compare(getattr(cases, name))
    assert counts
    assert None not in counts


def test_rough_steps_hardly_change_a_current():
    """They do change it, since the cells' shapes are chosen from the states on the way."""
    expected = cases.solved(cases.reverse)["values"]
    with cases.forced():
        assert cases.solved(cases.reverse)["values"] == pytest.approx(expected, rel=1e-3, abs=0)


def test_the_lean_sweep_follows_the_matrix():
    assert max(cases.compare(cases.forward, MOST_ENTRIES_FOR_ILU=0)) < 40


def test_on_two_ranks():
    output = run("-m", "mpi4py", ROOT / "tests/iterative_cases.py", ranks=2, timeout=200)
    assert 0 < max(json.loads(output.splitlines()[-1])) < 60


@pytest.fixture
def blind(monkeypatch):
    """A preconditioner that misses most unknowns, so that GMRES believes in a wrong solution."""

    def apply(self, _, rhs, x):
        x.array[:] = 0
        x.array[::7] = rhs.array_r[::7]

    monkeypatch.setattr(Corrections, "apply", apply)


def test_a_failure_ends_in_factorisations(blind):
    counts = cases.compare(cases.one_cell, memory=1e12)
    assert set(counts) > {None}


def test_a_failure_raises_where_no_factorisation_fits(blind):
    with cases.forced(), pytest.raises(whdg.SolverError, match="pc_type"):
        cases.device(1e22, (1, 1, 1)).solve({"left": 0.01})


def test_a_named_solver_is_kept():
    with cases.forced() as counts:
        cases.device(1e22, (1, 1, 1), petsc_options={"pc_type": "lu"}).solve({"left": 0.01})
    assert set(counts) == {None}


def test_a_slender_body_is_factorised(monkeypatch):
    """It has unknowns enough, but its factors are as sparse as in 1D."""
    found, solve = [], iterating.IterativeSolver.solve
    monkeypatch.setattr(
        iterating.IterativeSolver, "solve", lambda *given: found.append(solve(*given))
    )
    msh = cases.block((700, 1, 1), unit=1.0)
    u = whdg.unknown(msh, "u")
    species = whdg.Species(
        u, source=1.0, initial=0.0, bcs=[whdg.Dirichlet(0.0, lambda x: x[0] < 1e-9)]
    )
    solution = whdg.CoupledProblem(msh, species=[species]).advance(1e-3, dt=1e-3, progress=False)
    assert solution.amount(u) > 0
    assert found
    assert all(each is None for each in found)
