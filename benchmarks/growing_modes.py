"""Look for growing modes in seeded random problems, whose equations have none.

The eigenvalues are those of the semi-discrete operator, taken from the matrix of a backward Euler
step. Growth rates are in units of |β| / h + α / h², the rate at which a cell is crossed. A problem
with a growing mode is then run in time, to see whether it warns.
"""

import argparse
import collections
import functools
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx import mesh
from running import print_table

import whdg_fenicsx as whdg
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.local.responses import assemble_loads
from whdg_fenicsx.solvers.linear.operator import Operator

# Cells a side at degrees 0 to 3, which keep the dense eigenvalue problems small.
SIDES = {
    "interval": (24, 16, 12, 10),
    "triangle": (12, 7, 5, 4),
    "quadrilateral": (12, 7, 5, 4),
    "Gmsh disc": (12, 7, 5, 4),
    "Gmsh L": (12, 7, 5, 4),
    "tetrahedron": (4, 3, 2, 2),
    "hexahedron": (6, 4, 3, 2),
    "Gmsh ball": (4, 3, 2, 2),
}
ONE_TRAP = (
    "constant",
    "normal",
    "well",
    "kink",
    "cone",
    "jump",
    "stop",
    "rotating",
    "spiral",
    "ring",
)
SEVERAL_TRAPS = ("hill", "waves")
WALLS = ("closed", "closed", "Robin", "one side open", "open")
GROUPS = ("closed, one trap or none", "open, one trap or none", "several traps")
ROUND_OFF = 1e-9


@functools.cache
def gmsh_mesh(shape: str, n: int) -> mesh.Mesh:
    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        if shape == "Gmsh L":
            occ.cut(
                [(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, 0, 0, 0.4, 0.5))]
            )
        elif shape == "Gmsh disc":
            occ.addDisk(0.5, 0.5, 0, 0.55, 0.55)
        else:
            occ.addSphere(0.5, 0.5, 0.5, 0.55)
        occ.synchronize()
        for name in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
            gmsh.option.setNumber(name, 1 / n)
        gmsh.model.mesh.generate(3 if shape == "Gmsh ball" else 2)
        with tempfile.TemporaryDirectory() as folder:
            gmsh.write(path := str(Path(folder) / "mesh.msh"))
            return whdg.read_mesh(path, MPI.COMM_SELF).mesh
    finally:
        gmsh.finalize()


def random_mesh(shape: str, n: int, rng: np.random.Generator, affine: bool) -> mesh.Mesh:
    """Jittered, sheared so that cells and corners are obtuse, or graded and thin."""
    if shape.startswith("Gmsh"):
        return gmsh_mesh(shape, n)
    kind = getattr(mesh.CellType, shape)
    if shape == "interval":
        msh = mesh.create_unit_interval(MPI.COMM_SELF, n)
    elif shape in ("triangle", "quadrilateral"):
        diagonal = rng.choice([mesh.DiagonalType.left, mesh.DiagonalType.right])
        msh = mesh.create_unit_square(MPI.COMM_SELF, n, n, kind, diagonal=diagonal)
    else:
        msh = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)
    x = msh.geometry.x[:, : msh.topology.dim]
    jitter = rng.choice([0, 0.5, 1]) * (0.25 if msh.topology.dim < 3 else 0.16) / n
    if shape == "hexahedron" or (shape == "quadrilateral" and affine):
        x += jitter * np.sin(np.pi * x) * np.sin(7 * x)
    else:
        x += jitter * rng.uniform(-1, 1, x.shape) * (np.abs(x - 0.5) < 0.499)
    if msh.topology.dim > 1 and rng.random() < 0.3:
        x[:, 0] += 0.6 * (x[:, -1] - 0.5)
    elif not jitter:
        x[:, -1] **= rng.choice([1, 3])
        x[:, -1] *= rng.choice([1, 0.02]) if msh.topology.dim > 1 else 1
    return msh


