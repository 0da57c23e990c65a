"""The unknowns of a linear solve."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.local.inputs import LocalProblem
from whdg_fenicsx.reference import facets


@dataclass(frozen=True, eq=False)
class State:
    """A solution in the solver's own bases, with the data that it was computed from.

    Attributes:
        flux: Coefficients [cell, Q] of the flux unknown; see `total_flux`.
        traces: Coefficients [facet, mode].
        outflows: Moments [cell, local facet, mode] of the numerical flux.
        prescribed: By facet, the sum of its cells' outflows, or NaN where only they tell it.
        fed: By facet, whether it has boundary data other than zero.
        given: The moments [facet, mode] of the given outflow.
        exchange: The matrices of `Boundary.exchange`.
        cautious: The intervals that were given the limit of 2D, if any were.
    """

    local: LocalProblem
    transport: Transport
    source: CellField
    flux: np.ndarray
    density: CellField
    traces: np.ndarray
    outflows: np.ndarray
    prescribed: np.ndarray
    fed: np.ndarray
    given: np.ndarray
    exchange: np.ndarray
    cautious: np.ndarray | None

    def corrected(self, correction: Self, factor: float = 1.0) -> Self:
        """Plus a multiple of the response to further data, which do not count as its own."""
        names = "flux", "traces", "outflows", "prescribed"
        sums = {name: getattr(self, name) + factor * getattr(correction, name) for name in names}
        return replace(self, density=self.density + correction.density.scaled(factor), **sums)

    def traces_of_cells(self) -> np.ndarray:
        """[cell, local facet, mode], which at an interface differ between the two sides."""
        traces = self.traces[self.local.spaces.skeleton.cell_facets]
        if self.local.jumps:
            self.local.jumps.apply(traces, self.outflows)
        return traces

    def matched_outflows(self) -> np.ndarray:
        """Outflows [cell, local facet] that add up to `prescribed` without the solver's error."""
        skeleton, outflows = self.local.spaces.skeleton, self.outflows[:, :, 0]
        excess = skeleton.sum_over_cells(outflows[..., None])[:, 0] - self.prescribed
        return outflows - (np.nan_to_num(excess) / skeleton.cell_counts)[skeleton.cell_facets]

    def total_flux(self) -> np.ndarray:
        """Coefficients [cell, Q] of the flux with the drift that the weight does not carry."""
        if not self.local.outer_drift.values.any():
            return self.flux
        return self.flux + self.local.carried(self.density)

    def jumps(self, density: CellField | None = None) -> np.ndarray:
        """The root mean square [cell, local facet] of Û less U, or less another density."""
        spaces, density = self.local.spaces, density or self.density
        restrictions = facets.restrictions(spaces.cells.type, density.degree, spaces.degree)
        jumps = spaces.as_cells_see(self.traces_of_cells())
        jumps -= np.tensordot(density.values[:, 0], restrictions, axes=(1, 1))
        return np.hypot.reduce(jumps, axis=2, initial=0)

    def production(self) -> np.ndarray:
        """The integral [cell] of source - reaction U."""
        lost = self.density.physical_mean(self.transport.reaction)
        return (self.source.physical_mean() - lost) * self.density.cells.volume
