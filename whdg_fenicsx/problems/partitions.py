"""The interfaces of a coupled problem. A partition is a step in its species' level."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from whdg_fenicsx.data.coefficients import Sampler, positive_number
from whdg_fenicsx.data.conditions import Interface, is_number
from whdg_fenicsx.data.interfaces import select_interfaces
from whdg_fenicsx.data.laws import Law
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.method.coupled.barriers import Barrier
from whdg_fenicsx.method.coupled.description import Wall
from whdg_fenicsx.problems.equations import Poisson, Species
from whdg_fenicsx.problems.writing import LawWriter
from whdg_fenicsx.support.parallel import anywhere


def _checked_partition(name: str, partition: Any) -> float:
    """That of the named interface."""
    if not isinstance(partition, numbers.Real):
        raise TypeError(
            f"The partition of {name} must be a number. Only a DriftDiffusionProblem or a "
            "TransientProblem takes one that varies."
        )
    return positive_number(f"The partition of {name}", partition)


def _pieces(skeleton: Skeleton, present: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
    """By cell, a number for each connected piece that no side's edge divides."""
    comm, memberships = skeleton.comm, np.column_stack(sides)
    kinds = np.unique(np.vstack(comm.allgather(np.unique(memberships[present], axis=0))), axis=0)
    labels, names = np.full(len(present), -1.0), skeleton.global_facets * float(len(kinds))
    for i, kind in enumerate(kinds):
        own = present & (memberships == kind).all(axis=1)
        # A facet belongs to two pieces at most, and those are of different kinds.
        reached = skeleton.passes_to(names + i, np.where(own, np.inf, -np.inf))
        labels[own] = reached[skeleton.cell_facets[own, 0]]
    return np.searchsorted(np.unique(np.concatenate(comm.allgather(np.unique(labels)))), labels)


def _find_levels(
    skeleton: Skeleton,
    name: str,
    present: np.ndarray,
    jumps: Sequence[tuple[float, np.ndarray, np.ndarray]],
) -> np.ndarray:
    """By cell, given each partition with the flags of its facets and its side. Collective."""
    if all(partition == 1 for partition, _, _ in jumps):
        return np.zeros(len(present))
    around, pieces = skeleton.cell_facets, _pieces(skeleton, present, [side for *_, side in jumps])
    steps = np.zeros(around.shape)
    for partition, flags, side in jumps:
        steps += np.log(partition) * flags[around] * np.where(side, 1, -1)[:, None]
    count, sums = skeleton.sum_from_cells(np.c_[present, present * pieces]).T
    own = np.broadcast_to(pieces[:, None], around.shape)
    links = np.dstack([own, sums[around] - own, steps])[present[:, None] & (count[around] == 2)]
    links = np.vstack(skeleton.comm.allgather(np.unique(links, axis=0)))
    unit = np.eye(max(skeleton.comm.allgather(pieces.max(initial=0))) + 1)
    differences = unit[links[:, 0].astype(int)] - unit[links[:, 1].astype(int)]
    levels = skeleton.comm.bcast(np.linalg.lstsq(differences, links[:, 2], rcond=None)[0])
    if np.abs(differences @ levels - links[:, 2]).max(initial=0) > 1e-10:
        raise ValueError(
            f"The partitions of {name} allow no state of rest. An Interface must part its side "
            "from the rest, and round any loop the partitions must multiply to 1."
        )
    return levels[pieces] * present


class Interfaces:
    """What the engine takes of them, gathered equation by equation.

    Attributes:
        data: Their known terms, each with its facets.
    """

    def __init__(self, skeleton: Skeleton, writer: LawWriter, species: int) -> None:
        self._skeleton, self._writer = skeleton, writer
        self.levels = np.zeros((skeleton.cells.count, species))
        self.walls, self.barriers = list[Wall](), list[Barrier]()
        self.data: list[tuple[Sampler, np.ndarray]] = []

    def _add_source(self, field: int, law: Law, flags: np.ndarray, cells: np.ndarray) -> None:
        counts = self._skeleton.sum_from_cells(cells[:, None])[:, 0]
        self.walls.append(Wall(field, law, flags / np.maximum(counts, 1), cells))
        self.data += [(sampler, flags) for sampler in self._writer.known]
        self._writer.known.clear()

    def add(self, field: int, each: Species | Poisson, present: np.ndarray) -> None:
        """Those of ψ (0) or of 1 + a species, which lives in the flagged cells. Collective."""
        skeleton, jumps = self._skeleton, []
        named = {
            f"bcs[{i}] (Interface) of {each.unknown}": condition
            for i, condition in enumerate(each.bcs)
            if isinstance(condition, Interface)
        }
        touching = skeleton.sum_from_cells(present[:, None])[:, 0]
        for name, (flags, side) in select_interfaces(skeleton, named).items():
            condition = named[name]
            if not anywhere(skeleton.comm, flags := flags & (touching > condition.jumps)):
                raise ValueError(f"{name} lies outside its region.")
            if not is_number(condition.source, 0):
                beyond = present & ~side if condition.jumps and side is not None else present
                self._add_source(field, self._writer.wall_law(name, each, condition), flags, beyond)
            if side is None or not condition.jumps:
                continue
            if not field:
                raise ValueError(f"{name} can have only a source, since a potential cannot jump.")
            jumps.append((partition := _checked_partition(name, condition.partition), flags, side))
            if not is_number(condition.resistance, 0):
                values = Sampler(f"The resistance of {name}", condition.resistance, skeleton.cells)
                self.barriers.append(Barrier(field - 1, partition, values, flags, side))
                self.data.append((values, flags))
        if jumps:
            self.levels[:, field - 1] = _find_levels(skeleton, each.unknown.name, present, jumps)
