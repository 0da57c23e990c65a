"""The error from data that vary within a cell faster than its polynomials can.

Their moments are right, so what is left out has no mean, and mostly acts within its cell. A
resistance or a sink acts everywhere, by its share of all that the solution dissipates.
"""

from collections.abc import Mapping

import numpy as np

from whdg_fenicsx.data.anisotropy import telling_directions
from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.survey import Survey
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.method.inflow import missed_inflow
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, largest, root_of_squares, total

_TOLERATED = 0.1


class _Cells:
    """The sizes [cell] of a solution's terms, for a density whose largest value is about 1."""

    def __init__(self, state: State, reaction: np.ndarray, rate: float) -> None:
        self.rate = rate * state.transport.storage.mean[:, 0]
        spaces, transport = state.local.spaces, state.transport.isotropic
        cells, self.comm, self.order = transport.alpha.cells, spaces.cells.comm, spaces.degree + 2
        self.scale = largest(cells.comm, state.density.magnitude()) or 1.0
        self.volume, self.u = cells.volume, state.density.scaled(1 / self.scale).magnitude()
        self.alpha, speed = transport.alpha.mean[:, 0], transport.drift.magnitude()
        self.width = 1 / np.sqrt(np.einsum("cax,cax->c", cells.inverse, cells.inverse))
        self.spreading = self.alpha * (2 * self.order / self.width) ** 2 + reaction + self.rate
        self.removal = self.spreading + 2 * speed * self.order / self.width
        traces = state.traces_of_cells()[..., 0] / self.scale
        self.slopes = np.ptp(traces, axis=1) / self.width
        self.diffused = self.alpha * self.slopes**2 * cells.volume
        self.reacted = reaction * self.u**2 * cells.volume
        carried = (self.rate + speed / cells.extent) * self.u**2 * cells.volume
        self.dissipated = total(cells.comm, self.diffused + self.reacted + carried) or 1.0

    def within(self, errors: np.ndarray) -> np.ndarray:
        """Parts of the relative L² error, for errors of the density that stay in their cells."""
        squares = np.minimum(errors, 1e100) ** 2 * self.volume
        norm = total(self.comm, self.u**2 * self.volume)
        whole = total(self.comm, squares)
        return squares / (np.sqrt(whole) * np.sqrt(norm or whole) or 1.0)

    def everywhere(self, errors: np.ndarray, whole: float) -> np.ndarray:
        """Parts of the relative error, for signed errors of an integral, which may cancel."""
        errors = errors * self.volume
        size = max(abs(total(self.comm, errors)), root_of_squares(self.comm, errors))
        return (
            np.abs(errors)
            / (total(self.comm, np.abs(errors)) or 1.0)
            * min(size / (whole or np.inf), 1)
        )


def _over_scalar_alpha(name: str, transport: Transport) -> np.ndarray | float:
    """The diffusivity [cell] that was surveyed under this name, over `transport.alpha`."""
    if transport.anisotropy is None:
        return 1.0
    direction = telling_directions("alpha", transport.alpha.cells.dim)[name]
    return transport.anisotropy.conductivity() @ direction @ direction


