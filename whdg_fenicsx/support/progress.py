"""A progress bar on rank 0."""

import contextlib
from collections.abc import Callable, Iterator

from mpi4py import MPI


@contextlib.contextmanager
def progress_bar(
    comm: MPI.Comm, count: int, unit: str, shown: bool
) -> Iterator[Callable[[int], object]]:
    """What advances a tqdm bar on standard error, and does nothing on the other ranks."""
    if not shown or comm.rank > 0:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # Not at import: it is slow where it finds IPython.

    with tqdm(total=count, unit=unit) as bar:
        yield bar.update
