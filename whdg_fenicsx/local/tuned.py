"""Local tensors from our C kernels, which take several cells at once, one in each SIMD lane."""

import functools
from typing import Any

import basix
import numpy as np
from basix import CellType

from whdg_fenicsx import kernels
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.local.condensation import Condensation
from whdg_fenicsx.local.inputs import LocalProblem
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.reference import elements, facets, polynomials
from whdg_fenicsx.reference.exponential import describe_shape
from whdg_fenicsx.reference.grids import describe_rules


def _field(field: CellField) -> dict[str, Any]:
    return {"size": field.values.shape[2], "values": field.values}


@functools.cache
def _describe_element(
    cell: CellType,
    degree: int,
    conservative: bool,
    data_degree: int,
    exact_degree: int,
    plain_degree: int | None,
    weighted_degree: int,
    power: int,
) -> kernels.Struct:
    """With no `plain_degree` the rules are exact to `exact_degree`.

    Those for the weight are then fitted to it, and in the cell exact to `weighted_degree`.
    A symmetry's `power` adds to both.
    """
    facet, flux_degree = facets.facet_type(cell), degree + conservative
    basis = elements.flux_basis(cell, degree, conservative)
    function, axis, polynomial = (index.astype(np.int32) for index in np.nonzero(basis))
    density_size = polynomials.count(cell, degree)
    exact_degree, weighted_degree = exact_degree + power, weighted_degree + power
    plain = exact_degree if plain_degree is None else plain_degree
    # Where a varying drift turns along a facet, the upwinding vanishes at points of the rule.
    # Enough others must remain to determine the trace.
    facet_degree = (
        max(exact_degree, 2 * degree + 5) if exact_degree > 2 * flux_degree else exact_degree
    )
    # On facets, the conservative form weighs only a trace times a normal flux.
    weighted_facet_degree = 2 * degree + power if conservative else facet_degree
    members = {
        "cell": describe_shape(cell, weighted_degree, plain, max(flux_degree, data_degree)),
        "facet": describe_shape(facet, weighted_facet_degree, plain_degree or facet_degree, degree),
        "conservative": conservative,
        "fitted": plain_degree is None,
        "corners": len(basix.geometry(cell)),
        "facets": len(facets.facet_vertices(cell)),
        "facet_corners": facets.facet_vertices(cell).shape[1],
        "flux_size": len(basis),
        "scalar_size": basis.shape[2],
        "density_size": density_size,
        "trace_size": polynomials.count(facet, degree),
        "terms": len(function),
        "term_function": function,
        "term_axis": axis,
        "term_polynomial": polynomial,
        "term_factor": basis[function, axis, polynomial],
        "vertices": basix.geometry(cell),
        "facet_vertices": facets.facet_vertices(cell),
        "area_normals": facets.area_normals(cell),
        "derivative": polynomials.derivatives(cell, flux_degree)[:, :, :density_size],
        "restriction": facets.restrictions(cell, flux_degree, degree),
    }
    return kernels.Struct("Element", members)


def _describe_cells(
    problem: LocalProblem, fields: dict[str, CellField], **arrays: np.ndarray
) -> kernels.Struct:
    cells = problem.spaces.cells
    members: dict[str, Any] = {
        "determinant": cells.determinant,
        "tau": problem.tau,
        "upwind": problem.upwind,
        "narrowing": problem.narrowing,
    }
    if cells.symmetry:
        members |= {"power": cells.power, "radius": cells.origin[:, 0]}
    return kernels.Struct("CellData", members | arrays | {n: _field(f) for n, f in fields.items()})


def _coefficients(
    problem: LocalProblem, reaction: CellField, served: np.ndarray
) -> dict[str, CellField]:
    """At the degrees that the flagged cells need, whatever the others do."""
    fields = {"alpha": problem.alpha, "remainder": problem.outer_drift, "reaction": reaction}
    fields = {name: field.trimmed(served) for name, field in fields.items()}
    return fields if problem.turning is None else fields | {"turning": problem.turning}


def _degree_under_weight(spaces: Spaces, fields: dict[str, CellField]) -> int:
    """What the coefficients add to the degree of a cell's weighted integrands."""
    if fields["alpha"].degree or "turning" in fields:
        # No rule is exact for 1 / α, so it gets as many points as any term.
        return max(field.degree for field in fields.values())
    if spaces.conservative:
        return 0
    # The drift meets a gradient, which on a simplex is of one degree less.
    drift_degree = fields["remainder"].degree - polynomials.is_simplex(spaces.cells.type)
    return max(fields["reaction"].degree, drift_degree)


