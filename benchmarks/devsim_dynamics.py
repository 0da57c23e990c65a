"""Admittances and reverse recovery with DEVSIM's box method in double precision. Prints JSON.

The settings are those of `dynamic_references.json`. Mesh levels and time levels are both nested.
"""

import argparse
import contextlib
import itertools
import json
import os
import time
from pathlib import Path

import numpy as np
from devsim_worker import (
    DEVICES,
    FREE,
    SEMI,
    SILICON,
    add_carriers,
    build_mesh,
    ds,
    edge_models,
    graded_axis,
    node_model,
    solve_equilibrium,
)

NS, GAMMA = 1e-9, 2 - np.sqrt(2)
# On the last update of the worst unknown. A hundredth of it moves the currents by about 1e-6.
STAGE_TOLERANCE = 0.1
CONTACTS, UNKNOWNS = ["anode", "cathode"], ["psi", "n", "p"]

# As in `devsim_worker`, but with cells where the depletion layer's edge moves. A "clock" is an
# axis of time in ns, to which the times that are asked for are added.
CORNER_DIODE = DEVICES["corner_diode"] | {
    "lifetimes": (1e-7, 1e-7),
    "axes": [
        (1, [(0, *FREE), (0.5, 0.001, 4), (1, 0.008, 2), (1.2, 0.08, 0.6), (2, *FREE)]),
        (1, [(0, 0.2, 2), (1.3, 0.08, 0.6), (1.5, 0.008, 2), (2, 0.001, 4)]),
    ],
}
CASES = {
    "admittance": {
        "material": SILICON,
        "lifetimes": (5e-8, 2e-8),
        "doping": [(-1e23, [(0, 1.5)]), (1e22, [(1.5, 4.5)])],
        "contacts": {"anode": [(0, 0)], "cathode": [(4.5, 4.5)]},
        "axes": [(0.5, [(0, 0.2, 2), (1.5, 0.015, 0.4), (2, 0.06, 0.6), (4.5, 0.1, 2)])],
    },
    "recovery": {
        "material": SILICON,
        "lifetimes": (2e-7, 2e-7),
        "doping": [(-1e24, [(0, 2)]), (1e22, [(2, 62)])],
        "contacts": {"anode": [(0, 0)], "cathode": [(62, 62)]},
        "axes": [(10, [(0, *FREE), (2, 0.01, 1), (2.3, 0.1, 0.6), (62, *FREE)])],
        "clock": (30, [(0, 8, 2), (10, 8, 2), (35, 2.5, 0.6)]),
    },
    "admittance_2d": CORNER_DIODE,
    "recovery_2d": CORNER_DIODE | {"clock": (1, [(0, *FREE), (0.1, 0.5, 2)])},
}


def set_carrier_equations(update: str) -> None:
    for c in "np":
        terms = {"edge_model": f"J{c}", "node_model": f"R{c}", "time_node_model": f"Q{c}"}
        ds.equation(name=f"eq_{c}", variable_name=c, variable_update=update, **terms, **SEMI)


def add_storage(device: dict) -> None:
    """Give the carriers' equations their time derivatives, and each carrier its own lifetime."""
    tau_n, tau_p = device["lifetimes"]
    for c, charge in [("n", "-q"), ("p", "q")]:
        node_model(f"R{c}", f"{charge}*(n*p-ni^2)/({tau_p}*(n+ni)+{tau_n}*(p+ni))", "n", "p")
        node_model(f"Q{c}", f"{charge}*{c}", c)
    set_carrier_equations("positive")


def mend_bernoulli_slopes() -> None:
    """Take their series in neutral material, where `dBdx` loses the digits of its resistance."""
    for name, u in [("dBp", "u"), ("dBm", "(-u)")]:
        edge_models(SEMI, {name: f"ifelse(abs(u)<1e-3,{u}/6-0.5,dBdx({u}))/Vt"})


def add_circuit(resistance: float, standing: float) -> None:
    """A source behind the anode, and an ammeter from the cathode to the ground.

    At the driven contact a small conductance is lost in round-off, but not at the grounded one.
    """
    terminal = "source" if resistance else "anode"
    ds.circuit_element(name="Vsource", n1=terminal, n2="0", value=0.0, acreal=1.0)
    ds.circuit_element(name="Vmeter", n1="cathode", n2="0", value=0.0)
    if resistance:
        ds.circuit_element(name="Rseries", n1="source", n2="anode", value=resistance)
    # Newton's method tests the sources' currents for their relative change, so none may be zero.
    for name, node in [("Isource", terminal), ("Imeter", "cathode")]:
        ds.circuit_element(name=name, n1=node, n2="0", value=standing)
    for contact in CONTACTS:
        place, name = {"device": "d", "contact": contact}, f"{contact}_psi"
        ds.contact_node_model(name=name, equation=f"psi-psi0-{contact}", **place)
        ds.contact_node_model(name=f"{name}:{contact}", equation="-1", **place)
        place["circuit_node"] = contact
        ds.contact_equation(name="eq_psi", node_model=name, edge_charge_model="D", **place)
        for c in "np":
            models = {"node_model": f"{contact}_{c}", "edge_current_model": f"J{c}"}
            ds.contact_equation(name=f"eq_{c}", **models, **place)


