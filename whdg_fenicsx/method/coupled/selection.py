"""Choose each cell's regime and θ from a state."""

import math

import numpy as np

from whdg_fenicsx.method.coupled.conversion import with_regimes
from whdg_fenicsx.method.coupled.fronts import degenerate_cells, piling_cells
from whdg_fenicsx.method.coupled.regimes import Regime
from whdg_fenicsx.method.coupled.state import TINY, CoupledState
from whdg_fenicsx.support.parallel import anywhere

# Cell Péclet numbers. Up to the first, the full weight is stable for any species. Up to the second,
# it is for one too sparse to bend the potential. Up to the third the quadrature follows it, so that
# it serves a species at rest.
_MILD_PECLET, RESOLVED_PECLET, RESTING_PECLET = 2.0, 8.0, 24.0
# Ranges over a cell: of the electrochemical potential at rest, and of the log density in drift.
_RESTING_LEVEL, _DRIFTING_DENSITY = 3.0, 2.0
# Below this Péclet number the weighted cell is as exact in drift.
_LEAST_DRIFT = 1.0
# A range of the potential or the log density that is as good as none.
_FLAT = 1e-6
# A cell must be this far inside a limit to return to a high order, lest it go back and forth.
_MARGIN = 0.8


class _Nodes:
    """What each species [cell, species] does in each cell, judged from its traces' nodes.

    Attributes:
        density: The range of the log density; infinite if the density is not positive.
        level: Likewise, of the electrochemical potential, log u - δ.
        fall: The range of δ.
        rise: By how much the log density is larger where δ is largest than where it is least.
    """

    def __init__(self, state: CoupledState) -> None:
        model, values, deltas = state.model, state.node_values(), state.node_deltas()
        logs = np.log(np.abs(values) + TINY) + state.regimes.facet_theta[..., None] * deltas
        logs -= model.facet_levels[..., None]
        deltas += model.signs[:, None] * state.traces[:, :1, :1]
        # The nodes of a cell come first, which makes the reductions over them fast.
        by_node = np.array([values, logs, deltas]).transpose(0, 3, 1, 2)[
            :, :, model.skeleton.cell_facets.T
        ]
        values, logs, deltas = by_node.swapaxes(1, 2).reshape(
            3, math.prod(by_node.shape[1:3]), *model.present.shape
        )
        unresolved = np.where(values.min(axis=0) <= 0, np.inf, 0)
        ranges = np.ptp(np.array([logs, logs - deltas, deltas]), axis=1)
        self.density, self.level, self.fall = (
            ranges[0] + unresolved,
            ranges[1] + unresolved,
            ranges[2],
        )
        # Along an electrode δ is even, and round-off must not choose among its nodes.
        ends = deltas > deltas.max(axis=0) - _FLAT, deltas < deltas.min(axis=0) + _FLAT
        top, bottom = ((logs * end).sum(axis=0) / np.maximum(end.sum(axis=0), 1) for end in ends)
        self.rise = top - bottom

    def weighted_theta(self) -> np.ndarray:
        """θ for a cell that becomes weighted, and has no flux yet to tell by."""
        return np.where(self.fall > _FLAT, np.clip(2 * self.rise / self.fall - 0.5, 0, 1), 1.0)

    def monotone_theta(self) -> np.ndarray:
        """1 where the species rests, if only at the cell's dense end.

        Elsewhere θ = 0 gives the cell the charge that its edges carry, as in the box method.
        """
        return np.clip(np.maximum(2 - self.level, (self.rise - 8) / 6), 0, 1)


def _crowded(state: CoupledState) -> np.ndarray:
    """Whether [cell, species] the species' own charge shapes the potential inside the cell."""
    model, densities = state.model, np.abs(state.densities()).transpose(1, 0, 2)
    means, units = densities.mean(axis=2), np.abs(model.charges)
    others = (units * means) @ (1 - np.eye(model.count))
    peaks = densities.max(axis=2)
    return (peaks > model.screening_densities) & (units * peaks > others)


def _suited_kinds(state: CoupledState, nodes: _Nodes) -> np.ndarray:
    regimes, peclet = state.regimes, state.peclets
    room = np.where(regimes.weighted, 1, _MARGIN)
    rests = nodes.level < room * _RESTING_LEVEL
    holds = peclet < room * np.where(rests, RESTING_PECLET, RESOLVED_PECLET)
    # Y would dip below zero, and a negative density amplifies what it should screen.
    strained = holds & ~rests & (nodes.density > room * _RESTING_LEVEL) & (peclet > _MILD_PECLET)
    if strained.any():
        holds &= ~(strained & _crowded(state))
    holds |= ~state.model.present
    room = np.where(regimes.kinds == Regime.UPWIND, 1, _MARGIN)
    drifts = nodes.density < room * np.minimum(_DRIFTING_DENSITY, nodes.level / 4)
    kinds = np.where(holds, Regime.WEIGHTED, Regime.MONOTONE)
    kinds[drifts & (room * peclet > _LEAST_DRIFT)] = Regime.UPWIND
    kinds[degenerate_cells(state) | piling_cells(state)] = Regime.MONOTONE
    return kinds


