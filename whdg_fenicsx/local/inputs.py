"""The seam between the two ways of assembling: what goes in, and what comes out."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.local.near_sides import Jumps
from whdg_fenicsx.local.profile import Profile, project_profile
from whdg_fenicsx.method.rest import Rest
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.method.weight import Weight


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """The data of `forms.Scheme` in every cell.

    Attributes:
        narrowing: With `turning`, the matrix of `forms.Scheme`: turning narrowing turning.
        turning: Q⁻¹ of `Anisotropy`, where that varies within the cells.
        stagnant: As in `Transport`.
        upwind: 1 in the cells where the remainder is upwinded, else 0.
        rest: The cells that hold the profile of a density at rest, if any do.
        jumps: Those at interfaces, if there are any.
        tuned: Whether the cells use the tuned kernels, and not the forms.
        fitted: Whether affine cells use rules that are exact for the weight.
        quadrature_degree: The degree of the plain rules that are used otherwise.
        facet_degree: That on the facets of curved cells, and for Dirichlet data.
    """

    spaces: Spaces
    alpha: CellField
    narrowing: np.ndarray | None
    turning: CellField | None
    weight: Weight
    full_weight: Weight
    reaction: CellField
    stagnant: np.ndarray
    tau: np.ndarray
    upwind: np.ndarray
    rest: Rest | None
    jumps: Jumps | None
    tuned: bool
    fitted: bool
    quadrature_degree: int
    facet_degree: int

    @functools.cached_property
    def outer_drift(self) -> CellField:
        """The drift that the flux unknown leaves out: the flux is J + outer_drift U."""
        return self.weight.remainder.trimmed()

    @functools.cached_property
    def profile(self) -> Profile:
        """The projections of the rest profile."""
        assert self.rest is not None
        return project_profile(self.spaces, self.rest)

    def carried(self, density: CellField) -> np.ndarray:
        """Coefficients [cell, Q] of outer_drift times a density."""
        spaces = self.spaces
        carried = self.outer_drift.product(density, spaces.flux_degree)
        if spaces.conservative:
            carried = carried.pulled_back(spaces.flux_degree)
        return np.tensordot(carried.values, spaces.flux_basis, ((1, 2), (1, 2)))


class Assembler(Protocol):
    """Local tensors with rows (Q, W, xi) and columns (J, U, Uhat), facets as the cell sees them."""

    def tensors(self, cells: np.ndarray, out: np.ndarray) -> None:
        """Fill the interleaved array [group, row, column, lane]; further columns get zeros."""

    def loads(self, source: CellField, cells: np.ndarray, out: np.ndarray) -> None:
        """Fill the given cells' rows of out [owned cell, W]. Collective."""

    def amplitudes(self, cells: np.ndarray) -> np.ndarray:
        """The functional [cell, (U, Uhat)] that measures the rest profile. Collective."""


type Assemblers = list[tuple[Assembler, np.ndarray]]
