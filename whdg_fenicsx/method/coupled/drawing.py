"""A state's densities as polynomials that can be drawn and written."""

import basix
import numpy as np

from whdg_fenicsx.method.coupled.regimes import Regime
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.reference.exponential import resolving_degree
from whdg_fenicsx.support.parallel import largest

_MOST_DEGREE = {1: 22, 2: 9, 3: 4}


def output_degree(state: CoupledState) -> int:
    """High enough for polynomials to follow the densities' exponentials, within reason."""
    cells, shaped = state.model.cells, state.regimes.kinds != Regime.UPWIND
    peclet = min(largest(cells.comm, state.peclets * shaped), 20.0)
    wanted = resolving_degree(peclet, 1e-4 * np.exp(-peclet))
    return max(state.model.spaces.degree + 1, min(wanted, _MOST_DEGREE[cells.dim]))


def densities_at(state: CoupledState, points: np.ndarray) -> np.ndarray:
    """The densities [species, cell, point] at reference points."""
    values = state.densities(np.vstack([points, basix.geometry(state.model.cells.type)]))
    densities, monotone = values[..., : len(points)], state.regimes.monotone.T
    # The profile of a resting species falls without end, where the real one meets a drifting floor.
    floors = values[monotone, len(points) :].min(axis=1, keepdims=True)
    densities[monotone] = np.maximum(densities[monotone], floors)
    return densities
