"""Notice when a result hangs on an escape from a trap that the mesh cannot get right.

A rate of escape is a product of Boltzmann factors, so it needs every cell below the top of the
barrier to rest exactly. Cells that cannot do so let far too much through, or with the wrong sign.
"""

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.geometry.seams import Seam
from whdg_fenicsx.method.weight import cell_peclet
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.solvers.linear.balance import balanced
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import SolverError, warn
from whdg_fenicsx.support.parallel import anywhere, largest, total

# The first look comes after the drift has crossed the domain this often, and each later one after
# this many times as long.
_SPACING = 8.0


def _has_kink(state: State) -> np.ndarray:
    """The cells whose drift jumps, so that its polynomial has a barrier of another height."""
    peclet = state.transport.peclet_field()
    linear = peclet.of_degree(1)
    curved = (peclet + linear.scaled(-1.0)).magnitude()
    return curved - (linear + peclet.of_degree(0).scaled(-1.0)).magnitude() / 10 > 1 / 4


def _cannot_rest(state: State) -> np.ndarray:
    """The cells whose equilibrium is not exact enough for a rate."""
    local = state.local
    inexact = cell_peclet(state.transport, local.full_weight) > 2
    if local.rest is not None:
        inexact = local.rest.peclet + local.rest.bend + local.rest.swirl > 2
        inexact &= local.profile.amplitude < 0.99
        # A cell that holds much of a well and of its barrier blurs the two. In 2D and 3D it is
        # widened before that, except at degree 0.
        degree, dim = local.spaces.degree, local.spaces.cells.dim
        if dim == 1 or degree == 0:
            inexact |= local.rest.bend > 4 ** (degree + (dim == 1))
    return inexact | state.transport.widened | _has_kink(state)


def _masses(density: CellField) -> np.ndarray:
    return np.abs(density.physical_mean()) * density.cells.volume


def _gathering_rate(state: State) -> float:
    """How fast the drift compresses a density, or a mode along the line between its parts."""
    comm, masses = state.density.cells.comm, _masses(state.density)

    def average(values: np.ndarray) -> np.ndarray:
        sums = [total(comm, masses * values[:, *index]) for index in np.ndindex(values.shape[1:])]
        return np.reshape(sums, values.shape[1:]) / total(comm, masses)

    gradient = average(state.transport.drift.mean_gradient())
    offsets = (x := state.density.cells.midpoints()) - average(x)
    spread = average(offsets[:, :, None] * offsets[:, None])
    if abs(average(np.sign(state.density.physical_mean()))) > 1 / 2:
        points, weights = polynomials.plain_rule(state.density.cells.type, 2)
        return -np.trace(gradient) - float(average(state.transport.fanning(points) @ weights))
    return -np.sum(gradient * spread) / np.trace(spread)


def _is_trapped(state: State, rate: float) -> bool:
    """Whether a rate is far slower than diffusion, and than the gathering of this density."""
    cells = state.density.cells
    diffusion = -largest(cells.comm, -state.transport.alpha.mean, -np.inf) / cells.extent**2
    return rate < (max(_gathering_rate(state), 0) + diffusion) / 5


def _warn(state: State, consequence: str) -> None:
    advice = "" if state.local.spaces.conservative else ', and use method="conservative"'
    warn(
        "Density slowly escapes from a trap of the drift that the mesh does not resolve, so "
        f"{consequence} may be wrong by orders of magnitude. Refine the mesh in the trap and up to "
        f"its barrier{advice}."
    )


def check_stationary_level(operator: Operator, state: State) -> None:
    """Warn if what a widened layer holds is set by its escape to the boundary."""
    skeleton, masses = operator.spaces.skeleton, _masses(state.density)
    comm, exterior = skeleton.comm, skeleton.exterior[skeleton.cell_facets]
    mass, outflows = total(comm, masses), state.matched_outflows()
    if total(comm, masses[state.transport.widened]) <= mass / 100:
        return
    passing = total(comm, np.abs(outflows[exterior])) + total(comm, np.abs(state.production()))
    if not _is_trapped(state, passing / mass / 2):
        return
    # Released again, the density goes to the boundary or to the reaction.
    escaped = total(comm, np.abs(operator.respond(state.density).matched_outflows()[exterior]))
    if escaped > mass / 50:
        _warn(state, "the amount in it")