def random_drift(kind: str, dim: int, rng: np.random.Generator) -> dict:
    """A drift of speed about 1."""
    centre, direction = rng.uniform(0.2, 0.8, (dim, 1)), rng.normal(size=dim)
    direction /= np.linalg.norm(direction)
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    hessian = axes * rng.uniform(0.5, 2, dim) @ axes.T
    spin = 2 * (np.outer(axes[0], axes[-1]) - np.outer(axes[-1], axes[0]))
    waves, phases = 4 * rng.normal(size=(3, dim)), rng.uniform(0, 6, (3, 1))

    def bowl(x: np.ndarray) -> np.ndarray:
        return ((x[:dim] - centre) * (hessian @ (x[:dim] - centre))).sum(axis=0) / 2

    def ring(x: np.ndarray) -> np.ndarray:
        radius = np.linalg.norm(x[:dim] - 0.5, axis=0)
        return spin @ (x[:dim] - 0.5) + 8 * (0.3 - radius) * (x[:dim] - 0.5)

    return {
        "ring": {"beta": ring},
        "stop": {"beta": lambda x: np.outer(direction, direction @ (centre - x[:dim]) > 0)},
        "constant": {"beta": direction},
        "normal": {"beta": -np.eye(dim)[-1]},
        "well": {"potential": bowl},
        "kink": {"potential": lambda x: np.abs(direction) @ np.abs(x[:dim] - 0.5)},
        "cone": {"potential": lambda x: np.linalg.norm(x[:dim] - centre, axis=0)},
        "jump": {"beta": lambda x: np.outer(direction, np.sign(direction @ (centre - x[:dim])))},
        "rotating": {"beta": lambda x: spin @ (x[:dim] - centre)},
        "spiral": {"beta": lambda x: (spin - hessian / 2) @ (x[:dim] - centre)},
        "hill": {"potential": lambda x: -bowl(x)},
        "waves": {"potential": lambda x: np.sin(waves @ x[:dim] + phases).sum(axis=0) / 8},
    }[kind]


@dataclass
class Case:
    """A random problem, as the arguments of `DriftDiffusionProblem`."""

    name: str
    group: str
    arguments: dict


def random_case(
    seed: int, drifts: tuple[str, ...], shapes: Iterable[str] = SIDES, affine: bool = False
) -> Case:
    rng = np.random.default_rng(seed)
    shape, drift, walls = (str(rng.choice(list(each))) for each in (shapes, drifts, WALLS))
    degree = int(rng.integers(4))
    n = SIDES[shape][degree]
    msh = random_mesh(shape, n, rng, affine or degree > 1)
    peclet = 10 ** (rng.uniform(0.5, 2.2) if rng.random() < 0.6 else rng.uniform(-1, 6))
    side = mesh.locate_entities_boundary(msh, msh.topology.dim - 1, lambda x: x[0] > 0.55)
    bcs = {
        "closed": [],
        "Robin": [whdg.Robin(10 ** rng.uniform(-2, 2.5) / peclet)],
        "one side open": [whdg.Dirichlet(0.0, side)],
        "open": [whdg.Outflow() if rng.random() < 0.5 else whdg.Dirichlet(0.0)],
    }[walls]
    arguments = {"msh": msh, "degree": degree, "alpha": 1 / (n * peclet), "bcs": bcs}
    group = GROUPS[2 if drift in SEVERAL_TRAPS else walls != "closed"]
    name = f"seed {seed}: {shape}, k = {degree}, {drift}, {walls}, Pe = {peclet:.3g}"
    return Case(name, group, arguments | random_drift(drift, msh.topology.dim, rng))


