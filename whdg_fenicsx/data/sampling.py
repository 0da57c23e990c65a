"""A law with its data at the quadrature points of some cells, or of some facets."""

from collections.abc import Callable

import numpy as np
from ufl.classes import FacetNormal, SpatialCoordinate

from whdg_fenicsx.data.coefficients import Sampler, checks_ranges
from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.laws import Law, SampledLaw
from whdg_fenicsx.data.symbols import UNBIASED_POTENTIAL
from whdg_fenicsx.data.translation import Sampled
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.support.parallel import collectively


def _sample_fields(
    law: Law, cells: Cells, own: np.ndarray, points: int, sample: Callable[[Sampled], np.ndarray]
) -> np.ndarray:
    values = np.empty((len(own), len(law.fields), points))
    for i, field in enumerate(law.fields):
        values[:, i] = sample(field)
        if field.origin is not None and field.origin.allows is not None and checks_ranges.get():
            with collectively(cells.comm):
                if (bad := ~field.origin.allows(values[:, i]).all(axis=1)).any():
                    place = cells.locate(np.isin(cells.indices, own[bad]))
                    raise ValueError(f"{field.name} {field.origin.complaint}, near {place}.")
    return values


class Samplers(dict[Sampled, Sampler]):
    """Those of the fields of laws on one mesh, which keep what they have compiled."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    def __missing__(self, field: Sampled) -> Sampler:
        self[field] = Sampler(field.name, field.value, self.cells, field.component is not None)
        return self[field]


def sample_in_cells(
    law: Law, samplers: Samplers, flags: np.ndarray, points: np.ndarray
) -> SampledLaw:
    """At reference points of the flagged cells. Collective."""
    cells, own = samplers.cells, samplers.cells.indices[flags]

    def sample(field: Sampled) -> np.ndarray:
        if field.value is FacetNormal:
            raise ValueError("A law holds FacetNormal, which only boundary conditions may.")
        if field.value is SpatialCoordinate:
            return cells.positions(points, own)[field.component]
        return samplers[field].at(points, only=flags)[own, field.component or 0]

    return SampledLaw(law, cells.count, own, _sample_fields(law, cells, own, len(points), sample))


def sample_on_facets(
    law: Law, samplers: Samplers, rule: FacetQuadrature, unbiased: np.ndarray | None = None
) -> SampledLaw:
    """At the points of a rule, given the potential's traces [facet, mode] at 0 V. Collective."""
    cells = samplers.cells

    def sample(field: Sampled) -> np.ndarray:
        if field.origin is UNBIASED_POTENTIAL and unbiased is not None:
            return np.einsum("fm,fmq->fq", unbiased[rule.facets], rule.basis())
        if field.value is FacetNormal:
            return rule.normals[:, field.component]
        if field.value is SpatialCoordinate:
            return rule.sample(Sampler(field.name, lambda x: x[field.component], cells))
        return rule.sample(samplers[field], field.component or 0)

    fields = _sample_fields(law, cells, rule.cells, len(rule.weights), sample)
    per_cell = len(rule.points)
    return SampledLaw(law, cells.count * per_cell, rule.cells * per_cell + rule.local, fields)
