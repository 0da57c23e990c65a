"""From a state that is about converged to a solution of the highest order that the mesh bears."""

import contextlib

import numpy as np

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.method.coupled.selection import with_suited_regimes
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.newton import LOOSE, TIGHT, Newton
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, total

_MOST_PROMOTIONS = 6


def _with_neighbours(skeleton: Skeleton, flags: np.ndarray) -> np.ndarray:
    touched = skeleton.sum_from_cells(flags[:, None])
    return touched[skeleton.cell_facets, 0].any(axis=1)


def _lowness(state: CoupledState) -> np.ndarray:
    """0 [cell, species] at high order, 1 if monotone, and 2 in the box method."""
    return 1 * state.regimes.monotone + state.regimes.box[:, None]


def _promotions(newton: Newton, state: CoupledState) -> tuple[list[CoupledState], CoupledState]:
    """States with ever fewer cells of lowest order, and the last in the regimes that suit it."""
    skeleton, states = state.model.skeleton, [state]
    held = np.zeros(skeleton.cells.count, dtype=bool)
    for _ in range(_MOST_PROMOTIONS):
        suited = with_suited_regimes(states[-1], held[:, None])
        if not anywhere(skeleton.comm, _lowness(suited) < _lowness(states[-1])):
            return states, suited
        try:
            states.append(newton.solve(suited, state.voltages, state.forcing, LOOSE))
        except SolverError:
            held = _with_neighbours(skeleton, held | newton.restless(state.model))
            continue
        before, after = (total(skeleton.comm, _lowness(each)) for each in states[-2:])
        if after > 0.9 * before:
            break
    return states, with_suited_regimes(states[-1], held=True)


def sharpen(newton: Newton, state: CoupledState) -> CoupledState:
    """Converge fully, with as few cells of lowest order as Newton's method allows."""
    states, suited = _promotions(newton, state)
    for start in (suited, *states[:0:-1]):
        with contextlib.suppress(SolverError):
            return newton.solve(start, state.voltages, state.forcing, TIGHT)
    return newton.solve(state, state.voltages, state.forcing, TIGHT)
