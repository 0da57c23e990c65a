"""Report the stages of a solve through `logging` and PETSc's ``-log_view``."""

import contextlib
import logging
import time
from collections.abc import Iterator

from mpi4py import MPI

from petsc4py import PETSc

logger = logging.getLogger("whdg_fenicsx")


@contextlib.contextmanager
def stage(comm: MPI.Comm, name: str, level: int = logging.INFO) -> Iterator[None]:
    """Time a block. The log record, on rank 0, has the attributes ``stage`` and ``seconds``."""
    start = time.perf_counter()
    with PETSc.Log.Stage(f"whdg {name}") if PETSc.Log.isActive() else contextlib.nullcontext():
        yield
    if comm.rank == 0 and logger.isEnabledFor(level):
        seconds = time.perf_counter() - start
        logger.log(level, "%s: %.3f s", name, seconds, extra={"stage": name, "seconds": seconds})


def log_once(comm: MPI.Comm, message: str, *values: object, level: int = logging.INFO) -> None:
    """Log on rank 0 alone."""
    if comm.rank == 0:
        logger.log(level, message, *values)
