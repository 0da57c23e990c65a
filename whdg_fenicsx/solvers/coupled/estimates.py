"""Estimates of the error, cell by cell, from a look at the next higher degree."""

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.local.tensors import linearise, residuals
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.selection import RESOLVED_PECLET
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import raise_degree
from whdg_fenicsx.solvers.coupled.adjoints import Goal, adjoint_weights, electrode_goal
from whdg_fenicsx.solvers.coupled.charges import charge_scales, charge_weights, electrode_charges
from whdg_fenicsx.solvers.coupled.circuit import Circuit, flow_weights, told_flows
from whdg_fenicsx.solvers.coupled.cuts import Cut
from whdg_fenicsx.solvers.coupled.doubts import monotone_doubts
from whdg_fenicsx.solvers.coupled.floating import find_wells
from whdg_fenicsx.solvers.coupled.newton import Newton
from whdg_fenicsx.solvers.coupled.thin_layers import (
    gross_misses,
    missed_falls,
    potential_span,
    thin_layer_doubts,
)
from whdg_fenicsx.support.parallel import largest, total

# A flow's error is relative to itself, but to no less than this share of the largest.
_FLOOR = 1e-6
# An estimate needs few digits, unless the adjoint is a difference of larger ones.
_ADJOINT_ACCURACY = 1e-4


