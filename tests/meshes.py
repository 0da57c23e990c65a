"""Small meshes of the unit interval, square and cube."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
DIMENSION = dict(zip(CELLS, [1, 2, 2, 3, 3], strict=True))


def unit_mesh(cell, n, comm=MPI.COMM_WORLD, ghost_mode=mesh.GhostMode.shared_facet):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n, ghost_mode=ghost_mode)
    kind = getattr(mesh.CellType, cell)
    if DIMENSION[cell] == 2:
        return mesh.create_unit_square(comm, n, n, kind, ghost_mode=ghost_mode)
    return mesh.create_unit_cube(comm, n, n, n, kind, ghost_mode=ghost_mode)


def _renumber_cells(cell, cells, rng):
    """Give each cell's vertices in another valid order, mirrored ones included."""
    if cell in ("quadrilateral", "hexahedron"):
        dim = DIMENSION[cell]
        bits = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
        orders = [
            (bits[:, rng.permutation(dim)] ^ rng.integers(2, size=dim)) @ 2 ** np.arange(dim)
            for _ in cells
        ]
    else:
        orders = [rng.permutation(cells.shape[1]) for _ in cells]
    return np.take_along_axis(cells, np.array(orders), axis=1)


def shuffled_mesh(
    cell, n, move=None, order=1, seed=0, comm=MPI.COMM_WORLD, ghost_mode=mesh.GhostMode.shared_facet
):
    """A unit mesh in random numbering, with its nodes moved by `move(x)`, x of shape (dim, n)."""
    rng, dim = np.random.default_rng(seed), DIMENSION[cell]
    base = unit_mesh(cell, n, MPI.COMM_SELF)
    corners = base.geometry.x[_renumber_cells(cell, base.geometry.dofmaps[0], rng), :dim]
    element = basix.ufl.element("Lagrange", cell, order, shape=(dim,))
    linear = basix.ufl.element("Lagrange", cell, 1).tabulate(0, element.basix_element.points)[0]
    lattice = np.rint(linear @ corners * n * order).reshape(-1, dim)
    nodes, cells = np.unique(lattice, axis=0, return_inverse=True)
    names = rng.permutation(len(nodes))
    x = np.empty_like(nodes)
    x[names] = nodes / (n * order)
    cells = names[cells.reshape(len(corners), -1)]
    x = x if move is None else np.ascontiguousarray(np.transpose(move(x.T)))
    if comm.rank:
        cells, x = cells[:0], x[:0]
    partitioner = mesh.create_cell_partitioner(ghost_mode, 2)
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), x, partitioner)


def shear(x):
    """An affine map that keeps the face x = 0 in its plane."""
    return np.array([[0.9, 0, 0], [0.3, 1.1, 0.2], [-0.2, 0.1, 0.8]])[: len(x), : len(x)] @ x


def bend(x):
    """A smooth map of the unit box onto itself."""
    return x + 0.07 * np.prod(np.sin(np.pi * x), axis=0) * np.array([[1], [-0.7], [0.5]])[: len(x)]


def dent(x):
    """It pulls the origin out, which leaves all cells affine but those that touch it."""
    return x - 0.04 * (x == 0).all(axis=0) * np.array([[1], [0.6], [0.8]])[: len(x)]


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def other_facets(msh, marker):
    """The boundary facets that a marker does not select."""
    fdim = msh.topology.dim - 1
    taken = mesh.locate_entities_boundary(msh, fdim, marker)
    everything = mesh.locate_entities_boundary(msh, fdim, lambda x: np.full(x.shape[1], True))
    return np.setdiff1d(everything, taken)
