"""A linear problem as it was stated, from which it can be bound to any mesh and degree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from dolfinx import mesh

from whdg_fenicsx.data.conditions import Condition
from whdg_fenicsx.geometry.cells import Symmetry
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.solvers.linear.operator import Settings


@dataclass(frozen=True, eq=False)
class Statement:
    """The arguments of `DriftDiffusionProblem`."""

    msh: mesh.Mesh
    degree: int
    coefficients: dict[str, Any]
    bcs: Sequence[Condition]
    settings: Settings
    symmetry: Symmetry = None
    mass: Any = None

    def richer(self) -> Self:
        """In the conservative form at one degree more, which shares none of the user's risks."""
        safe: dict[str, Any] = {"max_peclet": None, "upwind": True, "quadrature_degree": None}
        settings = replace(self.settings, method="conservative", **safe)
        return replace(self, degree=self.degree + 1, settings=settings)

    def refined(self, refinement: Refinement) -> Self:
        """The same problem on a finer mesh."""
        return replace(
            self,
            msh=refinement.fine.cells.msh,
            coefficients={name: refinement.carry(c) for name, c in self.coefficients.items()},
            bcs=refinement.carry(self.bcs),
            mass=refinement.carry(self.mass),
        )
