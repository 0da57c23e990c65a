"""The time of a gradient beside that of the solve, for docs/sensitivities.md."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc

LENGTH, COMM = 2e-6, MPI.COMM_WORLD


def report(name: str, solve: Callable[[], Any], gradient: Callable, parameters: list) -> None:
    """The least of three processor times."""

    def timed(task: Callable, *arguments: Any) -> tuple[float, Any]:
        times = []
        for _ in range(3):
            start, result = time.process_time(), task(*arguments)
            times.append(time.process_time() - start)
        return min(times), result

    seconds, result = timed(solve)
    ratios = [timed(gradient, result, each)[0] / seconds for each in parameters]
    if COMM.rank == 0:
        print(f"| {name} | {seconds:.2f} |", *(f"{ratio:.1f} |" for ratio in ratios))


def function(msh: mesh.Mesh, values: Callable[[np.ndarray], np.ndarray]) -> fem.Function:
    result = fem.Function(fem.functionspace(msh, ("P", 1)))
    result.interpolate(values)
    return result


def diode(name: str, msh: mesh.Mesh, voltages: np.ndarray, rtol: float) -> None:
    msh.geometry.x[:] *= LENGTH
    lifetime = fem.Constant(msh, 1e-8)
    doping = function(msh, lambda x: 1e22 * np.tanh(8 * (x[0] + x[1] / 5) / LENGTH - 4))
    device = sc.Device(
        msh,
        material=replace(sc.SILICON, recombination=[sc.SRH(lifetime, lifetime)]),
        doping=doping,
        contacts={
            "anode": sc.Ohmic(lambda x: x[0] < 1e-12),
            "cathode": sc.Ohmic(lambda x: x[0] > LENGTH - 1e-12),
        },
    )
    report(
        name,
        lambda: device.sweep("anode", voltages, rtol, progress=False),
        lambda curve, parameter: curve.gradient("anode", parameter),
        [lifetime, doping],
    )


def linear(name: str, msh: mesh.Mesh, in_alpha: bool) -> None:
    factor, shape = fem.Constant(msh, 0.1), function(msh, lambda x: 1 + x[0])
    data = {"alpha": factor * shape, "source": 1.0} if in_alpha else {"source": factor * shape}
    beta, bcs = (1, 0.3, 0.2)[: msh.topology.dim], [whdg.Dirichlet(1.0)]
    report(
        name,
        lambda: whdg.DriftDiffusionProblem(msh, 2, beta=beta, bcs=bcs, **data).solve(),
        lambda solution, parameter: solution.gradient(parameter, lambda x: x[0] > 1 - 1e-9),
        [factor, shape],
    )


if __name__ == "__main__":
    line, square, cube = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
    diode("1D diode, one bias", line(COMM, 30), np.array([0.5]), 1e-4)
    diode("1D diode, ten biases", line(COMM, 30), np.linspace(0.1, 0.7, 10), 1e-4)
    diode("2D diode, one bias", square(COMM, 16, 16), np.array([0.5]), 1e-3)
    diode("2D diode, ten biases", square(COMM, 16, 16), np.linspace(0.1, 0.7, 10), 1e-3)
    for in_alpha, where in (False, "the source"), (True, "α"):
        linear(f"8,192 triangles, in {where}", square(COMM, 64, 64), in_alpha)
        linear(f"3,072 tetrahedra, in {where}", cube(COMM, 8, 8, 8), in_alpha)
