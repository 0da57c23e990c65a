"""Central differences, with a step that is searched for at each of many sites at once.

A parameter may be zero, negligible beside another term, or in an exponential, so its size is only a
first guess. A step is too long if third differences show above the round-off. It is too short if
that round-off is not negligible, and there is room for a longer one.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import anywhere, largest

RELATIVE_STEP = 1e-3
# A parameter that is zero tells no scale, so its step grows from here.
_LEAST_STEP = 1e-36
# Of the two steps. Differences of a few bits could agree at a ratio of 2.
_RATIO = 3**0.5
# As shares of the first difference: the most that the second, the third and round-off may be.
_CURVATURE, _TRUNCATION, _ROUND_OFF = 1e-2, 1e-5, 1e-7
# A greater roughness tells nothing, not even how much shorter the step should be.
_USELESS = 0.03
# In multiples of round-off: the largest jumps of the equations that count as noise.
_MOST_NOISE = 1e9
# A change that round-off hides stays small when the step grows by this.
_LEAP = 1e12
_MOST_ROUNDS, _MOST_LEAPS = 16, 7

type Changes = Callable[[np.ndarray], np.ndarray]
type Pool = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Slopes:
    """All by site.

    Attributes:
        values: The derivatives, of fourth order in the `steps`. NaN where there is none.
        errors: Those of a difference of second order.
        gross: The sum of the magnitudes of the terms of `values`.
        jumps: What is left of the changes as the step goes to zero.
        twists: The sum of the magnitudes of the third differences.
        roughness: Their share in the first differences, beyond round-off.
        room: By how much the curvature would let the step grow.
        too_long: The least step that was found to be so, or infinity.
        hidden: How large a derivative round-off may hide, where no longer step would do.
    """

    steps: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    gross: np.ndarray
    jumps: np.ndarray
    twists: np.ndarray
    roughness: np.ndarray
    room: np.ndarray
    too_long: np.ndarray
    hidden: np.ndarray

    @property
    def smooth(self) -> np.ndarray:
        """Whether the step was short enough."""
        return self.roughness <= _TRUNCATION

    def updated(self, flags: np.ndarray, other: "Slopes") -> "Slopes":
        """With the other's at the flagged sites."""
        names = [each.name for each in fields(self)]
        return Slopes(*(np.where(flags, getattr(other, n), getattr(self, n)) for n in names))


