"""The gradients of a device's currents."""

from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients

from whdg_fenicsx.data.coefficients import Sampler, check_choice
from whdg_fenicsx.data.laws import Law
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.semiconductor.contacts import Schottky
from whdg_fenicsx.semiconductor.layout import Layout, varying_data
from whdg_fenicsx.semiconductor.parameters import CHARGE
from whdg_fenicsx.solvers.coupled.flow_gradient import FlowLagrangian
from whdg_fenicsx.solvers.gradients.derivatives import Parameters, gradients, listed
from whdg_fenicsx.solvers.gradients.stand_ins import Substitution
from whdg_fenicsx.support.parallel import anywhere
from whdg_fenicsx.trace.options import SolverOptions

# Beside cells of lowest order, a current's error changes about this much faster than the data.
_STEEPNESS = 10.0


class _Current(FlowLagrangian):
    def __init__(
        self,
        state: CoupledState,
        contact: str,
        value: float,
        error: float,
        options: SolverOptions,
        substitution: Substitution,
    ) -> None:
        factor = 1.0 if contact in state.drives else CHARGE
        super().__init__(state, contact, factor, value, options, substitution)
        layout = self.model.coupling
        assert isinstance(layout, Layout)
        self._layout = layout
        if anywhere(self.skeleton.comm, state.regimes.monotone):
            self.blur = _STEEPNESS * error * abs(value)
        known = [each for part in layout.parts for each in part.known]
        known += [each for wall in layout.walls for each in varying_data(wall.law)]
        distinct = {id(datum): (name, datum) for name, datum in known}.values()
        self.data = [Sampler(name, datum, self.skeleton.cells) for name, datum in distinct]
        self.data += layout.marker_samplers().values()

    def check_acts_by_cell(self, broken: fem.Function) -> None:
        """A field plate has the mean potential of the rest of its contact."""
        layout, skeleton = self._layout, self.skeleton
        laws = [part.bands if isinstance(part.bands, Law) else None for part in layout.parts]
        holding = np.array([bool(law and _holds(law, broken)) for law in laws])[layout.region]
        beside, conducts = skeleton.sum_from_cells(np.c_[holding, layout.conducting]).T > 0
        for name, contact in layout.contacts.items():
            own = layout.electrodes[name] & isinstance(contact, Schottky)
            if anywhere(skeleton.comm, own & beside) and anywhere(skeleton.comm, own & ~conducts):
                raise ValueError(
                    f"There is no gradient by the Function {broken.name!r}, since it sets the "
                    f"bands at {name!r}, and so the potential of that contact's field plate. Use "
                    "Constants, or make the plate a Gate."
                )


def _holds(law: Law, function: fem.Function) -> bool:
    expressions = (f.value for f in law.fields if isinstance(f.value, ufl.core.expr.Expr))
    return any(each is function for value in expressions for each in extract_coefficients(value))


def current_gradient(
    state: CoupledState,
    currents: dict[str, float],
    errors: dict[str, float],
    contact: str,
    parameter: Parameters,
    options: SolverOptions,
) -> Any:
    """See `OperatingPoint.gradient`."""
    check_choice("contact", contact, list(currents))
    if contact not in state.model.coupling.reservoirs:
        raise ValueError(f"{contact!r} is a Gate. It passes no current, so that has no gradient.")
    value = (
        state.voltages[list(currents).index(contact)]
        if contact in state.drives
        else currents[contact]
    )
    lagrangian_of = partial(_Current, state, contact, value, errors[contact], options)
    return gradients(state.model.skeleton, lagrangian_of, parameter)


def by_parameter(found: list[list[Any] | None], parameter: Parameters) -> Any:
    """From each point's list of gradients, or None, to what `Curve.gradient` returns."""
    results: list[Any] = []
    for i, each in enumerate(listed(parameter)):
        if isinstance(each, fem.Function):
            results.append([own and own[i] for own in found])
        else:
            missing = np.full(each.ufl_shape, np.nan)
            results.append(np.array([own[i] if own else missing for own in found]))
    return results if isinstance(parameter, list | tuple) else results[0]
