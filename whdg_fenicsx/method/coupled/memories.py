"""The values of the laws' memories, as one flat array over all cells and walls."""

import copy
from dataclasses import replace

import numpy as np

from whdg_fenicsx.data.laws import SampledLaw
from whdg_fenicsx.data.sampling import sample_in_cells, sample_on_facets
from whdg_fenicsx.data.symbols import STEP_RATE
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.method.coupled.walls import SampledWall, on_facets


def _densities_on(state: CoupledState, wall: SampledWall) -> np.ndarray:
    """û [species, facet, point]."""
    model, rule, basis = state.model, wall.rule, wall.rule.basis()
    traces = state.traces[rule.facets]
    amplitudes = traces[:, 1:] @ model.spaces.vertices.trace_basis @ basis
    shares = model.signs * state.regimes.facet_theta[rule.facets]
    steps = model.levels[rule.cells] - model.facet_levels[rule.facets]
    exponents = shares[..., None] * (traces[:, :1, 1:] @ basis[:, 1:]) + steps[..., None]
    return (amplitudes * np.exp(exponents) * model.present[rule.cells, :, None]).swapaxes(0, 1)


class Memories:
    """Those of a model. Each law's go by [memory, site, point]. It is false if there are none."""

    def __init__(self, model: Model) -> None:
        self._in_cells = [
            sample_in_cells(law.relaxation, model.samplers, own, model.spaces.points)
            for law, own in model.coupling.laws
            if law.relaxation
        ]
        self._on_walls = [
            (sample_on_facets(wall.law.law.relaxation, model.samplers, wall.rule), wall)
            for wall in model.walls
            if wall.law.law.relaxation
        ]

    def __bool__(self) -> bool:
        return bool(self._in_cells or self._on_walls)

    def relaxation(self, state: CoupledState) -> np.ndarray:
        """The resting amounts and the delays [2, value] at a state."""
        found = [on_facets(law, state.densities()[:, law.rows >= 0])[0] for law in self._in_cells]
        found += [on_facets(law, _densities_on(state, wall))[0] for law, wall in self._on_walls]
        return np.hstack([np.empty((2, 0)), *(own.reshape(2, own.size // 2) for own in found)])

    def after_step(self, state: CoupledState, held: np.ndarray) -> np.ndarray:
        """The amounts at the end of the step that has led to a state."""
        resting, delays = self.relaxation(state)
        return held + (resting - held) / (1 + state.rate * delays)

    def applied(
        self, model: Model, held: np.ndarray, rate: float, gains: np.ndarray | float = 0.0
    ) -> Model:
        """A model with these points, for a step from the held amounts, or for a small signal."""
        if not self:
            return model
        pending = np.array([held, gains + 0 * held])

        def remembering(law: SampledLaw) -> SampledLaw:
            nonlocal pending
            values, shape = {STEP_RATE: rate}, law.fields.shape[::2]
            for memory in law.law.memories:
                own, pending = np.split(pending, [shape[0] * shape[1]], axis=1)
                values |= dict(zip((memory.held, memory.gain), own.reshape(2, *shape), strict=True))
            return law.with_fields(values) if law.law.memories else law

        model = copy.copy(model)
        model.laws = [remembering(law) for law in model.laws]
        model.walls = [replace(wall, law=remembering(wall.law)) for wall in model.walls]
        return model
