"""The flow from a reservoir as a `Lagrangian`."""

import copy
import functools
from dataclasses import replace

import numpy as np
from dolfinx import fem

from whdg_fenicsx.local.tensors import linearise, residuals
from whdg_fenicsx.method.coupled.drag import suited_drag
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import TINY, CoupledState
from whdg_fenicsx.solvers.coupled.adjoints import adjoint_weights, electrode_goal
from whdg_fenicsx.solvers.coupled.circuit import Circuit, flow_weights, told_flows
from whdg_fenicsx.solvers.coupled.cuts import reservoir_cuts
from whdg_fenicsx.solvers.coupled.floating import find_wells
from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver
from whdg_fenicsx.solvers.gradients.lagrangian import CHANGED, Lagrangian
from whdg_fenicsx.solvers.gradients.stand_ins import Substitution
from whdg_fenicsx.support.parallel import anywhere
from whdg_fenicsx.trace.options import SolverOptions


def _flow_weights(state: CoupledState, name: str, options: SolverOptions) -> np.ndarray:
    """What each residual [cell, row] is worth to a reservoir's flow, or if set, its voltage."""
    model, told, own = state.model, told_flows(state), name
    if len(model.coupling.reservoirs) == 2 and told and name not in state.drives:
        own = next(iter(told))
    if own != name and own in state.drives:
        return np.zeros((model.cells.count, model.blocks.height))
    flows = flow_weights(model, reservoir_cuts(state, list(dict.fromkeys([own, *state.loaded]))), 0)
    (weights,) = adjoint_weights(
        state,
        LinearSolver(model, model.blocks, model.fields, options),
        functools.partial(linearise, state),
        [electrode_goal(state, own, flows[own])],
        find_wells(state),
        Circuit.of(state, changing=False),
        {each: flows[each] for each in state.loaded},
    )
    return weights if own == name else -weights


def lean(state: CoupledState) -> CoupledState:
    """The same state without what has been derived from it, to be kept for its gradients."""
    model = copy.copy(state.model)
    vars(model).pop("richer", None)
    model.skeleton.free_buffers()
    return replace(state, model=model)


def _at_zero(model: Model) -> np.ndarray:
    return model.given_traces(np.zeros(len(model.coupling.electrodes)))


def _differ(model: Model, other: Model) -> bool:
    """Whether any of their samples do."""

    def samples(of: Model) -> list[np.ndarray]:
        laws = [*of.laws, *(wall.law for wall in of.walls)]
        # The first parameter is the forcing.
        data = [a for law in laws for a in (law.fields, law.parameters[1:])]
        return [_at_zero(of), *data, *([] if of.shapes is None else [of.shapes])]

    return anywhere(model.cells.comm, not all(map(np.array_equal, samples(model), samples(other))))


class FlowLagrangian(Lagrangian):
    """For `factor` times the flow from a reservoir, or its voltage if driven. Its value is `goal`.

    The regimes of the cells stay as they are. Laws whose forcing was off must have had none.
    """

    def __init__(
        self,
        state: CoupledState,
        name: str,
        factor: float,
        goal: float,
        options: SolverOptions,
        substitution: Substitution,
    ) -> None:
        super().__init__(state.model.skeleton, substitution)
        solved, coupling = state.model, state.model.coupling
        if _differ(solved, solved.resampled()):
            raise ValueError(CHANGED)
        self.model = Model(coupling.refined(substitution), solved.spaces.degree)
        self._state = replace(state, model=self.model, forcing=1.0)
        if solved.reads_flux:
            # Such a law drives an adjoint flux where a species is dense, which round-off swamps.
            self._state = replace(self._state, drag=suited_drag(replace(state, drag=TINY)))
        with np.errstate(all="ignore"):
            self._weights = factor * _flow_weights(
                replace(self._state, model=solved), name, options
            )
        self._residuals, self.goal = residuals(self._state), goal
        self.rule = solved.spaces.points, solved.spaces.weights
        self.links = ~self.skeleton.exterior & np.any(
            [coupling.electrodes[each] for each in coupling.reservoirs], axis=0
        )
        self.noise = self._round_off()

    def _terms(self, rows: np.ndarray) -> np.ndarray:
        """The losses are added first, since those of species that vanish in pairs cancel."""
        size = self.model.blocks.size
        return np.column_stack([rows[:, :size], rows[:, size:].sum(axis=1)])

    def _round_off(self) -> np.ndarray:
        """From the residuals' response to a slight noise in the unknowns."""
        state, rng, sizes = self._state, np.random.default_rng(0), np.abs(self._residuals)
        for _ in range(2):
            local, traces = (
                each * (1 + 1e-10 * rng.standard_normal(each.shape))
                for each in (state.local, state.traces)
            )
            noisy = residuals(replace(state, local=local, traces=traces))
            sizes += np.abs(noisy - self._residuals) / 1e-10
        return self._terms(8 * np.finfo(float).eps * sizes * np.abs(self._weights))

    def holds(self, item: fem.Constant | fem.Function) -> bool:
        """See `Lagrangian`."""
        laws = [*self.model.laws, *(wall.law for wall in self.model.walls)]
        held = (p[0] for each in laws for p in each.law.parameters if isinstance(p, tuple))
        return super().holds(item) or any(each is item for each in held)

    def changes(self, by_cell: bool) -> np.ndarray:
        """See `Lagrangian`. The given traces follow the data."""
        model, state = self.model.resampled(), self._state
        if not _differ(model, self.model):
            return np.zeros(self.noise.shape)
        self.touched = True
        traces = state.traces + (_at_zero(model) - _at_zero(self.model)) * model.fixed[:, :, None]
        rows = residuals(replace(state, model=model, traces=traces)) - self._residuals
        return self._terms(rows * self._weights)

    def check_acts_by_cell(self, broken: fem.Function) -> None:
        """See `Lagrangian`."""
