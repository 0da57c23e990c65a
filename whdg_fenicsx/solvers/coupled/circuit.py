"""What the electrodes are joined to.

One behind a load has its voltage v as an unknown, with v + load × flow = V. So has one whose flow
is set. In time, a flow also holds the change of the electrode's charge.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.charges import charge_weights
from whdg_fenicsx.solvers.coupled.cuts import Cut


def flow_weights(model: Model, cuts: Mapping[str, Cut], rate: complex) -> dict[str, np.ndarray]:
    """By electrode, the weights [cell, row] of its flow, if its charge changes at this rate."""
    weights = {name: cut.row_weights(model) for name, cut in cuts.items()}
    if not (rate and weights):
        return weights
    charges, factor = charge_weights(model), rate / model.coupling.unit_charge
    return {name: own + factor * charges[name] for name, own in weights.items()}


def _places(state: CoupledState) -> list[int]:
    return [list(state.model.coupling.electrodes).index(name) for name in state.loaded]


@dataclass(frozen=True, eq=False)
class Circuit:
    """An equation for each of a state's `loaded` electrodes.

    With its own flow and all their voltages, on_flows × flow + on_voltages @ (v - V) = driven.
    """

    on_flows: np.ndarray
    on_voltages: np.ndarray
    driven: np.ndarray

    @classmethod
    def of(cls, state: CoupledState, changing: bool) -> "Circuit":
        """If the charges are `changing`, flows pass the gates too."""
        coupling, names = state.model.coupling, state.loaded
        is_load = np.array([name not in state.drives for name in names], dtype=bool)
        on_flows = np.array([1.0 if n in state.drives else coupling.loads[n] for n in names])
        on_voltages, driven = (
            np.diag(1.0 * is_load),
            np.array([state.drives.get(name, 0.0) for name in names]),
        )
        # If no electrode has its voltage, the round-off of the flows would set their common one.
        # So the equation of the largest load says instead that the flows add up to zero.
        passing = coupling.electrodes if changing else coupling.reservoirs
        if is_load.any() and len(names) == len(passing):
            last, least = (on_flows * is_load).argmax(), on_flows[is_load].min()
            on_voltages[last], driven[last] = is_load * least / on_flows, least * driven.sum()
            on_flows[last] = 0
        return cls(on_flows, on_voltages, driven)

    def rows(self, flows: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """The weights [cell, row] of each equation, from those of the loaded electrodes' flows."""
        return [factor * own for factor, own in zip(self.on_flows, flows.values(), strict=True)]

    def remainders(self, state: CoupledState) -> np.ndarray:
        """What the residuals of the equations hold besides those sums. Collective."""
        places, sums = _places(state), -self.driven
        if state.held_charges is not None:
            held = state.rate * state.held_charges[places] / state.model.coupling.unit_charge
            sums = sums - self.on_flows * held
        return sums + self.on_voltages @ (state.electrode_voltages - state.voltages)[places]


def told_flows(state: CoupledState) -> dict[str, float]:
    """Those that are set, and those of loads whose drop is well above round-off. Collective.

    A drop tells even a flow that is far below the round-off of its cut.
    """
    coupling, drops = state.model.coupling, state.voltages - state.electrode_voltages
    least = 1e-4 * max(np.abs(state.electrode_voltages).max(), coupling.thermal_voltage)
    return dict(state.drives) | {
        name: drop / coupling.loads[name]
        for name, drop in zip(state.loaded, drops[_places(state)].tolist(), strict=True)
        if name not in state.drives and abs(drop) > least
    }


def with_found_voltages(state: CoupledState) -> CoupledState:
    """A solution, with the voltages that would drive the flows that are set. Collective."""
    if not state.drives:
        return state
    coupling, voltages = state.model.coupling, state.voltages.copy()
    for i, name in enumerate(coupling.electrodes):
        if name in state.drives:
            drop = coupling.loads.get(name, 0.0) * state.drives[name]
            voltages[i] = state.electrode_voltages[i] + drop
    return replace(state, voltages=voltages)
