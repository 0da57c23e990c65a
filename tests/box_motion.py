"""A `Stack` whose carriers, traps and ions take time: one implicit step, and small signals.

Moving ions have a quasi-Fermi level at each node, which is a fourth field.
"""

from typing import NamedTuple

import numpy as np
from box_laws import CHARGE, SIGNS, drifting, logistic
from box_method import NUDGE, Stack, State, columns, solve_chain


class Traps(NamedTuple):
    """Of one kind, in all cells. A surface's are spread over the half cell on its left."""

    captures: np.ndarray  # [carrier, cell]
    level: np.ndarray
    density: np.ndarray  # [end, cell]


class Moment(NamedTuple):
    """What the next steps need to know of an earlier one."""

    state: State
    amounts: np.ndarray  # [end, kind, cell], as in `Stores`.
    displacement: np.ndarray  # Over q.
    current: float


class Stores:
    """What takes time to change.

    The kinds of amounts are the electrons, the holes and any ions, and then for each kind of traps
    the shares that are filled and empty. Both are kept, since only the smaller has all its digits.
    """

    def __init__(self, cells):
        self.cells, self.species = cells, 3 if cells.ionic.size else 2
        captures, level, density = cells.traps
        bulk = Traps(captures, level, np.abs([density, density]))
        sheets, at = Traps(*map(np.zeros_like, bulk)), cells.interfaces
        sheets.captures[:, at] = cells.surface[:2] * 2 / cells.widths[at]
        sheets.level[at] = cells.surface[2] / cells.volt
        sheets.density[1, at] = np.abs(cells.surface[4]) * 2 / cells.widths[at]
        self.traps = [traps for traps in (bulk, sheets) if traps.density.any()]

    def log_ions(self, ends):
        """The logarithm of their density over its mean, in the cells that hold them."""
        valence, mean, greatest = self.cells.ions
        own, crowding = ends[..., self.cells.ionic], mean / greatest
        activity = valence * (own[:, 3] - own[:, 0])
        shift = np.where((activity.real > 0) & (crowding > 0), activity.real, 0)
        taken = crowding * np.exp(np.where(crowding > 0, activity - shift, 0))
        return activity - shift - np.log((1 - crowding) * np.exp(-shift) + taken)

    def _emitting(self, traps, log_gamma):
        """n_1 and p_1."""
        return self.cells.intrinsic * np.exp(log_gamma + SIGNS * traps.level)

    def amounts(self, ends, densities, log_gamma):
        """With the traps filled as they would be in a stationary state."""
        cells, kinds = self.cells, [densities.copy()]
        if (at := cells.freezing).size:
            energy, degeneracy = cells.dopant
            eta = cells.statistics(ends)[0][..., at]
            dopants = np.maximum(SIGNS * cells.doping[at], 0)
            kinds[0][..., at] += dopants * logistic(eta + energy / cells.volt + np.log(degeneracy))
        if cells.ionic.size:
            kinds.append(np.zeros_like(densities[:, :1]))
            kinds[1][:, 0, cells.ionic] = cells.ions[1] * np.exp(self.log_ions(ends))
        for traps in self.traps:
            weights = np.where(traps.captures.any(axis=0), traps.captures, 1)
            ways = weights * densities + (weights * self._emitting(traps, log_gamma))[:, ::-1]
            kinds.append(ways / ways.sum(axis=1, keepdims=True))
        return np.concatenate(kinds, axis=1)

    def inertia(self, densities, log_gamma, amounts, rates, pace):
        """What time adds to the equations per volume, and the amounts with the traps' true filling.

        `rates` are the time derivatives of `amounts`, and `pace` is the slope of each by its own
        amount: iω, or the leading weight of a difference formula. The traps' equation is linear
        in their filling, so it gives their lag behind the stationary filling in closed form.
        """
        terms = np.concatenate([0 * rates[:, :1], rates[:, : self.species]], axis=1)
        actual = amounts.astype(rates.dtype)
        for i, traps in enumerate(self.traps):
            filled, empty = self.species + 2 * i + np.arange(2)
            exchange = traps.captures * (densities + self._emitting(traps, log_gamma))
            mostly_empty = amounts[:, filled].real < 0.5
            filling = traps.density * np.where(mostly_empty, rates[:, filled], -rates[:, empty])
            lag = filling / (
                exchange.sum(axis=1) + np.where(traps.density, traps.density, 1) * pace
            )
            terms[:, 0] -= traps.density * lag
            terms[:, 1:3] += SIGNS * exchange * lag[:, None]
            actual[:, [filled, empty]] -= SIGNS * lag[:, None]
        return terms, actual


