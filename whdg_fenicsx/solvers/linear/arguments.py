"""A linear problem as it was stated, from which it can be bound to any mesh and degree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from dolfinx import mesh

from whdg_fenicsx.data.conditions import Condition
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

    def refined(self, refinement: Refinement) -> Self:
        """The same problem on a finer mesh."""
        return replace(
            self,
            msh=refinement.fine.cells.msh,
            coefficients={name: refinement.carry(c) for name, c in self.coefficients.items()},
            bcs=refinement.carry(self.bcs),
        )
