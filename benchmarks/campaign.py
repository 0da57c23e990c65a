"""Solve seeded random problems to a tolerance, and count the answers that are wrong in silence."""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
from running import print_table

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "demos")]
import transport_trials
import trials

COUNTS = {
    "layers": 350,
    "outflows": 200,
    "spots": 200,
    "wells": 100,
    "runs": 150,
    "shells": 200,
    "crystals": 100,
    "vessels": 150,
    "puffs": 100,
    "streams": 200,
    "devices": 330,
    "laws": 330,
    "signals": 220,
    "switches": 44,
}


def judge(task: tuple[str, int]) -> trials.Verdict:
    kind = getattr(trials, task[0], None) or getattr(transport_trials, task[0])
    return trials.judge(kind, task[1])


def row(kind: str, verdicts: list[trials.Verdict]) -> dict[str, object]:
    answered = [each for each in verdicts if not np.isnan(each.excess)]
    silent = [each.excess for each in answered if not each.message]
    return {
        "kind": kind,
        "problems": len(verdicts),
        "no reference": sum(each.excess < 0 for each in verdicts),
        "refused": len(verdicts) - len(answered),
        "warned": len(answered) - len(silent),
        "warned, though within rtol": sum(
            0 <= each.excess <= 1 for each in answered if each.message
        ),
        "silent, beyond rtol": sum(excess > 1 for excess in silent),
        "silent, beyond 3 rtol": sum(each.is_silently_wrong for each in answered),
        "worst silent error / rtol": round(max(silent, default=0), 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(COUNTS), help=f"of {', '.join(COUNTS)}")
    parser.add_argument("--share", type=float, default=1.0, help="of the full number of problems")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    rows, failed = [], False
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for kind in args.kinds:
            seeds, verdicts = range(args.first, args.first + round(args.share * COUNTS[kind])), []
            for each in pool.map(judge, [(kind, seed) for seed in seeds]):
                verdicts.append(each)
                if each.message or not 0 <= each.excess <= 1 or each.seconds > 15:
                    print(
                        f"{kind} {each.seed} ({each.setting}; {each.seconds:.0f} s): "
                        f"{each.excess:.2g} rtol. {each.message}",
                        flush=True,
                    )
            rows.append(row(kind, verdicts))
            refusals = sum(np.isnan(each.excess) for each in verdicts)
            failed |= (
                any(each.is_silently_wrong for each in verdicts) or refusals > len(seeds) / 100
            )
    print_table("Random problems", rows)
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
