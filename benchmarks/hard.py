"""The problems of `hard_problems.py`: beside LU and NGSolve, and at two million traces in 3D."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import hard_problems
from running import ngsolve_at_its_best, print_table, run_ours

# Cells a side, and the degree.
MODERATE = {"triangle": (96, 2), "tetrahedron": (14, 1)}
LARGE, LARGE_AROUND_A_BALL = (18, 38), (17, 42)


def solver_of(result: dict) -> str:
    return "dissection" if result["factorised"] else f"{result['iterations']} iterations"


def beside_others(peer: str, folder: Path) -> Iterator[dict]:
    for cell, (n, degree) in MODERATE.items():
        for name in hard_problems.NAMES:
            arguments = hard_problems.save(folder, name, cell, n), degree, "--problem", name
            theirs = ngsolve_at_its_best(peer, *arguments)
            ours = run_ours(*arguments, "--repeats", 5)
            direct = run_ours(*arguments, "--direct", "--repeats", 5 if cell == "triangle" else 1)
            yield {
                "problem": f"{name}, {cell}",
                "traces": ours["traces"],
                "ours (s)": ours["total"],
                "our solver": solver_of(ours),
                "over LU": ours["total"] / direct["total"],
                "NGSolve (s)": theirs[1]["total"],
                "its solver": theirs["solver"],
                "ratio": theirs[1]["total"] / ours["total"],
                "‖u‖ differs from LU's": abs(ours["norm"] / direct["norm"] - 1),
                "from NGSolve's": abs(ours["norm"] / theirs[1]["norm"] - 1),
            }


def at_full_size(folder: Path) -> Iterator[dict]:
    plain = {}
    for name in hard_problems.NAMES:
        sizes = LARGE_AROUND_A_BALL if name == "boundary layer" else LARGE
        few, many = (hard_problems.save(folder, name, "tetrahedron", n) for n in sizes)
        # Every size gets one solve in a new process, so that none finds its memory in place.
        options = 1, "--problem", name, "--warm-up", "--repeats", 1
        small = sorted((run_ours(few, *options) for _ in range(3)), key=lambda r: r["total"])[1]
        one, two = (run_ours(many, *options, ranks=ranks) for ranks in (1, 2))
        plain = plain or {1: one["total"], 2: two["total"]}
        growth = one["total"] / small["total"] * small["traces"] / one["traces"]
        yield {
            "problem": name,
            "traces": one["traces"],
            "solver": solver_of(one),
            "seconds": one["total"],
            "over plain": one["total"] / plain[1],
            "peak GB": one["peak GB"],
            "tenfold cost": 10 * growth,
            "2 ranks: solver": solver_of(two),
            "2 ranks: over plain": two["total"] / plain[2],
            "2 ranks: peak GB": two["peak GB"],
            "2 ranks: speed-up": one["total"] / two["total"],
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", help="a Python that has NGSolve")
    parser.add_argument("--only", choices=["moderate", "large"])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if args.only != "large":
            print_table("On one core", beside_others(args.peer, Path(folder)))
        if args.only != "moderate":
            print_table("Tetrahedra at degree 1", at_full_size(Path(folder)))


if __name__ == "__main__":
    main()
