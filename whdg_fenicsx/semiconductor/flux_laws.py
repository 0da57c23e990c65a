"""The flux law of the cells whose density is a polynomial times exp(θδ), and its exact Jacobian.

With the diffusivity D, the trace û and the weight μ = exp(-s δ), for all test functions Q:

    (μ (J - L) / D, Q) - (μ u, div Q) + <μ û, Q·n> - (1 - s) (u ∇δ, Q) = 0.

A weighted cell has s = 1 and L = 0. An upwind cell has s = 0, and L is the flux with the outflow
D max(-∇δ·n, 0) (u - û) and with (L, ∇W) = 0. So J is the whole numerical flux in both.
"""

import numpy as np

from whdg_fenicsx.geometry.cells import times
from whdg_fenicsx.method.coupled.model import SIGNS
from whdg_fenicsx.method.coupled.state import DeviceState
from whdg_fenicsx.semiconductor.cell_fields import Blocks, Density, Potential, gram


def _by_facet(maps: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Maps [cell, i, facet, mode] times blocks [cell, facet, mode, j], as [cell, i, facet, j]."""
    return (maps.transpose(0, 2, 1, 3) @ blocks).transpose(0, 2, 1, 3)


def _joined(values: np.ndarray) -> np.ndarray:
    """With the last two axes as one."""
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])


class FluxLaw:
    """The rows [cell, Q, column] of one carrier in some cells of a batch, all with the same s."""

    def __init__(
        self,
        state: DeviceState,
        psi: Potential,
        density: Density,
        carrier: int,
        batch: slice,
        cells: np.ndarray,
        weighted: bool,
    ) -> None:
        model, self._spaces, self._at = state.model, state.model.spaces, Blocks(state.model)
        self._state, self._psi, self._density, self._carrier = state, psi, density, carrier
        self._cells, self._indices = cells, model.cells.indices[batch][cells]
        self._sign, self._share = SIGNS[carrier], float(weighted)
        self._fluxes = self._spaces.fluxes(self._indices)
        self._outflows = self._spaces.outflows(self._indices)
        self._around = model.skeleton.cell_facets[self._indices]
        self._facet_theta = state.regimes.facet_theta[self._around, carrier, None]
        self.rows = np.zeros((len(cells), self._spaces.flux_size, self._at.size + 1))
        self._add_cell_terms()
        self._set_trace_values()
        self._add_trace_terms(self._outflows, np.ones(1))
        if not weighted:
            self._add_drift()

    def _at_points(self, flux: np.ndarray) -> np.ndarray:
        """Coefficients [cell, Q] as values [cell, x, point]."""
        return (flux[:, None, None] @ self._fluxes)[:, :, 0]

    def _add_cell_terms(self) -> None:
        """(μ J / D, Q) - (μ u, div Q)."""
        spaces, at, cells, carrier = self._spaces, self._at, self._cells, self._carrier
        mu = np.exp(-self._share * self._density.delta[cells])
        resistance = mu * spaces.measure[self._indices]
        resistance /= self._state.model.diffusivity[carrier, self._indices]
        self.rows[:, :, at.flux[carrier]] = spaces.flux_mass(self._fluxes, resistance)
        self.rows[:, :, at.density[carrier]] = -gram(
            spaces.divergence, mu * self._density.shape[cells], spaces.density_table
        )
        values = self._at_points(self._state.fluxes[self._indices, carrier]) * resistance[:, None]
        friction = np.einsum("cxiq,cxq->ciq", self._fluxes, values)
        pressure = mu * self._density.values[cells]
        self.rows[:, :, -1] = friction.sum(axis=2) - pressure @ spaces.divergence.T
        if self._share:
            rise_table = self._psi.rise_table
            by_rise = gram(
                spaces.divergence, (1 - self._density.theta[cells]) * pressure, rise_table
            )
            by_rise -= times(friction, rise_table.T)
            self.rows[:, :, at.potential] = self._sign * by_rise @ self._psi.enrichment[cells]

    def _set_trace_values(self) -> None:
        """μ û [cell, facet, point], and its ratio to Ŷ."""
        model, spaces, carrier = self._state.model, self._spaces, self._carrier
        traces = self._state.traces[self._around]
        steps = (
            self._share * self._sign * (self._psi.coefficients[self._cells, :1] - traces[..., 0, 0])
        )
        steps += (
            model.levels[self._indices, carrier, None] - model.facet_levels[self._around, carrier]
        )
        delta = self._sign * traces[:, :, 0, 1:] @ spaces.facet_table[1:]
        self._ratio = np.exp(steps[:, :, None] + (self._facet_theta - self._share) * delta)
        table = spaces.vertices.trace_basis @ spaces.facet_table
        self._trace = self._ratio * times(traces[:, :, 1 + carrier], table)

    def _add_trace_terms(self, maps: np.ndarray, weights: np.ndarray) -> None:
        """Add maps [cell, Q, facet, mode] of the moments of μ û weights[cell, facet, point]."""
        spaces, at = self._spaces, self._at
        by_trace = spaces.facet_mass(weights * self._ratio) @ spaces.vertices.trace_basis.T
        self.rows[:, :, at.trace[self._carrier]] += _joined(_by_facet(maps, by_trace))
        moments = _by_facet(maps, spaces.facet_mass(weights * self._trace))
        pull = moments[..., 0].sum(axis=2)
        self.rows[:, :, -1] += pull
        self.rows[:, :, at.potential.start] += self._share * self._sign * pull
        moments[..., 0] *= -self._share
        moments[..., 1:] *= (self._facet_theta - self._share)[:, None]
        self.rows[:, :, at.local : at.potential.stop] += self._sign * _joined(moments)

    def _add_drift(self) -> None:
        """-(u ∇δ, Q) - (L / D, Q), where ∇δ is the field of Poisson's equation."""
        spaces, at, indices, carrier = self._spaces, self._at, self._indices, self._carrier
        to_slope = -self._sign * spaces.field[indices]
        slope = np.einsum("ciu,cu->ci", to_slope, self._psi.unknowns[self._cells])
        amplitudes, measure = self._state.amplitudes[indices, carrier], spaces.measure[indices]
        along = np.einsum("cxiq,cxq->ciq", self._fluxes, self._at_points(slope))
        by_density = -gram(along, measure, spaces.density_table)
        by_slope = -spaces.flux_mass(self._fluxes, measure * self._density.values[self._cells])

        # The largest D, since too much upwinding is harmless and too little is not.
        diffusivity = self._state.model.diffusivity[carrier, indices].max(axis=1)
        lifts = self.rows[:, :, at.flux[carrier]] @ _joined(spaces.lifts(indices))
        lifts = lifts.reshape(self._outflows.shape) * diffusivity[:, None, None, None]
        outward = np.einsum("cift,ci->cft", self._outflows, slope) @ spaces.facet_table
        inflow, restrictions = np.maximum(-outward, 0), spaces.restrictions(indices)
        self._add_trace_terms(lifts, inflow)
        penalty = _joined(_by_facet(lifts, spaces.facet_mass(inflow)))
        by_density -= penalty @ _joined(restrictions).transpose(0, 2, 1)
        jump = (
            np.einsum("cwft,cw->cft", restrictions, amplitudes) @ spaces.facet_table - self._trace
        )
        by_outward = _joined(_by_facet(lifts, spaces.facet_mass(jump * (outward < 0))))
        by_slope += by_outward @ _joined(self._outflows).transpose(0, 2, 1)

        self.rows[:, :, at.density[carrier]] += by_density
        self.rows[:, :, at.potential] += by_slope @ to_slope
        self.rows[:, :, -1] += np.einsum("ciw,cw->ci", by_density, amplitudes)
