"""Backward differentiation formulas on uneven steps.

A step of order q makes the polynomial through the new value and the q before it solve the equation.
That is a backward Euler step from a combination of the earlier values, so it takes one solve.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

GREATEST_ORDER = 5
# By order: how much longer than the last a step may be, and keep the formula stable.
_MOST_GROWTH = math.nan, 6.0, 2.2, 1.7, 1.5, 1.35


def lagrange_weights(times: Sequence[float], time: Any) -> list[Any]:
    """Those of values at these times, for their polynomial at another, or at an array of them."""
    return [math.prod([(time - b) / (a - b) for b in times if b != a]) for a in times]


def _combined(weights: npt.ArrayLike, values: Sequence[np.ndarray]) -> np.ndarray:
    """The weighted sum of the others' differences from the last value."""
    rows = (stacked := np.array(values)).reshape(len(values), -1)
    return np.dot(weights, rows[:-1] - rows[-1]).reshape(stacked.shape[1:])


def blend(weights: Sequence[float], values: Sequence[np.ndarray]) -> np.ndarray:
    """For weights that add up to 1. It has only the round-off of the last value."""
    return values[-1] + _combined(weights[:-1], values)


def as_backward_euler(times: Sequence[float], time: float) -> tuple[float, list[float]]:
    """The rate, and the weights of what is held at the earlier times, for a step to `time`."""
    rate, weights = sum(1 / (time - each) for each in times), lagrange_weights(times, time)
    return rate, [w / (rate * (time - each)) for w, each in zip(weights, times, strict=True)]


def local_error(times: Sequence[float]) -> Callable[[Sequence[np.ndarray]], np.ndarray]:
    """That of the last of some values at these times, at the order of their number less 2."""
    share = (times[-1] - times[-2]) / (times[-1] - times[0])
    weights = -share * np.array(lagrange_weights(times[:-1], times[-1]))
    return lambda values: _combined(weights, values)


def next_step(orders: Sequence[int], excess: Callable[[int], float]) -> tuple[int, float]:
    """The order of the next step, and its length over the last one's.

    Args:
        orders: Those of the steps since the first value.
        excess: By order, the last step's error over what is allowed.
    """

    def growth(each: int) -> float:
        return min(0.85 * max(excess(each), 1e-12) ** (-1 / (each + 1)), _MOST_GROWTH[each])

    order, known = orders[-1], len(orders)
    if known < 2:
        return 1, 1.0
    # A rise in order leaves a kink, which looks like an error. To fall back before it has passed
    # would leave another, and the two orders would take turns in short steps for good.
    may_fall = order > 1 and min(orders[-order - 1 :]) >= order
    margin = 1.3 if may_fall and excess(order - 1) > excess(order) else 1
    if may_fall and growth(order - 1) > margin * growth(order):
        return order - 1, growth(order - 1)
    # The errors of the steps so far blur the estimate for a higher order, which may be far better.
    may_rise = order < min(known - 1, GREATEST_ORDER) and growth(order) < _MOST_GROWTH[order + 1]
    if may_rise and excess(order + 1) < 1.5 * excess(order):
        return order + 1, max(growth(order + 1), growth(order))
    return order, growth(order)