def step_matrix(operator: Operator) -> np.ndarray:
    """The matrix from the coefficients of a source to those of the density."""
    spaces, local = operator.spaces, operator._local
    cells, size, modes = spaces.cells, spaces.density_size, spaces.trace_size
    units = [np.broadcast_to(unit, (cells.count, 1, size)) for unit in np.eye(size)]
    fields = (CellField(cells, spaces.degree, unit) for unit in units)
    loads = np.dstack([assemble_loads(spaces, operator._assemblers, field) for field in fields])
    local.set_loads(loads[:, :, 0])
    of_traces, of_loads = np.split(local._response[:, spaces.flux_size :], [-size], axis=2)
    # Rows and columns: the densities or the sources, and then the traces.
    count = cells.count * size
    traces = count + spaces.skeleton.cell_facets[..., None] * modes + np.arange(modes)
    index = np.hstack([np.arange(count).reshape(-1, size), traces.reshape(cells.count, -1)])
    whole = np.zeros((count + spaces.skeleton.count * modes,) * 2)
    np.add.at(whole, (index[:, :, None], index[:, None]), np.dstack([of_loads @ loads, of_traces]))
    facets, blocks = operator.system.exchange
    walls = count + facets[:, None] * modes + np.arange(modes)
    whole[walls[:, :, None], walls[:, None]] -= blocks
    free = count + np.flatnonzero(np.repeat(~operator._boundary.fixed, modes))
    solved = np.linalg.solve(whole[np.ix_(free, free)], whole[free, :count])
    return whole[:count, :count] - whole[:count, free] @ solved


def crossing_rate(arguments: dict) -> float:
    problem = whdg.DriftDiffusionProblem(**arguments)._discretisation
    transport, _ = problem.sample()
    size = problem.cells.volume.mean() ** (1 / problem.cells.dim)
    return np.abs(transport.drift.mean).max() / size + transport.alpha.mean.max() / size**2


def growth_rate(arguments: dict, method: str = "conservative") -> float:
    """The largest real part of an eigenvalue, over the rate at which a cell is crossed."""
    rate = crossing_rate(arguments)
    step = whdg.DriftDiffusionProblem(**arguments, reaction=rate, method=method)._discretisation
    operator = Operator(step.spaces, *step.sample(), step.boundary, step.settings)
    return float((1 - 1 / np.linalg.eigvals(rate * step_matrix(operator))).real.max())


def grows_silently(arguments: dict, method: str, growth: float) -> bool:
    """Whether a run in which the mode grows by e¹⁰ ends, unwarned, with thrice its mass."""
    end = 10 / growth / crossing_rate(arguments)
    problem = whdg.TransientProblem(**arguments, initial=1.0, method=method)
    with warnings.catch_warnings():
        warnings.simplefilter("error", whdg.AccuracyWarning)
        try:
            density = problem.solve(end, end / 40, progress=False)._state.density
        except (whdg.AccuracyWarning, whdg.SolverError):
            return False
    volumes = density.cells.volume
    return np.abs(density.physical_mean()) @ volumes > 3 * volumes.sum()


def campaign(method: str, count: int) -> Iterable[dict]:
    rates, silent = collections.defaultdict(list), collections.Counter()
    for seed in range(count):
        case = random_case(seed, ONE_TRAP + SEVERAL_TRAPS)
        rates[case.group].append(growth := growth_rate(case.arguments, method))
        if growth > ROUND_OFF:
            silent[case.group] += grows_silently(case.arguments, method, growth)
            if method == "conservative":
                print(f"{case.name} grows at {growth:.1e}", flush=True)
    for group in filter(rates.__contains__, GROUPS):
        found = np.array(rates[group])
        yield {
            "method": method,
            "problems": group,
            "count": len(found),
            "with a growing mode": int(np.sum(found > ROUND_OFF)),
            "fastest": f"{found.max():.0e}",
            "grow without a warning": silent[group],
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1200, help="a quarter for the other methods")
    count = parser.parse_args().count
    counts = {"conservative": count, "hdg": count // 4, "whdg": count // 4}
    print_table("Growing modes", [row for each in counts.items() for row in campaign(*each)])