class Differences:
    """Of a sum of terms.

    Args:
        comm: The communicator. All methods are collective.
        changes: From the parameter's offsets [site] to the changes [cell, term] of the terms.
        noise: About the round-off [cell, term] of those.
        pool: From values [cell] to their sums [site].

    Attributes:
        failure: Why `changes` last refused its offsets, if it did.
        further_noise: The small jumps [site] that were found, as where a rule follows the data.
    """

    def __init__(self, comm: MPI.Comm, changes: Changes, noise: np.ndarray, pool: Pool) -> None:
        self._comm, self._changes, self._noise, self._pool = comm, changes, noise, pool
        self.further_noise: np.ndarray | float = 0.0
        self.failure: Exception | None = None

    def _sum(self, terms: np.ndarray) -> np.ndarray:
        return self._pool(terms.sum(axis=1))

    def _site_noise(self) -> np.ndarray:
        return self._sum(self._noise) + self.further_noise

    def _at(self, steps: np.ndarray) -> list[np.ndarray]:
        """The changes for ± both steps."""
        try:
            far = [self._changes(_RATIO * steps), self._changes(-_RATIO * steps)]
            if not anywhere(self._comm, far):
                return far + far
            return [self._changes(steps), self._changes(-steps), *far]
        except (ValueError, SolverError) as error:
            self.failure = error
            return [np.full(self._noise.shape, np.nan)] * 4

    @np.errstate(all="ignore")
    def with_steps(self, steps: np.ndarray) -> Slopes:
        """Richardson's extrapolation from two central differences."""
        up, down, far_up, far_down = self._at(steps)
        first, mean, span = (up - down) / 2, (up + down) / 2, _RATIO**2 - 1
        second, third = (far_up + far_down) / 2 - mean, (far_up - far_down) / 2 / _RATIO - first
        signal, bend, twist = (self._sum(np.abs(each)) for each in (first, second, third))
        # That of the whole site: a step that moves only its smallest terms may leave out the rest.
        clear_bend, clear_twist = (
            np.maximum(each - self._site_noise(), 0) for each in (bend, twist)
        )
        # Round-off would fill the third differences as much as the second.
        bend = np.where(bend > 30 * twist, bend, clear_bend)
        roughness = np.where(clear_twist == 0, 0, clear_twist / signal)
        return Slopes(
            steps,
            self._sum(first - third / span) / steps,
            np.abs(self._sum(third / span)) / steps,
            signal / steps,
            self._sum(mean - second / span),
            twist,
            np.nan_to_num(roughness, nan=np.inf),
            np.nan_to_num(_CURVATURE * signal / bend, nan=np.inf),
            np.full(len(steps), np.inf),
            np.zeros(len(steps)),
        )

    def _is_better(self, trial: Slopes, best: Slopes) -> np.ndarray:
        """By site. A step far too long can level everything, which only looks accurate."""
        noise = self._site_noise()
        new, old = (
            np.where(each.roughness < _USELESS, (each.twists + noise) / each.steps, np.inf)
            for each in (trial, best)
        )
        return (new < old) | ((old == np.inf) & (trial.roughness < best.roughness))

    def _learn_noise(self, flags: np.ndarray, one: Slopes, other: Slopes) -> np.ndarray:
        """The flagged sites whose third differences are small, and do not fall with the step."""
        falls = np.log(one.twists / other.twists) / np.log(one.steps / other.steps)
        twists = np.maximum(one.twists, other.twists)
        noisy = flags & (falls < 0.5) & (twists < _MOST_NOISE * self._sum(self._noise))
        self.further_noise = np.where(noisy, 3 * twists, self.further_noise)
        return noisy

    def _growth(self, trial: Slopes, best: Slopes) -> np.ndarray:
        """What would make the round-off negligible beside the greatest derivative of any site."""
        noise = self._site_noise()
        greatest = largest(self._comm, best.gross[best.smooth & (best.gross * best.steps > noise)])
        wanted = np.fmin(10 * noise / (_ROUND_OFF * greatest * trial.steps), _LEAP)
        return np.minimum(wanted, np.sqrt(_TRUNCATION / trial.roughness) / 2)

    @np.errstate(all="ignore")
    def search(self, sizes: np.ndarray) -> Slopes:
        """With steps that suit, given about the parameter's sizes [site]."""
        first = steps = np.where(sizes > 0, RELATIVE_STEP * sizes, _LEAST_STEP)
        short, long = np.zeros(len(steps)), np.full(len(steps), np.inf)
        active, noise = np.full(len(steps), True), self._sum(self._noise)
        best = trial = last = self.with_steps(steps)
        # A narrow feature that has moved out of sight on both sides leaves no odd part.
        best.roughness[(sizes > 0) & (best.gross == 0) & (abs(best.jumps) > noise / _ROUND_OFF)] = 1
        # At other steps, second differences may come from a kink, which no shorter step avoids.
        reach = np.where((sizes > 0) & (best.room < 1 / RELATIVE_STEP), first * best.room, np.inf)
        # A few bits of round-off can look like a curvature once, but not at two steps.
        faint = _TRUNCATION * best.gross * first < noise
        for rounds in range(1, _MOST_ROUNDS):
            noisy = self._learn_noise(active & ~trial.smooth & ~last.smooth, trial, last)
            short = np.where(noisy, 0, np.where(active & trial.smooth, steps, short))
            long = np.where(noisy, np.inf, np.where(active & ~trial.smooth, steps, long))
            growth = np.minimum(
                self._growth(trial, best), np.maximum(reach, 11 * first * faint) / steps
            )
            active &= ~(trial.smooth & (growth < 10)) & (long > 10 * short)
            # Where kinks meet, the roughness is the same at any step.
            same = (steps != last.steps) & (abs(trial.roughness / last.roughness - 1) < 0.1)
            active &= ~(same & ~trial.smooth & (trial.roughness < _USELESS))
            # Those that have only leapt, and still see nothing, depend on nothing.
            seeking = (rounds < _MOST_LEAPS) | (long < np.inf) | (best.gross > 0)
            if not anywhere(self._comm, active & seeking):
                break
            shrinkage = np.sqrt(_TRUNCATION / trial.roughness) / 3
            shrinkage[trial.roughness > _USELESS] = 1e-3
            wanted = steps * np.where(trial.smooth, growth, shrinkage)
            inside = (short == 0) | ((2 * short < wanted) & (wanted < long / 2))
            steps = np.where(inside, wanted, np.sqrt(short) * np.sqrt(long))
            steps = np.where(noisy, np.maximum(last.steps, first), steps)
            last, trial = trial, self.with_steps(steps := np.where(active, steps, best.steps))
            reach[faint & ~(abs(np.log(trial.room * steps / reach)) < 1)] = np.inf
            best = best.updated(active & (noisy | self._is_better(trial, best)), trial)
        # Between round-off and a jump, there may be no step that tells anything.
        noise = self._site_noise()
        blind = (best.steps != first) & (best.gross * best.steps < 100 * noise)
        blind &= (long < np.inf) | (best.gross > 0)
        return replace(best, too_long=long, hidden=np.where(blind, noise / best.steps, 0))
