"""The potential and the densities in a batch of cells, with their derivatives by the unknowns."""

import itertools

import numpy as np

from whdg_fenicsx.geometry.cells import ALL, Selection, times
from whdg_fenicsx.method.coupled.model import SIGNS, Model
from whdg_fenicsx.method.coupled.state import DeviceState, vertex_profiles, vertex_weights
from whdg_fenicsx.method.coupled.vertices import corner_table
from whdg_fenicsx.semiconductor.materials import CHARGE


def gram(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ left[(cell,) i, point] weights[cell, point] right[j, point], as [cell, i, j]."""
    if left.ndim == 3:
        return times(left * weights[:, None], right.T)
    products = (left[:, None] * right).reshape(-1, right.shape[1])
    return (weights @ products.T).reshape(len(weights), len(left), len(right))


class Blocks:
    """Where each field lies in a cell's tensor.

    Rows and columns run over (J_n, J_p, Y_n, Y_p, ψ) and then the traces of ψ, of n and of p.
    One more column holds the residual, and one more row the cell's net recombination.
    """

    def __init__(self, model: Model) -> None:
        spaces = model.spaces
        traces = spaces.potential_size - spaces.density_size
        sizes = [spaces.flux_size] * 2 + [spaces.density_size] * 2 + [spaces.potential_size]
        ends = list(itertools.accumulate([0, *sizes, traces, traces]))
        parts = list(map(slice, ends[:-1], ends[1:]))
        self.flux, self.density = parts[:2], parts[2:4]
        self.potential, self.trace = parts[4], parts[5:]
        self.size, self.local = ends[-1], ends[4] + spaces.density_size


class Potential:
    """The enriched potential, and Poisson's equation for it.

    Attributes:
        rise: The potential less its cell mean [cell, point]; zero in insulators.
        rise_table: The derivative [polynomial, point] of that by the `coefficients`.
    """

    def __init__(self, model: Model, unknowns: np.ndarray, batch: slice) -> None:
        spaces = model.spaces
        self.unknowns, self.enrichment = unknowns, spaces.enrichment[batch]
        self.coefficients = np.einsum("cpu,cu->cp", self.enrichment, unknowns)
        self.rise_table = np.vstack([np.zeros_like(spaces.weights), spaces.table[1:]])
        self.rise = self.coefficients @ self.rise_table * model.conducting[batch, None]
        self.stiffness = spaces.stiffness[batch] * model.permittivity[batch, None, None]
        self.charge_measure = spaces.measure[batch] * (CHARGE / model.layout.thermal_voltage)
        self._table, self._doping = spaces.table, model.doping[batch]

    def residual(self, electrons: np.ndarray, holes: np.ndarray) -> np.ndarray:
        """The residual [cell, (ψ, its traces)] for densities [cell, point]."""
        moments = ((holes - electrons + self._doping) * self.charge_measure) @ self._table.T
        field = np.einsum("cuv,cv->cu", self.stiffness, self.unknowns)
        return field - np.einsum("cpu,cp->cu", self.enrichment, moments)


class VertexValues:
    """A carrier in the monotone cells of a batch.

    The arrays named "dual" end in a row of the tensor: derivatives, and last the value.

    Attributes:
        cells: Their places in the batch.
        delta: Dual δ [cell, vertex].
        at_nodes: Dual densities [cell, local facet, node].
        density: Dual densities u [cell, vertex].
        trials: The `vertex_profiles` [cell, vertex, point].
        damping: Likewise, how much the log density falls with δ at a vertex, for a fixed u.
        tests: Likewise, the share w of a point's recombination that a vertex bears. It goes to
            the downstream ones, as the drift would take it.
    """

    def __init__(self, state: DeviceState, psi: Potential, carrier: int, batch: slice) -> None:
        model, spaces, at = state.model, state.model.spaces, Blocks(state.model)
        sign, vertices = SIGNS[carrier], spaces.vertices
        self.cells = cells = np.flatnonzero(state.regimes.monotone[batch, carrier])
        self.indices = indices = model.cells.indices[batch][cells]
        corners = corner_table(model.cells.type, spaces.degree + 1)
        self.delta = np.zeros((len(cells), corners.shape[1], at.size + 1))
        self.delta[:, :, at.potential] = sign * corners[1:].T @ psi.enrichment[cells, 1:]
        self.delta[:, :, -1] = sign * psi.coefficients[cells, 1:] @ corners[1:]

        around = model.skeleton.cell_facets[indices]
        factors = state.node_factors(carrier, indices)
        values = factors * state.traces[around, 1 + carrier, : vertices.nodes]
        # First the derivatives of the factors' logarithms.
        self.at_nodes = self.delta[np.arange(len(cells))[:, None, None], vertices.of_nodes[indices]]
        self.at_nodes[..., at.potential.start] += sign
        self.sigma = state.regimes.sigma[indices, carrier, None]
        self.at_nodes *= self.sigma[:, :, None, None]
        self.at_nodes[..., -1] = 1
        modes, nodes = spaces.trace_size, np.arange(vertices.nodes)
        on_facet = corner_table(model.skeleton.type, spaces.degree)[1:].T
        unshaped = (self.sigma - state.regimes.facet_theta[around, carrier])[:, :, None, None]
        for facet in range(model.skeleton.per_cell):
            own, first = self.at_nodes[:, facet], at.local + facet * modes
            own[:, :, first] -= sign * self.sigma
            own[:, :, first + 1 : first + modes] -= sign * unshaped[:, facet] * on_facet
            own *= values[:, facet, :, None]
            own[:, nodes, at.trace[carrier].start + facet * modes + nodes] = factors[:, facet]
        averages = vertices.averages(indices).reshape(*self.delta.shape[:2], -1)
        self.density = averages @ self.at_nodes.reshape(len(cells), -1, at.size + 1)
        theta, linear = state.regimes.theta[indices, carrier, None], spaces.hats
        delta, inside = self.delta[:, :, -1], sign * psi.rise[cells]
        self.trials = vertex_profiles(linear, theta, self.sigma, delta, inside)
        self.tests, _ = vertex_weights(linear, delta)
        self.damping = theta[:, :, None] * vertex_weights(linear, theta * delta)[0]
        self.damping += (self.sigma - theta)[:, :, None] * linear


class Density:
    """A carrier's density at the quadrature points.

    Attributes:
        shape: exp(θδ), and 0 in monotone cells.
        values: The density [cell, point].
        vertices: None if no cell is monotone.
    """

    def __init__(self, state: DeviceState, psi: Potential, carrier: int, batch: slice) -> None:
        self._psi, self._carrier, self._at = psi, carrier, Blocks(state.model)
        self._table = state.model.spaces.density_table
        self.theta = state.regimes.theta[batch, carrier, None]
        self.delta = SIGNS[carrier] * psi.rise
        self.monotone = state.regimes.monotone[batch, carrier]
        polynomial = ~self.monotone[:, None]
        self.shape = np.exp(self.theta * polynomial * self.delta) * polynomial
        self.values = state.amplitudes[batch, carrier] @ self._table * self.shape
        self.vertices = VertexValues(state, psi, carrier, batch) if self.monotone.any() else None
        self._by_rise = SIGNS[carrier] * self.theta * self.values
        if own := self.vertices:
            self.values[own.cells] = np.einsum("cv,cvq->cq", own.density[:, :, -1], own.trials)
            self._by_rise[own.cells] = SIGNS[carrier] * own.sigma * self.values[own.cells]

    def add_derivative(
        self, rows: np.ndarray, tests: np.ndarray, weights: np.ndarray, cells: Selection = ALL
    ) -> None:
        """Add to rows [cell, i, column] the derivative of Σ tests[(cell,) i, point] weights u.

        The rows, the tests and the weights [cell, point] are those of the given cells.
        """
        at, psi = self._at, self._psi
        rows[:, :, at.density[self._carrier]] += gram(
            tests, weights * self.shape[cells], self._table
        )
        by_rise = gram(tests, weights * self._by_rise[cells], psi.rise_table)
        rows[:, :, at.potential] += by_rise @ psi.enrichment[cells]
        if own := self.vertices:
            chosen = np.flatnonzero(self.monotone[cells])
            places = (np.cumsum(self.monotone) - 1)[cells][chosen]
            tests = tests[chosen] if tests.ndim == 3 else tests
            tests = tests * weights[chosen, None]
            by_density = tests @ own.trials[places].transpose(0, 2, 1)
            falls = own.damping[places] * self.values[own.cells[places], None]
            by_delta = tests @ falls.transpose(0, 2, 1)
            change = by_density @ own.density[places] - by_delta @ own.delta[places]
            rows[chosen, :, :-1] += change[:, :, :-1]