def _adjoints(
    richer: CoupledState, goals: list[Goal], flows: dict[str, np.ndarray], newton: Newton
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals [cell, row] and the `adjoint_weights`, given the weights of all flows."""
    model, residuals = richer.model, np.empty(goals[0].weights.shape)

    def tensors_of(batch: slice) -> np.ndarray:
        residuals[batch] = (tensors := linearise(richer, batch))[:, :, -1]
        return tensors

    linear = newton.linear_solver(model, model.fields, model.count)
    circuit, loaded = Circuit.of(richer, bool(richer.rate)), {n: flows[n] for n in richer.loaded}
    wells = find_wells(richer)
    accuracy = 0.0 if wells or loaded else _ADJOINT_ACCURACY
    return residuals, adjoint_weights(
        richer, linear, tensors_of, goals, wells, circuit, loaded, accuracy=accuracy
    )


def _in_rows_of(model: Model, lower: Model, residuals: np.ndarray) -> np.ndarray:
    """What the cells of a lower degree pass on and lose, as rows of this model's tensors."""
    at, count, per_cell = model.blocks, len(residuals), model.skeleton.per_cell
    sides = np.zeros((count, 1 + model.count, per_cell, model.spaces.trace_size))
    own = sides[..., : lower.spaces.trace_size]
    own[:] = residuals[:, lower.blocks.local : lower.blocks.size].reshape(own.shape)
    if not lower.spaces.vertices.usable:
        sides[:, 1:] = sides[:, 1:] @ model.spaces.vertices.trace_basis.T
    rows = np.zeros((count, at.height))
    rows[:, at.local : at.size] = sides.reshape(count, at.size - at.local)
    rows[:, at.size :] = residuals[:, lower.blocks.size :]
    return rows


def _independent(state: CoupledState, cuts: dict[str, Cut]) -> list[str]:
    """Of two flows, each is minus the other, and one that is told is best."""
    return [*told_flows(state), *cuts][:1] if len(cuts) == 2 else list(cuts)


def reservoir_flows(
    state: CoupledState, residuals: np.ndarray, cuts: dict[str, Cut]
) -> dict[str, float]:
    """Σ valence × what flows in from each reservoir."""
    told = told_flows(state)
    if len(cuts) == 2 and told:
        name, flow = next(iter(told.items()))
        return {each: flow if each == name else -flow for each in cuts}
    return {name: cut.value(state.model, residuals) for name, cut in cuts.items()} | told


def _seen(degree: int) -> float:
    """At the edge of an electrode the error falls like 1 / (k + 1)², so one degree sees a part."""
    return 1 - ((degree + 1) / (degree + 2)) ** 2


def _forced_flow(state: CoupledState) -> float:
    """The most of any species that the forcing makes, times its valence."""
    if not state.forcing:
        return 0.0
    model, inputs = state.model, state.model.inputs_for(np.zeros_like(state.densities()))
    made = np.abs(model.terms(inputs, state.forcing).loss - model.terms(inputs, 0.0).loss)
    return max(
        total(model.cells.comm, each)
        for each in made * model.spaces.measure * np.abs(model.signs)[:, None, None]
    )


def least_flows(state: CoupledState, cuts: dict[str, Cut]) -> np.ndarray:
    """By cut. Near open circuit or equilibrium, a flow is a difference of larger ones."""
    loads, volt = state.model.coupling.loads, state.model.coupling.thermal_voltage
    forced, dropping = _forced_flow(state) / 1000, told_flows(state).keys() - state.drives.keys()
    return np.array(
        [
            min(max(forced, 1e-8 * cut.gross(state)), volt / loads[n] if n in dropping else np.inf)
            for n, cut in cuts.items()
        ]
    )


def voltage_scales(state: CoupledState) -> np.ndarray:
    """What the errors of the electrodes' voltages are measured against."""
    return np.maximum(np.abs(state.voltages), state.model.coupling.thermal_voltage)


@np.errstate(all="ignore")
def goal_errors(
    state: CoupledState,
    richer: CoupledState,
    residuals: np.ndarray,
    cuts: dict[str, Cut],
    scales: dict[str, float],
    newton: Newton,
) -> np.ndarray:
    """Each cell's part [goal, cell] of the relative errors, from the state at one degree more.

    The goals are the `electrode_goal`s that have `scales`, and then all electrodes' charges. The
    parts are magnitudes, so that errors which cancel by chance do not pass for accuracy.
    """
    model, falls = state.model, missed_falls(state, residuals)
    flows = flow_weights(richer.model, cuts, state.rate)
    goals = [electrode_goal(state, name, flows[name]) for name in scales]
    goals += map(Goal, charge_weights(richer.model).values())
    higher, weights = _adjoints(richer, goals, flows, newton)
    # What the cells pass to each other at the lower degree cancels, and would swamp their parts.
    higher -= _in_rows_of(richer.model, model, residuals)
    parts = np.abs(np.einsum("tci,ci->tc", weights, higher))
    # One degree sees less where the cell does not resolve the exponential.
    steepness = np.clip((state.regimes.theta * state.peclets).max(axis=1) / RESOLVED_PECLET, 1, 3)
    parts *= 1.3 * steepness / _seen(model.spaces.degree)
    parts += monotone_doubts(state, richer.model, weights)
    parts += thin_layer_doubts(falls, richer.model, weights)
    sizes = np.append([*scales.values()], charge_scales(state, electrode_charges(model, residuals)))
    return parts / sizes[:, None] + gross_misses(state, falls)


def flow_and_charge_errors(
    state: CoupledState,
    residuals: np.ndarray,
    cuts: dict[str, Cut],
    flows: dict[str, float],
    newton: Newton,
) -> tuple[np.ndarray, np.ndarray]:
    """The `goal_errors` [reservoir, cell] of a stationary state's flows, and of its charges."""
    own, floor = {n: cuts[n] for n in _independent(state, cuts)}, max(map(abs, flows.values()))
    voltages = dict(zip(state.model.coupling.electrodes, voltage_scales(state), strict=True))
    scales = {
        n: voltages[n] if n in state.drives else max(abs(flows[n]), _FLOOR * floor, least) or 1.0
        for n, least in zip(own, least_flows(state, own), strict=True)
    }
    with np.errstate(all="ignore"):
        parts = goal_errors(state, raise_degree(state), residuals, cuts, scales, newton)
    return np.broadcast_to(parts[: len(own)], (len(cuts), parts.shape[1])), parts[len(own) :]


def _as_parts(comm: MPI.Comm, errors: np.ndarray) -> np.ndarray:
    """Parts [cell] that add up to the largest of the errors, and are largest where those are."""
    return errors * (largest(comm, errors) / (total(comm, errors) or 1.0))


def _potential_errors(state: CoupledState, richer: CoupledState, rows: np.ndarray) -> np.ndarray:
    """Each cell's part of the local errors of the potential.

    In thermal units, the potential's error is the densities' relative one. In 1D it is bounded at
    every point. In 2D and 3D that would take cells of a fraction of the Debye length along every
    junction. So there its mean over the space charge is bounded, and its value at every point
    relative to the potential's whole range.
    """
    model, comm = state.model, state.model.cells.comm
    difference = richer.potential + state.potential.scaled(-1.0)
    falls = missed_falls(state, rows).max(axis=1)
    # The richer solution has an error too.
    local = 1.5 * np.abs(difference.extremes()).max(axis=0) + falls
    if model.cells.dim == 1:
        return _as_parts(comm, local)
    charges = np.abs(richer.terms().charge) * richer.model.spaces.measure
    carriers = richer.responses().sum(axis=1, keepdims=True)
    # Without any space charge, all the carriers count alike.
    charges += 1e-12 * carriers * richer.model.spaces.measure
    weighted = np.einsum(
        "cq,cq->c", np.abs(difference.at(richer.model.spaces.points)[:, 0]), charges
    )
    return 1.5 * weighted / (total(comm, charges) or 1.0) + _as_parts(
        comm, local / potential_span(state)
    )


def resting_errors(state: CoupledState, rows: np.ndarray, newton: Newton) -> np.ndarray:
    """For a state at rest, with its residuals: each cell's part [electrode, cell] of the errors.

    Each is that of the potential, or the relative one of the electrode's charge if that is more.
    """
    model, richer = state.model, newton.equilibrium(raise_degree(state), state.voltages)
    parts, charges = _potential_errors(state, richer, rows), electrode_charges(model, rows)
    changes = np.abs(electrode_charges(richer.model, residuals(richer)) - charges)
    errors = 1.3 * changes / _seen(model.spaces.degree) / charge_scales(state, charges)
    whole = total(model.cells.comm, parts)
    return np.outer(np.maximum(errors / whole, 1) if whole else 0 * errors, parts)