def _blocks_period(state: State, seam: Seam, inexact: np.ndarray) -> bool:
    """Whether what passes a seam has escaped from a trap, through cells that cannot rest."""
    transport, cells, masses = state.transport, state.density.cells, _masses(state.density)
    period = np.linalg.norm(seam.shift)
    along, comm = seam.shift / period, cells.comm
    sides = seam.sides(state.local.spaces.skeleton, 0)
    passing = abs(total(comm, state.outflows[sides, 0]))
    speeds = np.linalg.norm(along @ transport.drift.values, axis=1)
    if not total(comm, (masses * speeds)[inexact]) > 2 * passing * period:
        return False
    # An eddy, or a drift into a wall that runs along the period, is no such trap.
    gradient = transport.drift.mean_gradient()
    squeezing = total(comm, masses * (along @ gradient @ along))
    gathering = -max(squeezing, total(comm, masses * np.einsum("cxx->c", gradient)))
    if gathering > total(comm, masses * (transport.alpha.mean[:, 0] / period + speeds)) / period:
        return True
    if transport.widening is None:
        return False
    # A kink has no gradient. It is widened, and holds more than its share of the mass.
    widened = along @ transport.widening @ along > 1.01
    held, room = (total(comm, m[widened]) / total(comm, m) for m in (masses, cells.volume))
    return held > 1.5 * room


def warns_of_slow_passage(state: State) -> bool:
    """With one trap in each period, no mode is slow, and only the flow shows the escape."""
    for seam in state.local.spaces.skeleton.seams:
        if _blocks_period(state, seam, _cannot_rest(state)):
            _warn(state, f"the flow through the sides of {seam.name}")
            return True
    return False


def _slow_mode(operator: Operator, change: CellField, length: float) -> tuple[State, float]:
    """Two unforced steps from what one such step moves of a change, and how much that is."""
    cells, transport = change.cells, operator.transport

    def step(start: CellField) -> State:
        state = operator.respond((held := transport.held(start)).scaled(1 / length))
        if not operator.spaces.conservative:
            return state
        reaction = transport.reaction + transport.storage.scaled(-1 / length)
        return balanced(operator, state, held.physical_mean(), reaction, length)

    moving = length * step(change).matched_outflows().sum(axis=1) / cells.volume
    moving /= transport.storage.mean[:, 0]
    start = CellField(cells, 0, moving[:, None, None])
    return step(step(start).density), total(cells.comm, _masses(start))


class EscapeWatch:
    """Looks now and then at the slowest mode in a step's change, and warns at most once."""

    def __init__(self) -> None:
        self._elapsed, self._next_look = 0.0, 0.0

    def after_step(
        self, operator: Operator, state: State, before: CellField, dt: float, length: float
    ) -> None:
        """Take a step of `dt` from the density `before`, whose stages had this `length`."""
        self._elapsed += dt
        if self._elapsed < self._next_look:
            return
        cells, drift, room = before.cells, state.transport.drift, state.transport.storage.mean[:, 0]
        if self._elapsed * largest(cells.comm, drift.magnitude() / room) < _SPACING * cells.extent:
            return
        self._next_look = _SPACING * self._elapsed
        if not anywhere(cells.comm, inexact := _cannot_rest(state)):
            return
        if warns_of_slow_passage(state):
            self._next_look = np.inf
            return
        try:
            mode, start = _slow_mode(operator, state.density + before.scaled(-1.0), length)
        except SolverError:
            # Only a trap makes a mode too slow to solve for.
            self._next_look = np.inf
            return _warn(state, "the rate")
        masses = _masses(mode.density)
        size = total(cells.comm, masses)
        escaping = total(cells.comm, np.abs(mode.matched_outflows().sum(axis=1)))
        # A cell lies below the barrier's top if the drift carries more through it than escapes.
        crossing = drift.transformed(cells.inverse).magnitude()
        carried = total(cells.comm, (masses * crossing)[inexact])
        if not (carried > escaping / 10 > 0 and _is_trapped(mode, escaping / size)):
            return
        decay = escaping / total(cells.comm, room * masses) * length
        if size * (1 + decay) ** 2 < 1e-13 * start:
            return  # Only round-off is left.
        moved = size * (1 + decay) ** 3 / decay * self._elapsed / dt
        if moved > 1e-6 * total(cells.comm, np.maximum(_masses(state.density), _masses(before))):
            self._next_look = np.inf
            _warn(state, "the rate")
