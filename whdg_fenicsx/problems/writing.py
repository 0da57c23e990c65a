"""Write a user's equations as the laws that the engine takes."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients

from whdg_fenicsx.data.coefficients import Sampler, positive_number
from whdg_fenicsx.data.conditions import Condition, Neumann, Robin
from whdg_fenicsx.data.laws import Law, compile_law
from whdg_fenicsx.data.symbols import Given, without_dips
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.method.coupled.coupling import Terms, law_outputs
from whdg_fenicsx.problems.equations import Poisson, Species


class LawWriter:
    """Checks each term, and compiles the laws of the cells and of the boundary.

    Attributes:
        clipped: The densities whose dips below zero a law has been kept from seeing.
    """

    def __init__(self, cells: Cells, species: Sequence[Species], potential: Poisson | None) -> None:
        self._cells, self._species, self._potential = cells, species, potential
        self._positive = [each.unknown for each in species if not each.signed]
        self.clipped: set[Any] = set()

    def _term(self, name: str, value: Any, vector: bool = False, **checks: Any) -> Any:
        """A law or a coefficient as a UFL expression."""
        cells, shape = self._cells, (self._cells.dim,) if vector else ()
        if isinstance(value, list | tuple) and any(
            isinstance(v, ufl.core.expr.Expr) for v in value
        ):
            value = ufl.as_vector(value)
        if not isinstance(value, ufl.core.expr.Expr):
            return Given(name, Sampler(name, value, cells, vector).value, shape=shape, **checks)
        value = ufl.as_vector([value]) if shape == (1,) and not value.ufl_shape else value
        if value.ufl_shape != shape or value.ufl_free_indices:
            wanted = f"a vector of shape {shape}" if vector else "a scalar"
            raise ValueError(
                f"{name} must be {wanted} on this mesh, but has shape {value.ufl_shape}."
            )
        if set(ufl.domain.extract_domains(value)) - {cells.msh.ufl_domain()}:
            raise ValueError(f"{name} is defined on another mesh than the problem's.")
        return value

    def _guarded(self, name: str, value: Any, vector: bool = False, **checks: Any) -> Any:
        term = self._term(name, value, vector, **checks)
        self.clipped |= set(extract_coefficients(term)) & set(self._positive)
        return without_dips(term, self._positive)

    def _diffusivity(self, each: Species) -> Any:
        name = f"The diffusivity of {each.unknown}"
        if isinstance(each.diffusivity, numbers.Real):
            positive_number(name, each.diffusivity)
        return self._guarded(name, each.diffusivity)

    def _drift(self, each: Species) -> Any:
        if each.drift is None:
            return ufl.zero(self._cells.dim)
        return self._guarded(f"The drift of {each.unknown}", each.drift, vector=True)

    def _loss(self, each: Species) -> Any:
        source = self._guarded(f"The source of {each.unknown}", each.source)
        if each.reaction is None:
            return -source
        return (
            self._guarded(f"The reaction of {each.unknown}", each.reaction) * each.unknown - source
        )

    def _storage(self, each: Species) -> Any:
        if each.storage is None:
            return each.unknown
        return self._term(f"The storage of {each.unknown}", each.storage)

    def _compile(self, outputs: list[Any]) -> Law:
        densities = [each.unknown for each in self._species]
        potential = self._potential.unknown if self._potential else None
        return compile_law(self._cells.comm, outputs, densities, potential)

    def cell_law(self) -> Law:
        """That of all cells."""
        species, drifts = self._species, any(each.drift is not None for each in self._species)
        terms = Terms(
            diffusivity=[self._diffusivity(each) for each in species],
            loss=[self._loss(each) for each in species],
            storage=[self._storage(each) for each in species],
            charge=self._term("The charge", self._potential.charge) if self._potential else 0,
            drift=[list(self._drift(each)) for each in species] if drifts else [],
        )
        return self._compile(law_outputs(terms))

    def _velocity(self, each: Species) -> Any:
        if not (self._potential and each.valence):
            return self._drift(each)
        mobility = each.valence / self._potential.thermal_voltage * self._diffusivity(each)
        return self._drift(each) - mobility * ufl.grad(self._potential.unknown)

    def wall_law(self, name: str, each: Species | Poisson, condition: Condition) -> Law:
        """The outward flux under a condition other than Dirichlet's."""
        if isinstance(condition, Neumann):
            return self._compile([self._guarded(f"The value of {name}", condition.value)])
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