def solve(voltage: float, tolerance: float, kind: str = "dc", **step: float) -> None:
    ds.circuit_alter(name="Vsource", value=voltage)
    limits = {"absolute_error": 1e300, "charge_error": 1e300, "maximum_iterations": 40}
    ds.solve(type=kind, relative_error=tolerance, **limits, **step)


def ramp(start: float, goal: float, longest: float, kind: str = "dc") -> None:
    count = int(np.ceil(abs(goal - start) / longest - 1e-9))
    for voltage in np.linspace(start, goal, count + 1)[1:-1]:
        solve(voltage, 0.1)
    solve(goal, 1e-5, kind)


def ammeter(solution: str) -> float:
    return ds.get_circuit_node_value(node="Vmeter.I", solution=solution)


def unknowns() -> np.ndarray:
    return np.array([ds.get_node_model_values(name=name, **SEMI) for name in UNKNOWNS])


def start_from(guess: np.ndarray) -> None:
    for name, values in zip(UNKNOWNS, guess, strict=True):
        ds.set_node_values(name=name, values=values.tolist(), **SEMI)


def extrapolated(older: np.ndarray, newer: np.ndarray, reach: float) -> np.ndarray:
    """Linearly in ψ, and geometrically in the densities where they change moderately."""
    ratios = newer[1:] / older[1:]
    factors = np.where((ratios > 0.1) & (ratios < 10), ratios, 1) ** reach
    return np.vstack([newer[0] + reach * (newer[0] - older[0]), factors * newer[1:]])


def admittance_tables(settings: dict) -> dict[str, list]:
    biases, frequencies, at_rest = settings["biases"], settings["frequencies"], unknowns()
    found = {}
    forward, reverse = sorted(v for v in biases if v >= 0), sorted(v for v in biases if v < 0)
    for branch, longest in [(forward, 0.15), (reverse[::-1], 0.5)]:
        start_from(at_rest)
        for before, bias in itertools.pairwise([0.0, *branch]):
            ramp(before, bias, longest)
            for frequency in frequencies:
                ds.solve(type="ac", frequency=frequency)
                found[bias, frequency] = complex(ammeter("ssac_real"), ammeter("ssac_imag"))
    table = np.array([[found[bias, frequency] for frequency in frequencies] for bias in biases])
    capacitances = table.imag / (2 * np.pi * np.array(frequencies))
    return {"conductance": table.real.tolist(), "capacitance": capacitances.tolist()}


def time_grid(clock: tuple, times: list[float], level: int) -> np.ndarray:
    spacing, anchors = clock
    known = [anchor[0] for anchor in anchors]
    stops = [(t / NS, *FREE) for t in times if not np.isclose(t / NS, known).any()]
    return NS * graded_axis(spacing, sorted(anchors + stops), level)


def recovery_currents(settings: dict, grid: np.ndarray, standing: float) -> dict[str, list]:
    """By TR-BDF2. Each stage starts from the line through the last two, which saves iterations."""
    corners = np.transpose(settings["corners"])
    ramp(0.0, corners[1, 0], 0.15, "transient_dc")
    # Where a density collapses, a long step's solution is slightly negative, which does no harm.
    set_carrier_equations("default")
    stages, currents = [(-grid[1], unknowns()), (0.0, unknowns())], [np.nan]
    for start, end in itertools.pairwise(grid):
        for kind, now in [("tr", start + GAMMA * (end - start)), ("bdf2", end)]:
            (t0, older), (t1, newer) = stages
            start_from(extrapolated(older, newer, (now - t1) / (t1 - t0)))
            voltage = np.interp(now, *corners)
            solve(voltage, STAGE_TOLERANCE, f"transient_{kind}", tdelta=end - start, gamma=GAMMA)
            stages = [stages[1], (now, unknowns())]
        currents.append(ammeter("dcop") - standing)
    return {"current": np.interp(settings["times"], grid, currents).tolist()}


def run(name: str, settings: dict, level: int, time_level: int) -> dict:
    device = CASES[name]
    grid = time_grid(device["clock"], settings["times"], time_level) if "clock" in device else [0]
    start, nodes = time.perf_counter(), build_mesh(device, level)
    solve_equilibrium(device, CONTACTS)
    add_carriers(True, CONTACTS)
    add_storage(device)
    mend_bernoulli_slopes()
    standing = 1e6 if len(device["axes"]) == 1 else 1.0
    add_circuit(settings.get("resistance", 0.0), standing)
    if "clock" in device:
        values = recovery_currents(settings, grid, standing)
    else:
        values = admittance_tables(settings)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "nodes": nodes, "steps": len(grid) - 1, "values": values}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("level", type=int, help="each level halves the cells' size")
    parser.add_argument("time_level", type=int, nargs="?", help="the same for steps; else LEVEL")
    args = parser.parse_args()
    references = json.loads(Path(__file__).with_name("dynamic_references.json").read_text())
    time_level = args.level if args.time_level is None else args.time_level
    with Path(os.devnull).open("w") as nowhere, contextlib.redirect_stdout(nowhere):
        result = run(args.case, references[args.case]["settings"], args.level, time_level)
    print(json.dumps(result))
