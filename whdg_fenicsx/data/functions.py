"""Cellwise values as DOLFINx Functions."""

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.fields import CellField


def filled_function(blank: fem.Function, name: str, cell_values: np.ndarray) -> fem.Function:
    """A Function like a blank one, with values [owned cell, node, component].

    A copy shares the original's MPI communicators. Each new Function takes two of MPICH's 2048.
    """
    function, V = blank.copy(), blank.function_space
    function.name = name
    dofs = V.dofmap.list[: len(cell_values)]
    nodal = function.x.array.reshape(-1, V.dofmap.bs)
    if np.array_equal(dofs.ravel(), np.arange(dofs.size, dtype=dofs.dtype)):
        # Usual for a discontinuous space, and several times as fast as indexing.
        nodal[: dofs.size].reshape(*dofs.shape, V.dofmap.bs)[:] = cell_values
    else:
        nodal[dofs] = cell_values
    function.x.scatter_forward()
    return function


def field_to_function(field: CellField, blank: fem.Function, name: str) -> fem.Function:
    """A field in a discontinuous Lagrange space."""
    nodes = blank.function_space.element.interpolation_points
    return filled_function(blank, name, field.at(nodes).transpose(0, 2, 1))
