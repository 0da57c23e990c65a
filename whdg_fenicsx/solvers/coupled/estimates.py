"""Estimates of the error, cell by cell, from a look at the next higher degree."""

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.local.tensors import linearise, residuals
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.selection import RESOLVED_PECLET
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import raise_degree
from whdg_fenicsx.solvers.coupled.charges import charge_scales, charge_weights, electrode_charges
from whdg_fenicsx.solvers.coupled.circuit import flows_by_drop, load_equations
from whdg_fenicsx.solvers.coupled.cuts import Cut
from whdg_fenicsx.solvers.coupled.direction import solve_equilibrated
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


def _adjoints(
    richer: CoupledState,
    goals: list[np.ndarray | str],
    loaded: dict[str, np.ndarray],
    newton: Newton,
) -> tuple[np.ndarray, np.ndarray]:
    """How each goal depends on each row of each cell's tensor.

    The goals, and the flows through the loads, come as weights [cell, row]. A goal may also be the
    name of a load, for its flow as its drop tells it.

    Returns:
        The residuals [cell, row], and their weights [goal, cell, row]: the goal's own, plus the
        adjoint solution, which weighs them through the state.
    """
    model, size, wells = richer.model, richer.model.blocks.size, find_wells(richer)
    on_flows, on_voltages = load_equations(model)
    drops = [factor * flow for factor, flow in zip(on_flows, loaded.values(), strict=True)]
    sums = [0 * loaded[goal] if isinstance(goal, str) else goal for goal in goals]
    weights = np.array([*sums, *(well.row_weights(model) for well in wells), *drops])
    residuals, pins = np.empty(weights.shape[1:]), [well.pin for well in wells]
    linear = newton.linear_solver(model, model.fields, model.count)
    volts = [linear.by_cell(0 * richer.local, model.one_volt(name)) for name in loaded]
    by_volt = np.empty((len(loaded), *residuals.shape))

    def with_gradients(batch: slice) -> tuple[np.ndarray, np.ndarray]:
        tensors, own = linearise(richer, batch), weights[:, batch].transpose(1, 0, 2)
        residuals[batch] = tensors[:, :, -1]
        for rows, volt in zip(by_volt, volts, strict=True):
            rows[batch] = np.einsum("cru,cu->cr", tensors[:, :, :size], volt[batch])
        # By themselves, since the losses of species that vanish in pairs cancel exactly.
        losses = (own[:, :, size:, None] * tensors[:, None, size:]).sum(axis=2)
        return tensors, own[:, :, :size] @ tensors[:, :size] + losses

    linear.condense(with_gradients, len(weights), transposed=True)
    linear.assemble(richer.trace_sizes(), richer.unused_modes(), pins)
    pulls, comm = np.empty((len(pins) + len(loaded), len(weights))), model.cells.comm
    for i, own in enumerate(weights):
        local, traces = linear.solve(np.zeros_like(richer.traces), i)
        own[:, :size] += linear.by_cell(local, traces)
        pulls[: len(pins), i] = [total(comm, traces[p.facets, p.field, p.nodes]) for p in pins]
        pulls[len(pins) :, i] = [total(comm, own * rows) for rows in by_volt]
    if not len(pulls):
        return residuals, weights
    pulls[len(pins) :, len(goals) + len(pins) :] += on_voltages.T
    for i, goal in enumerate(goals):
        if isinstance(goal, str):
            pulls[len(pins) + list(loaded).index(goal), i] = -1 / model.coupling.loads[goal]
    # Each well's level and each loaded voltage move until their equations hold again, which
    # changes the goals too.
    shifts = solve_equilibrated(pulls[:, len(goals) :], pulls[:, : len(goals)])
    return residuals, np.tensordot(np.hstack([np.eye(len(goals)), -shifts.T]), weights, 1)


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


def _independent(state: CoupledState) -> list[str]:
    """The reservoirs. Of two flows, each is minus the other, and one that a drop tells is best."""
    names = state.model.coupling.reservoirs
    return [*flows_by_drop(state), *names][:1] if len(names) == 2 else names


def reservoir_flows(
    state: CoupledState, residuals: np.ndarray, cuts: dict[str, Cut]
) -> dict[str, float]:
    """Σ valence × what flows in from each reservoir."""
    by_drop = flows_by_drop(state)
    if len(cuts) == 2 and by_drop:
        name, flow = next(iter(by_drop.items()))
        return {each: flow if each == name else -flow for each in cuts}
    return {name: cut.value(state.model, residuals) for name, cut in cuts.items()} | by_drop


def _seen(degree: int) -> float:
    """At the edge of an electrode the error falls like 1 / (k + 1)², so one degree sees a part."""
    return 1 - ((degree + 1) / (degree + 2)) ** 2


@np.errstate(all="ignore")
def _cell_errors(
    state: CoupledState,
    residuals: np.ndarray,
    falls: np.ndarray,
    cuts: dict[str, Cut],
    newton: Newton,
) -> tuple[np.ndarray, np.ndarray]:
    """How much [goal, cell] one degree more changes the goals, and what it cannot see.

    The goals are the flows through the cuts, and then the electrodes' charges.
    """
    richer = raise_degree(state)
    flows = {name: cut.row_weights(richer.model) for name, cut in cuts.items()}
    by_drop = flows_by_drop(state)
    goals: list[np.ndarray | str] = [n if n in by_drop else flows[n] for n in _independent(state)]
    goals += charge_weights(richer.model).values()
    loaded = {name: flows[name] for name in state.model.coupling.loads}
    higher, weights = _adjoints(richer, goals, loaded, newton)
    # What the cells pass to each other at the lower degree cancels, and would swamp their parts.
    higher -= _in_rows_of(richer.model, state.model, residuals)
    changes = np.abs(np.einsum("tci,ci->tc", weights, higher))
    doubts = monotone_doubts(state, richer.model, weights)
    doubts += thin_layer_doubts(falls, richer.model, weights)
    return changes, doubts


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


def flow_and_charge_errors(
    state: CoupledState, residuals: np.ndarray, cuts: dict[str, Cut], newton: Newton
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's part of the relative errors [reservoir, cell] of the flows, and of the charges.

    The parts are magnitudes, so that errors which cancel by chance do not pass for accuracy.
    """
    model, own, flows = state.model, _independent(state), reservoir_flows(state, residuals, cuts)
    # Near open circuit or equilibrium a flow is a difference, with no relative accuracy.
    floor = max(_FLOOR * max(map(abs, flows.values())), _forced_flow(state) / 1000)
    floors = {name: max(floor, 1e-8 * cuts[name].gross(state)) for name in own}
    for name in flows_by_drop(state).keys() & floors:
        floors[name] = min(
            floors[name], model.coupling.thermal_voltage / model.coupling.loads[name]
        )
    scales = [max(abs(flows[name]), floors[name]) or 1.0 for name in own]
    scales += charge_scales(state, electrode_charges(model, residuals)).tolist()
    falls = missed_falls(state, residuals)
    parts, doubts = _cell_errors(state, residuals, falls, cuts, newton)
    # One degree sees less where the cell does not resolve the exponential.
    steepness = np.clip((state.regimes.theta * state.peclets).max(axis=1) / RESOLVED_PECLET, 1, 3)
    parts = 1.3 * parts * steepness / _seen(model.spaces.degree) + doubts
    parts = parts / np.array(scales)[:, None] + gross_misses(state, falls)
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
