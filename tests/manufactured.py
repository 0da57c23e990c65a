"""A nonlinear system with a known solution, in which every kind of law has a part."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from meshes import left, other_facets
from ufl import div, dot, exp, grad

import whdg_fenicsx as whdg


@dataclass
class System:
    """Two charged species and a neutral one. It is stationary unless it has a `clock`."""

    msh: object
    clock: fem.Constant | None = None

    def __post_init__(self):
        self.x = ufl.SpatialCoordinate(self.msh)
        self.t = ufl.variable(self.clock) if self.clock else 0.0
        self.unknowns = [whdg.unknown(self.msh, name) for name in ("a", "b", "c", "psi")]
        waves = np.array([[2.0, 1.0, -0.7], [-1.0, 1.5, 1.2], [1.7, -1.1, 0.4], [1.3, 0.9, 1.0]])
        a, b, c, psi = (dot(ufl.as_vector(w[: len(self.x)]), self.x) + self.t for w in waves)
        self.exact = [2 + ufl.sin(a), exp(b / 2), ufl.cos(2 * c), ufl.sin(psi / 3)]

    def laws(self, a, b, c, psi):
        x, field = self.x, -grad(psi)
        wind = ufl.as_vector([1 + component / 2 for component in x])
        return [
            {"diffusivity": 1 + a * b / 4, "valence": 1, "reaction": b / (1 + a), "storage": a**2},
            {
                "diffusivity": 1 / ufl.sqrt(1 + dot(field, field) / 9),
                "valence": -2,
                "drift": c * wind / 2,
                "reaction": 1 + psi**2,
            },
            {
                "diffusivity": exp(c / 2),
                "drift": wind + field * a / 4,
                "reaction": a,
                "signed": True,
            },
        ]

    def charge(self, a, b, c, psi):
        return (a - 2 * b) / 2 + c**2 - psi / 4

    def fluxes(self):
        """Of the exact solution, with the potential's last."""
        psi, result = self.exact[-1], []
        for u, law in zip(self.exact, self.laws(*self.exact), strict=False):
            flux = -law["diffusivity"] * (grad(u) + law.get("valence", 0) * u * grad(psi) / 0.8)
            result.append(flux + law["drift"] * u if "drift" in law else flux)
        return [*result, -(1 + self.x[0] / 2) * grad(psi)]

    def conditions(self, i):
        """Given on the left, and elsewhere a flux that depends on the unknowns."""
        u, exact, normal = self.unknowns[i], self.exact[i], ufl.FacetNormal(self.msh)
        pull = u * self.unknowns[0] - exact * self.exact[0]
        outflow = whdg.Neumann(dot(self.fluxes()[i], normal) + pull, other_facets(self.msh, left))
        return [whdg.Dirichlet(exact, left), outflow]

    def problem(self, degree, **options):
        species, fluxes = [], self.fluxes()
        pairs = zip(self.laws(*self.unknowns), self.laws(*self.exact), strict=True)
        for i, (law, known) in enumerate(pairs):
            source = div(fluxes[i]) + known["reaction"] * self.exact[i]
            if self.clock:
                source += ufl.diff(known.get("storage", self.exact[i]), self.t)
            data = {"source": source, "bcs": self.conditions(i)}
            initial = self.exact[i] if self.clock else None
            species.append(whdg.Species(self.unknowns[i], initial=initial, **law, **data))
        poisson = whdg.Poisson(
            self.unknowns[-1],
            permittivity=lambda x: 1 + x[0] / 2,
            charge=self.charge(*self.unknowns) - self.charge(*self.exact) + div(fluxes[-1]),
            bcs=self.conditions(3),
            thermal_voltage=0.8,
        )
        return whdg.CoupledProblem(
            self.msh, degree, species=species, potential=poisson, time=self.clock, **options
        )

    def errors(self, solution):
        pairs = zip(self.unknowns, self.exact, strict=True)
        return np.array([whdg.norms.l2_error(solution[u], exact, 10) for u, exact in pairs])
