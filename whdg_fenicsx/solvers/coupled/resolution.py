"""How well the mesh resolves each unknown of a coupled problem, and refinement for that."""

import collections
import contextlib

import numpy as np

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.local.tensors import residuals
from whdg_fenicsx.meshing.refinement import mark_bulk
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import raise_degree, refine_state
from whdg_fenicsx.solvers.adaptivity import refine_until, split
from whdg_fenicsx.solvers.coupled.evolution import stationary_state
from whdg_fenicsx.solvers.coupled.newton import LOOSE, Newton
from whdg_fenicsx.solvers.coupled.thin_layers import missed_falls
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import largest, total


def _values(state: CoupledState, points: np.ndarray) -> np.ndarray:
    """ψ and the densities [field, cell, point]."""
    return np.concatenate([state.potential.at(points).swapaxes(0, 1), state.densities(points)])


def _squared_errors(state: CoupledState, newton: Newton) -> np.ndarray:
    """The squares [field, cell] of the relative L² errors, from a solve at one degree more."""
    model, comm = state.model, state.model.cells.comm
    richer = newton.solve(raise_degree(state), state.voltages, state.forcing, LOOSE)
    points, measure = richer.model.spaces.points, richer.model.spaces.measure
    own, better = _values(state, points), _values(richer, points)
    # An error below the thermal voltage is small, however flat the potential is.
    least = np.append(model.weighted, 1e7 * model.coupling.noise)
    scales = np.array(
        [largest(comm, np.abs(each), at) or 1.0 for each, at in zip(better, least, strict=True)]
    )
    own, better = own / scales[:, None, None], better / scales[:, None, None]
    # The richer solution has an error too: up to half of this one's at a corner.
    squares = 1.5**2 * np.einsum("fcq,cq->fc", (better - own) ** 2, measure)
    # A higher degree leaves a monotone cell as it is. Its whole variation is in doubt.
    variation = own[1:] - own[1:] @ richer.model.spaces.weights[:, None]
    squares[1:] += np.einsum("scq,cq->sc", variation**2, measure) * state.regimes.monotone.T
    norms = np.array([total(comm, each**2 * measure) for each in better])
    norms = np.maximum(norms, total(comm, measure) * (least / scales) ** 2)
    if model.weighted:
        falls = missed_falls(state, residuals(state)).max(axis=1)
        squares[0] += (falls / scales[0]) ** 2 * model.cells.volume
    return squares / np.where(norms > 0, norms, 1)[:, None]


def solve_to_resolution(
    newton: Newton, state: CoupledState, rtol: float | None, max_cells: int
) -> tuple[CoupledState, float]:
    """From a stationary state, the one on a mesh that meets `rtol`, with its estimated error."""
    comm = state.model.cells.comm

    def estimate(state: CoupledState) -> tuple[float, np.ndarray, Skeleton]:
        with contextlib.suppress(SolverError), np.errstate(all="ignore"):
            squares = _squared_errors(state, newton)
            if (error := largest(comm, [total(comm, each) for each in squares])) < np.inf:
                return error**0.5, squares.sum(axis=0), state.model.skeleton
        # The solution stands, with no claim to accuracy. Its steepest cells are the suspects.
        values = np.ptp(_values(state, state.model.spaces.points), axis=2)
        steps = np.sum([each / (largest(comm, each) or 1.0) for each in values], axis=0)
        return np.inf, steps**2, state.model.skeleton

    def improve(state: CoupledState, _: float, squares: np.ndarray) -> CoupledState | None:
        marked = mark_bulk(state.model.cells, squares, 0.7)
        if (refinement := split(state.model.skeleton, marked, max_cells, 1e-9)) is None:
            return None
        try:
            with np.errstate(all="ignore"):
                return stationary_state(newton, refine_state(state, refinement))
        except SolverError:
            return None

    return collections.deque(refine_until(rtol, state, estimate, improve), maxlen=1)[0]