def _kinds_without_nodes(nodes: _Nodes) -> np.ndarray:
    """For degree 0 in 2D and 3D, where no cell can be monotone.

    A resting density has no freedom to make up for a field there, so a uniform one is upwinded
    even before it drifts.
    """
    drifts = nodes.density < np.clip(nodes.level / 4, _FLAT, _DRIFTING_DENSITY)
    return np.where(drifts, Regime.UPWIND, Regime.WEIGHTED)


def _theta_by_flux(state: CoupledState) -> np.ndarray:
    """θ [cell, species] by the share of pure drift in the flux, at the cell's depleted end."""
    model, spaces, inputs = state.model, state.model.spaces, state.inputs()
    reference = np.tensordot(state.potential.values[:, 0], spaces.gradients, axes=(1, 1))
    slope = model.cells.inverse.transpose(0, 2, 1) @ reference
    flux = np.tensordot(state.fluxes, spaces.flux_basis @ spaces.table, 1)
    along = np.einsum("csaq,caq->scq", flux, reference) / model.signs[:, None, None]
    along /= (
        model.terms(inputs, state.forcing).diffusivity * np.abs(model.cells.determinant)[:, None]
    )
    along /= model.cells.girths(spaces.points)
    deltas = state.deltas(spaces.table) * state.regimes.weighted.T[..., None]
    weights = spaces.weights * np.exp(-deltas)
    actual = (weights * along).sum(axis=2)
    squares = np.repeat((slope**2).sum(axis=1)[None], model.count, axis=0)
    for s in range(model.count):
        if (shape := model.shape(1 + s)) is not None:
            column = slope.transpose(0, 2, 1)[..., None]
            squares[s] = (column * (shape @ column)).sum(axis=(2, 3))
    drift = (weights * inputs[: model.count] * squares).sum(axis=2)
    share = np.divide(actual, drift, out=np.ones_like(drift), where=drift > 0)
    return np.where(state.peclets > _FLAT, np.clip(1.5 - 2 * share.T, 0, 1), 1.0)


def _suited_shapes(
    state: CoupledState, nodes: _Nodes, kinds: np.ndarray, of_weighted: np.ndarray
) -> np.ndarray:
    """θ and σ [2, cell, species], given θ for the cells that stay weighted."""
    theta = np.where(state.regimes.weighted, of_weighted, nodes.weighted_theta())
    if state.model.spaces.vertices.usable:
        theta[state.peclets > RESOLVED_PECLET] = 1
    theta[~state.model.present] = 1
    theta = np.choose(kinds, [theta, 0.0, *[nodes.monotone_theta()] * 2])
    # A drifting density follows the field's relative change, so it feels 1 / Pe of a bulge.
    sigma = theta + (1 - theta) / (1 + nodes.fall / RESOLVED_PECLET)
    return np.array([theta, sigma * (kinds != Regime.BOX)])


def _has_choices(state: CoupledState) -> bool:
    model = state.model
    return bool(model.weighted or model.degenerate.any() or model.drifting.any())


@np.errstate(all="ignore")
def with_suited_regimes(state: CoupledState, held: np.ndarray | bool = False) -> CoupledState:
    """For a state that is about converged: each cell at the highest order that it can bear.

    The cells that are `held` [cell, 1] do not leave the box method or become weighted.
    """
    if not _has_choices(state):
        return state
    nodes, theta = _Nodes(state), _theta_by_flux(state)
    if state.model.spaces.vertices.usable:
        kinds = _suited_kinds(state, nodes)
    else:
        kinds = _kinds_without_nodes(nodes)
    stays = (
        held & state.regimes.monotone & (state.regimes.box[:, None] | (kinds == Regime.WEIGHTED))
    )
    kinds[stays] = state.regimes.kinds[stays]
    return with_regimes(state, kinds, *_suited_shapes(state, nodes, kinds, theta))


@np.errstate(all="ignore")
def with_safe_regimes(state: CoupledState, troubled: np.ndarray | None = None) -> CoupledState:
    """For a state on its way: monotone where it is troubled, or its regime has ceased to suit."""
    if not (state.model.spaces.vertices.usable and _has_choices(state)):
        return state
    old, suited = state.regimes, _suited_kinds(state, nodes := _Nodes(state))
    unsuited = (suited == Regime.MONOTONE) | (state.peclets > RESOLVED_PECLET)
    kinds = np.where(unsuited & ~old.monotone, suited, old.kinds)
    if troubled is not None:
        kinds[troubled] = Regime.MONOTONE
    shapes, before = (
        _suited_shapes(state, nodes, kinds, old.theta),
        np.array([old.theta, old.sigma]),
    )
    changed = (kinds != old.kinds) | (old.monotone & (np.abs(shapes - before).max(axis=0) > 0.5))
    if not anywhere(state.model.cells.comm, changed):
        return state
    return with_regimes(state, kinds, *np.where(changed, shapes, before))


@np.errstate(all="ignore")
def with_box_method(state: CoupledState) -> CoupledState:
    """The state in the regime that Newton's method finds easiest."""
    kinds = np.where(state.model.present, Regime.BOX, state.regimes.kinds)
    shapes = _suited_shapes(state, _Nodes(state), kinds, state.regimes.theta)
    return with_regimes(state, kinds, *shapes)
