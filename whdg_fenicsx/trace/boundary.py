"""What the boundary conditions add to the trace system."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whdg_fenicsx.data.coefficients import Sampler, checks_ranges
from whdg_fenicsx.data.conditions import (
    Condition,
    Dirichlet,
    Interface,
    Neumann,
    Outflow,
    Periodic,
    Robin,
    axis_facets,
    boundary_entities,
    coefficients_of,
    is_closed,
    select_disjoint,
)
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.given import Equation
from whdg_fenicsx.data.interfaces import select_interfaces
from whdg_fenicsx.data.survey import Surveyor
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.local.near_sides import Jumps
from whdg_fenicsx.method.pileup import gain_in_capacity
from whdg_fenicsx.method.rest import Rest
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.method.weight import Weight
from whdg_fenicsx.support.parallel import anywhere
from whdg_fenicsx.trace.rows import FacetBlocks


@dataclass(eq=False)
class _Part:
    condition: Condition
    flags: np.ndarray
    samplers: dict[str, Sampler]
    surveyors: dict[str, Surveyor]
    rules: dict[int, FacetQuadrature]
    # For an interface: the cells that its rules cover.
    side: np.ndarray | None = None
    # For Dirichlet data: the last weight, with the factor and the quadrature weights that it gave.
    weighting: tuple[Weight, np.ndarray | float, np.ndarray] | None = None


class Boundary:
    """The conditions of a problem, bound to its facets.

    Attributes:
        fixed: By facet, whether its trace is given.
        axis: By facet, whether it has no area under a symmetry, and so takes no part.
        places: Each condition on the boundary, with its facets.
        brief: As for `Equation`.
    """

    def __init__(self, spaces: Spaces, bcs: Sequence[Condition], equation: Equation | None) -> None:
        self._spaces, self._potential = spaces, equation and equation.potential
        self._points = equation and equation.source.points
        if not isinstance(bcs, Sequence):
            raise TypeError("bcs must be a list of boundary conditions.")
        for condition in bcs:
            if not isinstance(condition, Condition):
                raise TypeError(f"bcs must hold whdg_fenicsx conditions, not {condition!r:.80}.")
        named = {f"bcs[{i}] ({type(c).__name__})": c for i, c in enumerate(bcs)}
        # The skeleton holds the periodic ones.
        outer = {n: c for n, c in named.items() if not isinstance(c, Periodic | Interface)}
        inner = {n: c for n, c in named.items() if isinstance(c, Interface)}
        skeleton, closed = spaces.skeleton, [n for n, c in outer.items() if is_closed(c)]
        places = select_disjoint(skeleton, {n: c.where for n, c in outer.items()}, closed=closed)
        self.places = list(zip(outer.values(), places, strict=True))
        self._parts = [self._part(n, *place) for n, place in zip(outer, self.places, strict=True)]
        for name, place in select_interfaces(skeleton, inner).items():
            self._parts.append(self._part(name, inner[name], *place))
        self.axis, self.fixed = axis_facets(skeleton), np.zeros(skeleton.count, dtype=bool)
        for condition, flags in self.places:
            self.fixed |= flags & isinstance(condition, Dirichlet)
        self.brief = False

    def _part(
        self, name: str, condition: Condition, flags: np.ndarray, side: np.ndarray | None = None
    ) -> _Part:
        spaces = self._spaces
        samplers = {
            key: Sampler(f"The {key} of {name}", value, spaces.cells)
            for key, value in coefficients_of(condition).items()
        }
        sites = boundary_entities(spaces.skeleton, flags, side)
        surveyors = {key: Surveyor(s, spaces.degree + 2, sites) for key, s in samplers.items()}
        return _Part(condition, flags, samplers, surveyors, {}, side)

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
            # The projection of one that must be positive could be negative.
            flat = key in ("transfer", "partition", "resistance")
            table = rule.tabulate(0 if flat else self._spaces.degree + 2)
            values[survey.rough] = survey.moments[survey.rough, 0, : len(table)] @ table
        return values

    def _rule(self, part: _Part, degree: int = 0) -> FacetQuadrature:
        spaces = self._spaces
        degree = max(degree, 2 * spaces.degree + 6)
        if degree not in part.rules:
            part.rules[degree] = FacetQuadrature(
                spaces.skeleton, part.flags, spaces.degree, degree, beside=part.side
            )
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

    def _layers_at(self, part: _Part, transport: Transport) -> np.ndarray:
        """As in `_robin`, r and (1 - r) / β·n [which, near or far side, facet, 1]."""
        skeleton, near = self._spaces.skeleton, part.side
        assert near is not None
        rule = FacetQuadrature(skeleton, part.flags, 0, 2 * self._spaces.degree + 2)
        speed = np.einsum("fxq,fxq->fq", rule.restrict(transport.drift), rule.normals)
        ratio = 1 / gain_in_capacity(transport, rule, speed)
        delay = np.divide(1 - ratio, speed, out=np.zeros_like(speed), where=ratio < 1)
        sides = np.zeros((*skeleton.cell_facets.shape, 2, 2))
        sides[rule.cells, rule.local, :, 1 * ~near[rule.cells]] = (
            np.array([ratio, delay]) @ rule.weights
        ).T
        sums = skeleton.sum_over_cells(sides.reshape(*sides.shape[:2], 4))
        return sums[self._rule(part).facets].T.reshape(2, 2, -1, 1)

    def jumps(self, transport: Transport) -> Jumps | None:
        """Those of the interfaces as they are now, if any has one."""
        found, comm = [], self._spaces.cells.comm
        for part in self._parts:
            if isinstance(part.condition, Interface) and part.condition.jumps:
                rule = self._rule(part)
                partition, resistance = (
                    self._sample(part, k, rule) for k in ("partition", "resistance")
                )
                if anywhere(comm, partition <= 0):
                    raise ValueError(f"{part.samplers['partition'].name} must be positive.")
                if checks_ranges.get() and anywhere(comm, resistance < 0):
                    raise ValueError(f"{part.samplers['resistance'].name} must not be negative.")
                if transport.widening is not None:
                    (near, far), delays = self._layers_at(part, transport)
                    partition = partition * near / far
                    resistance = far * resistance + delays[0] / partition + delays[1]
                found.append(Jumps.sampled(rule, partition, resistance))
        return Jumps.joined(found)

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
            elif isinstance(part.condition, Interface):
                rule = self._rule(part)
                released = rule.moments(rule.measure * self._sample(part, "source", rule))
                np.add.at(outflow, rule.facets, -released / (2 if part.side is None else 1))
        outflow = skeleton.sum_over_ranks(outflow)
        if self._points:
            outflow[:, 0] -= self._points.on_nodes(skeleton)
        return skeleton.sum_over_ranks(traces), outflow
