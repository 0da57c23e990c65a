"""Each cell's residual and its exact Jacobian, laid out as `Blocks` says.

Each carrier has a flux law from `flux_laws.py`, its balance, and a single-valued flux:

    (div J + R - G, W) = 0,    Σ <J·n, xi> = 0.

Where it is monotone, `monotone.py` gives the outflows straight from the traces instead.
Poisson's equation is in hybrid mixed form with the field eliminated. Its charge is tested with the
enriched potential, so that in equilibrium it minimises a convex energy.
"""

import numpy as np

from whdg_fenicsx.geometry.cells import times
from whdg_fenicsx.method.coupled.model import SIGNS
from whdg_fenicsx.method.coupled.regimes import Regime
from whdg_fenicsx.method.coupled.state import DeviceState
from whdg_fenicsx.semiconductor.box import box_rows
from whdg_fenicsx.semiconductor.cell_fields import Blocks, Density, Potential, VertexValues
from whdg_fenicsx.semiconductor.flux_laws import FluxLaw
from whdg_fenicsx.semiconductor.monotone import node_outflows


class _Linearisation:
    """The tensors of a batch of cells."""

    def __init__(self, state: DeviceState, batch: slice) -> None:
        self.state, self.batch, self.model = state, batch, state.model
        self.spaces, self.at = state.model.spaces, Blocks(state.model)
        self.psi = Potential(self.model, state.potential_unknowns(batch), batch)
        self.densities = [Density(state, self.psi, carrier, batch) for carrier in range(2)]
        self.tensor = np.zeros((len(self.psi.rise), self.at.size + 1, self.at.size + 1))
        values = np.array([density.values for density in self.densities])
        self.rates = self.model.net_recombination(values, state.light, batch)
        self.rates *= self.spaces.measure[batch]

    def _recombination(self, tests: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        """Rows [cell, i, column] for (R - G, tests[(cell,) i])."""
        rate, *slopes = self.rates[:, cells]
        rows = np.zeros((len(rate), tests.shape[-2], self.at.size + 1))
        for density, slope in zip(self.densities, slopes, strict=True):
            density.add_derivative(rows, tests, slope, cells)
        rows[:, :, -1] = (tests @ rate[:, :, None])[:, :, 0]
        return rows

    def add_balances(self) -> None:
        spaces, at = self.spaces, self.at
        shared = self._recombination(spaces.density_table, slice(None))
        self.tensor[:, -1] = shared[:, 0]
        for carrier in range(2):
            flux, rows = self.state.fluxes[self.batch, carrier], self.tensor[:, at.density[carrier]]
            rows[:] = shared
            rows[:, :, at.flux[carrier]] = spaces.balance.T
            rows[:, :, -1] += flux @ spaces.balance

    def add_flux_laws(self, carrier: int) -> None:
        kinds = self.state.regimes.kinds[self.batch, carrier]
        parts = self.state, self.psi, self.densities[carrier], carrier, self.batch
        for kind in (Regime.WEIGHTED, Regime.UPWIND):
            if len(cells := np.flatnonzero((kinds == kind) & self.model.conducting[self.batch])):
                law = FluxLaw(*parts, cells, kind == Regime.WEIGHTED)
                self.tensor[cells, self.at.flux[carrier]] = law.rows

    def add_poisson(self) -> None:
        psi, at, table = self.psi, self.at, self.spaces.table
        charge = np.zeros((len(self.tensor), len(table), at.size + 1))
        weights = psi.charge_measure * self.model.conducting[self.batch, None]
        for density, sign in zip(self.densities, SIGNS, strict=True):
            density.add_derivative(charge, table, sign * weights)
        rows, used = self.tensor[:, at.potential], slice(at.density[0].start, -1)
        rows[:, :, used] = psi.enrichment.transpose(0, 2, 1) @ charge[:, :, used]
        rows[:, :, at.potential] += psi.stiffness
        rows[:, :, -1] = psi.residual(*(density.values for density in self.densities))
        if len(cells := np.flatnonzero(self.state.regimes.box[self.batch])):
            rows[cells] = box_rows(self.state, psi, self.densities, self.batch, cells)

    def clear_unused(self, carrier: int) -> None:
        """J and Y stay zero in insulators and in monotone cells."""
        at, identity = self.at, np.eye(self.at.size + 1)
        cells = np.flatnonzero(
            ~self.model.conducting[self.batch] | self.densities[carrier].monotone
        )
        for block in (at.flux[carrier], at.density[carrier]):
            self.tensor[cells, block] = identity[block]

    def add_outflows(self, carrier: int) -> None:
        spaces, at, density = self.spaces, self.at, self.densities[carrier]
        used = (self.model.conducting[self.batch] & ~density.monotone)[:, None, None]
        outflows = times(spaces.outflows(self.batch), spaces.vertices.trace_basis.T)
        outflows = used * outflows.reshape(len(used), spaces.flux_size, -1).transpose(0, 2, 1)
        rows = self.tensor[:, at.trace[carrier]]
        rows[:, :, at.flux[carrier]] = outflows
        rows[:, :, -1] = np.einsum("cti,ci->ct", outflows, self.state.fluxes[self.batch, carrier])
        if density.vertices:
            self._add_monotone_outflows(carrier, density.vertices)

    def _add_monotone_outflows(self, carrier: int, own: VertexValues) -> None:
        sinks = self._recombination(own.tests, own.cells)
        # The tests change with the potential too: dw_v = w_v (dδ_v - Σ w_j dδ_j).
        products = (own.tests * self.rates[0, own.cells, None]) @ own.tests.transpose(0, 2, 1)
        shifts = sinks[:, :, -1:] * own.delta - products @ own.delta
        sinks[:, :, :-1] += shifts[:, :, :-1]
        outflows = node_outflows(self.model, carrier, own, sinks)
        rows = np.arange(self.at.size)[self.at.trace[carrier]].reshape(outflows.shape[1], -1)
        self.tensor[own.cells[:, None, None], rows[:, : outflows.shape[2]]] = outflows


def linearise(state: DeviceState, batch: slice) -> np.ndarray:
    """The coupled system's tensors [cell, row, column]."""
    cells = _Linearisation(state, batch)
    cells.add_balances()
    cells.add_poisson()
    for carrier in range(2):
        cells.add_flux_laws(carrier)
        cells.clear_unused(carrier)
        cells.add_outflows(carrier)
    return cells.tensor


def exchanges(state: DeviceState) -> np.ndarray:
    """The residuals [cell, row] in the rows of the traces and of the recombination; else zeros."""
    spaces, at = state.model.spaces, Blocks(state.model)
    result = np.zeros((state.model.cells.count, at.size + 1))
    for batch in spaces.batches():
        cells = _Linearisation(state, batch)
        for carrier in range(2):
            cells.add_outflows(carrier)
        result[batch] = cells.tensor[:, :, -1]
        poisson = cells.psi.residual(*(density.values for density in cells.densities))
        if len(box := np.flatnonzero(state.regimes.box[batch])):
            poisson[box] = box_rows(state, cells.psi, cells.densities, batch, box)[:, :, -1]
        result[batch, at.local : at.potential.stop] = poisson[:, spaces.density_size :]
        result[batch, -1] = cells.rates[0].sum(axis=1)
    return result
