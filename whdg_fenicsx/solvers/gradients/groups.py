"""Cells that can be changed at once, although some act on their neighbours."""

import numpy as np

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.support.parallel import anywhere


def _across(skeleton: Skeleton, links: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values [cell, value] of the linked neighbours, as [cell, local facet, value]."""
    others = skeleton.sum_from_cells(values)[skeleton.cell_facets] - values[:, None]
    return np.where(links[skeleton.cell_facets, None], others, 0)


def independent_groups(skeleton: Skeleton, links: np.ndarray) -> list[np.ndarray]:
    """Flags of cells, of which no two act on the same one through the flagged facets."""
    cells, groups = skeleton.cells, []
    # Whole numbers, whose sums are exact. In a random order, few groups are needed.
    ranks = np.random.default_rng(0).permutation(cells.count) * cells.comm.size + cells.comm.rank
    ranks = 1.0 + ranks
    while anywhere(cells.comm, ranks):
        highest = ranks
        for _ in range(2):
            highest = np.maximum(
                highest, _across(skeleton, links, highest[:, None]).max(axis=(1, 2))
            )
        groups.append((ranks > 0) & (ranks == highest))
        ranks = ranks * ~groups[-1]
    return groups


def credited(
    skeleton: Skeleton, links: np.ndarray, group: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """Terms [cell, term] of the group's cells, with those of their linked neighbours added."""
    if anywhere(skeleton.comm, links):
        terms = terms + _across(skeleton, links, np.where(group[:, None], 0, terms)).sum(axis=1)
    return np.where(group[:, None], terms, 0)
