"""Time to equal error for admittances and reverse recovery, beside DEVSIM."""

import argparse
import json
import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
from running import print_table, run

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "demos")]
import dynamic_cases
import reference_devices

REFERENCES = json.loads(Path(__file__).with_name("dynamic_references.json").read_text())
# Our values of rtol, and the levels of DEVSIM's mesh and steps, from rough to fine.
CASES = {
    "admittance": ([3e-2, 1e-4], [(1, 1), (2, 2), (3, 3), (4, 4), (5, 5)]),
    "recovery": ([3e-2, 1e-3, 1e-4], [(1, 1), (2, 2), (3, 3), (4, 4), (5, 5)]),
    "admittance_2d": ([3e-2], [(1, 1), (2, 2), (3, 3)]),
    "recovery_2d": ([3e-2], [(1, 1), (2, 1), (2, 2), (3, 2)]),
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


def seconds_to_reach(error: float, errors: list[float], seconds: list[float]) -> tuple[float, bool]:
    """Between the two runs that enclose the error, and whether any got there.

    If none did, the time of the most accurate run is a lower bound.
    """
    if min(errors) > error:
        return seconds[int(np.argmin(errors))], False
    fine = next(i for i, each in enumerate(errors) if each <= error)
    pair = [fine, max(fine - 1, 0)]
    logs = np.interp(np.log(error), np.log(errors)[pair], np.log(seconds)[pair])
    return float(np.exp(logs)), True


def measure(peer: str, name: str) -> list[dict]:
    """Our runs and then DEVSIM's. The short ones take turns, and their medians count."""
    rtols, levels = CASES[name]
    commands = [(sys.executable, "dynamics.py", "--solve", name, rtol) for rtol in rtols]
    commands += [(peer, "devsim_dynamics.py", name, *each) for each in levels]
    run(sys.executable, "dynamics.py", "--solve", name, 0.3)  # It compiles the laws.
    rounds = [[run(*each) for each in commands] for _ in range(1 if name.endswith("2d") else 5)]
    return [
        sorted(runs, key=lambda each: each["seconds"])[len(runs) // 2]
        for runs in zip(*rounds, strict=True)
    ]


def compare(peer: str, names: list[str]) -> None:
    ladder, ratios = [], []
    for name in names:
        rtols, results = CASES[name][0], measure(peer, name)
        theirs = results[len(rtols) :]
        errors = [worst_error(name, each) for each in theirs]
        for each, error in zip(theirs, errors, strict=True):
            sizes = {key: each[key] for key in ("nodes", "steps", "seconds")}
            ladder.append({"case": name, **sizes, "worst error": error})
        for rtol, ours in zip(rtols, results, strict=False):
            error = worst_error(name, ours)
            seconds, reached = seconds_to_reach(error, errors, [each["seconds"] for each in theirs])
            bound = "" if reached else "> "
            ratios.append(
                {
                    "case": name,
                    "rtol": rtol,
                    "most cells": ours["cells"],
                    "our worst error": error,
                    "ours (s)": ours["seconds"],
                    "DEVSIM to that error (s)": f"{bound}{seconds:.3g}",
                    "ratio": f"{bound}{seconds / ours['seconds']:.2g}",
                }
            )
    print_table("DEVSIM's runs", ladder)
    print_table("In time and frequency, on one core", ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--peer", help="a Python that has DEVSIM")
    task.add_argument("--solve", nargs=2, metavar=("CASE", "RTOL"), help="only run our solve")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    if args.peer:
        compare(args.peer, args.cases)
    else:
        print(json.dumps(solve(args.solve[0], float(args.solve[1]))))
