"""Notice a parameter that moves a jump of the data, which fixed quadrature points cannot feel."""

import numpy as np

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.survey import Surveyor
from whdg_fenicsx.support.parallel import total


class Means:
    """A scalar or vector coefficient's means [cell, component], as it is now. Collective."""

    def __init__(self, sampler: Sampler, points: np.ndarray, weights: np.ndarray) -> None:
        survey = Surveyor(sampler, 0)(brief=True)
        assert survey is not None
        self._cells, self._extremes = sampler.cells, np.array([survey.least, survey.most])
        sampled = sampler.at(points) @ weights
        self._true = np.where(survey.rough[:, None], survey.moments[:, :, 0], sampled)
        self._missed = self._true - sampled

    def unseen_change(self, moved: "Means") -> np.ndarray:
        """Each cell's part of the share of a change that the rule does not see."""
        heights, volume = np.ptp(self._extremes, axis=0), self._cells.volume
        rises = np.abs(moved._extremes - self._extremes).sum(axis=0)
        # Of a jump that stays in place, the rule misses more as it gets higher.
        explained = 3 * np.abs(self._missed) * rises / np.where(heights > 0, heights, np.inf)
        explained += 1e-12 * np.abs(self._true)
        unseen = np.maximum(np.abs(moved._missed - self._missed) - explained, 0)
        whole = total(self._cells.comm, volume @ np.abs(moved._true - self._true))
        return unseen.sum(axis=1) * volume / (whole or np.inf)
