"""Compile the C kernels once for this processor, cache them, and pass arrays to them."""

import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np
from dolfinx import jit

from whdg_fenicsx.support.parallel import collectively

_SOURCES = Path(__file__).parent
_FLAGS = [
    "-std=gnu11",
    "-O3",
    "-fPIC",
    "-shared",
    "-fno-math-errno",
    "-fno-strict-aliasing",
    "-Wno-psabi",
]

ffi = cffi.FFI()
ffi.cdef((_SOURCES / "interface.h").read_text())
_C_TYPES = {
    k: ffi.typeof(f"{name} *") for k, name in [("d", "double"), ("g", "long double"), ("i", "int")]
}
_STRUCT_TYPES = {
    (name, many): ffi.typeof(f"{name} {'[]' if many else '*'}")
    for name in ffi.list_types()[0]
    for many in (False, True)
}


def _find_compiler() -> list[str]:
    for candidate in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc"):
        if candidate and shutil.which((command := shlex.split(candidate))[0]):
            return command
    raise RuntimeError("whdg_fenicsx needs a C compiler: install gcc or clang, or set CC.")


def _processor_features() -> str:
    """What tells processors apart, where several kinds share one home directory."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.processor()


def _compile(target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    sources = sorted(map(str, _SOURCES.glob("*.c")))
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder) / target.name
        # In parts, so that all cores share the work.
        linking = ["-flto=auto", "--param=lto-min-partition=1000"]
        for tuning in (
            ["-march=native", *linking],
            ["-march=native", "-flto"],
            ["-march=native"],
            [],
        ):
            command = [*_find_compiler(), *_FLAGS, *tuning, *sources, "-o", str(built), "-lm"]
            result = subprocess.run(command, capture_output=True, text=True, check=False)
            if result.returncode == 0:
                # Atomic, so that a process never loads another's half-written library.
                built.replace(target)
                return
    raise RuntimeError(f"Compiling the kernels failed:\n{shlex.join(command)}\n{result.stderr}")


@functools.cache
def library() -> Any:
    """The compiled kernels, as declared in ``interface.h``."""
    digest = hashlib.sha256(f"{_FLAGS}{platform.machine()}{_processor_features()}".encode())
    for source in sorted(_SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    target = jit.get_options()["cache_dir"] / f"whdg_kernels_{digest.hexdigest()[:20]}.so"
    if not target.exists():
        _compile(target)
    return ffi.dlopen(str(target))


def prepare(comm: MPI.Comm) -> None:
    """Load the kernels on every rank. Rank 0 goes first, so the others find them cached."""
    for my_turn in (comm.rank == 0, comm.rank != 0):
        with collectively(comm):
            if my_turn:
                library()


def address(array: np.ndarray) -> Any:
    """A pointer to the first entry of an array, which the caller keeps alive."""
    return ffi.cast(_C_TYPES[array.dtype.char], array.ctypes.data)


def _to_c(value: Any, alive: list[Any]) -> Any:
    kind = type(value)
    if kind is np.ndarray:
        array = value if value.flags.c_contiguous else np.ascontiguousarray(value)
        alive.append(pointer := ffi.from_buffer(_C_TYPES[array.dtype.char], array))
        return pointer
    if kind is dict:
        return {name: _to_c(member, alive) for name, member in value.items()}
    if kind is list:
        return [_to_c(member, alive) for member in value]
    return value.pointer if kind is Struct else ffi.NULL if value is None else value


class Struct:
    """A C struct, or from a list an array of them, that keeps what it points to alive."""

    def __init__(self, name: str, members: dict[str, Any] | list[dict[str, Any]]) -> None:
        self._members, self._arrays = members, list[Any]()
        kind = _STRUCT_TYPES[name, isinstance(members, list)]
        self.pointer = ffi.new(kind, _to_c(members, self._arrays))


def call(name: str, *arguments: Any) -> None:
    """Run a kernel. Arrays that it writes to must be contiguous."""
    alive: list[Any] = []
    converted = [each if type(each) is int else _to_c(each, alive) for each in arguments]
    if getattr(library(), name)(*converted):
        raise MemoryError(f"The kernel {name} could not allocate its scratch arrays.")


def solve_definite(matrices: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solutions [cell, unknown] of positive definite systems."""
    count, size = rhs.shape
    solutions = np.empty((count, size))
    call("solve_definite", count, size, matrices, rhs, solutions)
    return solutions
