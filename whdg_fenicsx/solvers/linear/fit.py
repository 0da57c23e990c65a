"""U_*: the density of degree k + 1 whose gradient best fits the flux."""

from dataclasses import replace

import numpy as np
import ufl
from basix import CellType
from ufl import grad, inner

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.geometry.cells import batches
from whdg_fenicsx.kernels import solve_definite
from whdg_fenicsx.local.cellwise import CellForms
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.reference.elements import flux_element
from whdg_fenicsx.solvers.linear.unknowns import State


def _inner_drift(state: State) -> CellField:
    """β less the part that the flux unknown leaves out, which would only cancel again."""
    return state.transport.drift + state.local.outer_drift.scaled(-1.0)


def _fit_with_forms(state: State, chosen: np.ndarray) -> np.ndarray:
    """The coefficients [chosen cell, :] but the first, for any cell and any α. Collective."""
    spaces, cells = state.local.spaces, state.local.spaces.cells
    forms = CellForms(cells, 2 * spaces.degree + 2 + cells.dim * cells.degree)
    alpha, U = forms.field(state.transport.alpha), forms.field(state.density)
    beta = forms.field(_inner_drift(state), vector=True)
    fluxes = forms.space(flux_element(cells.type, spaces.degree, spaces.conservative))
    J, richer = forms.coefficient(fluxes, state.flux), forms.scalar_space(spaces.degree + 1)
    V, W = ufl.TrialFunction(richer), ufl.TestFunction(richer)
    gradient = forms.matrices(state.local.narrowing, state.local.turning) * (beta * U - J) / alpha
    stiffness, fit = forms.compile(
        [inner(grad(V), grad(W)) * forms.dx, inner(gradient, grad(W)) * forms.dx]
    )
    result = np.empty((len(chosen), fit.shape[0] - 1))
    for batch in batches(len(chosen), fit.shape[0] ** 2):
        own = chosen[batch]
        result[batch] = solve_definite(stiffness(own)[:, 1:, 1:], fit(own)[:, 1:])
    return result


def _fit_on_affine_cells(state: State) -> np.ndarray:
    """The same from reference tensors, for α constant in each cell."""
    spaces, cells = state.local.spaces, state.local.spaces.cells
    degree = spaces.degree + (not polynomials.is_simplex(cells.type))
    # Where the weight takes the cell's mean drift, all other coefficients cancel.
    drift = _inner_drift(state)
    if not state.local.weight.follows_potential:
        drift = drift.of_degree(0)
    carried = drift.product(state.density, degree if drift.degree else spaces.degree)
    flux = spaces.flux_components(state.flux)
    if spaces.conservative:
        flux = replace(flux, values=cells.jacobian / cells.determinant[:, None, None] @ flux.values)
    gradient = (carried + flux.scaled(-1.0)).values
    if state.local.narrowing is not None:
        gradient = state.local.narrowing @ gradient
    derivatives = polynomials.derivatives(cells.type, spaces.degree + 1)[:, 1:]
    stiffness = np.einsum("aip,bjp->abij", derivatives, derivatives)
    size = derivatives.shape[1]
    against_gradients = derivatives[:, :, : gradient.shape[2]].transpose(0, 2, 1).reshape(-1, size)
    result = np.empty((cells.count, size))
    for batch in batches(cells.count, size**2):
        inverse = cells.inverse[batch]
        rhs = (inverse @ gradient[batch]).reshape(len(inverse), -1) @ against_gradients
        matrices = np.tensordot(np.einsum("cax,cbx->cab", inverse, inverse), stiffness, 2)
        result[batch] = solve_definite(matrices, rhs / state.transport.alpha.mean[batch])
    return result


def _fit_to_traces(state: State) -> np.ndarray:
    """On intervals, from the jumps to the traces, which needs no division by α."""
    cell, degree, ends = CellType.interval, state.density.degree + 1, np.array([[0.0], [1.0]])
    derivatives = polynomials.derivatives(cell, degree)[0, 1:]
    jumps = state.traces_of_cells()[..., 0] - state.density.at(ends)[:, 0]
    lifts = np.linalg.solve(
        derivatives @ derivatives.T, derivatives @ polynomials.tabulate(cell, degree, ends)
    )
    return state.density.of_degree(degree).values[:, 0, 1:] + (jumps * [-1, 1]) @ lifts.T


def fitted_density(state: State) -> CellField:
    """U_* as a field."""
    cells = state.local.spaces.cells
    simple = cells.any_affine and state.transport.alpha.trimmed().degree == 0
    simple &= state.local.turning is None
    slopes = _fit_on_affine_cells(state) if simple else _fit_with_forms(state, cells.indices)
    if simple and not cells.all_affine:
        slopes[cells.curved] = _fit_with_forms(state, cells.curved)
    if cells.dim == 1 and state.local.spaces.conservative:
        drowned = state.transport.missing_diffusion() > 0
        slopes[drowned] = _fit_to_traces(state)[drowned]
    field = CellField(cells, state.density.degree + 1, np.pad(slopes, ((0, 0), (1, 0)))[:, None])
    return field.with_mean(state.density.physical_mean())
