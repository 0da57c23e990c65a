"""The outflows of a conservative interval, to round-off in relative terms.

With a net production g = f - c U, the flux law has an exact solution. An end passes on its trace
at Scharfetter and Gummel's rate, 1 / (E ∫ 1 / (α E)), and what is produced at x leaves by the
right end with the probability q(x) = ∫ˣ 1 / (α E) / ∫ 1 / (α E). Nothing is subtracted here, so
couplings of size exp(-Pe) survive, where condensation would lose them.
"""

import numpy as np
from basix import CellType

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.local.inputs import LocalProblem
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.reference.exponential import interval_moments

_ENDS = np.array([[0.0], [1.0]])


def _reaction_matrices(problem: LocalProblem) -> np.ndarray:
    """(c U, W) as [cell, W, U]."""
    cells, degree, reaction = problem.spaces.cells, problem.spaces.degree, problem.reaction
    rule = 2 * degree + reaction.degree + cells.measure_degree
    points, _ = polynomials.plain_rule(cells.type, rule)
    table = polynomials.tabulate(cells.type, degree, points)
    weights = reaction.at(points)[:, 0] * cells.measure(rule)
    return np.tensordot(weights, table[:, None] * table, axes=(1, 2))


def _crossings(
    problem: LocalProblem, exponent: CellField, own: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The rates [cell, end] at which the traces cross, and the coefficients of 1 - q."""
    cells, degree = problem.spaces.cells, problem.spaces.degree
    if cells.symmetry:
        exponent = exponent.of_degree(max(exponent.degree, degree + 7))
    if cells.has_even_measure and not problem.alpha.values[:, :, 1:].any():
        conductance = problem.alpha.mean[own] / cells.volume[own, None]
        resistance = -exponent.values[own, 0]
    else:
        points, to_coefficients = polynomials.projection(cells.type, exponent.degree)
        stretch = np.abs(cells.jacobians(points, own)[:, :, 0, 0]) / cells.girths(points, own)
        logarithm = np.log(problem.alpha.at(points, own)[:, 0] / stretch) @ to_coefficients
        conductance = np.exp(logarithm @ polynomials.tabulate(cells.type, exponent.degree, _ENDS))
        resistance = -exponent.values[own, 0] - logarithm
    moments, ends = interval_moments(resistance, degree + 1)
    primitives = np.linalg.inv(polynomials.derivatives(CellType.interval, degree + 1)[0, 1:, :-1])
    from_start = (
        moments / moments[:, :1] - polynomials.tabulate(cells.type, degree + 1, _ENDS)[:, 0]
    )
    rates, leftward = conductance * ends / moments[:, :1], from_start[:, 1:] @ primitives.T
    # Nothing crosses a centre of symmetry.
    girths = cells.girths(_ENDS, own)
    for end in range(2):
        closed = girths[:, end] <= 1e-12**cells.power * girths[:, 1 - end] * cells.power
        rates[closed], leftward[closed] = 0, end * np.eye(degree + 1)[0]
    return rates, leftward


def mend_outflows(problem: LocalProblem, loads: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Rewrite the outflows in maps [cell, (J, U, outflow), (trace, load)] for loads [cell, W, :].

    Returns:
        What a unit trace loses to the reaction [cell, end]: the sum of a column, which adding up
        its entries would leave to round-off.
    """
    spaces, rest = problem.spaces, problem.rest
    outflows = response[:, spaces.local_size :]
    production = np.zeros((len(loads), spaces.density_size, response.shape[2]))
    if problem.reaction.values.any():
        production -= (
            _reaction_matrices(problem) @ response[:, spaces.flux_size : spaces.local_size]
        )
    production[:, :, 2:] += loads
    if rest is not None:
        own = np.flatnonzero(rest.share)
        rates, leftward = _crossings(problem, rest.exponent, own)
        exact = np.einsum("cw,cwy->cy", leftward, production[own])
        exact = np.stack([exact, production[own, 0] - exact], axis=1)
        exact[:, :, :2] += rates[:, None] * np.array([[-1, 1], [1, -1]])
        sense = np.sign(spaces.cells.determinant[own, None])
        girth = (spaces.cells.volume / spaces.cells.flat_volume)[own, None]
        response[own, 0] += sense * (exact[:, 1] - outflows[own, 1]) / girth
        outflows[own] = exact
    losses = -production[:, 0, :2]
    outflows[:, [0, 1], [0, 1]] = -outflows[:, [1, 0], [0, 1]] - losses
    return losses
