"""A state's unknowns as `CellData`, and a state that is made of them again."""

from collections.abc import Mapping

import numpy as np

from whdg_fenicsx.data.portable import CellData
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.regimes import create_regimes
from whdg_fenicsx.method.coupled.state import CoupledState

# The keys are those of the saved files, and must stay as docs/saving.md lists them.
type Unknowns = Mapping[str, CellData]


def mean_densities(state: CoupledState) -> np.ndarray:
    """Those [cell, species] over each cell."""
    measure = state.model.spaces.measure
    return np.einsum("scq,cq->cs", state.densities(), measure) / measure.sum(axis=1)[:, None]


def unknowns_of(state: CoupledState) -> Unknowns:
    """All that Newton's method or a time step needs to go on from it."""
    model, regimes, spaces = state.model, state.regimes, state.model.spaces
    cells, skeleton, degree = model.cells, model.skeleton, spaces.degree
    fluxes = np.tensordot(state.fluxes, spaces.flux_basis, 1)
    fluxes *= np.sign(cells.determinant)[:, None, None, None]
    basis = spaces.vertices.trace_basis
    return {
        "valence": CellData(cells, -model.signs * model.present),
        "present": CellData(cells, model.present),
        "given": CellData.of_facets(skeleton, model.fixed),
        "regime": CellData(cells, regimes.kinds),
        "theta": CellData(cells, regimes.theta),
        "sigma": CellData(cells, regimes.sigma),
        "amplitude": CellData.of_modes(cells, degree, state.amplitudes),
        "flux": CellData.of_modes(cells, degree + 1, fluxes, piola=True),
        "potential": CellData.of_modes(cells, degree, state.local[:, -spaces.density_size :]),
        "amplitude_trace": CellData.of_traces(skeleton, degree, state.traces[:, 1:], basis),
        "potential_trace": CellData.of_traces(skeleton, degree, state.traces[:, 0]),
    }


def restored_state(
    model: Model, unknowns: Unknowns, voltages: np.ndarray, forcing: float
) -> CoupledState:
    """From unknowns on the model's cells, of its degree and its species. Collective."""
    spaces, skeleton, vertices = model.spaces, model.skeleton, model.spaces.vertices
    regimes = create_regimes(model, *(unknowns[key].values for key in ("regime", "theta", "sigma")))
    fluxes = np.tensordot(unknowns["flux"].modes(), spaces.flux_basis, ((2, 3), (1, 2)))
    fluxes *= np.sign(model.cells.determinant)[:, None, None]
    parts = fluxes, unknowns["amplitude"].modes(), unknowns["potential"].modes()[:, None]
    local = np.hstack([part.reshape(len(part), part.shape[1] * part.shape[2]) for part in parts])
    # From the vertices alone, a small density is not lost in the round-off of a large one.
    whole, linear = (
        unknowns["amplitude_trace"].traces(skeleton, vertices.trace_basis, hats)
        for hats in (0, vertices.nodes)
    )
    densities = np.where(regimes.nodal[..., None], linear, whole)
    traces = np.hstack([unknowns["potential_trace"].traces(skeleton)[:, None], densities])
    return CoupledState(model, voltages, forcing, local, traces, regimes)
