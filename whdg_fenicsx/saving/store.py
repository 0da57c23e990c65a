"""An HDF5 file that rank 0 holds, and through which the ranks' rows pass in parts."""

import contextlib
import io
import math
import os
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.saving.seal import SEAL_SIZE, check_seal, seal
from whdg_fenicsx.support.parallel import collectively

_PART_BYTES = 2**25


def _parts(starts: np.ndarray, row_bytes: int, rank: int) -> Iterator[tuple[slice, slice, Any]]:
    """Ranges of all rows, with the range of a rank's own in each, and each rank's bytes."""
    size = max(1, _PART_BYTES // max(row_bytes, 1))
    for first in range(0, starts[-1] if row_bytes else 0, size):
        ends = np.clip(starts, first, first + size)
        own = slice(*np.maximum(ends[rank : rank + 2] - starts[rank], 0))
        yield slice(first, ends[-1]), own, np.diff(ends) * row_bytes


class _PatientFile(io.FileIO):
    """Keeps the first failure for later, since HDF5 cannot close a file after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return size or 0


class Sink:
    """A new file. All methods are collective."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self.comm, self._open = comm, contextlib.ExitStack()
        with collectively(comm):
            if comm.rank == 0:
                import h5py

                self._raw = self._open.enter_context(_PatientFile(path, "w+"))
                self._file = h5py.File(
                    self._raw, "w", libver=("v110", "v110"), userblock_size=SEAL_SIZE
                )
                self._open.callback(self._file.close)

    @contextlib.contextmanager
    def _on_rank_0(self) -> Iterator[bool]:
        with collectively(self.comm):
            try:
                yield self.comm.rank == 0
            finally:
                if self.comm.rank == 0 and self._raw.failure:
                    raise self._raw.failure

    def group(self, path: str, entries: Mapping[str, Any]) -> None:
        """With rank 0's arrays as datasets, and its numbers and texts as attributes."""
        with self._on_rank_0() as writes:
            if writes:
                group = self._file.require_group(path)
                for key, value in entries.items():
                    (group if isinstance(value, np.ndarray) else group.attrs)[key] = value

    def rows(self, path: str, values: np.ndarray, attributes: Mapping[str, Any]) -> None:
        """A dataset of all ranks' values [row, ...], in the order of the ranks."""
        comm, shape = self.comm, values.shape[1:]
        starts = np.cumsum([0, *comm.allgather(len(values))])
        values = np.ascontiguousarray(values, comm.bcast(values.dtype.str))
        with self._on_rank_0() as writes:
            if writes:
                dataset = self._file.create_dataset(path, (starts[-1], *shape), values.dtype)
                dataset.attrs.update(attributes)
        for rows, own, sizes in _parts(starts, math.prod(shape) * values.itemsize, comm.rank):
            part = np.empty(((rows.stop - rows.start) * writes, *shape), values.dtype)
            comm.Gatherv([values[own], MPI.BYTE], [part, sizes, MPI.BYTE] if writes else None)
            with self._on_rank_0():
                if writes:
                    dataset[rows] = part

    def finish(self) -> None:
        """Only this makes it a file that can be read."""
        with self._on_rank_0() as writes:
            if writes:
                self._file.close()
                seal(self._raw)

    def close(self) -> None:
        """Finished or not."""
        with contextlib.suppress(Exception):
            self._open.close()


@dataclass(frozen=True)
class Rows:
    """A dataset that has not been read yet."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: dict[str, Any]


def _attributes(node: Any) -> dict[str, Any]:
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in node.attrs.items()}


def _outline(node: Any, without: str | None = None) -> Any:
    if isinstance(node, Mapping):
        return _attributes(node) | {key: _outline(node[key]) for key in node if key != without}
    if "mesh" not in (attributes := _attributes(node)):
        return node[...].astype(node.dtype.newbyteorder("="))
    return Rows(node.name, node.shape, node.dtype.newbyteorder("="), attributes)


class Source:
    """A file that has been checked. It stays open while this lives. All methods are collective."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self.comm, self._path, opened = comm, path, contextlib.ExitStack()
        weakref.finalize(self, opened.close)
        with collectively(comm):
            if comm.rank == 0:
                import h5py

                self._raw = opened.enter_context(path.open("rb"))
                self._stamp = self._stamp_now()
                check_seal(self._raw)
                self._file = opened.enter_context(h5py.File(self._raw, "r"))

    def _stamp_now(self) -> tuple[int, int]:
        status = os.fstat(self._raw.fileno())
        return status.st_size, status.st_mtime_ns

    @contextlib.contextmanager
    def _on_rank_0(self) -> Iterator[bool]:
        with collectively(self.comm):
            if self.comm.rank == 0 and self._stamp != self._stamp_now():
                raise ValueError(f"{self._path} has been overwritten since it was loaded.")
            yield self.comm.rank == 0

    def outline(self, path: str, without: str | None = None) -> Any:
        """A group as nested dicts, or None. The datasets that belong to a mesh are `Rows`."""
        with self._on_rank_0() as reads:
            found = _outline(self._file[path], without) if reads and path in self._file else None
        return self.comm.bcast(found)

    def starts(self, count: int) -> np.ndarray:
        """The first of so many rows that each rank gets from `rows`, and their end."""
        return np.arange(self.comm.size + 1) * count // self.comm.size

    def rows(self, dataset: Rows) -> np.ndarray:
        """This rank's even share."""
        comm, starts, shape = self.comm, self.starts(dataset.shape[0]), dataset.shape[1:]
        values = np.empty((np.diff(starts)[comm.rank], *shape), dataset.dtype)
        for rows, own, sizes in _parts(starts, math.prod(shape) * values.itemsize, comm.rank):
            with self._on_rank_0() as reads:
                part = self._file[dataset.path][rows].astype(dataset.dtype) if reads else None
            comm.Scatterv([part, sizes, MPI.BYTE] if reads else None, [values[own], MPI.BYTE])
        return values
