"""Runge-Kutta steps for d(held)/dt = ..., whose stages are backward Euler steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.coefficients import check_choice, finite_numbers
from whdg_fenicsx.support.parallel import anywhere, largest

_GAMMA = 1 - math.sqrt(0.5)
# L-stable, with one diagonal entry, so that all stages share a matrix. The last stage is the step.
_TABLEAUS = {"euler": [[1.0]], "sdirk2": [[_GAMMA], [1 - _GAMMA, _GAMMA]]}
# Of first order, with the same matrix. No stage starts from an extrapolation, so none overshoots.
_DAMPED = [[_GAMMA] * 1, [_GAMMA] * 2, [_GAMMA] * 3, [_GAMMA, _GAMMA, 1 - 3 * _GAMMA, _GAMMA]]

# From what is held [cell, species, :] at its start, and its length, to its solution and what that
# holds.
type Stage[S] = Callable[[np.ndarray, float], tuple[S, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Step[S]:
    """The solutions of a step's stages, the last of which is its own.

    Attributes:
        spans: The time that each stands for.
        speeds: The greatest rate of change [species] at its end.
    """

    stages: list[S]
    spans: list[float]
    speeds: np.ndarray


class Timeline:
    """The time of a problem, and the Constant through which its data know it.

    Attributes:
        time: How far the problem has come.
        stage_share: The length of a stage over that of its step.
        order: That of the scheme.
        jumps: Instants just before the data jump. A step that ends there keeps the earlier data.
    """

    def __init__(self, comm: MPI.Comm, clock: fem.Constant | None, scheme: str) -> None:
        check_choice("scheme", scheme, list(_TABLEAUS))
        if clock is not None and (not isinstance(clock, fem.Constant) or clock.ufl_shape):
            raise TypeError("time must be a scalar dolfinx.fem.Constant.")
        self.comm, self.clock, self._tableau = comm, clock, _TABLEAUS[scheme]
        self.time = 0.0 if clock is None else float(finite_numbers("time", clock.value))
        self.stage_share, self.order = self._tableau[0][0], len(self._tableau)
        self.jumps: list[float] = []

    def set_clock(self, time: float) -> None:
        """Let the data be those of this time."""
        if self.clock is not None:
            self.clock.value = time

    def amplification(self, growth: float) -> float:
        """What a step makes of exp(growth), for a mode that grows that much in it."""
        stage = 1 / (1 - self.stage_share * growth)
        return stage if self.order == 1 else stage**2 * (1 + (1 - 2 * _GAMMA) * growth)

    def _greatest(self, change: np.ndarray) -> np.ndarray:
        return np.array([largest(self.comm, np.abs(each)) for each in change.swapaxes(0, 1)])

    def _rings(self, first: np.ndarray, second: np.ndarray, before: np.ndarray | float) -> bool:
        """Whether the data have changed abruptly, and the second stage undoes the first."""
        sizes = self._greatest(first)
        if not (abrupt := sizes > 2 * before).any():
            return False
        first, second = (each[:, abrupt] / sizes[abrupt, None] for each in (first, second))
        large = np.abs(first).max(axis=2) > 0.3
        undone = -np.einsum("csp,csp->cs", first, second)
        return anywhere(self.comm, large & (undone > np.linalg.norm(first, axis=2) / 10))

    def step[S](
        self, held: np.ndarray, dt: float, end: float, solve: Stage[S], speeds: np.ndarray | None
    ) -> Step[S]:
        """A step of `dt` to the time `end`, after one with these `speeds`. The timeline stays."""
        states: list[Any] = []
        changes: list[np.ndarray] = []
        tableau, length = self._tableau, self.stage_share * dt
        end = next((jump for jump in self.jumps if math.isclose(jump, end, rel_tol=1e-13)), end)

        def take_stages() -> None:
            for *weights, diagonal in tableau[len(states) :]:
                start = sum(
                    (c * (w / diagonal) for w, c in zip(weights, changes, strict=True)), held
                )
                last = len(states) + 1 == len(tableau)
                self.set_clock(end if last else end - dt * (1 - sum(weights) - diagonal))
                state, reached = solve(start, length)
                states.append(state)
                changes.append(reached - start)

        try:
            take_stages()
            before = 0.0 if speeds is None else speeds * length
            if self.order > 1 and self._rings(changes[0], changes[1], before):
                del states[1:], changes[1:]
                tableau = _DAMPED
                take_stages()
        finally:
            self.set_clock(self.time)
        return Step(
            states, [share * dt for share in tableau[-1]], self._greatest(changes[-1]) / length
        )