def _doubts(name: str, survey: Survey, state: State, cells: _Cells) -> np.ndarray:
    misfit, skeleton = survey.misfit, state.local.spaces.skeleton
    if name.startswith("source"):
        made = total(cells.comm, np.abs(survey.moments[:, 0, 0]) * cells.volume)
        passed = max(made, cells.dissipated * cells.scale)
        return cells.within(misfit / cells.scale / cells.removal) + cells.everywhere(
            survey.uncertainty, passed
        )
    if name.startswith("initial"):
        held = total(cells.comm, np.abs(survey.moments[:, 0, 0]) * cells.volume)
        ages = cells.spreading / cells.rate
        left = misfit / cells.scale * np.minimum(1 / ages, np.exp((1 - ages) / 4))
        return cells.within(left) + cells.everywhere(survey.uncertainty, held)
    if name == "capacity":
        stored = cells.rate * cells.u**2 / state.transport.storage.mean[:, 0]
        drawn = misfit / state.transport.storage.mean[:, 0] * cells.u * cells.rate / cells.removal
        return cells.within(drawn) + cells.everywhere(survey.uncertainty * stored, cells.dissipated)
    if name == "beta":
        return cells.within(cells.u * misfit * 2 * cells.order / cells.width / cells.removal)
    if name == "reaction":
        screening = np.minimum(misfit * cells.width**2 / cells.alpha / cells.order, 1)
        screened = screening * cells.reacted / cells.dissipated / cells.order
        screened += cells.everywhere(survey.uncertainty * cells.u**2, cells.dissipated)
        return cells.within(cells.u * misfit / cells.removal) + screened
    if name == "potential":
        # A barrier that its interpolant misses may stop all the flow.
        assert state.transport.potential is not None
        top, bottom = state.transport.potential.extremes()
        missed = np.maximum(survey.most[:, 0] - top, bottom - survey.least[:, 0]) / cells.alpha
        heights = np.minimum(np.maximum(missed, 0) * survey.rough, 50)
        spread = np.minimum(misfit / cells.alpha, 1) / cells.order
        thickness = misfit / np.maximum(missed * cells.alpha, misfit + 1e-300)
        hidden = np.minimum(np.expm1(heights) * thickness * cells.width / skeleton.cells.extent, 1)
        return cells.within(cells.u * spread) + hidden * (cells.u > 0)
    means, harmonic = survey.moments[:, 0, 0], np.where(survey.rough, survey.harmonic, np.inf)
    contrast = np.maximum(means / np.maximum(harmonic, 1e-100 * means + 1e-300) - 1, 0)
    # The edge of a region is off by less than a cell, but a thin layer may be missed altogether.
    stronger = _over_scalar_alpha(name, state.transport)
    thin = np.logical_or(*survey.thin_features(skeleton, stronger * cells.alpha))
    thin &= skeleton.cells.dim > 1
    factor = np.where(thin, contrast, np.minimum(contrast, 1) / cells.order)
    # If the flow crosses the edge, the cell's poor part bears the slope of the poor cells nearby.
    squares, counts = skeleton.sum_around(np.column_stack([cells.slopes**2, np.ones(len(means))])).T
    around = 3 * (squares / counts)
    crossed = np.minimum(
        contrast * cells.diffused, survey.rough * survey.harmonic / stronger * around * cells.volume
    )
    lost = np.maximum(factor * cells.diffused, crossed * (skeleton.cells.dim > 1))
    return np.minimum(lost / cells.dissipated, 1)


def data_doubts(
    state: State,
    surveys: Mapping[str, Survey],
    distortion: np.ndarray,
    reaction: np.ndarray,
    rate: float = 0.0,
) -> dict[str, np.ndarray]:
    """By coefficient, each cell's part of the density's relative error.

    Args:
        state: The solution.
        surveys: Those of its coefficients, by name.
        distortion: That of α; see `Equation`.
        reaction: The mean rate [cell] of loss.
        rate: In a run in time, 1 / the time since its start.
    """
    comm = state.density.cells.comm
    rough = {name: survey for name, survey in surveys.items() if anywhere(comm, survey.rough)}
    if not (is_distorted := anywhere(comm, distortion)) and not rough:
        return {}
    cells = _Cells(state, np.abs(reaction), rate)
    doubts: dict[str, np.ndarray] = {}
    for name, survey in rough.items():
        whole = name.split()[0]  # A matrix or a sum is surveyed in several parts.
        doubts[whole] = np.maximum(doubts.get(whole, 0), _doubts(name, survey, state, cells))
    if is_distorted:
        shares = np.minimum(distortion * cells.diffused / cells.dissipated, 1)
        doubts["alpha"] = doubts.get("alpha", 0) + shares
    return doubts


def inflow_doubts(state: State, beta: Sampler, fixed: np.ndarray) -> np.ndarray:
    """Each cell's part of the `missed_inflow` of the projected drift, over all that passes."""
    spaces, cells, transport = state.local.spaces, state.density.cells, state.transport
    rule = FacetQuadrature(spaces.skeleton, fixed, spaces.degree, 2 * spaces.degree + 6, 1e-6)
    given = np.stack([rule.sample(beta, axis) for axis in range(cells.dim)], axis=1)
    diffusion = transport.greatest_alpha() * (spaces.degree + 2) ** 2 / cells.sizes()
    density = np.einsum("ft,ftq->fq", state.traces[rule.facets], rule.basis())
    taken = rule.restrict(transport.drift)
    missed, carried = missed_inflow(rule, given, taken, density, diffusion[rule.cells])
    exterior = spaces.skeleton.exterior[spaces.skeleton.cell_facets]
    passing = (
        total(cells.comm, np.abs(np.append(state.outflows[exterior, 0], state.production()))) / 2
    )
    return np.bincount(rule.cells, missed, cells.count) / (
        max(passing, total(cells.comm, carried)) or np.inf
    )


def warn_of_unresolved(state: State, doubts: Mapping[str, np.ndarray]) -> None:
    """Of each coefficient whose `data_doubts` are large."""
    cells = state.density.cells
    for name, parts in doubts.items():
        if total(cells.comm, parts) > _TOLERATED:
            warn(
                f"The mesh does not resolve {name}, which varies within the cell at "
                f"{cells.locate_worst(parts)} enough to change the solution. Refine the mesh "
                "there, and let jumps lie on facets."
            )
