"""Exact solutions in NumPy, so that the tests need not compile them."""

from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

import whdg_fenicsx as whdg

DIRECTION = np.array([1.0, 0.6, -0.35])


@dataclass
class Ridge:
    """u = profile(wave·x) under a constant drift; `profile(s, n)` is the n-th derivative."""

    profile: object
    wave: np.ndarray
    beta: np.ndarray
    alpha: float = 1.0
    reaction: float = 0.0

    def _derivative(self, x, n):
        return self.profile(self.wave @ x[: len(self.wave)], n)

    def u(self, x):
        return self._derivative(x, 0)

    def flux(self, x):
        return np.outer(self.beta, self.u(x)) - np.outer(
            self.alpha * self.wave, self._derivative(x, 1)
        )

    def divergence(self, x):
        drift = self.beta @ self.wave * self._derivative(x, 1)
        return drift - self.alpha * self.wave @ self.wave * self._derivative(x, 2)

    def source(self, x):
        return self.divergence(x) + self.reaction * self.u(x)

    def problem(self, msh, degree, **options):
        data = {"alpha": self.alpha, "beta": self.beta, "source": self.source}
        data |= {"reaction": self.reaction, "bcs": [whdg.Dirichlet(self.u)]}
        return whdg.DriftDiffusionProblem(msh, degree, **data | options)


def smooth(dim, speed=3.0, direction=DIRECTION, **data):
    def profile(s, n):
        return np.sin(s + 0.4 + n * np.pi / 2) + 1.5 * (n == 0)

    unit = np.asarray(direction[:dim]) / np.linalg.norm(direction[:dim])
    return Ridge(profile, np.array([2.1, 1.3, -1.7])[:dim], speed * unit, **data)


def polynomial(dim, degree, speed=3.0, **data):
    series = np.polynomial.Polynomial([1.0, -0.7, 0.9, 0.6, -0.8, 0.3, 0.2][: degree + 1])
    wave = np.array([0.8, -0.5, 0.4])[:dim]
    return Ridge(lambda s, n: series.deriv(n)(s), wave, speed * DIRECTION[:dim], **data)


def samples(function, degree=6):
    """Points [3, n] in all owned cells, and a function's values there by DOLFINx's own `eval`."""
    msh = function.function_space.mesh
    count = msh.topology.index_map(msh.topology.dim).size_local
    points, weights = basix.make_quadrature(msh.basix_cell(), degree)
    table = msh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, points)[0, :, :, 0]
    x = (table @ msh.geometry.x[msh.geometry.dofmaps[0][:count]]).reshape(-1, 3)
    cells = np.repeat(np.arange(count, dtype=np.int32), len(points))
    values = function.eval(x, cells).reshape(len(x), function.function_space.value_size)
    return x.T, values.T, np.tile(weights / weights.sum(), count)


def max_error(function, exact):
    x, values, _ = samples(function)
    return max(
        function.function_space.mesh.comm.allgather(np.abs(values - exact(x)).max(initial=0))
    )


def rms_error(function, exact):
    """The L² error on a unit mesh of cells of about equal size."""
    x, values, weights = samples(function, 2 * function.ufl_element().embedded_superdegree + 2)
    comm = function.function_space.mesh.comm
    squares = comm.allreduce(((values - exact(x)) ** 2 * weights).sum())
    return np.sqrt(squares / comm.allreduce(weights.sum()))


def trace_points(solution):
    """Coordinates [3, n] of the trace's nodes."""
    V = solution.trace.function_space
    if V.mesh.topology.dim:
        return V.tabulate_dof_coordinates().T
    x = np.empty((len(solution.trace.x.array), 3))
    x[V.dofmap.list[:, 0]] = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0][:, 0]]
    return x.T


def midpoints(msh):
    tdim = msh.topology.dim
    cells = msh.topology.index_map(tdim)
    msh.topology.create_connectivity(tdim, tdim)
    everything = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    return mesh.compute_midpoints(msh, tdim, everything).T


def cell_masses(function):
    """The midpoints [3, n] of the owned cells, and a function's integral over each."""
    msh = function.function_space.mesh
    count = msh.topology.index_map(msh.topology.dim).size_local
    cells = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    masses = fem.assemble_vector(fem.form(function * cells * ufl.dx)).array
    return midpoints(msh)[:, :count], masses[:count].copy()
