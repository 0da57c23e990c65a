"""Notice when a converged state of a coupled problem cannot be trusted."""

from collections.abc import Iterator

import numpy as np

from whdg_fenicsx.local.tensors import residuals
from whdg_fenicsx.method.coupled.fronts import piling_cells
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.solvers.coupled.thin_layers import missed_falls
from whdg_fenicsx.support.parallel import anywhere, collectively, largest, total


class SignWatch:
    """Weighs how negative each density has been against the most there has been of it."""

    def __init__(self, model: Model) -> None:
        self._coupling, (self._debts, self._amounts) = model.coupling, np.zeros((2, model.count))

    def record(self, state: CoupledState) -> None:
        """Take a state into account."""
        model, comm = state.model, state.model.cells.comm
        amounts = np.einsum("scq,cq->sc", state.densities(), model.spaces.measure)
        debts = np.maximum(-amounts - 1e3 * model.coupling.noise[:, None] * model.cells.volume, 0)
        self._debts = np.maximum(self._debts, [total(comm, each) for each in debts])
        self._amounts = np.maximum(self._amounts, [total(comm, np.abs(each)) for each in amounts])

    def complaints(self) -> Iterator[str]:
        """Of densities that have been negative beyond a dip."""
        for species in np.flatnonzero(self._coupling.positive & (self._debts > self._amounts / 20)):
            yield (
                f"Much of {self._coupling.names[species]} is negative, or has been, where its laws "
                "do not hold. Take shorter steps or refine the mesh. If it may be negative, pass "
                "signed=True."
            )


def data_complaints(model: Model, tolerated: float) -> Iterator[str]:
    """Of data whose `Model.data_doubts` are larger than this."""
    for name, parts in model.data_doubts().items():
        if total(model.cells.comm, parts) > tolerated:
            name = name[0].lower() + name[1:].rstrip(",")
            yield (
                f"The mesh does not resolve {name}, which varies within the "
                f"cell at {model.cells.locate_worst(parts)} enough to change the solution."
            )


def diffusion_complaints(state: CoupledState) -> Iterator[str]:
    """Of diffusivities that have turned negative, which monotone cells take for zero."""
    model, comm = state.model, state.model.cells.comm
    for species in np.flatnonzero(model.degenerate):
        means = (state.terms().diffusivity[species] @ model.spaces.weights)[
            model.present[:, species]
        ]
        if largest(comm, -means) > largest(comm, means) / 100:
            name = model.coupling.names[species]
            yield f"The diffusivity of {name} has turned negative, and counts as zero there."


def jump_complaints(state: CoupledState) -> Iterator[str]:
    """Of densities whose jumps between cells are a tenth of their size, in the mean square."""
    model, skeleton, comm = state.model, state.model.skeleton, state.model.cells.comm
    points, weights = polynomials.plain_rule(skeleton.type, 2 * model.spaces.degree)
    sides = np.stack(
        [state.densities(x) @ weights for x in facets.on_facets(model.cells.type, points)], axis=2
    )
    for species, means in enumerate(sides):
        present, scale = model.present[:, species], largest(comm, np.abs(means)) or 1.0
        # Partitions and barriers make true jumps.
        steps = model.levels[:, species, None] - model.facet_levels[skeleton.cell_facets, species]
        shared = model.average_on_facets((means * np.exp(-steps))[..., None], present)
        barred = skeleton.sum_over_cells(1.0 * (model.barriers.rows[:, species, :, None] >= 0))
        shared = np.where(
            barred[skeleton.cell_facets, 0], means, shared[skeleton.cell_facets, 0] * np.exp(steps)
        )
        jumps, sizes = (
            total(comm, ((each / scale) ** 2).max(axis=1) * model.cells.volume * present)
            for each in (2 * (means - shared), means)
        )
        if jumps > sizes / 100:
            yield (
                f"The mesh is too coarse for {model.coupling.names[species]}, which jumps between "
                "its cells. Refine it, or raise the degree."
            )


def layer_complaints(state: CoupledState) -> Iterator[str]:
    """Of layers that are far thinner than their cells."""
    model, comm = state.model, state.model.cells.comm
    densities, piling = np.abs(state.densities()), piling_cells(state) & state.regimes.monotone
    for species in np.flatnonzero(model.drifting):
        steps = np.ptp(densities[species], axis=1)[piling[:, species]]
        if largest(comm, steps) > largest(comm, densities[species]) / 4:
            yield (
                f"The drift piles {model.coupling.names[species]} up in a layer that is thinner "
                "than its cells. The layer holds the right amount, but its laws see a wrong "
                "density. Refine the mesh there."
            )
    if model.weighted and anywhere(comm, missed_falls(state, residuals(state)) > 0.1):
        yield (
            "A layer of space charge is far thinner than its cell, so the potential's fall across "
            "it is missed. Refine the mesh to the Debye length there."
        )


def _require(model: Model, holds: np.ndarray, species: int, complaint: str) -> None:
    with collectively(model.cells.comm):
        if (bad := ~holds.all(axis=1) & model.present[:, species]).any():
            name, place = model.coupling.names[species], model.cells.locate(bad)
            raise ValueError(f"{complaint.format(name)}, near {place}.")


@np.errstate(all="ignore")
def check_laws(state: CoupledState) -> None:
    """Raise if a law has no meaning at the state that a solve starts from."""
    model = state.model
    terms, slopes = model.terms_and_slopes(state.inputs(), state.forcing)
    for s in range(model.count):
        values = {"diffusivity": terms.diffusivity[s], "reaction or the source": terms.loss[s]}
        values |= {"storage": terms.storage[s], "drift": terms.drift[s].sum(axis=0)}
        for role, each in values.items():
            _require(model, np.isfinite(each), s, f"The {role} of {{}} is NaN or infinite")
        means = terms.diffusivity[s] @ model.spaces.weights[:, None]
        if model.degenerate[s] and model.spaces.vertices.usable:
            bound = -largest(model.cells.comm, means) / 100
            _require(model, means >= bound, s, "The diffusivity of {} must not be negative")
        else:
            _require(model, terms.diffusivity[s] > 0, s, "The diffusivity of {} must be positive")
        capacity = slopes.storage[s, s] @ model.spaces.weights[:, None]
        _require(model, capacity >= 0, s, "The storage of {} must not fall as it grows")
