"""Time to accuracy on the reference devices, beside DEVSIM, and the same sweeps on two ranks."""

import argparse
import cProfile
import json
import os
import pstats
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from mpi4py import MPI

from running import print_table, run

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import reference_devices

# Our rtol, and the level of DEVSIM's mesh. Our worst error is below its worst one.
CASES = {
    "pn_diode": (1e-4, 4),
    "pin_diode": (1e-4, 4),
    "corner_diode": (1e-4, 4),
    "mosfet": (3e-3, 4),
    "reverse_diode": (1e-2, 2),
    "mosfet_3v": (5e-3, 2),
}


def sweep(name: str) -> dict:
    device, start = getattr(reference_devices, name)(), time.perf_counter()
    curve, errors = reference_devices.sweep_as_reference(name, device, CASES[name][0])
    seconds = time.perf_counter() - start
    cells = max(p.mesh.topology.index_map(p.mesh.topology.dim).size_global for p in curve.points)
    return {"seconds": seconds, "cells": cells, "error": errors.max()}


def step_shares(name: str) -> dict:
    """Where the time of the Newton steps and of the estimate's adjoint solves goes."""
    profile = cProfile.Profile()
    profile.runcall(sweep, name)
    totals = pstats.Stats(profile).stats
    seconds = {(Path(path).stem, function): row[3] for (path, _, function), row in totals.items()}
    tensors, whole = seconds["tensors", "linearise"], seconds["newton", "solve"]
    whole += seconds["estimates", "_adjoints"]
    parts = {
        "factorisation and solves": seconds["ksp", "solve"],
        "tensors": tensors,
        "condensation": seconds["linear_step", "condense"] - tensors,
        "trace matrix": seconds["linear_step", "assemble"],
    }
    parts["rest"] = whole - sum(parts.values())
    return {"device": name} | {part: f"{time / whole:.0%}" for part, time in parts.items()}


def first_diode() -> dict:
    """Whole processes, imports included."""
    found = {}
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        for caches in ("cold (s)", "warm (s)"):
            start = time.perf_counter()
            run(sys.executable, "devices.py", "--sweep", "pn_diode")
            found[caches] = time.perf_counter() - start
    return found


def median_runs(name: str, peer: str) -> list[dict]:
    """Ours on one rank and on two, and DEVSIM's. The short ones take turns, nine times."""
    repeats = [
        [
            *(run(sys.executable, "devices.py", "--sweep", name, ranks=n) for n in (1, 2)),
            run(peer, "devsim_worker.py", name, CASES[name][1]),
        ]
        for _ in range(9 if name in ("pn_diode", "pin_diode") else 1)
    ]
    by_time = (sorted(runs, key=lambda run: run["seconds"]) for runs in zip(*repeats, strict=True))
    return [runs[len(runs) // 2] for runs in by_time]


def rows(peer: str) -> Iterator[dict]:
    for name, (rtol, _) in CASES.items():
        one, two, theirs = median_runs(name, peer)
        yield {
            "device": name,
            "rtol": rtol,
            "most cells": one["cells"],
            "our worst error": one["error"],
            "ours (s)": one["seconds"],
            "DEVSIM's nodes": theirs["nodes"],
            "its worst error": max(theirs["errors"]),
            "its median error": statistics.median(theirs["errors"]),
            "DEVSIM (s)": theirs["seconds"],
            "ratio": theirs["seconds"] / one["seconds"],
            "2 ranks: error": two["error"],
            "2 ranks (s)": two["seconds"],
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--peer", help="a Python that has DEVSIM")
    task.add_argument("--sweep", choices=CASES, help="only run our sweep of this device")
    task.add_argument("--shares", choices=CASES, help="only profile that sweep")
    args = parser.parse_args()
    if args.peer:
        print_table("Whole sweeps, on one core unless said otherwise", rows(args.peer))
        planar = ("corner_diode", "mosfet", "reverse_diode")
        shares = (run(sys.executable, "devices.py", "--shares", name) for name in planar)
        print_table("The parts of a Newton step", shares)
        print_table("A first diode", [first_diode()])
    elif args.shares:
        print(json.dumps(step_shares(args.shares)))
    elif (result := sweep(args.sweep)) and MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
