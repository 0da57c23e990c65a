"""A progress bar on rank 0."""

import contextlib
from collections.abc import Callable, Iterator

from mpi4py import MPI


@contextlib.contextmanager
def progress_bar(
    comm: MPI.Comm, count: int | None, unit: str, shown: bool
) -> Iterator[Callable[[int], object]]:
    """What advances a tqdm bar on standard error, and does nothing on the other ranks."""
    if not shown or comm.rank > 0:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # Not at import: it is slow where it finds IPython.

    with tqdm(total=count, unit=unit) as bar:
        yield bar.update


@contextlib.contextmanager
def restarting_bar(
    comm: MPI.Comm, count: int, unit: str, shown: bool
) -> Iterator[Callable[[int, int], object]]:
    """The same for work that is done several times. It is told the run, and how far that is."""
    if not shown or comm.rank > 0:
        yield lambda *_: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=count, unit=unit) as bar:

        def show(run: int, done: int) -> None:
            if bar.desc != f"run {run}":
                bar.set_description_str(f"run {run}", refresh=False)
                bar.reset()
            bar.update(done - bar.n)

        yield show
