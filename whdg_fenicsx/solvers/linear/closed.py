"""The stationary state of a closed system, which only its mass determines.

One facet is anchored: it loses mass in proportion to its trace. Whatever is fed in there then
leaves there again, and what it raises on the way is the state with no source.
"""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.solvers.linear.operator import Operator
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.parallel import anywhere, collectively, largest, total
from whdg_fenicsx.trace.boundary import Boundary

# A smaller share of what is supplied may be left over by the quadrature of balanced data.
_TOLERATED_EXCESS = 1e-3


def checked_mass(mass: Any, cells: Cells) -> Sampler:
    """The user's argument."""
    if isinstance(mass, bool) or not isinstance(mass, numbers.Real | fem.Constant):
        raise TypeError(f"mass must be a number or a Constant, not {mass!r:.80}.")
    return Sampler("mass", mass, cells)


def check_is_closed(transport: Transport, boundary: Boundary) -> None:
    """Raise unless the mass is free."""
    comm, leaks = transport.alpha.cells.comm, boundary.leaks(boundary.exchange(transport))
    for cause, holds in [
        ("a Dirichlet condition", boundary.fixed),
        ("a Robin or Outflow condition", leaks),
        ("a reaction", transport.reaction.values),
    ]:
        if anywhere(comm, holds):
            raise ValueError(f"mass is for a closed system, but {cause} determines this one's.")


def _densest_facet(skeleton: Skeleton, sizes: np.ndarray) -> np.ndarray:
    """Flags by facet, of one facet on all ranks."""
    comm, own = skeleton.comm, sizes[: skeleton.owned]
    flags = np.zeros(skeleton.count, dtype=bool)
    if np.argmax(comm.allgather(own.max(initial=-np.inf))) == comm.rank:
        flags[own.argmax()] = True
    return skeleton.sum_over_ranks(flags)


def find_anchor(
    transport: Transport, boundary: Boundary, operator_for: Callable[[Transport], Operator]
) -> np.ndarray:
    """Where a long step gathers the density. From anywhere else it would take ages to get there."""
    cells = transport.alpha.cells
    speeds = transport.alpha.mean[:, 0] / cells.extent + transport.drift.magnitude()
    rate = CellField.constant(cells, 1e-3 * largest(cells.comm, speeds) / cells.extent)
    operator = operator_for(replace(transport, reaction=rate))
    skeleton, traces = operator.spaces.skeleton, operator.respond(rate).traces
    anchor = _densest_facet(skeleton, np.where(boundary.axis, -np.inf, traces[:, 0]))
    apart = ~skeleton.connected_to(anchor)[skeleton.cell_facets[:, 0]]
    with collectively(cells.comm):
        if apart.any():
            raise ValueError(
                f"The part of the mesh around {cells.locate(apart)} is not joined to the rest, so "
                "one mass does not determine how much each part holds."
            )
    return anchor


def _mass(state: State) -> float:
    cells = state.density.cells
    return total(cells.comm, state.density.physical_mean() * cells.volume)


def _check_is_balanced(state: State) -> None:
    skeleton, made = state.local.spaces.skeleton, state.production()
    supplies = np.concatenate([made, -state.given[: skeleton.owned, 0]])
    net, gross = (total(skeleton.comm, each) for each in (supplies, np.abs(supplies)))
    # Sources and sinks may also cancel within a cell.
    gross = max(gross, total(skeleton.comm, state.source.variation() * skeleton.cells.volume) / 100)
    if abs(net) > _TOLERATED_EXCESS * gross:
        raise ValueError(
            f"This closed system has no stationary state: its sources and fluxes supply {net:.3g} "
            "in each unit of time, and must add up to zero."
        )


def _without_source(operator: Operator) -> State:
    """The response to a feed at the anchor, which raises a unit trace there."""
    assert operator.anchor is not None
    feed = operator.anchor[:, None] * np.eye(operator.spaces.trace_size)[0]
    nothing = CellField.constant(operator.spaces.cells, 0)
    return operator.respond(nothing, -feed * operator.system.anchor_rate)


def _at_fixed_mass(operator: Operator, density: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """A goal less the multiple of the mass with which the state of no source is worth nothing."""
    rest, cells, degree = _without_source(operator), operator.spaces.cells, operator.spaces.degree
    around, rule = (
        chosen[operator.spaces.skeleton.unjoined.cell_facets],
        degree + cells.measure_degree,
    )
    worth = (density * rest.density.values[:, 0]).sum() + rest.outflows[around, 0].sum()
    table = polynomials.tabulate(cells.type, degree, polynomials.plain_rule(cells.type, rule)[0])
    return density - total(cells.comm, worth) / _mass(rest) * cells.measure(rule) @ table.T


def closed_adjoint(
    operator: Operator, state: State, density: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A goal's `density` and its `Operator.adjoint`, such that the anchor plays no part in them."""
    cells, density = operator.spaces.cells, _at_fixed_mass(operator, density, chosen)
    adjoint = operator.adjoint(density, chosen)
    # Its level is free. This one blames the cells that lose mass, not those that get it back.
    held = np.abs(state.density.physical_mean()) * cells.volume
    level = total(cells.comm, adjoint[:, :, 0].mean(axis=1) * held)
    adjoint[:, :, 0] -= level / (total(cells.comm, held) or 1.0)
    return density, adjoint


def with_mass(operator: Operator, source: CellField, mass: float) -> State:
    """The solution, from an operator with an anchor."""
    spaces, driven = operator.spaces, operator.solve(source)
    _check_is_balanced(driven)
    parts = [rest := _without_source(operator)]
    # What the paper's scheme loses, and what the data leave over, is made up for in proportion to
    # the density.
    parts.append(operator.respond(rest.density))

    def at_anchor(state: State) -> float:
        return total(
            spaces.cells.comm, (state.traces[:, 0] * operator.anchor)[: spaces.skeleton.owned]
        )

    excess = at_anchor(rest) - 1 if not spaces.conservative else 0.0
    matrix = [[_mass(each) for each in parts], [excess, at_anchor(parts[1])]]
    factors = np.linalg.solve(matrix, [mass - _mass(driven), -at_anchor(driven)])
    state = driven.corrected(parts[0], factors[0]).corrected(parts[1], factors[1])
    return replace(state, prescribed=driven.prescribed)
