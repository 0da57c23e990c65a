"""Replace a file or a folder only once its successor is whole."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from whdg_fenicsx.support.parallel import collectively

type PathLike = str | os.PathLike[str]


def _move_into_place(draft: Path, target: Path) -> None:
    if not (draft.is_dir() and target.is_dir()):
        draft.replace(target)
        return
    earlier = target.rename(draft.with_name(f"earlier-{draft.name}"))
    try:
        draft.rename(target)
    except BaseException:
        earlier.rename(target)
        raise


@contextlib.contextmanager
def replacing(comm: MPI.Comm, path: PathLike) -> Iterator[Path]:
    """A scratch path beside `path`, which takes its place if the block succeeds. Collective."""
    target, folder = Path(path), ""
    with collectively(comm):
        if comm.rank == 0:
            target.parent.mkdir(parents=True, exist_ok=True)
            folder = tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent)
    draft = Path(comm.bcast(folder)) / target.name
    try:
        yield draft
        comm.barrier()
        with collectively(comm):
            if comm.rank == 0:
                _move_into_place(draft, target)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
