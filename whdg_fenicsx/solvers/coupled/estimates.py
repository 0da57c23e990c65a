"""Estimates of the error, cell by cell, from a look at the next higher degree."""

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.selection import RESOLVED_PECLET
from whdg_fenicsx.method.coupled.state import DeviceState
from whdg_fenicsx.method.coupled.transfer import raise_degree
from whdg_fenicsx.semiconductor.cell_fields import Blocks
from whdg_fenicsx.semiconductor.equations import linearise
from whdg_fenicsx.semiconductor.materials import CHARGE
from whdg_fenicsx.solvers.coupled.cuts import Terminal
from whdg_fenicsx.solvers.coupled.doubts import monotone_doubts
from whdg_fenicsx.solvers.coupled.floating import Well, find_wells
from whdg_fenicsx.solvers.coupled.linearised import LinearSolver, solve_equilibrated
from whdg_fenicsx.solvers.coupled.newton import Newton
from whdg_fenicsx.solvers.coupled.thin_layers import gross_misses, missed_falls, thin_layer_doubts
from whdg_fenicsx.support.parallel import total


def _adjoints(
    richer: DeviceState, terminals: list[Terminal], wells: list[Well], newton: Newton
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How each current depends on each row of each cell's tensor.

    Returns:
        The residuals [cell, row]. The weights [terminal, cell, row] of the rows in the current.
        The adjoint solution [terminal, cell, row], which weighs them through the state.
    """
    model, size = richer.model, Blocks(richer.model).size
    sums = terminals + [well.balance for well in wells]
    weights = np.array([each.row_weights(model) for each in sums])
    residuals = np.empty((model.cells.count, size + 1))

    def adjoint_tensors(batch: slice) -> np.ndarray:
        tensors = linearise(richer, batch)
        residuals[batch] = tensors[:, :, -1]
        gradients = weights[:, batch].transpose(1, 0, 2) @ tensors
        return np.hstack([tensors[:, :-1], gradients])[:, :, :-1].transpose(0, 2, 1)

    linear = LinearSolver(model, 3, newton.options)
    linear.condense(adjoint_tensors, size, len(sums))
    linear.assemble(richer.trace_sizes(), richer.unused_modes(), wells, transposed=True)
    adjoints, at_pins = np.zeros_like(weights), []
    for i in range(len(sums)):
        local, traces = linear.solve(np.zeros_like(richer.traces), i)
        adjoints[i, :, :-1] = linear.by_cell(local, traces)
        at_pins.append(
            [total(model.cells.comm, traces[w.facets, 1 + w.carrier, w.nodes]) for w in wells]
        )
    if not wells:
        return residuals, weights, adjoints
    # Each well's level moves until its balance holds again, which changes the currents too.
    count, sensitivities = len(terminals), np.transpose(at_pins)
    shifts = solve_equilibrated(sensitivities[:, count:], sensitivities[:, :count])
    mixture = np.hstack([np.eye(count), -shifts.T])
    return residuals, np.tensordot(mixture, weights, 1), np.tensordot(mixture, adjoints, 1)


def _in_rows_of(model: Model, lower: Model, exchanges: np.ndarray) -> np.ndarray:
    """The `exchanges` of a lower degree, as rows of this model's tensors."""
    at, count, per_cell = Blocks(model), len(exchanges), model.skeleton.per_cell
    sides = np.zeros((count, 3, per_cell, model.spaces.trace_size))
    own = sides[..., : lower.spaces.trace_size]
    own[:] = exchanges[:, Blocks(lower).local : -1].reshape(own.shape)
    if not lower.spaces.vertices.usable:
        sides[:, 1:] = sides[:, 1:] @ model.spaces.vertices.trace_basis.T
    return np.hstack(
        [np.zeros((count, at.local)), sides.reshape(count, at.size - at.local), exchanges[:, -1:]]
    )


@np.errstate(all="ignore")
def _cell_errors(
    state: DeviceState,
    exchanges: np.ndarray,
    falls: np.ndarray,
    terminals: list[Terminal],
    newton: Newton,
) -> tuple[np.ndarray, np.ndarray]:
    """By cell, how much one degree more changes the currents, and what it cannot see."""
    richer = raise_degree(state)
    higher, weights, adjoints = _adjoints(richer, terminals, find_wells(richer), newton)
    # What the cells pass to each other at the lower degree cancels, and would swamp their parts.
    higher -= _in_rows_of(richer.model, state.model, exchanges)
    weights += adjoints
    changes = np.abs(np.einsum("tci,ci->tc", weights, higher))
    doubts = monotone_doubts(state, richer.model, weights)
    doubts += thin_layer_doubts(falls, richer.model, weights)
    return changes.sum(axis=0), doubts.sum(axis=0)


def current_errors(
    state: DeviceState,
    exchanges: np.ndarray,
    currents: dict[str, tuple[Terminal, float]],
    newton: Newton,
) -> np.ndarray:
    """Each cell's part of the currents' error, relative to the largest current.

    The parts are magnitudes, so that errors which cancel by chance do not pass for accuracy.
    """
    model, comm = state.model, state.model.cells.comm
    by_size = sorted(currents.values(), key=lambda pair: -abs(pair[1]))
    # Near open circuit or equilibrium the current is a difference, with no relative accuracy.
    photocurrent = CHARGE * state.light * total(comm, model.generation * model.spaces.measure)
    scale = max(abs(by_size[0][1]), photocurrent / 1000, 1e-8 * by_size[0][0].gross(state))
    # The second largest is minus the sum of the others.
    terminals = [terminal for terminal, _ in by_size[:1] + by_size[2:]]
    falls = missed_falls(state, exchanges)
    parts, doubts = _cell_errors(state, exchanges, falls, terminals, newton)
    # At the edge of a contact the error falls only like 1 / (k + 1)², so one degree sees a part.
    degree = model.spaces.degree
    seen = 1 - ((degree + 1) / (degree + 2)) ** 2
    # And less yet where the cell does not resolve the exponential.
    seen /= np.clip(state.regimes.theta.max(axis=1) * state.peclet / RESOLVED_PECLET, 1, 3)
    return (1.3 * parts / seen + doubts) / (scale or 1.0) + gross_misses(state, falls)


def potential_errors(state: DeviceState, newton: Newton) -> np.ndarray:
    """For a state with no current: each cell's part of the potential's mean error.

    It is relative to the thermal voltage, so it is also the densities' mean relative error.
    """
    richer = newton.equilibrium(raise_degree(state), state.voltages)
    difference = richer.potential + state.potential.scaled(-1.0)
    cells = state.model.cells
    errors = np.sqrt(difference.physical_mean(difference)) * cells.volume
    return errors / total(cells.comm, cells.volume)
