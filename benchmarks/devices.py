"""Time to accuracy on the reference devices, beside DEVSIM, and the same sweeps on two ranks."""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from running import print_table, run

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import reference_devices

# Our rtol, and the level of DEVSIM's mesh.
CASES = {
    "pn_diode": (1e-4, 4),
    "pin_diode": (1e-4, 4),
    "corner_diode": (6e-5, 4),
    "mosfet": (3e-3, 4),
    "reverse_diode": (2e-3, 2),
    "mosfet_3v": (5e-3, 2),
}


def sweep(name: str) -> dict:
    device, start = getattr(reference_devices, name)(), time.perf_counter()
    curve, errors = reference_devices.sweep_as_reference(name, device, CASES[name][0])
    seconds = time.perf_counter() - start
    cells = max(p.mesh.topology.index_map(p.mesh.topology.dim).size_global for p in curve.points)
    return {"seconds": seconds, "cells": cells, "error": errors.max()}


def rows(peer: str) -> Iterator[dict]:
    for name, (rtol, level) in CASES.items():
        one, two = (run(sys.executable, "devices.py", "--sweep", name, ranks=n) for n in (1, 2))
        theirs = run(peer, "devsim_worker.py", name, level)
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
    args = parser.parse_args()
    if args.peer:
        print_table("Whole sweeps, on one core unless said otherwise", rows(args.peer))
    elif (result := sweep(args.sweep)) and MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
