"""The iterative trace solver: GMRES with a coarse correction followed by a downwind sweep.

The coarse level, under algebraic multigrid, takes care of diffusion. Block ILU with the facets
sorted along the flow is nearly an exact solve where the drift dominates.
"""

from typing import Any

from petsc4py import PETSc

from whdg_fenicsx.trace.coarse import CoarseSpace
from whdg_fenicsx.trace.ksp import PetscSolver
from whdg_fenicsx.trace.matrix import TraceMatrix
from whdg_fenicsx.trace.options import SolverOptions

# Left preconditioning makes the tolerance one on the error rather than on the residual.
_KRYLOV = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_max_it": 300, "ksp_gmres_restart": 50}
_SWEEP = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
}
_ALGEBRAIC = _SWEEP | {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 500,
}


def create_multigrid_solver(
    matrix: TraceMatrix, coarse: CoarseSpace | None, options: SolverOptions
) -> PetscSolver:
    """With no coarse space, as at degree 0, algebraic multigrid works on the traces themselves."""
    if coarse is None:
        return PetscSolver(matrix, options, _KRYLOV | _ALGEBRAIC)
    defaults: dict[str, Any] = _KRYLOV | _SWEEP | {"pc_mg_type": "kaskade"}
    defaults |= {f"mg_coarse_{k}": v for k, v in (_ALGEBRAIC | {"ksp_type": "preonly"}).items()}

    if matrix.comm.size > 1:
        # Without an overlap, the cuts between ranks add half as many iterations again.
        defaults["mg_levels_pc_type"] = "asm"

    def add_levels(pc: PETSc.PC) -> None:
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, coarse.interpolation)
        pc.getMGCoarseSolve().setOperators(coarse.matrix)

    return PetscSolver(matrix, options, defaults, add_levels)
