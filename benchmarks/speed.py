"""Our time beside NGSolve's and beside bare PETSc solves, by stage, and on two ranks."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import saved_meshes
from matplotlib.figure import Figure
from running import ngsolve_at_its_best, print_table, run, run_ours

CASES = {
    "128² squares, k = 2": ("quadrilateral", 128, 2, "layers"),
    "256² squares, k = 2": ("quadrilateral", 256, 2, "layers"),
    "128²×2 triangles, k = 3": ("triangle", 128, 3, "layers"),
    "12³×6 tetrahedra, k = 2": ("tetrahedron", 12, 2, "layers"),
    "unstructured, varying drift, k = 3": ("unstructured", 128, 3, "swirl"),
}
STAGES = "facets", "coefficients", "local solvers"
TRACE_STAGES = "dissection", "trace matrix", "coarse space", "trace solve"
LOCAL_WORK = ("local solvers", "right side", "recovery")
FIRST_SOLVE = """
import whdg_fenicsx as whdg
from dolfinx import mesh
from mpi4py import MPI
msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
whdg.DriftDiffusionProblem(msh, 2, beta=(25, 25), source=1.0, bcs=[whdg.Dirichlet(0.0)]).solve()
"""


def measure(peer: str, folder: Path, cell: str, n: int, degree: int, problem: str) -> dict:
    arguments = saved_meshes.save(folder, cell, n), degree, "--problem", problem
    theirs = ngsolve_at_its_best(peer, *arguments, cores=(1, 2))
    result = {"solver": theirs["solver"]}
    for cores in (1, 2):
        result["ours", cores] = run_ours(*arguments, *["--details"][: 2 - cores], ranks=cores)
        result["peer", cores] = theirs[cores]
    with ThreadPoolExecutor(2) as pool:
        result["side by side"] = max(
            r["total"] for r in pool.map(lambda _: run_ours(*arguments), "ab")
        )
    return result


def beside_ngsolve(results: dict[str, dict]) -> Iterator[dict]:
    for name, r in results.items():
        yield {
            "case": name,
            "ours (s)": r["ours", 1]["total"],
            "NGSolve (s)": r["peer", 1]["total"],
            "its solver": r["solver"],
            "ratio": r["peer", 1]["total"] / r["ours", 1]["total"],
            "ratio on 2 cores": r["peer", 2]["total"] / r["ours", 2]["total"],
            "our error": r["ours", 1]["error"],
            "its error": r["peer", 1]["error"],
        }


def by_stage(results: dict[str, dict]) -> Iterator[dict]:
    for name, r in results.items():
        ours = r["ours", 1]
        stages = {stage: round(ours.get(stage, 0), 3) for stage in STAGES + TRACE_STAGES}
        rest = round(ours["total"] - sum(stages.values()), 3)
        yield {"case": name, **stages, "rest": rest, "iterations": ours["iterations"]}


def ratios(results: dict[str, dict]) -> Iterator[dict]:
    for name, r in results.items():
        one, two = r["ours", 1], r["ours", 2]
        seconds, best = min((seconds, solver) for solver, seconds in one["stock"].items())
        local = [sum(ours[stage] for stage in LOCAL_WORK) for ours in (one, two)]
        yield {
            "case": name,
            "whole / best stock solve": f"{one['total'] / seconds:.2f} ({best})",
            "best stock solve / ours": seconds / sum(one.get(stage, 0) for stage in TRACE_STAGES),
            "2 ranks, whole": one["total"] / two["total"],
            "2 ranks, local": local[0] / local[1],
            "2 separate runs": 2 * one["total"] / r["side by side"],
            "UFL / tuned": one["forms"] / one["local solvers"],
            "minimize_l2": f"+{one['minimize_l2'] / one['total']:.0%}",
            "new source / whole": one["again"]["new source"] / one["total"],
        }


def first_solves() -> Iterator[dict]:
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold", "warm"):
            start, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
            subprocess.run([sys.executable, "-c", FIRST_SOLVE], env=environment, check=True)
            yield {"caches": name, "seconds": time.perf_counter() - start}


def draw_error_against_time(peer: str, folder: Path, solver: str) -> Figure:
    figure = Figure(layout="constrained", figsize=(8, 5.5))
    ax, meshes = (
        figure.subplots(),
        [saved_meshes.save(folder, "triangle", n) for n in (16, 32, 64, 128)],
    )
    for degree in range(1, 5):
        ours = [run_ours(path, degree, "--repeats", 3) for path in meshes]
        theirs = [
            run(peer, "ngsolve_worker.py", path, degree, "--solver", solver) for path in meshes
        ]
        curves = {
            ("whdg", "o-"): [(r["total"], r["error"]) for r in ours],
            ("with minimize_l2", "s--"): [
                (r["total"] + r["minimize_l2"], r["processed error"]) for r in ours
            ],
            ("NGSolve", "x:"): [(r["total"], r["error"]) for r in theirs],
        }
        for (name, style), points in curves.items():
            ax.loglog(
                *zip(*points, strict=True), f"C{degree - 1}{style}", label=f"k = {degree}, {name}"
            )
    ax.set(xlabel="time on one core (s)", ylabel="L² error", title="16² to 128² × 2 triangles")
    figure.legend(loc="outside right center", fontsize=8)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", help="a Python that has NGSolve")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    args = parser.parse_args()
    print_table("A small solve in a new process, imports included", first_solves())
    with tempfile.TemporaryDirectory() as folder:
        results = {name: measure(args.peer, Path(folder), *case) for name, case in CASES.items()}
        print_table("Beside NGSolve", beside_ngsolve(results))
        print_table("Seconds by stage, on one core", by_stage(results))
        print_table("Ratios of times", ratios(results))
        solver = results["128²×2 triangles, k = 3"]["solver"]
        figure = draw_error_against_time(args.peer, Path(folder), solver)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "error_against_time.png")


if __name__ == "__main__":
    main()
