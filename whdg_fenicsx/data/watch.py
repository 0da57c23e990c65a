"""What the quadrature points of a coupled problem miss of its data, and a mesh of its regions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_post_traversal

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.conditions import marks
from whdg_fenicsx.data.survey import Survey, Surveyor
from whdg_fenicsx.data.symbols import Unknown
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.parallel import anywhere, total


def known_parts(expression: Any) -> list[Any]:
    """The largest scalar terms of a law that hold no unknown, but coordinates or Constants."""
    unknown: set[Any] = set()
    for node in unique_post_traversal(expression):
        if isinstance(node, Unknown) or any(each in unknown for each in node.ufl_operands):
            unknown.add(node)
    parts, pending = dict[Any, None](), [expression]
    while pending:
        node = pending.pop()
        if node in unknown or isinstance(node, ufl.classes.Condition | ufl.classes.ListTensor):
            pending += node.ufl_operands
        elif isinstance(node, ufl.classes.MultiIndex | ufl.classes.Label):
            continue
        elif node.ufl_free_indices:
            pending += node.ufl_operands
        elif extract_type(node, (ufl.SpatialCoordinate, ufl.Constant, ufl.Coefficient)):
            parts |= dict.fromkeys(node[i] if i else node for i in np.ndindex(node.ufl_shape))
    return list(parts)


@dataclass(frozen=True, eq=False)
class Datum:
    """A coefficient in some cells.

    Attributes:
        can_block: Whether a thin layer of it can change everything, as one of charge can.
        noise: As for `Surveyor`.
    """

    sampler: Sampler
    cells: np.ndarray
    can_block: bool
    noise: float | None = None


class Watch:
    """The surveys of some data, as they were when it was made.

    Attributes:
        rough: Those data that no polynomial follows somewhere, each with its survey.
    """

    def __init__(self, skeleton: Skeleton, data: Sequence[Datum]) -> None:
        self._skeleton, self.rough = skeleton, list[tuple[Datum, Survey]]()
        for datum in data:
            survey = Surveyor(datum.sampler, 0, noise=datum.noise)(only=datum.cells)
            if survey is not None and anywhere(skeleton.comm, survey.rough):
                self.rough.append((datum, survey))

    def doubts(self, points: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """By name, each cell's share of a datum's integral that a rule misses."""
        doubts, cells = dict[str, np.ndarray](), self._skeleton.cells
        for datum, survey in self.rough:
            with np.errstate(all="ignore"):
                samples = datum.sampler.at(points)
            means = np.where(survey.rough[:, None], survey.moments[:, :, 0], samples @ weights)
            missed = np.abs(means - samples @ weights).max(axis=1) * cells.volume
            whole = total(cells.comm, np.abs(means).max(axis=1) * cells.volume * datum.cells)
            shares = missed / max(whole, total(cells.comm, missed), 1e-300)
            if datum.can_block:
                shares = np.maximum(
                    shares, np.logical_or(*survey.thin_features(self._skeleton, means[:, 0]))
                )
            doubts[datum.sampler.name] = doubts.get(datum.sampler.name, 0) + shares
        return doubts


def marker_sampler(marker: Callable[[np.ndarray], Any], cells: Cells, name: str) -> Sampler:
    """A region's marker as a coefficient, which is 1 inside."""
    return Sampler(name, lambda x: marks(marker, x), cells)


def misplaced_shares(sampler: Sampler, taken: np.ndarray) -> np.ndarray:
    """The volume [cell] on the wrong side of a marker, over that of the cells `taken` for it."""
    cells, survey = sampler.cells, Surveyor(sampler, 0)()
    assert survey is not None
    wrong = survey.rough * np.abs(survey.moments[:, 0, 0] - taken) * cells.volume
    return wrong / max(total(cells.comm, cells.volume[taken]), total(cells.comm, wrong), 1e-300)