def _amplitudes(problem: LocalProblem, cells: np.ndarray) -> np.ndarray:
    spaces, dual = problem.spaces, problem.profile.dual[cells]
    restrictions = facets.restrictions(spaces.cells.type, spaces.degree, spaces.degree)
    inside = np.tensordot(dual, restrictions, axes=((1, 2), (0, 2)))
    return np.hstack([-inside, *dual.transpose(1, 0, 2)])


class AffineAssembler:
    """An `Assembler` for affine cells."""

    def __init__(self, problem: LocalProblem) -> None:
        self._problem = problem
        cells, exponent = problem.spaces.cells, problem.weight.exponent
        reaction = problem.reaction + problem.outer_drift.divergence()
        fields = _coefficients(problem, reaction, cells.affine)
        self._coefficient_degree = max(field.degree for field in fields.values())
        self._weighted_degree = _degree_under_weight(problem.spaces, fields)
        self._data = _describe_cells(
            problem,
            fields | {"exponent": exponent},
            jacobian=cells.jacobian,
            inverse=cells.inverse,
            volume=cells.flat_volume,
            corner_exponent=exponent.at(basix.geometry(cells.type)),
        )

    def _element(self, data_degree: int, exact_degree: int, weighted_degree: int) -> kernels.Struct:
        problem, spaces = self._problem, self._problem.spaces
        return _describe_element(
            spaces.cells.type,
            spaces.degree,
            spaces.conservative,
            max(data_degree, self._coefficient_degree, problem.weight.exponent.degree),
            exact_degree,
            None if problem.fitted else problem.quadrature_degree,
            weighted_degree,
            spaces.cells.power,
        )

    def _operator(self) -> tuple[kernels.Struct, kernels.Struct]:
        mass = 2 * self._problem.spaces.flux_degree
        degrees = mass + self._coefficient_degree, mass + self._weighted_degree
        return self._element(0, *degrees), self._data

    def tensors(self, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        kernels.call("assemble_tensors", *self._operator(), len(cells), cells, out.shape[2], out)

    def condense(
        self,
        condensation: Condensation,
        rest: tuple[np.ndarray, ...] | None,
        cells: np.ndarray,
        response: np.ndarray,
    ) -> None:
        """The `tensors`, less the vectors of a `RestAssembler`, condensed in the same pass."""
        kernels.call(
            "condense_affine",
            *(*self._operator(), condensation.plan, *(rest or [None] * 3)),
            *(len(cells), cells, response),
        )

    def loads(self, source: CellField, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        degree = self._problem.spaces.degree + source.degree
        element = self._element(source.degree, degree, degree)
        field = kernels.Struct("Field", _field(source))
        kernels.call("assemble_loads", element, self._data, field, len(cells), cells, out)

    def amplitudes(self, cells: np.ndarray) -> np.ndarray:
        """See `Assembler`."""
        return _amplitudes(self._problem, cells)


class CurvedAssembler:
    """An `Assembler` for cells that are not affine."""

    def __init__(self, problem: LocalProblem) -> None:
        self._problem, spaces, cells = problem, problem.spaces, problem.spaces.cells
        fields = _coefficients(problem, problem.reaction, ~cells.affine)
        fields["exponent"] = problem.weight.exponent
        fields["map"] = CellField(cells, cells.degree, cells.offsets)
        self._data_degree = max(field.degree for field in fields.values())
        self._data = _describe_cells(problem, fields)
        self._element = _describe_element(
            cells.type, spaces.degree, spaces.conservative, 0, 0, 0, 0, 0
        )

    def _call(self, kernel: str, data_degree: int, *arguments: Any) -> None:
        problem, spaces = self._problem, self._problem.spaces
        rules = describe_rules(
            *(spaces.cells.type, spaces.degree, spaces.flux_degree),
            *(max(data_degree, self._data_degree), problem.quadrature_degree, problem.facet_degree),
        )
        kernels.call(kernel, self._element, rules, self._data, *arguments)

    def tensors(self, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        self._call("assemble_curved_tensors", 0, len(cells), cells, out.shape[2], out)

    def loads(self, source: CellField, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        field = kernels.Struct("Field", _field(source))
        self._call("assemble_curved_loads", source.degree, field, len(cells), cells, out)

    def amplitudes(self, cells: np.ndarray) -> np.ndarray:
        """See `Assembler`."""
        return _amplitudes(self._problem, cells)
