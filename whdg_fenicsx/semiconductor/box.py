"""Poisson's equation in the cells of the box method.

A cell's trace is held to a continuous linear potential, and its charge is lumped at the vertices.
With the monotone flux that is the classical scheme, whose charges are linear in the unknowns and
screen with the right sign however wide the cell is.
"""

import numpy as np

from whdg_fenicsx.method.coupled.model import SIGNS
from whdg_fenicsx.method.coupled.state import DeviceState
from whdg_fenicsx.method.coupled.vertices import corner_table
from whdg_fenicsx.semiconductor.cell_fields import Blocks, Density, Potential

# The penalty on a trace that is not continuous and linear, over the cell's stiffness.
_TIGHTNESS = 1e6


def box_rows(
    state: DeviceState, psi: Potential, densities: list[Density], batch: slice, cells: np.ndarray
) -> np.ndarray:
    """The rows [cell, (ψ, its traces), column] for some cells of a batch."""
    model, spaces, at = state.model, state.model.spaces, Blocks(state.model)
    vertices, indices = spaces.vertices, model.cells.indices[batch][cells]
    # From the traces [facet, mode] to the vertices' potentials, and back.
    to_vertices = vertices.averages(indices) @ corner_table(model.skeleton.type, spaces.degree).T
    to_vertices = to_vertices.reshape(*to_vertices.shape[:2], -1)
    back = np.eye(to_vertices.shape[1])[vertices.of_nodes[indices]].transpose(0, 3, 1, 2)
    back = (back @ vertices.trace_basis[: vertices.nodes]).reshape(to_vertices.shape)
    misfit = np.eye(back.shape[2]) - back.transpose(0, 2, 1) @ to_vertices
    stiffness, traces = psi.stiffness[cells], slice(spaces.density_size, None)
    scale = _TIGHTNESS * np.einsum("cii->c", stiffness[:, traces, traces])[:, None, None]

    rows = np.zeros((len(cells), spaces.potential_size, at.size + 1))
    rows[:, :, at.potential] = stiffness
    rows[:, :, -1] = np.einsum("cuv,cv->cu", stiffness, psi.unknowns[cells])
    penalty = scale * misfit.transpose(0, 2, 1)
    rows[:, traces, at.local : at.potential.stop] += penalty @ misfit
    rows[:, traces, -1:] += penalty @ (misfit @ psi.unknowns[cells, traces, None])

    shares = psi.charge_measure[cells, None] * spaces.hats
    charges = np.zeros((*shares.shape[:2], at.size + 1))
    charges[:, :, -1] = -np.einsum("cvq,cq->cv", shares, model.doping[indices])
    for sign, density in zip(SIGNS, densities, strict=True):
        assert density.vertices is not None
        own = density.vertices.density[np.searchsorted(density.vertices.cells, cells)]
        charges += sign * shares.sum(axis=2, keepdims=True) * own
    rows[:, traces] += to_vertices.transpose(0, 2, 1) @ charges
    return rows
