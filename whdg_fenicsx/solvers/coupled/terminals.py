"""The flows and the charges at the electrodes, with their estimated errors."""

import contextlib
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.local.tensors import residuals
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.solvers.coupled.charges import electrode_charges
from whdg_fenicsx.solvers.coupled.cuts import reservoir_cuts
from whdg_fenicsx.solvers.coupled.estimates import (
    flow_and_charge_errors,
    reservoir_flows,
    resting_errors,
)
from whdg_fenicsx.solvers.coupled.newton import Newton
from whdg_fenicsx.support.errors import SolverError
from whdg_fenicsx.support.parallel import total


@dataclass(frozen=True)
class Terminals:
    """All by electrode.

    Attributes:
        flows: Σ valence × what flows in.
        errors: The relative errors of the flows. In equilibrium, the `resting_errors`. Where a
            flow is set, that of the voltage.
    """

    flows: dict[str, float]
    errors: dict[str, float]
    charges: dict[str, float]
    charge_errors: dict[str, float]


def assess_terminals(
    state: CoupledState, at_rest: bool, newton: Newton
) -> tuple[Terminals, np.ndarray]:
    """Also each cell's part [flow or charge, electrode, cell] of the errors."""
    model, names, rows = state.model, list(state.model.coupling.electrodes), residuals(state)
    cuts = reservoir_cuts(state, [] if at_rest else model.coupling.reservoirs)
    flows = dict.fromkeys(names, 0.0) | (reservoir_flows(state, rows, cuts) if cuts else {})
    counted = np.array([[at_rest or name in cuts for name in names], [True] * len(names)])
    parts, errors = np.zeros((*counted.shape, model.cells.count)), np.full(counted.shape, np.inf)
    with contextlib.suppress(SolverError):
        if at_rest:
            parts[:] = resting_errors(state, rows, newton)
        else:
            parts[0, counted[0]], parts[1] = flow_and_charge_errors(
                state, rows, cuts, flows, newton
            )
        parts[counted] += sum(model.data_doubts().values())
        errors = np.array([[total(model.cells.comm, each) for each in kind] for kind in parts])
    if not (errors < np.inf).all():
        # The solution stands, with no claim to accuracy. Its steepest cells are the suspects.
        errors, parts[counted] = np.where(counted, np.inf, 0), state.peclet
    charges = electrode_charges(model, rows)
    by_name = (
        dict(zip(names, each.tolist(), strict=True)) for each in (errors[0], charges, errors[1])
    )
    return Terminals(flows, *by_name), parts
