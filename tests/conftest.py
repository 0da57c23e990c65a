import gc
import os
from pathlib import Path

import hypothesis
import threadpoolctl

import whdg_fenicsx  # noqa: F401  (before the tests' own imports of DOLFINx)

# The meshes are small, so optimising the generated code would cost more time than it saves.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")
# Each of the many scripts and ranks would compile the package's Python anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Two workers fill the cores, so further threads would only spin. So would ranks that wait.
threadpoolctl.threadpool_limits(1)
os.environ |= {"OMP_NUM_THREADS": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "10"
# Ranks that share their worker's core wait less for each other than ranks that share both.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    share = cores[int(worker[2:]) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
    os.sched_setaffinity(0, share or cores)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    """The modules stay for good, so the garbage collector need not search them."""
    gc.freeze()
