"""Time to equal error for admittances and reverse recovery, beside DEVSIM."""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
from running import print_table, run

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "demos")]
import dynamic_cases
import reference_devices

REFERENCES = json.loads(Path(__file__).with_name("dynamic_references.json").read_text())
# Our rtol, and the levels of DEVSIM's mesh and steps, for about equal errors.
CASES = {
    "admittance": [(3e-3, 3, 3), (1e-4, 4, 4)],
    "recovery": [(3e-2, 2, 2), (1e-2, 3, 3), (1e-4, 5, 5)],
    "admittance_2d": [(3e-2, 3, 3), (3e-2, 4, 4)],
    "recovery_2d": [(3e-2, 2, 1), (3e-2, 3, 2)],
}
# Values whose reference is less certain than this do not count.
CERTAIN = 1e-4


def solve(name: str, rtol: float) -> dict:
    """From ten even cells a layer in 1D, and from a coarse graded mesh in 2D."""
    settings = REFERENCES[name]["settings"]
    if name.endswith("2d"):
        device = reference_devices.corner_diode(resistance=settings.get("resistance", 0.0))
    else:
        case = dynamic_cases.SHORT_DIODE if name == "admittance" else dynamic_cases.BEHIND_RESISTOR
        device = case.device(10)
    contact, start = "anode" if name.endswith("2d") else "left", time.perf_counter()
    if "corners" in settings:
        waves, times = {contact: settings["corners"]}, settings["times"]
        result = device.transient(waves, times, rtol, fields=False, progress=False)
    else:
        biases, frequencies = settings["biases"], settings["frequencies"]
        result = device.admittance(contact, biases, frequencies, rtol, progress=False)
    seconds = time.perf_counter() - start
    values = {key: getattr(result, key)[contact].tolist() for key in REFERENCES[name]["values"]}
    return {"seconds": seconds, "values": values, "cells": int(np.max(result.cells))}


def worst_error(name: str, result: dict) -> float:
    case = REFERENCES[name]
    return max(
        np.abs(np.divide(result["values"][key], expected) - 1)[
            np.less_equal(case["relative_uncertainty"][key], CERTAIN)
        ].max()
        for key, expected in case["values"].items()
    )


def rows(peer: str, names: list[str]) -> Iterator[dict]:
    for name in names:
        run(sys.executable, "dynamics.py", "--solve", name, 0.3)  # It compiles the laws.
        for rtol, *levels in CASES[name]:
            # The short ones take turns.
            pairs = [
                (
                    run(sys.executable, "dynamics.py", "--solve", name, rtol),
                    run(peer, "devsim_dynamics.py", name, *levels),
                )
                for _ in range(1 if name.endswith("2d") else 5)
            ]
            ours, theirs = (
                sorted(runs, key=lambda each: each["seconds"])[len(runs) // 2]
                for runs in zip(*pairs, strict=True)
            )
            yield {
                "case": name,
                "rtol": rtol,
                "most cells": ours["cells"],
                "our worst error": worst_error(name, ours),
                "ours (s)": ours["seconds"],
                "DEVSIM's nodes": theirs["nodes"],
                "its steps": theirs["steps"],
                "its worst error": worst_error(name, theirs),
                "DEVSIM (s)": theirs["seconds"],
                "ratio": theirs["seconds"] / ours["seconds"],
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--peer", help="a Python that has DEVSIM")
    task.add_argument("--solve", nargs=2, metavar=("CASE", "RTOL"), help="only run our solve")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    if args.peer:
        print_table("In time and frequency, on one core", rows(args.peer, args.cases))
    else:
        print(json.dumps(solve(args.solve[0], float(args.solve[1]))))
