"""What a coefficient does between the points at which the scheme samples it."""

from dataclasses import dataclass, replace

import basix
import numpy as np

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.probes import Probe, can_hide
from whdg_fenicsx.data.scan import (
    DEGREE,
    CompositeRule,
    Look,
    composite_rule,
    gauss_rule,
    least_points,
    look,
)
from whdg_fenicsx.geometry.cells import batches, greatest_by_cell, times
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.reference.pieces import Pieces
from whdg_fenicsx.support.parallel import anywhere, collectively, largest, total

# The points of a scan over the whole mesh, by its dimension, and those of a brief one.
_POINTS, _BRIEF_POINTS = {1: 2**20, 2: 2**16, 3: 2**16}, 2**12
# On a mesh that would take more, only the cells whose samples look rough are scanned.
_MOST_POINTS = 2**20
# For one level of pieces, in all rough sites together and in one.
_ALLOWANCE, _SITE_ALLOWANCE = 2**18, 2**16
# Data may jump on a facet, so the scan stays this share of a cell away from it.
_INSET = 2e-9


@dataclass(frozen=True, eq=False)
class Survey:
    """By site, which is a cell or a facet. The sites that were not scanned have zeros.

    Attributes:
        better: Whether its rule is of a higher degree than a projection's own.
        rough: Whether no polynomial follows the coefficient there.
        moments: The coefficients [site, component, polynomial] of its projection.
        least: Its least value [site, component]; `most` likewise.
        misfit: In a rough site, its mean distance from that projection.
        uncertainty: In a rough site, about the error of the mean, with its sign.
        harmonic: In a rough site, the harmonic mean of a positive coefficient.
        foci: In a rough site, reference coordinates [site, axis] of a jump or a narrow feature.
            Elsewhere NaN.
        noise: Smaller departures from a polynomial were ignored.
    """

    better: np.ndarray
    rough: np.ndarray
    moments: np.ndarray
    least: np.ndarray
    most: np.ndarray
    misfit: np.ndarray
    uncertainty: np.ndarray
    harmonic: np.ndarray
    foci: np.ndarray
    noise: float

    def corrects(self, sampled: np.ndarray) -> np.ndarray:
        """The sites in which coefficients [site, component, polynomial] from samples are off."""
        wrong, moments = self.rough.copy(), self.moments[self.better]
        errors = greatest_by_cell(np.abs(sampled[self.better, :, 0] - moments[..., 0]))
        wrong[self.better] |= errors > np.abs(moments).max(axis=(1, 2)) / 100
        return wrong

    def mended(self, field: CellField) -> CellField:
        """A projection from samples, with the true moments where those are off."""
        if not (wrong := self.corrects(field.values)).any():
            return field
        values = field.values.copy()
        values[wrong] = self.moments[wrong, :, : values.shape[2]]
        return replace(field, values=values)

    def thin_features(
        self, skeleton: Skeleton, sampled: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells with a trough, and those with a peak, of which no cell nearby has the like.

        Those are no edge of a larger region, but a layer or a spot thinner than the cell. The
        `sampled` means [cell] serve where it is smooth.
        """
        means = np.where(self.rough, self.moments[:, 0, 0], sampled)
        # Sums stand in for the extremes around a cell, since ranks can add them up.
        inverses = np.divide(1, means, out=np.zeros(len(means)), where=means > 1e-300)
        parts = np.column_stack([np.maximum(means, 0), np.maximum(-means, 0), inverses])
        above, below, inverse = skeleton.sum_around(parts).T
        least, most = self.least[:, 0], self.most[:, 0]
        troughs = (least < -2 * below) | ((least > 0) & (least * inverse < 1 / 2))
        return self.rough & troughs, self.rough & (most > 2 * above)


def _looks_rough(field: CellField) -> np.ndarray:
    """The cells whose highest modes are large."""
    sizes = field.magnitude()
    top = replace(
        field, values=field.values[..., polynomials.count(field.cells.type, field.degree - 1) :]
    )
    return top.magnitude() > sizes / 20 + 1e-4 * largest(field.cells.comm, sizes)


class Surveyor:
    """Surveys one coefficient, in the cells or on some facets, as often as it may have changed.

    Args:
        sampler: The coefficient.
        degree: That of the projection.
        on_facets: The cells and the local numbers of the facets, if not the cells themselves.
        noise: That of an earlier `Survey` of the whole mesh, if this one is for a part of it.
    """

    def __init__(
        self,
        sampler: Sampler,
        degree: int,
        on_facets: tuple[np.ndarray, np.ndarray] | None = None,
        noise: float | None = None,
    ) -> None:
        self._noise = noise
        self._sampler, self._degree, cells = sampler, degree, sampler.cells
        self._needed = can_hide(sampler) and not (on_facets and cells.dim == 1)
        self._last: tuple[list[np.ndarray], Survey] | None = None
        if not self._needed:
            return
        self._shape, own, corners = cells.type, cells.indices, basix.geometry(cells.type)[None]
        if on_facets:
            self._shape, own = facets.facet_type(cells.type), on_facets[0]
            corners = corners[0, facets.facet_vertices(cells.type)[on_facets[1]]]
        self._dim = polynomials.dimension(self._shape)
        corners = np.broadcast_to(corners, (len(own), *corners.shape[1:]))
        along = [1, 2, 4] if self._shape == basix.CellType.hexahedron else range(1, self._dim + 1)
        axes = (corners[:, list(along)] - corners[:, :1]).transpose(0, 2, 1)
        self._sites = Pieces(own, corners[:, 0], axes)
        measures = np.abs(cells.determinant)
        if on_facets:
            spans = cells.jacobian[own] @ axes
            measures = np.sqrt(np.abs(np.linalg.det(spans.transpose(0, 2, 1) @ spans)))
        self._shares = measures / (total(cells.comm, measures) or 1.0)
        reach = greatest_by_cell(np.abs(cells.origin[own])) + cells.sizes()[own]
        thinness = greatest_by_cell(np.abs(cells.inverse[own]))
        self._rounding = np.finfo(float).eps * reach * thinness
        self._points = _POINTS[cells.dim] / (8 if on_facets else 1)
        self._suspects, self._narrow = np.zeros((2, len(own)), dtype=bool)

    def _roots(self, chosen: np.ndarray) -> Pieces:
        insets = np.clip(64 * self._rounding[chosen], _INSET, 0.2)[:, None]
        origins = insets * basix.geometry(self._shape).mean(axis=0)
        return Pieces(np.arange(len(chosen)), origins, (1 - insets[..., None]) * np.eye(self._dim))

    def _candidates(self, only: np.ndarray | None, brief: bool) -> np.ndarray:
        flags = np.full(len(self._sites), True) if only is None else only
        comm, most = self._sampler.cells.comm, 8 * _BRIEF_POINTS if brief else _MOST_POINTS
        if (
            total(comm, flags) * least_points(self._shape) > most
            and self._dim == self._sampler.cells.dim
        ):
            flags = flags & (self._suspects | _looks_rough(self._sampler.project(2, only)))
        return np.flatnonzero(flags)

    def _plain_survey(self, chosen: np.ndarray, seen: Look, noise: float) -> Survey:
        (points, weights), count = gauss_rule(self._shape), len(self._sites)

        def spread(values: np.ndarray) -> np.ndarray:
            whole = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
            whole[chosen] = values
            return whole

        table = polynomials.tabulate(self._shape, self._degree, points) * weights
        better = (seen.sizes > noise) & (self._degree < DEGREE[self._dim])
        return Survey(
            better=spread(better),
            rough=spread(seen.is_rough(noise)),
            moments=spread(times(seen.values, table.T)),
            least=spread(seen.least),
            most=spread(seen.most),
            misfit=np.zeros(count),
            uncertainty=np.zeros(count),
            harmonic=np.zeros(count),
            foci=np.full((count, self._dim), np.nan),
            noise=noise,
        )

    def _integrate(self, survey: Survey, own: np.ndarray, rule: CompositeRule) -> None:
        """Fill in the rough sites."""
        sites, parts = own[rule.sites], list(batches(len(rule.sites), 4 * rule.weights.shape[1]))

        def table(batch: slice) -> np.ndarray:
            points = rule.points[batch]
            values = polynomials.tabulate(self._shape, self._degree, points.reshape(-1, self._dim))
            return values.reshape(-1, *points.shape[:2]).transpose(1, 0, 2)

        survey.moments[own], survey.foci[own], survey.uncertainty[own] = 0, rule.foci, rule.changes
        for batch in parts:
            weighted = rule.values[batch] * rule.weights[batch, None]
            np.add.at(survey.moments, sites[batch], weighted @ table(batch).transpose(0, 2, 1))
        for batch in parts:
            distances = np.abs(rule.values[batch] - survey.moments[sites[batch]] @ table(batch))
            np.add.at(
                survey.misfit,
                sites[batch],
                (distances.max(axis=1) * rule.weights[batch]).sum(axis=1),
            )
        np.minimum.at(survey.least, sites, rule.values.min(axis=2))
        np.maximum.at(survey.most, sites, rule.values.max(axis=2))
        inverses = (rule.weights / np.maximum(rule.values[:, 0], 1e-300)).sum(axis=1)
        survey.harmonic[own] = 1 / np.bincount(rule.sites, inverses, len(own))

    def _is_as_before(self, inputs: list[np.ndarray]) -> bool:
        same = self._last is not None and all(map(np.array_equal, inputs, self._last[0]))
        return not anywhere(self._sampler.cells.comm, not same)

    def __call__(self, brief: bool = False, only: np.ndarray | None = None) -> Survey | None:
        """The survey as the coefficient is now, or None if it can hide nothing. Collective.

        Args:
            brief: Scan finely only the sites that have had a narrow feature before.
            only: The sites to scan, if not all.
        """
        if not self._needed:
            return None
        probe, comm = Probe(self._sampler), self._sampler.cells.comm
        if (inputs := probe.inputs()) and self._is_as_before(inputs):
            return self._last and self._last[1]
        chosen = self._candidates(only, brief)
        sites, roots = self._sites[chosen], self._roots(chosen)
        thorough = self._narrow[chosen] | (not brief)
        wanted = self._shares[chosen] * np.where(thorough, self._points, _BRIEF_POINTS)
        with collectively(comm):
            seen = look(
                lambda pieces, points: probe(pieces.within(sites), points),
                self._sampler.components,
                self._shape,
                roots,
                wanted,
            )
        if inputs is None:
            inputs = list(vars(seen).values())
            if self._is_as_before(inputs):
                return self._last and self._last[1]
        if (noise := self._noise) is None:
            # A positive coefficient matters on its own scale, unless it is the tail of a peak.
            size = largest(comm, seen.sizes)
            noise = 1e-14 * size * anywhere(comm, seen.least <= 1e-30 * size)
        survey = self._plain_survey(chosen, seen, noise)
        rough = survey.rough[chosen]
        allowance = min(_ALLOWANCE / (total(comm, rough) or 1), _SITE_ALLOWANCE)
        with collectively(comm):
            if len(own := chosen[rough]):
                rule = composite_rule(
                    lambda pieces, points: probe(pieces.within(self._sites[own]), points),
                    self._shape,
                    self._roots(own),
                    seen[rough],
                    wanted[rough],
                    (self._rounding[own] / 4) ** self._dim,
                    noise,
                    max(allowance, 2**13) if self._dim == 1 else allowance,
                )
                self._integrate(survey, own, rule)
        self._suspects |= survey.rough
        # The misfit over the range is about the share of its site that a feature fills.
        seen_briefly = survey.misfit * self._shares * _BRIEF_POINTS ** (1 / self._dim)
        self._narrow |= survey.rough & (seen_briefly < 4 * (survey.most - survey.least).max(axis=1))
        self._last = inputs, survey
        return survey
