"""How much memory a rank may still take."""

import contextlib
import os
import re
from pathlib import Path

from mpi4py import MPI

from whdg_fenicsx.support.parallel import largest


def _number(path: Path, label: str = "") -> int:
    return int(re.findall(rf"^{label}\W*(\d+)", path.read_text(), re.MULTILINE)[0])


def machine_memory() -> float:
    """In bytes."""
    return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def _free_on_this_machine() -> float:
    """In bytes. A container or a batch job may be allowed less than the machine has."""
    free = machine_memory() / 2
    with contextlib.suppress(OSError, IndexError):
        free = 1024 * _number(Path("/proc/meminfo"), "MemAvailable")
        own = Path(re.findall(r"^0::/(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[0])
        for group in (Path("/sys/fs/cgroup", each) for each in (own, *own.parents)):
            with contextlib.suppress(OSError, IndexError):
                used = _number(group / "memory.stat", "anon ")
                free = min(free, _number(group / "memory.max") - used)
    return free


def free_bytes(comm: MPI.Comm) -> float:
    """The least share that any rank has of its machine's free memory. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = _free_on_this_machine() / machine.size
    machine.Free()
    return -largest(comm, -share, -float("inf"))