class MovingStack(Stack):
    """It starts from the stationary state of a `Stack`, which it leaves as it is."""

    def __init__(self, stack):
        vars(self).update(vars(stack))
        cells, (nodes, rises, shared) = self.cells, stack.state
        self.stores, self.pace, self.past = Stores(cells), 0.0, None
        if cells.ionic.size:
            level = np.full_like(nodes[0], shared[1])
            self.state = State(
                np.vstack([nodes, level]), np.vstack([rises, np.diff(level)]), shared
            )
        self.reached_by_ions = np.isin(np.arange(len(self.x)), [cells.ionic, cells.ionic + 1])
        # Nothing is stored in the equations that the contacts replace.
        self.volumes = np.tile(cells.widths / 2, (2, len(self.state.nodes), 1))
        for end, contact in zip((0, -1), self.contacts, strict=True):
            self.volumes[end, : 3 if contact.barrier is None else 1, end] = 0

    def _free(self, resting):
        return np.flatnonzero([self.resistance])

    def _inertia(self, ends, densities, log_gamma):
        amounts = self.stores.amounts(ends, densities, log_gamma)
        if self.past is None:
            return np.zeros_like(ends), amounts
        rates = self.pace * (amounts - self.past.amounts)
        return self.stores.inertia(densities, log_gamma, amounts, rates, self.pace)

    def _local(self, ends):
        local = self.cells.local(ends)
        ions = [self.stores.log_ions(ends)] if self.cells.ionic.size else []
        return *local, self.volumes * self._inertia(ends, *local[:2])[0], *ions

    def _ion_flux(self, log_ions, rises):
        at, (valence, mean, _) = self.cells.ionic, self.cells.ions
        drive, flux = -valence * rises[3, at], np.zeros_like(rises[3])
        moving = drifting(mean * np.exp(log_ions), log_ions[1] - log_ions[0] + drive, drive)
        flux[at] = self.cells.ion_diffusivity / self.cells.widths[at] * moving
        return flux

    def _balances(self, state, ends, local, light, expected):
        if not self.cells.ionic.size:
            return super()._balances(state, ends, local[:4], light, expected) + local[4]
        levels = state._replace(shared=(state.shared[0], ends[:, 3, self.cells.ionic]))
        rows = super()._balances(levels, ends, local[:4], light, expected)
        flux, reached = self._ion_flux(local[5], state.rises), self.reached_by_ions
        # Outside their layer the ions' level means nothing, and stays where it was.
        ions = np.where([reached[:-1], reached[1:]], [flux, -flux], ends[:, 3] - state.shared[1])
        return np.concatenate([rows, ions[:, None]], axis=1) + local[4]

    def _stiffness(self, state):
        carriers = super()._stiffness(state)
        if not self.cells.ionic.size:
            return carriers
        return np.vstack([carriers, np.where(self.reached_by_ions, -self.cells.ions[0, 0], 1e-30)])

    def _impedances(self, densities, pace):
        cells = self.cells
        conductances = (densities.real.mean(axis=0) * cells.mobilities).sum(axis=0) / cells.widths
        return 1 / (conductances * self.volt + abs(pace) * cells.capacity)

    def charge_scale(self, moment):
        """The charge whose round-off, over a step's length, is noise in the current."""
        carriers = moment.amounts[:, :2]
        impedances = self._impedances(carriers, self.pace)
        held = (self.volumes[:, 1:3] * carriers).sum(axis=(0, 1)) @ impedances / impedances.sum()
        return CHARGE * (held + np.abs(moment.displacement).max())

    def _currents(self, state, pace):
        """The particles' current density and the displacement, in the cell that admits least."""
        cells, ends = self.cells, state.ends
        densities, log_gamma = cells.local(ends)[:2]
        displacement, electrons, holes = cells.fluxes(densities, log_gamma, state.rises)
        flux = holes - electrons
        if cells.ionic.size:
            flux += cells.ions[0, 0] * self._ion_flux(self.stores.log_ions(ends), state.rises)
        cut = self._impedances(densities, pace).argmax()
        return cut, CHARGE * flux[cut], CHARGE * displacement[cut]

    def _flow(self, state):
        cut, current, displacement = self._currents(state, self.pace)
        if self.past is None:
            return current
        return current + self.pace * (displacement - CHARGE * self.past.displacement[cut])

    def _constraints(self, state, voltage):
        drop = self.resistance * self._flow(state)
        return np.array([state.shared[0] + (drop - voltage) / self.volt, 0])

    def moment(self):
        state = self.state
        amounts = self._inertia(state.ends, *self.cells.local(state.ends)[:2])[1]
        return Moment(state, amounts, -self.cells.capacity * state.rises[0], self._flow(state))

    def advance(self, guess, voltage, light, pace, past):
        """The `Moment` at which each time derivative is pace (amount − past), or else None."""
        self.pace, self.past = pace, past
        # Newton's last step leaves an error of about its square.
        return self.moment() if self._newton(guess, voltage, light, 3e-4) else None

    def admittances(self, frequencies):
        """dJ/dV of the stationary state, with the resistance."""
        state, ends, size = self.state, self.state.ends, len(self.state.nodes)
        ways, expected = np.array([[0, 0], [1, 0]]), self._fluxes(state)[1:]
        still_rows, still_diagonal = self._linearised(state, self.light, expected, ways, size)
        local = self.cells.local(ends)[:2]
        amounts = self.stores.amounts(ends, *local)
        slopes = [
            self.stores.amounts(moved, *self.cells.local(moved)[:2]).imag / NUDGE
            for moved in (ends + 1j * NUDGE * unit for unit in np.eye(size)[:, :, None])
        ]
        found = []
        for pace in 2j * np.pi * np.asarray(frequencies):
            rows, diagonal = (
                still_rows.astype(np.clongdouble),
                still_diagonal.astype(np.clongdouble),
            )
            for field, slope in enumerate(slopes):
                terms = self.volumes * self.stores.inertia(*local, amounts, pace * slope, pace)[0]
                for nodes, part in zip((np.s_[:-1], np.s_[1:]), terms, strict=True):
                    rows[columns(size)[2]][nodes, :, field] += part.T
                    diagonal[nodes, field] += part[field]
            values, rises = (part[..., 1].T for part in solve_chain(rows, diagonal))
            response = 0
            # The complex step needs a real direction, so it takes each phase by itself.
            for phase, part in [(1, np.real), (1j, np.imag)]:
                moved = state.nudged((part(values), part(rises), 0))
                _, current, displacement = self._currents(moved, pace)
                response += phase * (current.imag + pace * displacement.imag) / NUDGE / self.volt
            found.append(response / (1 + self.resistance * response))
        return np.array(found, complex)
