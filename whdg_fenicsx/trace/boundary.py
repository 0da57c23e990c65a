"""What the boundary conditions add to the trace system."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.data.coefficients import Sampler, checks_ranges
from whdg_fenicsx.data.conditions import (
    Condition,
    Dirichlet,
    Neumann,
    Outflow,
    Periodic,
    Robin,
    axis_facets,
    boundary_entities,
    is_closed,
    select_disjoint,
)
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.survey import Surveyor
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.method.pileup import gain_in_capacity
from whdg_fenicsx.method.rest import Rest
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.method.weight import Weight
from whdg_fenicsx.support.parallel import anywhere
from whdg_fenicsx.trace.matrix import FacetBlocks


@dataclass(eq=False)
class _Part:
    condition: Condition
    flags: np.ndarray
    samplers: dict[str, Sampler]
    surveyors: dict[str, Surveyor]
    rules: dict[int, FacetQuadrature]
    # For Dirichlet data: the last weight, with the factor and the quadrature weights that it gave.
    weighting: tuple[Weight, np.ndarray | float, np.ndarray] | None = None


class Boundary:
    """The conditions of a problem, bound to its facets.

    Attributes:
        fixed: By facet, whether its trace is given.
        axis: By facet, whether it has no area under a symmetry, and so takes no part.
        places: Each condition, with its facets.
        brief: As for `Equation`.
    """

    def __init__(self, spaces: Spaces, bcs: Sequence[Condition], potential: Sampler | None) -> None:
        self._spaces, self._potential = spaces, potential
        if not isinstance(bcs, Sequence):
            raise TypeError("bcs must be a list of boundary conditions.")
        for condition in bcs:
            if not isinstance(condition, Condition):
                raise TypeError(f"bcs must hold whdg_fenicsx conditions, not {condition!r:.80}.")
        # The skeleton holds the periodic ones.
        names = [
            f"bcs[{i}] ({type(c).__name__})"
            for i, c in enumerate(bcs)
            if not isinstance(c, Periodic)
        ]
        bcs = [condition for condition in bcs if not isinstance(condition, Periodic)]
        places = dict(zip(names, (condition.where for condition in bcs), strict=True))
        closed = [name for name, each in zip(names, bcs, strict=True) if is_closed(each)]
        self._parts, self.axis = [], axis_facets(spaces.skeleton)
        self.fixed = np.zeros(spaces.skeleton.count, dtype=bool)
        for name, condition, flags in zip(
            names, bcs, select_disjoint(spaces.skeleton, places, closed=closed), strict=True
        ):
            samplers = {
                key: Sampler(f"The {key} of {name}", value, spaces.cells)
                for key, value in vars(condition).items()
                if key != "where"
            }
            sites = boundary_entities(spaces.skeleton, flags)
            surveyors = {key: Surveyor(s, spaces.degree + 2, sites) for key, s in samplers.items()}
            self._parts.append(_Part(condition, flags, samplers, surveyors, {}))
            self.fixed |= flags & isinstance(condition, Dirichlet)
        self.places = [(part.condition, part.flags) for part in self._parts]
        self.brief = False

    def data_on_facets(self) -> list[tuple[Sampler, FacetQuadrature]]:
        """Each coefficient, with a rule on its facets."""
        return [(s, self._rule(part)) for part in self._parts for s in part.samplers.values()]

    def survey(self) -> None:
        """Scan the data as they are now."""
        for part in self._parts:
            for surveyor in part.surveyors.values():
                surveyor(self.brief)

    def _sample(self, part: _Part, key: str, rule: FacetQuadrature) -> np.ndarray:
        """Values [facet, point], or those of their projection where the points miss a feature."""
        values, survey = rule.sample(part.samplers[key]), part.surveyors[key](self.brief)
        if survey is not None and survey.rough.any():
            # The projection of a transfer velocity could be negative.
            table = rule.tabulate(0 if key == "transfer" else self._spaces.degree + 2)
            values[survey.rough] = survey.moments[survey.rough, 0, : len(table)] @ table
        return values

    def _rule(self, part: _Part, degree: int = 0) -> FacetQuadrature:
        spaces = self._spaces
        degree = max(degree, 2 * spaces.degree + 6)
        if degree not in part.rules:
            part.rules[degree] = FacetQuadrature(spaces.skeleton, part.flags, spaces.degree, degree)
        return part.rules[degree]

    def _weighting(
        self, rule: FacetQuadrature, transport: Transport, weight: Weight, rest: Rest | None
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The factor on Dirichlet data, and the weights to project them under, [facet, point]."""
        exponent, share = rule.restrict(weight.exponent)[:, 0], weight.share[rule.cells]
        mu = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        if rest:
            resting = rest.share[rule.cells] > 0
            mu[resting] = rest.trace_weights(rule.restrict(rest.exponent)[resting, 0].T).T
            share = np.maximum(share, (rest.share * ~transport.widened)[rule.cells])
        mu *= rule.girths
        if not (weight.follows_potential and self._potential and transport.potential):
            return 1.0, mu * rule.weights
        # The data rest under the user's ψ, and the traces must under its interpolant.
        missed = rule.sample(self._potential) - rule.restrict(transport.potential)[:, 0]
        return np.exp(share[:, None] / transport.alpha.mean[rule.cells] * missed), mu * rule.weights

    def _project(
        self, part: _Part, transport: Transport, weight: Weight, degree: int, rest: Rest | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Dirichlet traces. Only the weighted projection lets the conservative form rest."""
        weighted = self._spaces.conservative and self._spaces.cells.dim > 1
        rule = self._rule(part, (rest.facet_degree if rest else degree) if weighted else 0)
        values = self._sample(part, "value", rule)
        if not weighted:
            return rule.facets, rule.project(values, rule.measure)
        if part.weighting is None or part.weighting[0] is not weight:
            part.weighting = weight, *self._weighting(rule, transport, weight, rest)
        _, factor, weights = part.weighting
        return rule.facets, rule.project(factor * values, weights)

    def _robin(self, part: _Part, transport: Transport) -> tuple[np.ndarray, np.ndarray]:
        """The transfer velocity [facet, point], and the factor on the ambient density.

        A layer that holds 1 / r times as much for the same trace keeps its outflow if
        1 / transfer - 1 / β·n and the ambient density are r times as large.
        """
        rule, sampler = self._rule(part), part.samplers["transfer"]
        transfer = self._sample(part, "transfer", rule)
        if checks_ranges.get() and anywhere(self._spaces.cells.comm, transfer < 0):
            raise ValueError(f"{sampler.name} must not be negative.")
        if transport.widening is None:
            return transfer, np.ones_like(transfer)
        speed = np.einsum("fxq,fxq->fq", rule.restrict(transport.drift), rule.normals)
        ratio = 1 / gain_in_capacity(transport, rule, speed)
        layer = ratio < 1
        transfer[layer] /= ratio[layer] + (1 - ratio[layer]) * transfer[layer] / speed[layer]
        return transfer, ratio

    def exchange(self, transport: Transport) -> FacetBlocks:
        """Boundary facets of owned cells, with the matrices from their trace to their outflow."""
        size = self._spaces.trace_size
        facets, blocks = [np.empty(0, dtype=np.int32)], [np.empty((0, size, size))]
        for part in self._parts:
            if isinstance(part.condition, Robin):
                rule, (velocity, _) = self._rule(part), self._robin(part, transport)
            elif isinstance(part.condition, Outflow):
                rule = self._rule(part)
                drift = rule.restrict(transport.drift)
                velocity = np.einsum("fxq,fxq->fq", drift, rule.normals)
                # A drift along the boundary must not leak by round-off.
                velocity *= velocity > 1e-13 * np.abs(drift).sum(axis=1)
            else:
                continue
            facets.append(rule.facets)
            blocks.append(rule.mass(rule.measure * velocity))
        return np.concatenate(facets), np.concatenate(blocks)

    def leaks(self, exchange: FacetBlocks) -> np.ndarray:
        """By facet, what a unit trace loses to the outside under an `exchange`."""
        skeleton, (facets, blocks) = self._spaces.skeleton, exchange
        leaks = np.bincount(facets, blocks[:, 0, 0], skeleton.count)
        return skeleton.sum_over_ranks(leaks.astype(float))

    def data(
        self, transport: Transport, weight: Weight, weighted_degree: int, rest: Rest | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The given traces and the moments of the given outflow, both [facet, mode]."""
        skeleton = self._spaces.skeleton
        traces, outflow = np.zeros((2, skeleton.count, self._spaces.trace_size))
        for part in self._parts:
            if isinstance(part.condition, Dirichlet):
                facets, values = self._project(part, transport, weight, weighted_degree, rest)
                traces[facets] = values
            elif isinstance(part.condition, Neumann):
                rule = self._rule(part)
                outflow[rule.facets] = rule.moments(
                    rule.measure * self._sample(part, "value", rule)
                )
            elif isinstance(part.condition, Robin):
                rule, (transfer, ratio) = self._rule(part), self._robin(part, transport)
                ambient = ratio * self._sample(part, "ambient", rule)
                outflow[rule.facets] = -rule.moments(rule.measure * transfer * ambient)
        return skeleton.sum_over_ranks(traces), skeleton.sum_over_ranks(outflow)
