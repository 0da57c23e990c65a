"""A few numbers that change whenever a problem's data change with its clock."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_post_traversal

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.parallel import total

_MOST_CELLS = 2000


def may_follow(value: object, clock: fem.Constant | None) -> bool:
    """Whether a coefficient may change with the clock."""
    if isinstance(value, ufl.core.expr.Expr):
        return any(each is clock for each in extract_type(value, ufl.Constant))
    return clock is not None and callable(value)


def _signals(expression: ufl.core.expr.Expr, clock: fem.Constant | None) -> list[Any]:
    """Its largest terms that hold only Constants and the clock, and its comparisons of such.

    The terms show what a narrow feature does. The comparisons are the edges of any pulse.
    """
    uniform, found = dict[Any, bool](), dict[Any, None]()
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.Terminal):
            uniform[node] = (
                isinstance(node, classes.ConstantValue | ufl.Constant) and not node.ufl_shape
            )
        else:
            uniform[node] = all(uniform[each] for each in node.ufl_operands)
        if not uniform[node]:
            parts = (each for each in node.ufl_operands if not isinstance(each, classes.Condition))
            found |= {each: None for each in parts if uniform[each]}
        elif isinstance(node, classes.LT | classes.LE | classes.GT | classes.GE):
            found[ufl.conditional(node, 1, 0)] = None
    return [each for each in found if may_follow(each, clock)]


def _value(signal: Any) -> float:
    with (
        contextlib.suppress(ArithmeticError, TypeError, ValueError),
        warnings.catch_warnings(action="ignore"),
    ):
        return float(np.nan_to_num(float(signal(())), posinf=0, neginf=0))
    return 0.0


class Summary:
    """Each coefficient's `_signals`, and the sums of its samples and of their magnitudes."""

    def __init__(
        self,
        clock: fem.Constant | None,
        in_cells: Sequence[Sampler],
        on_facets: Sequence[tuple[Sampler, FacetQuadrature]],
    ) -> None:
        self._in_cells = [each for each in in_cells if may_follow(each.value, clock)]
        self._on_facets = [pair for pair in on_facets if may_follow(pair[0].value, clock)]
        values = [each.value for each in [*self._in_cells, *(s for s, _ in self._on_facets)]]
        expressions = (each for each in values if isinstance(each, ufl.core.expr.Expr))
        self._signals = list(
            dict.fromkeys(s for each in expressions for s in _signals(each, clock))
        )

    def __call__(self) -> np.ndarray:
        """As the data are now. Collective."""
        samples = [(sampler, rule.sample(sampler)) for sampler, rule in self._on_facets]
        for sampler in self._in_cells:
            cells = sampler.cells
            few = cells.msh.topology.index_map(cells.dim).size_global < _MOST_CELLS
            samples.append((sampler, sampler.at(polynomials.plain_rule(cells.type, 4 * few)[0])))
        numbers = [_value(each) for each in self._signals]
        for sampler, values in samples:
            net, gross = (total(sampler.cells.comm, v) for v in (values, np.abs(values)))
            numbers += [net * (abs(net) > 1e-12 * gross), gross]
        return np.array(numbers)
