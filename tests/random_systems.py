"""Random cell matrices with a known solution, on any number of ranks."""

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.trace.bisection import bisect
from whdg_fenicsx.trace.dissection import Dissection
from whdg_fenicsx.trace.elimination import CellMatrices


def dissection_error(msh, block, leaf, on_vertices, seed):
    """With unknowns on the vertices or on the facets, a fifth of which are left out."""
    skeleton, rng, comm = Skeleton(Cells(msh)), np.random.default_rng(seed), msh.comm
    if on_vertices:
        index_map, names = skeleton.vertex_map, skeleton.global_vertices[skeleton.cell_vertices]
    else:
        index_map, names = skeleton.index_map, skeleton.global_facets[skeleton.cell_facets]
    is_used = np.append(rng.random(index_map.size_global) < 0.8, False)
    exact = rng.normal(size=(len(is_used), block)) * is_used[:, None]
    names, size = np.where(is_used[names], names, -1), names.shape[1] * block
    # With strided rows, as the Schur complements have.
    matrices = (rng.normal(size=(len(names), size, size + 1)) + size * np.eye(size, size + 1))[
        ..., :-1
    ]
    rhs = np.zeros_like(exact)
    products = matrices @ exact[names].reshape(len(names), size, 1)
    np.add.at(rhs, names, products.reshape(*names.shape, block))
    owned = range(*index_map.local_range)
    lu = Dissection(comm, bisect(skeleton, leaf).pruned(2 * leaf - 1), names, owned, block)
    lu.factorise(CellMatrices(matrices), 2.0)
    errors = 2 * lu.solve(comm.allreduce(rhs)[owned]) - exact[owned]
    return comm.allreduce(np.abs(errors).max(initial=0), MPI.MAX)
