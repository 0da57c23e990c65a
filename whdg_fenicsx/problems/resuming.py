"""Let a problem go on from an earlier result, which may live on an equal mesh."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.portable import CellData
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.meshing.counterparts import Counterparts, OtherMeshError
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.restart import mean_densities, restored_state
from whdg_fenicsx.problems.equations import Species
from whdg_fenicsx.problems.snapshot import CoupledSolution, inside_of
from whdg_fenicsx.solvers.coupled.evolution import Instant
from whdg_fenicsx.solvers.time_steps import Timeline
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, totals

_ROUND_OFF = 1e-11


def _counterparts(source: Cells, target: Cells) -> Counterparts:
    try:
        return Counterparts(source, target)
    except OtherMeshError as error:
        raise ValueError(
            f"initial is defined on another mesh than the problem's. {error} State the problem on "
            "the result's own mesh, or on an equal one."
        ) from None


def _function(data: CellData, name: str) -> fem.Function:
    return data.function(lambda e: fem.Function(fem.functionspace(data.cells.msh, e)), name)


def on_mesh(function: fem.Function, cells: Cells) -> fem.Function:
    """The same Function on an equal mesh. Collective."""
    if (msh := function.function_space.mesh) is cells.msh:
        return function
    data = CellData.of_function(Cells(msh), function)
    return _function(_counterparts(data.cells, cells).carry(data), function.name)


def check_symmetry(source: Cells, target: Cells) -> None:
    """It is easy to state a problem again without it."""
    if source.symmetry != target.symmetry:
        raise ValueError(
            f"initial was solved with symmetry={source.symmetry!r}, but this problem has "
            f"{target.symmetry!r}. To start from its densities anyway, pass them as Functions."
        )


def warn_of_another_time(timeline: Timeline, time: float) -> None:
    """It is easy to run a script again with its Constant still at the first run's start."""
    if time and not np.isclose(timeline.time, time, rtol=1e-12, atol=0):
        warn(
            f"initial belongs to the time {time:g}, but the run starts at {timeline.time:g}, which "
            "the time Constant holds. To go on where it stopped, set that to initial.time first."
        )


class Resumption:
    """A `CoupledSolution` as the start of a problem on these cells. All is collective."""

    def __init__(self, result: CoupledSolution, cells: Cells) -> None:
        if not isinstance(result, CoupledSolution):
            raise TypeError(f"initial must be a CoupledSolution, not {type(result).__name__}.")
        self._inside = inside = inside_of(result)
        self.names, source = inside.species, inside.means.cells
        check_symmetry(source, cells)
        carry = _counterparts(source, cells).carry
        self._unknowns = {key: carry(data) for key, data in inside.unknowns.items()}
        self._means = carry(inside.means).values
        self._drawn = {n: carry(CellData.of_function(source, result[n])) for n in self.names}

    def completed(self, species: Sequence[Species]) -> Sequence[Species]:
        """With an initial density for those that the result holds, which sets their scale."""
        if not isinstance(species, Sequence) or not all(isinstance(s, Species) for s in species):
            return species  # For `bind` to refuse.
        if missing := [n for n in self.names if n not in [str(each.unknown) for each in species]]:
            raise ValueError(f"initial holds the species {missing[0]!r}, which the problem lacks.")
        return [
            replace(each, initial=_function(self._drawn[name], name))
            if (name := str(each.unknown)) in self.names and each.initial is None
            else each
            for each in species
        ]

    def density(self, model: Model, index: int) -> np.ndarray:
        """Values [cell, point] of a species, with the result's own mean in each cell."""
        name, spaces = model.coupling.names[index], model.spaces
        drawn, means = self._drawn[name], self._means[:, self.names.index(name), None]
        assert drawn.degree is not None
        values = CellField(model.cells, drawn.degree, drawn.modes()[:, None]).at(spaces.points)[
            :, 0
        ]
        if model.signs[index]:
            values, means = np.maximum(values, 0), np.maximum(means, 0)
        sampled = np.average(values, 1, spaces.measure, keepdims=True)
        overrated = (means * sampled >= 0) & (np.abs(means) < np.abs(sampled))
        scaled = values * (means / np.where(overrated, sampled, 1))
        return np.where(overrated, scaled, values + means - sampled) * model.present[:, index, None]

    def instant(self, model: Model) -> Instant | None:
        """The result's very state, if its unknowns mean the same in this model."""
        unknowns, coupling, inside = self._unknowns, model.coupling, self._inside
        if (
            self.names != coupling.names
            or unknowns["amplitude"].degree != model.spaces.degree
            or inside.thermal_voltage != coupling.thermal_voltage
        ):
            return None
        own = {
            "valence": -model.signs * model.present,
            "present": model.present,
            "given": model.fixed[model.skeleton.cell_facets],
        }
        if anywhere(model.cells.comm, [(unknowns[k].values != v).any() for k, v in own.items()]):
            return None
        state = restored_state(model, unknowns, np.ones(len(coupling.electrodes)), 1.0)
        # A cell whose vertices come in another order has other quadrature points.
        comm, volume = model.cells.comm, model.cells.volume
        moved = totals(comm, volume @ np.abs(mean_densities(state) - self._means))
        if (moved > _ROUND_OFF * totals(comm, volume @ np.abs(self._means))).any():
            return None
        return Instant(state, inside.speeds)
