"""A line search for species whose storage or reaction is far from linear in their own density.

Diffusion with a loss that grows with the density minimises a convex energy. Along Newton's step Δ,
that energy's slope at the share λ is

    (λ - 1) [(ΔJ / D, ΔJ) + (f' Δu, Δu)] + (f(u + λ Δu) - f(u) - λ f' Δu, Δu),

where f is the loss plus the rate times the storage. The step is cut where the slope has turned.
"""

import numpy as np

from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.support.parallel import total


class Overshoot:
    """For one step, and the species that a model calls `curved`.

    Attributes:
        stored: The largest change that it predicts for a storage, relative to that storage. Where
            a storage is steep, that is large though the density hardly moves.
    """

    def __init__(self, state: CoupledState, change: CoupledState) -> None:
        model, own = state.model, np.arange(state.model.count)
        self._state, self._change, self._inputs = state, change, state.inputs()
        self._terms, slopes = model.terms_and_slopes(self._inputs, state.forcing)
        self._steps = state.moved(change).densities() - self._inputs[: model.count]
        self._slopes = slopes.loss[own, own] + state.rate * slopes.storage[own, own]
        self._species = np.flatnonzero(model.curved).tolist()
        self.stored = 0.0
        for s in self._species if state.rate else ():
            weights = model.spaces.measure * model.present[:, s, None]
            predicted = np.abs(slopes.storage[s, s] * self._steps[s])
            step, size = (
                total(model.cells.comm, weights * x)
                for x in (predicted, abs(self._terms.storage[s]))
            )
            self.stored = max(self.stored, step / (step + size) if step else 0.0)

    def _integral(self, species: int, values: np.ndarray) -> float:
        model = self._state.model
        return total(model.cells.comm, (values * model.spaces.measure)[model.present[:, species]])

    def _curvature(self, s: int) -> float:
        flux = self._state.model.spaces.flux_values(self._change.fluxes[:, s])
        friction = (flux**2).sum(axis=0) / np.maximum(self._terms.diffusivity[s], 1e-150)
        return self._integral(s, friction + np.maximum(self._slopes[s], 0) * self._steps[s] ** 2)

    def _remainder(self, s: int, share: float) -> float:
        state, inputs, before = self._state, self._inputs.copy(), self._terms
        inputs[s] += share * self._steps[s]
        after = state.model.terms(inputs, state.forcing)
        grown = after.loss[s] - before.loss[s] + state.rate * (after.storage[s] - before.storage[s])
        return self._integral(
            s, (grown - share * self._slopes[s] * self._steps[s]) * self._steps[s]
        )

    def damping(self, share: float) -> float:
        """At most this share of the step."""
        for s in self._species:
            if not (curvature := self._curvature(s)) > 0:
                continue
            if self._remainder(s, share) <= (1.5 - share) * curvature:
                continue
            low = 0.0
            for _ in range(30):
                middle = (low + share) / 2
                if (slope := middle - 1 + self._remainder(s, middle) / curvature) < -0.25:
                    low = middle
                    continue
                share = middle
                if slope < 0.25:
                    break
        return share
