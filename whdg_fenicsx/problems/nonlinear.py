"""Coupled, nonlinear species, with or without a potential."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from dolfinx import fem, mesh

from whdg_fenicsx import kernels
from whdg_fenicsx.data.coefficients import Sampler, check_choice, positive_number, whole_number
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.problems.binding import bind
from whdg_fenicsx.problems.equations import Poisson, Species
from whdg_fenicsx.problems.snapshot import CoupledSolution
from whdg_fenicsx.solvers.adaptivity import is_inaccurate, warn_of_inaccuracy
from whdg_fenicsx.solvers.coupled import plausibility
from whdg_fenicsx.solvers.coupled.evolution import (
    holdings,
    initial_state,
    stationary_state,
    time_step,
    with_fluxes,
)
from whdg_fenicsx.solvers.coupled.newton import Newton
from whdg_fenicsx.solvers.coupled.resolution import solve_to_resolution
from whdg_fenicsx.solvers.time_steps import Timeline
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, total
from whdg_fenicsx.trace.options import SolverOptions


class CoupledProblem:
    """Any number of `Species`, and at most one `Poisson` equation, stationary or in time.

    The problem has a current state, at first that of the species' ``initial`` densities. Each call
    goes on from it, and reads the Constants and Functions as they are then. A call that fails
    raises, and leaves the last good state. Call all methods on every rank.

    Args:
        msh: A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        degree: The polynomial degree of the densities. The potential has one more.
        species: Their equations.
        potential: The equation of a potential that the species may feel and make.
        time: A ``Constant`` that holds the starting time, and is set to the time of each stage.
        scheme: ``"sdirk2"``, of second order, or ``"euler"``, backward Euler.
        assembly: ``"auto"`` uses the compiled kernels. ``"ufl"`` uses the UFL forms that define
            the method, which is far slower.
        petsc_options: Options for the trace solver, which is direct by default.
        petsc_options_prefix: Their prefix in PETSc's database.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        degree: int = 1,
        *,
        species: Sequence[Species],
        potential: Poisson | None = None,
        time: fem.Constant | None = None,
        scheme: Literal["sdirk2", "euler"] = "sdirk2",
        assembly: Literal["auto", "ufl"] = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "whdg_",
    ) -> None:
        degree = whole_number("degree", degree, 0)
        check_choice("assembly", assembly, ("auto", "ufl"))
        self._newton = Newton(SolverOptions.checked(petsc_options, petsc_options_prefix))
        kernels.prepare(Cells(msh).comm)
        self._timeline = Timeline(msh.comm, time, scheme)
        self._model = Model(bind(msh, species, potential, assembly == "auto"), degree)
        self._potential = potential.unknown.name if potential else None
        self._guessed = [each.unknown.name for each in species if each.initial is None]
        self._initial = np.array([self._initial_density(*pair) for pair in enumerate(species)])
        self._state: CoupledState | None = None
        self._last: CoupledState | None = None  # The latest that solves its equations.
        self._warned: set[str] = set()

    @property
    def time(self) -> float:
        """How far the problem has come."""
        return self._timeline.time

    def _initial_density(self, index: int, each: Species) -> np.ndarray:
        """Values [cell, point]. Without any, the mean of the Dirichlet data is the guess."""
        model, comm, present = self._model, self._model.cells.comm, self._model.present[:, index]
        if each.initial is None:
            given, unit = model.coupling.given[:, 1 + index], model.spaces.vertices.unit_trace
            given = given & (np.arange(len(given)) < model.skeleton.owned)
            values = model.given_traces(np.ones(len(model.coupling.electrodes)))[given, 1 + index]
            mean = total(comm, values @ unit / unit.sum()) / max(total(comm, given), 1)
            return mean * present[:, None] * np.ones(len(model.spaces.weights))
        sampler = Sampler(f"The initial of {each.unknown}", each.initial, model.cells)
        values = sampler.at(model.spaces.points, only=present)[:, 0]
        if each.valence and anywhere(comm, values < 0):
            raise ValueError(f"{sampler.name} must not be negative, since it has a valence.")
        return values

    def _current(self) -> CoupledState:
        """The last good state, with the data as they are now."""
        if self._model.cells.have_moved():
            raise ValueError(
                "The mesh has moved since the CoupledProblem was made. Make a new one."
            )
        model = self._model.resampled()
        if self._state is None:
            state = initial_state(self._newton, model, self._initial)
        else:
            state = replace(self._state, model=model, held=holdings(self._state), rate=0.0)
        plausibility.check_laws(state)
        return state

    def _warn(self, complaints: Iterable[str]) -> None:
        for complaint in list(complaints):
            if complaint not in self._warned:
                self._warned.add(complaint)
                warn(complaint)

    def _check_amounts_are_given(self) -> None:
        coupling = self._model.coupling
        for s, name in enumerate(coupling.names):
            own = [wall.law.follows_density(0) for wall in coupling.walls if wall.field == 1 + s]
            held = anywhere(coupling.skeleton.comm, coupling.given[:, 1 + s]) or any(own)
            if name in self._guessed and not (held or self._model.reacts(s)):
                raise ValueError(
                    f"Nothing determines how much of {name} there is. Give it an initial density, "
                    "whose amount is then kept, or a Dirichlet or Robin condition."
                )

    def solve(self, rtol: float | None = None, *, max_cells: int = 30_000) -> CoupledSolution:
        """The stationary state that is found from the current one. What cannot leave is kept.

        Args:
            rtol: Refine the mesh until each unknown's estimated relative L² error is this small.
                The problem itself stays on its own mesh.
            max_cells: No larger mesh is solved on.

        Raises:
            SolverError: If no stationary state is found.

        Warns:
            AccuracyWarning: If `rtol` is not met, or without one, if the error exceeds 5%.
        """
        rtol = None if rtol is None else positive_number("rtol", rtol)
        max_cells = whole_number("max_cells", max_cells, 1)
        self._check_amounts_are_given()
        state = stationary_state(self._newton, self._current())
        finest, error = solve_to_resolution(self._newton, state, rtol, max_cells)
        self._state, self._guessed = replace(state, held=None), []
        self._last, self._warned = state, set()
        (signs := plausibility.SignWatch(finest.model)).record(finest)
        self._warn([*signs.complaints(), *plausibility.diffusion_complaints(finest)])
        if is_inaccurate(error, rtol):
            warn_of_inaccuracy(f"{error:.1e}", state.model.cells, rtol, max_cells)
        return CoupledSolution(finest, self._potential, self.time, error)

    def _start(self) -> CoupledState:
        if self._guessed:
            raise ValueError(f"A run in time needs an initial density for {self._guessed[0]}.")
        self._timeline.set_clock(self.time)
        self._signs = plausibility.SignWatch(self._model)
        self._state = self._current()
        return self._state

    def _step(self, dt: float, end: float) -> CoupledState:
        assert self._state is not None
        state = time_step(self._newton, self._timeline, self._state, dt, end)
        self._signs.record(state)
        self._warn(plausibility.diffusion_complaints(state))
        self._state = self._last = state
        return state

    def _run(
        self, end: float, dt: float, every: float, progress: bool
    ) -> Iterator[CoupledSolution]:
        for state in self._timeline.run(end, dt, every, progress, self._step):
            self._warn(plausibility.layer_complaints(state))
            if self.time == end:
                self._warn([*self._signs.complaints(), *plausibility.jump_complaints(state)])
            yield CoupledSolution(state, self._potential, self.time)

    def advance(self, end_time: float, dt: float, *, progress: bool = True) -> CoupledSolution:
        """Go on in time to `end_time`, and return the solution there.

        Args:
            end_time: Where to stop.
            dt: The step, which is shortened so that a whole number of steps fits. One in which
                Newton's method fails is taken in parts.
            progress: Show a progress bar on rank 0.
        """
        end, dt = self._timeline.checked(end_time, dt)
        self._start()
        (solution,) = self._run(end, dt, math.inf, progress)
        return solution

    def steps(
        self, end_time: float, dt: float, *, every: int = 1, progress: bool = True
    ) -> Iterator[CoupledSolution]:
        """Like `advance`, but yield the current solution, that of `every` steps, and the last."""
        end, dt = self._timeline.checked(end_time, dt)
        every, state = whole_number("every", every, 1), self._start()
        first = self._last or with_fluxes(self._newton, state, dt)
        yield CoupledSolution(first, self._potential, self.time)
        yield from self._run(end, dt, every, progress)
