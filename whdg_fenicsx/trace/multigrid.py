"""The iterative trace solver: GMRES with a coarse correction and a sweep.

The coarse space takes care of diffusion. The sweep is nearly an exact solve where the drift
dominates, and across flat cells.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.support.memory import free_bytes
from whdg_fenicsx.support.timing import stage
from whdg_fenicsx.trace.accuracy import TraceSolver
from whdg_fenicsx.trace.coarse import CoarseSpace
from whdg_fenicsx.trace.krylov import WatchedSolver
from whdg_fenicsx.trace.ksp import create_solver, direct_defaults, factorises_blocks
from whdg_fenicsx.trace.matrix import FacetBlocks, TraceMatrix
from whdg_fenicsx.trace.options import SolverOptions
from whdg_fenicsx.trace.smoother import SubdomainSweep, couplings_of, elimination_order
from whdg_fenicsx.trace.subdomains import choose_subdomains

# Left preconditioning makes the tolerance one on the error rather than on the residual.
_KRYLOV = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_max_it": 1000, "ksp_gmres_restart": 50}
# An ill-conditioned system would otherwise stall until the restart.
_KRYLOV["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
_SWEEP = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
_ALGEBRAIC = _SWEEP | {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 500,
    "mg_levels_pc_type": "bjacobi",
}


class Multigrid:
    """The parts that its solvers share.

    Attributes:
        matrix: In the order and the storage that the sweep wants.
    """

    def __init__(
        self,
        spaces: Spaces,
        schur: Callable[[], np.ndarray],
        exchange: FacetBlocks,
        fixed: np.ndarray,
        near: np.ndarray,
        options: SolverOptions,
    ) -> None:
        """The `fixed` facets are flagged, and so are the `near` sides of interfaces."""
        skeleton, modes, cells = spaces.skeleton, spaces.trace_size, spaces.cells
        self._schur, self._exchange, self._options = schur, exchange, options
        self._sweep: SubdomainSweep | None = None
        with stage(cells.comm, "trace matrix"):
            couplings, order = couplings_of(schur(), modes), None
            if cells.comm.size == 1:
                order = elimination_order(skeleton.cell_facets, couplings, fixed)
            self.matrix = TraceMatrix(skeleton, modes, fixed[:, None], order, blocked=modes > 1)
            self.matrix.assemble(schur(), exchange)
            if order is None:
                subdomains = choose_subdomains(skeleton, couplings, options, self.matrix.comm)
                self._sweep = SubdomainSweep(self.matrix, couplings, subdomains)
        with stage(cells.comm, "coarse space"):
            conductances = np.abs(np.einsum("caa->c", couplings))
            self.coarse = CoarseSpace(self.matrix, spaces.degree, conductances, near)

    def create_solver(self, exact: bool) -> TraceSolver:
        """The coarse problem is factorised if it is to be `exact`, and else goes to GAMG."""
        matrix, coarse, options, sweep = self.matrix, self.coarse, self._options, self._sweep
        with stage(matrix.comm, "coarse space"):
            coarse_matrix = coarse.create_matrix(self._schur(), self._exchange, upwinded=not exact)
        dim = matrix.skeleton.cells.dim
        inner = direct_defaults(matrix.comm, dim) if exact else _ALGEBRAIC | {"ksp_type": "preonly"}
        defaults: dict[str, Any] = _KRYLOV | _SWEEP
        # In 3D, a sweep before the correction pays too.
        defaults["pc_mg_type"] = "multiplicative" if dim == 3 else "kaskade"
        defaults |= {f"mg_coarse_{name}": value for name, value in inner.items()}
        if not sweep:
            defaults["mg_levels_pc_type"] = "bjacobi"

        def add_levels(pc: PETSc.PC) -> None:
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, coarse.interpolation)
            pc.getMGCoarseSolve().setOperators(coarse_matrix)
            if sweep:
                pc.getMGSmoother(1).getPC().setType("python")
                pc.getMGSmoother(1).getPC().setPythonContext(sweep)

        backend = WatchedSolver(matrix, options, defaults, add_levels)
        backend.sees_slow_modes = exact and matrix.modes > 1
        return TraceSolver(matrix, backend)

    def create_direct_solver(self, within_memory: bool) -> TraceSolver:
        """For the same system. If it is `within_memory`, MUMPS fails before that runs out."""
        matrix, options = self.matrix, self._options
        if within_memory:
            megabytes = max(int(0.8 * free_bytes(matrix.comm) / 1e6), 1)
            options = replace(options, given={"mat_mumps_icntl_23": megabytes, **options.given})
        if not factorises_blocks(self._options):
            matrix = TraceMatrix(matrix.skeleton, matrix.modes, matrix.fixed)
            matrix.assemble(self._schur(), self._exchange)
        return TraceSolver(matrix, create_solver(matrix, options))
