"""Electrodes behind a load. Each has its voltage v as an unknown, with v + load × flow = V."""

import numpy as np

from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState


def load_equations(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The factors of each equation on its own flow, and on all v - V [equation, load].

    With a load on every reservoir, the round-off of the flows would set the device's common
    voltage. So the equation of the largest says instead that the flows add up to zero.
    """
    loads = np.array(list(model.coupling.loads.values()))
    on_flows, on_voltages = loads.copy(), np.eye(len(loads))
    if len(loads) and len(loads) == len(model.coupling.reservoirs):
        on_flows[loads.argmax()], on_voltages[loads.argmax()] = 0, loads.min() / loads
    return on_flows, on_voltages


def voltage_drops(state: CoupledState) -> np.ndarray:
    """V - v, by load. Collective."""
    coupling, drops = state.model.coupling, state.voltages - state.electrode_voltages
    return drops[[list(coupling.electrodes).index(name) for name in coupling.loads]]


def flows_by_drop(state: CoupledState) -> dict[str, float]:
    """Of the loads whose drop is well above round-off. It tells even a flow that is far below."""
    coupling = state.model.coupling
    least = 1e-4 * max(np.abs(state.electrode_voltages).max(), coupling.thermal_voltage)
    pairs = zip(coupling.loads.items(), voltage_drops(state).tolist(), strict=True)
    return {name: drop / load for (name, load), drop in pairs if abs(drop) > least}
