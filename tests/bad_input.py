"""Mistakes and the errors that they must cause, for one rank and for several."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx import Dirichlet, Neumann, SolverError


def in_corner(value):
    """Bad in one corner only, which one rank holds alone."""
    return lambda x: np.where(x[0] + x[1] > 1.8, value, 1.0)


def broken_on_the_last_rank(x):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        raise KeyError("the user's own error")
    return x[0]


def two_islands():
    x = np.array([[0.0], [1], [2], [3], [4], [5]])
    cells = np.array([[0, 1], [1, 2], [3, 4], [4, 5]])
    keep = None if MPI.COMM_WORLD.rank == 0 else 0
    domain = ufl.Mesh(unit_mesh("interval", 1).ufl_domain().ufl_coordinate_element())
    return mesh.create_mesh(MPI.COMM_WORLD, cells[:keep], domain, x[:keep])


def cases():
    """(arguments, exception, words of its message)"""
    msh = unit_mesh("triangle", 6)
    tags = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, left), 3)
    steps = fem.Function(fem.functionspace(msh, ("DG", 0)))
    steps.interpolate(lambda x: x[0])
    stairs = fem.Function(fem.functionspace(msh, ("DG", 1)))
    stairs.interpolate(steps)
    prisms = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, mesh.CellType.prism)
    flattened = shuffled_mesh("triangle", 4, lambda x: np.minimum(x, [[0.75], [1]]))
    table = [
        ({"alpha": -1.0}, ValueError, "alpha must be positive"),
        ({"alpha": fem.Constant(msh, -1.0)}, ValueError, "alpha must be positive"),
        ({"alpha": in_corner(-1)}, ValueError, "alpha must be positive"),
        ({"alpha": 1j}, TypeError, "alpha must be real"),
        ({"degree": -1}, ValueError, "degree must be at least 0"),
        ({"degree": 1.5}, TypeError, "degree must be an integer"),
        ({"alpha": 1 + ufl.TrialFunction(steps.function_space)}, TypeError, "use CoupledProblem"),
        ({"source": lambda x, t: x[0]}, TypeError, r"x alone, but takes \(x, t\).*t.value"),
        ({"alpha": lambda x: 1 - 2.0 * (abs(x[0] - 0.4) < 0.003)}, ValueError, "must be positive"),
        ({"potential": stairs}, ValueError, "potential jumps between two cells"),
        ({"tau": 0.0}, ValueError, "tau must be positive"),
        ({"tau": steps - 0.1}, ValueError, "tau must be positive"),
        ({"beta": (1, 2, 3)}, ValueError, "beta must be a vector of shape"),
        ({"beta": 1.0}, ValueError, "beta must be a vector of shape"),
        ({"beta": lambda x: x}, ValueError, "beta returned shape"),
        ({"beta": (1, 1), "potential": 0.0}, ValueError, "not both"),
        ({"potential": steps}, ValueError, "gives no drift"),
        ({"beta": (np.inf, 0)}, ValueError, "beta has NaN or infinite"),
        ({"source": in_corner(np.nan)}, ValueError, "source has NaN or infinite"),
        ({"source": "1"}, TypeError, "source must be real"),
        ({"source": broken_on_the_last_rank}, KeyError, "own error"),
        ({"source": fem.Constant(prisms, 1.0)}, ValueError, "another mesh"),
        ({"bcs": [Dirichlet(in_corner(np.inf))]}, ValueError, "Dirichlet. has NaN or infinite"),
        ({"bcs": [Dirichlet(0, lambda x: x[0] > 2)]}, ValueError, "selects no facet"),
        ({"bcs": [Dirichlet(0, (tags, 4))]}, ValueError, r"selects no facet.*\[3\]"),
        ({"bcs": [Dirichlet(0, [10**6])]}, ValueError, "out of range"),
        ({"bcs": [Dirichlet(0, np.arange(9))]}, ValueError, "interior facets"),
        ({"bcs": [Dirichlet(0, lambda x: x[0])]}, ValueError, "one boolean"),
        ({"bcs": [Dirichlet(0), Neumann(1, right)]}, ValueError, "overlaps"),
        ({"bcs": Dirichlet(0)}, TypeError, "list"),
        ({"bcs": [whdg.Robin(in_corner(-1))]}, ValueError, "must not be negative"),
        ({"bcs": [whdg.Outflow(left)], "beta": (1, 0)}, ValueError, "no unique solution"),
        ({"bcs": []}, ValueError, "no unique solution"),
        ({"bcs": [Neumann(1)], "beta": (3, 1)}, ValueError, "no unique solution"),
        ({"msh": two_islands(), "bcs": [Dirichlet(0, left)]}, ValueError, "no unique solution"),
        ({"msh": prisms}, ValueError, "Unsupported cell type prism"),
        ({"msh": flattened}, ValueError, "degenerate cell"),
        ({"method": "fem"}, ValueError, "method must be one of"),
        ({"max_peclet": np.nan}, ValueError, "max_peclet must be positive"),
        ({"petsc_options": {"pc_type": "none", "ksp_max_it": 2}}, SolverError, "DIVERGED"),
        ({"petsc_options": {"pc_type": "jacobi", "ksp_type": "preonly"}}, SolverError, "converge"),
        ({"petsc_options": {"pc_type": "no_such"}}, SolverError, "no_such"),
    ]
    usual = {"msh": msh, "degree": 1, "source": 1.0, "bcs": [Dirichlet(0.0)]}
    return [(usual | arguments, kind, words) for arguments, kind, words in table]


def check_all():
    for arguments, kind, words in cases():
        with pytest.raises(kind, match=words):
            whdg.DriftDiffusionProblem(**arguments).solve()
