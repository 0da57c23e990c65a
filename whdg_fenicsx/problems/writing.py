"""Write a user's equations as the laws that the engine takes."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type

from whdg_fenicsx.data.anisotropy import along, entry, telling_directions
from whdg_fenicsx.data.coefficients import Sampler, is_matrix, joined, positive_number
from whdg_fenicsx.data.conditions import Condition, Interface, Neumann, Robin
from whdg_fenicsx.data.laws import Law, compile_law
from whdg_fenicsx.data.point_sources import Points, Spread, separate
from whdg_fenicsx.data.symbols import Given, Unknown, at_depth, mirrored, without_dips
from whdg_fenicsx.data.watch import known_parts
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.method.coupled.description import Terms, law_outputs
from whdg_fenicsx.method.coupled.shapes import known_shape
from whdg_fenicsx.problems.equations import Poisson, Species

# This moves nothing in any units, and still determines the traces.
_IMMOBILE = 1e-100
# Relative to the drift times the mesh's size.
_LEAST_DIFFUSION = 1e-13


class LawWriter:
    """Checks each term, and compiles the laws of the cells and of the boundary.

    Attributes:
        clipped: The densities whose dips below zero a law has been kept from seeing.
        known: The terms of the laws written so far that hold no unknown, as coefficients.
        shapes: By the place of its species, the `known_shape` of each matrix.
        points: By unknown, the point sources in its equation.
    """

    def __init__(
        self, cells: Cells, degree: int, species: Sequence[Species], potential: Poisson | None
    ) -> None:
        self._degree, self.points = degree, dict[Any, Points]()
        self.shapes: dict[int, Sampler] = {}
        self._cells, self._species, self._potential = cells, species, potential
        self._positive = [each.unknown for each in species if not each.signed]
        self.clipped: set[Any] = set()
        self.known: list[Sampler] = []

    def _term(self, name: str, value: Any, vector: bool = False, **checks: Any) -> Any:
        """A law or a coefficient as a UFL expression."""
        cells, shape = self._cells, (self._cells.dim,) if vector else ()
        value = joined(value)
        if not isinstance(value, ufl.core.expr.Expr):
            name += ", as a callable of x and not of the unknowns," * callable(value)
            self.known.append(sampler := Sampler(name, value, cells, vector))
            return Given(name, sampler.value, shape=shape, **checks)
        value = ufl.as_vector([value]) if shape == (1,) and not value.ufl_shape else value
        if value.ufl_shape != shape or value.ufl_free_indices:
            wanted = f"a vector of shape {shape}" if vector else "a scalar"
            raise ValueError(
                f"{name} must be {wanted} on this mesh, but has shape {value.ufl_shape}."
            )
        if set(ufl.domain.extract_domains(value)) - {cells.msh.ufl_domain()}:
            raise ValueError(f"{name} is defined on another mesh than the problem's.")
        if not extract_type(value, ufl.Argument):  # Compiling it says what is wrong with those.
            self.known += [Sampler(name, part, cells) for part in known_parts(value)]
        return value

    def _sum(self, name: str, each: Species | Poisson, value: Any) -> Any:
        """The same for one that may hold point sources."""
        laws, sources = separate(value)
        terms = [self._term(name, law) for law in laws]
        if sources:
            self.points[each.unknown] = points = Points(name, sources, self._cells)
            self.known += points.amounts.values()
            # The test functions reach this degree in the estimate of the error.
            terms.append(Given(name, Spread(sources, self._degree + 2)))
        return sum(terms[1:], terms[0]) if terms else ufl.zero()

    def _guarded(self, name: str, value: Any, vector: bool = False, **checks: Any) -> Any:
        term = self._term(name, value, vector, **checks)
        self.clipped |= set(extract_coefficients(term)) & set(self._positive)
        return without_dips(term, self._positive)

    def _conserved(self, term: Any) -> Any:
        held = [u for u in self._positive if u in set(extract_coefficients(term))]
        if not held:
            return term
        self.clipped |= set(held)
        return mirrored(term, dict.fromkeys(held, 1))

    def _matrix(self, name: str, each: Species) -> Any:
        """A diffusivity that is one, as a UFL expression."""
        cells, law = self._cells, joined(each.diffusivity)
        self.shapes[self._species.index(each)] = shape = known_shape(name, law, cells)
        self.known += [along(*pair, shape) for pair in telling_directions(name, cells.dim).items()]
        is_law, rows = isinstance(law, ufl.core.expr.Expr), range(cells.dim)
        count = len(self.known)
        terms = [
            [self._guarded(name, law[i, j] if is_law else entry(shape, i, j).value) for j in rows]
            for i in rows
        ]
        if not is_law:
            del self.known[count:]  # Those along the directions tell more.
        return ufl.as_matrix(terms)

    def _diffusivity(self, each: Species) -> Any:
        name, value = f"The diffusivity of {each.unknown}", each.diffusivity
        if is_matrix(name, value, self._cells):
            return ufl.tr(self._matrix(name, each)) / self._cells.dim
        if not isinstance(value, numbers.Real):
            return self._guarded(name, value)
        if value == 0 and not each.valence and (each.drift is not None or not each.bcs):
            return self._term(name, _IMMOBILE)
        if value == 0:
            raise ValueError(f"{name} may be 0 only with no valence, and with a drift or no bcs.")
        return self._term(name, positive_number(name, value))

    def _above_round_off(self, diffusivity: Any, drift: Any) -> Any:
        """Nothing else determines the trace on a facet along the flow."""
        if self._cells.dim == 1 or any(extract_type(f, Unknown) for f in (diffusivity, drift)):
            return diffusivity
        speed = sum(abs(each) for each in drift)
        least = self._term("The least diffusivity", _LEAST_DIFFUSION * self._cells.extent) * speed
        return ufl.conditional(abs(diffusivity) < least, least, diffusivity)

    def _drift(self, each: Species) -> Any:
        if each.drift is None:
            return ufl.zero(self._cells.dim)
        return self._guarded(f"The drift of {each.unknown}", each.drift, vector=True)

    def _losses(self) -> list[Any]:
        """A dip is filled by the reactions that consume its species, and no growth deepens it."""
        losses, held = {}, set()
        for each in self._species:
            terms = [-self._sum(f"The source of {each.unknown}", each, each.source)]
            if each.reaction is not None:
                terms.append(self._term(f"The reaction of {each.unknown}", each.reaction))
            held |= {u for term in terms for u in extract_coefficients(term)}
            losses[each.unknown] = terms[0] + sum(terms[1:]) * each.unknown
        if not (guarded := [u for u in self._positive if u in held]):
            return list(losses.values())
        self.clipped |= set(guarded)
        shares = {}
        for u in guarded:
            deeper = at_depth(losses[u], {v: int(v is u) for v in guarded})
            shares[u] = ufl.conditional(ufl.ge(deeper, without_dips(losses[u], guarded)), 1, 0)
        return [mirrored(loss, shares) for loss in losses.values()]

    def _storage(self, each: Species) -> Any:
        if each.storage is None:
            return each.unknown
        if isinstance(each.storage, numbers.Real) and each.storage == 0:
            return ufl.zero()
        name = f"The storage of {each.unknown}"
        if not extract_type(term := self._term(name, each.storage), Unknown):
            raise ValueError(
                f"{name} holds no unknown. For a capacity c, write c * {each.unknown}."
            )
        return self._conserved(term)

    def _compile(self, outputs: list[Any]) -> Law:
        densities = [each.unknown for each in self._species]
        potential = self._potential.unknown if self._potential else None
        return compile_law(self._cells.comm, outputs, densities, potential)

    def cell_law(self) -> Law:
        """That of all cells."""
        species, field = self._species, self._potential
        diffusivities = [self._diffusivity(each) for each in species]
        drifts = [self._drift(each) for each in species]
        terms = Terms(
            diffusivity=[
                D if each.drift is None else self._above_round_off(D, beta)
                for each, D, beta in zip(species, diffusivities, drifts, strict=True)
            ],
            loss=self._losses(),
            storage=[self._storage(each) for each in species],
            charge=self._conserved(self._sum("The charge", field, field.charge)) if field else 0,
            drift=[list(beta) for beta in drifts]
            if any(s.drift is not None for s in species)
            else [],
        )
        return self._compile(law_outputs(terms))

    def _velocity(self, each: Species) -> Any:
        if not (self._potential and each.valence):
            return self._drift(each)
        name, slope = f"The diffusivity of {each.unknown}", ufl.grad(self._potential.unknown)
        if is_matrix(name, each.diffusivity, self._cells):
            pull = self._matrix(name, each) * slope
        else:
            pull = self._diffusivity(each) * slope
        return self._drift(each) - each.valence / self._potential.thermal_voltage * pull

    def wall_law(self, name: str, each: Species | Poisson, condition: Condition) -> Law:
        """The outward flux under a condition other than Dirichlet's."""
        if isinstance(condition, Neumann):
            return self._compile([self._guarded(f"The value of {name}", condition.value)])
        if isinstance(condition, Interface):
            return self._compile([-self._guarded(f"The source of {name}", condition.source)])
        if isinstance(condition, Robin):
            checks: Any = {
                "allows": lambda values: values >= 0,
                "complaint": "must not be negative",
            }
            transfer = self._guarded(f"The transfer of {name}", condition.transfer, **checks)
            ambient = self._guarded(f"The ambient of {name}", condition.ambient)
            return self._compile([transfer * (each.unknown - ambient)])
        if isinstance(each, Poisson):
            raise ValueError(f"{name} has no meaning for a potential, which no drift carries.")
        velocity, normal = self._velocity(each), ufl.FacetNormal(self._cells.msh)
        speed = sum(velocity[i] * normal[i] for i in range(self._cells.dim))
        # A drift along the boundary must not leak by round-off.
        noise = 64 * np.finfo(float).eps * sum(abs(component) for component in velocity)
        return self._compile([ufl.conditional(ufl.gt(speed, noise), speed, 0) * each.unknown])
