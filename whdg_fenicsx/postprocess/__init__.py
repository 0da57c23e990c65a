"""Better densities and fluxes from a solution, cell by cell. Call them on every rank."""

from whdg_fenicsx.postprocess.flux import reconstruct_flux
from whdg_fenicsx.postprocess.joining import join_traces
from whdg_fenicsx.postprocess.least_squares import minimize_l2
from whdg_fenicsx.postprocess.neumann import solve_local
from whdg_fenicsx.postprocess.positivity import make_nonnegative

__all__ = ["join_traces", "make_nonnegative", "minimize_l2", "reconstruct_flux", "solve_local"]
