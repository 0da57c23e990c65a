"""Write results for ParaView, at their full order."""

import errno
import itertools
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dolfinx import fem, io

from whdg_fenicsx.problems.snapshot import CoupledSolution
from whdg_fenicsx.problems.solution import Solution, function_of
from whdg_fenicsx.support.files import PathLike, replacing
from whdg_fenicsx.support.parallel import collectively

type Result = Solution | CoupledSolution | fem.Function
type Frame = tuple[float, dict[str, fem.Function]]


def _common_copies(functions: dict[str, fem.Function]) -> dict[str, fem.Function]:
    """VTX wants one Lagrange element for all, and its nodes also carry the cells' shape."""
    msh = next(iter(functions.values())).function_space.mesh
    degrees = [f.ufl_element().embedded_superdegree for f in functions.values()]
    degree = max(msh.geometry.cmaps[0].degree, *degrees)
    return {
        name: fem.Function(fem.functionspace(msh, ("DG", degree, f.ufl_shape)), name=name)
        for name, f in functions.items()
    }


def _check_room(path: Path, functions: list[fem.Function]) -> None:
    """ADIOS2 ends the process when a write fails, so a full disk is caught beforehand."""
    comm = functions[0].function_space.mesh.comm
    # Each node has its coordinates, its cell and its name, and up to three numbers a Function.
    needed = 8 * (6 + 3 * len(functions)) * functions[0].function_space.dofmap.index_map.size_global
    with collectively(comm):
        if comm.rank == 0 and shutil.disk_usage(path.parent).free < needed + 2**20:
            raise OSError(errno.ENOSPC, f"There is no room on the disk for {path.name}.")


def _write(path: Path, first: Frame, rest: Iterator[Frame]) -> None:
    copies = _common_copies(first[1])
    msh = next(iter(copies.values())).function_space.mesh
    with io.VTXWriter(msh.comm, path, list(copies.values()), "BP4") as writer:
        for time, functions in itertools.chain([first], rest):
            if list(functions) != list(copies):
                raise ValueError("Every step of a series must hold the same quantities.")
            for name, copy in copies.items():
                if functions[name].function_space.mesh is not msh:
                    raise ValueError("All that goes into one file must be on one mesh.")
                copy.interpolate(functions[name])
                copy.x.scatter_forward()
            _check_room(path, list(copies.values()))
            writer.write(time)


def write_frames(path: PathLike, frames: Iterable[Frame]) -> None:
    """Write named Functions at a series of times."""
    target, frames = Path(path), iter(frames)
    if target.suffix != ".bp":
        raise ValueError(f"The name of a VTX file must end in .bp: got {target.name!r}.")
    if (first := next(frames, None)) is None or not first[1]:
        raise ValueError("There is nothing to write.")
    comm = next(iter(first[1].values())).function_space.mesh.comm
    with collectively(comm):
        if target.is_dir() and any(target.iterdir()) and not (target / "md.idx").exists():
            raise FileExistsError(f"{target} is a folder but no VTX file, so it is not replaced.")
    interruptions: list[BaseException] = []

    def until_interrupted() -> Iterator[Frame]:
        try:
            yield from frames
        except (Exception, KeyboardInterrupt) as error:
            interruptions.append(error)

    partial = target.with_suffix(".partial.bp")
    with replacing(comm, target) as draft:
        _write(draft, first, until_interrupted())
        if interruptions:
            with replacing(comm, partial) as kept, collectively(comm):
                if comm.rank == 0:
                    draft.rename(kept)
            interruptions[0].add_note(f"The steps before this error are in {partial}.")
            raise interruptions[0]


def _frame(result: Result) -> Frame:
    if isinstance(result, CoupledSolution):
        return result.time, {str(name): function for name, function in result.items()}
    if isinstance(result, Solution):
        return result.time, {"u": result.u, "flux": result.flux}
    return 0.0, {function_of(result).name: result}


def write_vtx(path: PathLike, results: Result | Iterable[Result]) -> None:
    """Write the density and the flux, or all unknowns of a coupled problem, for ParaView.

    Call it on every rank. An earlier file is replaced only when the new one is whole. If a series
    fails on the way, its steps so far are kept beside it, in ``NAME.partial.bp``.

    Args:
        path: A name that ends in ``.bp``. Missing folders are made.
        results: A solution, a Function, or the solutions of a time series, which are written
            as they come.
    """
    single = isinstance(results, CoupledSolution | fem.Function) or not isinstance(
        results, Iterable
    )
    series: Any = [results] if single else results
    write_frames(path, map(_frame, series))
