"""Let a device start from an earlier operating point, on that point's mesh."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from whdg_fenicsx.meshing.counterparts import Counterparts, OtherMeshError
from whdg_fenicsx.meshing.nesting import Nesting
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.drag import suited_drag
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.restart import restored_state
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.transfer import refine_state
from whdg_fenicsx.semiconductor.layout import Layout
from whdg_fenicsx.semiconductor.parameters import CHARGE
from whdg_fenicsx.semiconductor.results import OperatingPoint, details_of, unknowns_in
from whdg_fenicsx.solvers.coupled.continuation import Continuation, Outcome
from whdg_fenicsx.solvers.coupled.ramp import FIRST_STEP, Ramp
from whdg_fenicsx.solvers.coupled.terminals import Terminals
from whdg_fenicsx.support.errors import SolverError, warn
from whdg_fenicsx.support.parallel import total


def _check_suits(point: OperatingPoint, layout: Layout, degree: int) -> None:
    if not isinstance(point, OperatingPoint):
        raise TypeError(f"start must be an OperatingPoint, not {type(point).__name__}.")
    if not details_of(point).is_stationary:
        raise ValueError("start is a point of a run in time. Only a stationary one can be used.")
    for what, theirs, own in [
        ("the contacts", sorted(point.bias, key=repr), sorted(layout.contacts, key=repr)),
        ("the ions", list(point.ion_densities), layout.names[2:]),
        ("the symmetry", details_of(point).cells.symmetry, layout.skeleton.cells.symmetry),
        ("the degree", details_of(point).formulas.profiles.degree - 1, degree),
    ]:
        if theirs != own:
            raise ValueError(f"start has {what} {theirs}, but the device has {own}.")


def _on_mesh_of(point: OperatingPoint, layout: Layout) -> Layout:
    cells, own = details_of(point).cells, layout.skeleton.cells
    if total(cells.comm, cells.count) <= total(own.comm, own.count):
        return layout
    layout = replace(layout).refined(Nesting(layout.skeleton, point.mesh))
    # Intervals are cut at the edges of the regions.
    marked = own.dim == 1 and layout.marker_samplers()
    return layout.with_markers_read_again() if marked else layout


def _amounts_of_ions(model: Model) -> np.ndarray | None:
    """The device's own, as `CoupledState.held`."""
    amounts, held = (
        model.coupling.amounts,
        np.zeros((*model.present.shape, len(model.spaces.weights))),
    )
    for species, amount in amounts.items():
        held[:, species] = amount.mean
    return held if amounts else None


def _converged(path: Continuation, guess: CoupledState) -> CoupledState:
    if path.is_at_rest(guess):
        return replace(path.newton.equilibrium(guess, guess.voltages), drives=guess.drives)
    drag = suited_drag(guess) if path.newton.damps_eddies else 0.0
    return Ramp(path.newton).polish(replace(guess, drag=drag))


class Start:
    """All is collective.

    Attributes:
        layout: The device on the point's mesh, or on its own if that is an equal one.
    """

    def __init__(self, point: OperatingPoint, layout: Layout, degree: int) -> None:
        _check_suits(point, layout, degree)
        try:
            self.layout = _on_mesh_of(point, layout)
            carry = Counterparts(details_of(point).cells, self.layout.skeleton.cells).carry
        except OtherMeshError as error:
            raise ValueError(
                f"The mesh of start is neither the device's nor refined from it. {error}"
            ) from None
        self.point, self._unknowns = point, {k: carry(v) for k, v in unknowns_in(point).items()}

    def _guess(self, model: Model, cuts: Sequence[Refinement], forcing: float) -> CoupledState:
        first = Model(self.layout, model.spaces.degree) if cuts else model
        voltages = np.array([self.point.bias[name] for name in self.layout.contacts])
        state = restored_state(first, self._unknowns, voltages, forcing)
        for refinement in cuts:
            state = refine_state(state, refinement)
        driven = set(details_of(self.point).driven)
        drives = {n: self.point.current[n] / CHARGE for n in self.layout.reservoirs if n in driven}
        return replace(state, model=model, drives=drives, held=_amounts_of_ions(model))

    def solved(
        self, path: Continuation, model: Model, cuts: Sequence[Refinement], forcing: float
    ) -> Outcome | None:
        """At its own bias with the data as they are now, in a model whose mesh has these cuts."""
        try:
            with np.errstate(all="ignore"):
                state = _converged(path, self._guess(model, cuts, forcing))
        except SolverError:
            warn(
                "start is too far from a solution of this device, so only its mesh is used. If "
                "there are several solutions, another than its own may be found."
            )
            return None
        return Outcome(state, Terminals({}, {}, {}, {}), np.empty(0), "", FIRST_STEP)
