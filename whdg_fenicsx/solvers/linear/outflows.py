"""The outflow through a part of the boundary, without the round-off of large opposing terms.

Before a barrier the density is nearly even, and its flux is the difference of nearly equal traces.
The same flow passes a cut through the barrier, where the terms are small.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.parallel import anywhere, largest, total


def term_sizes(state: State) -> np.ndarray:
    """About the size [cell] of the terms that a cell's outflows are the sum of."""
    transport = state.transport.isotropic
    cells = transport.alpha.cells
    thinness = np.sqrt(np.einsum("cax,cax->c", cells.inverse, cells.inverse))
    thinness *= state.density.degree + 2
    rates = (transport.alpha.mean[:, 0] * thinness + transport.drift.magnitude()) * thinness
    traces = np.abs(state.traces_of_cells()[..., 0]).max(axis=1)
    return rates * cells.volume * traces


def _seams(state: State) -> list[np.ndarray]:
    skeleton = state.local.spaces.skeleton
    if not skeleton.seams:
        return []
    flows = skeleton.unjoined.sum_over_cells(state.matched_outflows()[..., None])[:, 0]
    return [
        np.where(seam.flags(skeleton, 0) | seam.flags(skeleton, 1), flows, np.nan)
        for seam in skeleton.seams
    ]


@dataclass(frozen=True, eq=False)
class Ledger:
    """All that a solution's outflows are found from.

    Attributes:
        outflows: The integrals [cell, local facet] of the numerical flux.
        prescribed: As for `State`, and so is the `production` [cell].
        terms: The `term_sizes`.
        made: The size [cell] of the source's integral.
        conservative: Whether the method keeps each cell's balance.
        seams: For each periodic direction, its sides' outflows by facet, and elsewhere NaN.
    """

    skeleton: Skeleton
    outflows: np.ndarray
    prescribed: np.ndarray
    production: np.ndarray
    terms: np.ndarray
    made: np.ndarray
    conservative: bool
    seams: Sequence[np.ndarray] = ()

    @classmethod
    def of(cls, state: State) -> Self:
        """That of a solution, by the mesh's own facets. Only the cells tell what passes a seam."""
        spaces, joined = state.local.spaces, state.local.spaces.skeleton
        prescribed = joined.unjoin(np.where(joined.periodic, np.nan, state.prescribed))
        made = np.abs(state.source.mean[:, 0]) * spaces.cells.volume
        flows = state.outflows[:, :, 0], prescribed, state.production()
        return cls(
            joined.unjoined, *flows, term_sizes(state), made, spaces.conservative, _seams(state)
        )

    def _prescribed_beside(self, chosen: np.ndarray) -> np.ndarray:
        """A cut may run round the other periods, since what crosses their sides cancels."""
        prescribed = self.prescribed
        for flows in self.seams:
            if not anywhere(self.skeleton.comm, chosen & ~np.isnan(flows)):
                prescribed = np.where(np.isnan(flows), prescribed, flows)
        return prescribed

    def outflow(self, chosen: np.ndarray) -> float:
        """Through the flagged facets. Collective."""
        skeleton, outflows, terms = self.skeleton, self.outflows, self.terms
        comm, around = skeleton.comm, skeleton.cell_facets
        plain, noise = total(comm, outflows[chosen[around]]), 1e-15 * total(comm, terms)
        if noise < 1e-9 * abs(plain):
            return plain
        free = np.isnan(prescribed := self._prescribed_beside(chosen))
        own, given = chosen & free, np.nan_to_num(prescribed)[: skeleton.owned]
        joining = largest(comm, skeleton.passes_to(own, terms)[free & ~chosen])
        reached = skeleton.connected_to(own, terms > 4 * joining)
        inside = (terms > 4 * joining) & reached[around[:, 0]]
        sides = reached[around] & ~inside[:, None]
        if 1e-15 * total(comm, terms @ sides.any(axis=1) + self.made[inside].sum()) > noise / 100:
            return plain
        signs = 1 * chosen[: skeleton.owned] - reached[: skeleton.owned]
        on_cut = total(comm, self.production[inside].sum() + outflows[sides].sum() + signs @ given)
        # The paper's scheme also loses mass on the way.
        return on_cut if self.conservative or abs(on_cut - plain) < 10 * noise else plain


def outflow(state: State, chosen: np.ndarray) -> float:
    """Through the flagged facets of the mesh. Collective."""
    return Ledger.of(state).outflow(chosen)
