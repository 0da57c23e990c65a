"""A progress bar on rank 0."""

from typing import Any

from mpi4py import MPI


def progress_bar(comm: MPI.Comm, count: int, unit: str, shown: bool) -> Any:
    """A tqdm bar on standard error, which stays silent on the other ranks."""
    from tqdm.auto import tqdm  # Not at import: it is slow where it finds IPython.

    return tqdm(total=count, unit=unit, disable=not shown or comm.rank > 0)
