"""Run each measurement in a process of its own, and print Markdown tables."""

import contextlib
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

HERE = Path(__file__).parent
NGSOLVE_SOLVERS = (
    *("pardiso", "auxiliary", "auxiliary+amg", "bddc", "bddc+amg"),
    *("sparsecholesky", "umfpack", "gauss-seidel"),
)
AGREEMENT = {"norm": 1e-5, "error": 0.1}


def run(
    python: str | Path,
    script: str,
    *arguments: object,
    ranks: int = 1,
    threads: int = 1,
    limit: float | None = None,
) -> dict:
    """The JSON on the last line of a worker's output, which may take `limit` seconds."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    limits = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    command = [*launcher, str(python), str(HERE / script), *map(str, arguments)]
    environment = os.environ | limits | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=False, timeout=limit
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def run_ours(*arguments: object, ranks: int = 1) -> dict:
    return run(sys.executable, "whdg_worker.py", *arguments, ranks=ranks)


def fastest_ngsolve(peer: str, *arguments: object) -> str:
    """The fastest of the solvers that work, and that agree with the first, a direct one."""
    trials: dict[str, dict] = {}
    limit = None
    for solver in NGSOLVE_SOLVERS:
        options, start = ("--solver", solver, "--repeats", 1), time.perf_counter()
        with contextlib.suppress(RuntimeError, subprocess.TimeoutExpired):
            trial = run(peer, "ngsolve_worker.py", *arguments, *options, limit=limit)
            first = next(iter(trials.values()), trial)
            if all(math.isclose(trial[k], first[k], rel_tol=tol) for k, tol in AGREEMENT.items()):
                trials[solver] = trial
                limit = min(limit or math.inf, 1.2 * (time.perf_counter() - start))
    return min(trials, key=lambda solver: trials[solver]["total"])


def ngsolve_at_its_best(peer: str, *arguments: object, cores: tuple[int, ...] = (1,)) -> dict:
    """Its results with its fastest solver, by the number of threads."""
    found: dict = {"solver": fastest_ngsolve(peer, *arguments)}
    for count in cores:
        options = "--solver", found["solver"], "--threads", count
        found[count] = run(peer, "ngsolve_worker.py", *arguments, *options, threads=count)
    return found


def print_table(title: str, rows: Iterable[dict]) -> None:
    print(f"\n{title}\n")
    for i, row in enumerate(rows):
        if i == 0:
            print("|", " | ".join(row), "|\n" + "|---" * len(row) + "|")
        cells = (
            f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()
        )
        print("|", " | ".join(cells), "|", flush=True)
