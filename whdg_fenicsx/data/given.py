"""The user's coefficients of a linear equation, as the polynomials that the scheme takes."""

import numpy as np

from whdg_fenicsx.data.anisotropy import Anisotropy, along, as_matrices, split, telling_directions
from whdg_fenicsx.data.coefficients import (
    Coefficient,
    Sampler,
    is_matrix,
    positive_number,
    positive_projection,
)
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.periodicity import without_tilt
from whdg_fenicsx.data.sums import Sum
from whdg_fenicsx.data.survey import Survey, Surveyor
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import anywhere, collectively, largest


class Equation:
    """The user's coefficients, checked, and sampled to the degree that the scheme can use.

    Attributes:
        surveys: By name, the latest of those coefficients that could hide a feature.
        distortion: By cell, the share of its resistance by which α was changed to stay positive.
        undiffused: The cells in which α is 0.
        brief: Whether a brief survey will do, since a thorough one has shown where to look.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        degree: int,
        alpha: Coefficient,
        beta: Coefficient | None,
        potential: Coefficient | None,
        reaction: Coefficient,
        source: Coefficient,
        tau: Coefficient | None,
        capacity: Coefficient | None = None,
    ) -> None:
        if beta is not None and potential is not None:
            raise ValueError("Give either beta or potential, not both.")
        self.degree, self._skeleton, cells = degree, skeleton, skeleton.cells
        self.alpha = Sampler("alpha", alpha, cells, 2 * is_matrix("alpha", alpha, cells))
        # What is surveyed of α.
        self._alphas = [self.alpha]
        if self.alpha.components > 1:
            directions = telling_directions("alpha", cells.dim).items()
            self._alphas = [along(*each, self.alpha) for each in directions]
        self.beta = Sampler("beta", np.zeros(cells.dim) if beta is None else beta, cells, True)
        self.potential = None if potential is None else Sampler("potential", potential, cells)
        self.reaction = Sampler("reaction", reaction, cells)
        self.source = Sum("source", source, cells)
        self.capacity = None if capacity is None else Sampler("capacity", capacity, cells)
        self.tau = None if tau is None else Sampler("tau", tau, cells)
        for sampler in (self.alpha, self.tau, self.capacity):
            is_number = sampler and isinstance(sampler.value, np.ndarray) and not sampler.rank
            if sampler and is_number and (sampler.value or sampler is not self.alpha):
                positive_number(sampler.name, float(sampler.value))
        operator = *self._alphas, self.beta, self.potential, self.reaction, self.capacity
        self.samplers = {each.name: each for each in (*operator, *self.source.samplers) if each}
        finer = self.potential, *self.source.samplers
        self._surveyors = {
            name: Surveyor(each, degree + 1 + (each in finer))
            for name, each in self.samplers.items()
        }
        self.surveys: dict[str, Survey] = {}
        self.undiffused = np.zeros(cells.count, dtype=bool)
        self.distortion, self.brief = np.zeros(cells.count), False

    @property
    def data(self) -> list[Sampler]:
        """The `samplers`, and the amounts of point sources that may change."""
        points = self.source.points
        return [*self.samplers.values(), *(points.amounts.values() if points else ())]

    def survey(self, name: str) -> Survey | None:
        """Look between the samples of a coefficient, as it is now."""
        if (survey := self._surveyors[name](self.brief)) is not None:
            self.surveys[name] = survey
        return survey

    def _project(self, sampler: Sampler, degree: int) -> CellField:
        field, survey = sampler.project(degree), self.survey(sampler.name)
        return field if survey is None else survey.mended(field)

    def _scalar_alpha(self, points: np.ndarray, only: np.ndarray) -> np.ndarray:
        values, cells = self.alpha.at(points, only=only), self.alpha.cells
        if self.alpha.components == 1:
            return values[only, 0]
        return split("alpha", cells, as_matrices(values, cells.dim))[0][only]

    def _distortion_of(self, alpha: CellField) -> np.ndarray:
        """One degree more is flattened just as much, so comparing solutions would not show it."""
        cells, result = alpha.cells, np.zeros(alpha.cells.count)
        least = (alpha.values[:, 0] @ polynomials.to_bernstein(cells.type, alpha.degree)).min(
            axis=1
        )
        if anywhere(cells.comm, steep := least < alpha.mean[:, 0] / 7):
            points, weights = polynomials.plain_rule(cells.type, 2 * self.degree + 8)
            true = np.maximum(self._scalar_alpha(points, steep), 1e-300)
            ratios = (1 / true @ weights) / (1 / alpha.at(points)[steep, 0] @ weights)
            result[steep] = np.maximum(ratios, 1 / ratios) - 1
        return result

    def _least_alpha(self, drift: CellField) -> float:
        """What stands for α = 0. It changes no digit, and still determines traces along a flow."""
        cells = drift.cells
        return max(1e-40 * largest(cells.comm, np.abs(drift.values)) * cells.extent, 1e-100)

    def _project_alpha(self, drift: CellField) -> tuple[CellField, Anisotropy | None]:
        cells, own, anisotropy = self.alpha.cells, self.alpha.degree, None
        # The roots of a polynomial matrix are no polynomials.
        if own is None or (own and self.alpha.components > 1):
            own = self.degree + 1
        if self.alpha.components > 1:
            samples, anisotropy = Anisotropy.sampled(self.alpha, own)
        else:
            samples = self.alpha.at(polynomials.projection(cells.type, own)[0])[:, 0]
        self.undiffused = (zeros := samples == 0).all(axis=1)
        if anywhere(cells.comm, zeros):
            samples[zeros] = self._least_alpha(drift)
        return positive_projection("alpha", cells, samples, own, self.degree + 1), anisotropy

    def _sample_alpha(self, drift: CellField) -> tuple[CellField, Anisotropy | None]:
        """The parts of an interval lie in series. Elsewhere no one mean is right."""
        alpha, anisotropy = self._project_alpha(drift)
        self.distortion = self._distortion_of(alpha)
        for sampler in self._alphas:
            if (survey := self.survey(sampler.name)) is None:
                continue
            self.distortion[survey.rough] = 0  # There the survey tells.
            with collectively(alpha.cells.comm):
                if (bad := survey.rough & (survey.least[:, 0] < 0)).any():
                    place = alpha.cells.locate(bad)
                    raise ValueError(f"{sampler.name} must be positive, but is not near {place}.")
            if alpha.cells.dim == 1:
                rough = survey.rough & (survey.least[:, 0] > 0)
                alpha.values[rough] = 0
                alpha.values[rough, 0, 0] = survey.harmonic[rough]
        return alpha, anisotropy

    def _sample_reaction(self, alpha: CellField) -> CellField:
        """The projection of a narrow sink rings, but must not grow faster than it diffuses."""
        reaction = self._project(self.reaction, self.degree + 1).without_round_off()
        if (survey := self.surveys.get("reaction")) is None:
            return reaction
        bernstein = polynomials.to_bernstein(reaction.cells.type, reaction.degree)
        least = (reaction.values[:, 0] @ bernstein).min(axis=1)
        harmless = 30 * alpha.mean[:, 0] / alpha.cells.sizes() ** 2
        floor = np.where(survey.rough, np.minimum(survey.least[:, 0], 0) - harmless, -np.inf)
        return reaction.contracted(reaction.mean[:, 0], least, floor)

    def sample_transport(self) -> Transport:
        """The operator's coefficients as they are now."""
        if self.potential is None:
            potential, drift = None, self._project(self.beta, self.degree + 1).without_round_off()
        else:
            potential = self.potential.interpolate(self.degree + 2).without_round_off()
            drift = potential.gradient().scaled(-1.0)
        alpha, anisotropy = self._sample_alpha(drift)
        if self.potential and potential:
            self._check_potential_has_gradient(potential)
            if self.potential.holds_functions or self._skeleton.seams:
                self._check_potential_is_continuous(potential, alpha)
            self.survey("potential")
        tau = None if self.tau is None else self.tau.project_positive(0)
        reaction, points = self._sample_reaction(alpha), self.source.points
        return Transport(
            alpha,
            drift,
            potential,
            reaction,
            tau,
            anisotropy=anisotropy,
            capacity=self.sample_capacity(),
            pierced=points.pierced if points else None,
        )

    def sample_capacity(self) -> CellField | None:
        """The capacity as it is now. Each cell has its true mean, however rough it is."""
        if self.capacity is None:
            return None
        field = self.capacity.project_positive(self.degree + 1)
        if (survey := self.survey("capacity")) is not None:
            with collectively(field.cells.comm):
                if (bad := survey.rough & (survey.least[:, 0] <= 0)).any():
                    place = field.cells.locate(bad)
                    raise ValueError(f"capacity must be positive, but is not near {place}.")
            wrong = survey.corrects(field.values)
            field = field.scaled(np.where(wrong, survey.moments[:, 0, 0] / field.mean[:, 0], 1))
        return field

    def sample_source(self, points: bool = True) -> CellField:
        """The source as it is now, but for its `Points.on_nodes`."""
        first, *others = (self._project(each, self.degree + 2) for each in self.source.samplers)
        if points and self.source.points:
            others.append(self.source.points.project(self.degree + 2, self._skeleton))
        return sum(others, first)

    def _check_potential_is_continuous(self, potential: CellField, alpha: CellField) -> None:
        """A computed potential may jump a little, next to what it does within the cells."""
        skeleton, cells = self._skeleton, potential.cells
        sides = (
            potential.values[:, 0] @ facets.restrictions(cells.type, potential.degree, 0)[..., 0].T
        )
        sides = without_tilt(skeleton, sides)
        means = skeleton.sum_over_cells(sides[..., None])[:, 0] / skeleton.cell_counts
        ranges = skeleton.sum_from_cells(np.subtract(*potential.extremes())[:, None])[:, 0]
        jumps = 2 * np.abs(sides - means[skeleton.cell_facets])
        jumps *= jumps > alpha.mean / 100 + 1e-12 * np.abs(sides)
        for share, is_step in [(2.0, True), (0.02, False)]:
            if anywhere(
                cells.comm, large := jumps * (jumps > share * ranges[skeleton.cell_facets])
            ):
                place = cells.locate_worst(large.max(axis=1))
                message = (
                    f"potential jumps between two cells near {place}, "
                    "and only its gradient within the cells would act. Make it continuous, with a "
                    "ramp over one thin cell for a step."
                )
                if anywhere(cells.comm, large * skeleton.periodic[skeleton.cell_facets]):
                    message = (
                        "potential must differ by a constant between periodic sides, but does "
                        f"not near {place}. For a drift that jumps there, pass beta."
                    )
                if is_step:
                    raise ValueError(message)
                warn(message)

    @staticmethod
    def _check_potential_has_gradient(potential: CellField) -> None:
        if potential.degree > 0:
            return
        ranges = potential.cells.comm.allgather(np.unique(potential.mean)[:2].tolist())
        if len(set().union(*ranges)) > 1:
            raise ValueError(
                "potential is constant in each cell, so it gives no drift. "
                "Use a continuous potential of degree 1 or more, or pass beta."
            )
