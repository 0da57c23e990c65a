"""The equations of a `CoupledProblem`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dolfinx import mesh

from whdg_fenicsx.data.coefficients import Coefficient
from whdg_fenicsx.data.conditions import Condition
from whdg_fenicsx.data.point_sources import PointSource
from whdg_fenicsx.data.symbols import Unknown


def unknown(msh: mesh.Mesh, name: str) -> Unknown:
    """A density or a potential, as a UFL scalar to write laws with.

    Args:
        msh: The problem's mesh.
        name: Its name in messages, in solutions and in files.
    """
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"msh must be a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    if not isinstance(name, str) or not name:
        raise ValueError(f"An unknown's name must be a string that is not empty: got {name!r}.")
    return Unknown(name, msh.ufl_domain())


@dataclass(frozen=True, eq=False)
class Species:
    """∂ storage / ∂t + div j + reaction u = source, for a density u.

    The flux is j = drift u - diffusivity (∇u + valence u ∇ψ / thermal_voltage).

    A law is any coefficient, or a UFL expression that also holds the problem's unknowns and the
    gradient of its potential. Time enters through the problem's ``time`` Constant.

    Args:
        unknown: The density u, from `unknown`.
        diffusivity: A law. It must be positive, but may vanish with a density. With the number 0,
            only the drift moves it. A matrix must be a scalar law times a known matrix.
        drift: A law for the velocity.
        valence: The charge number, by which the species moves in the problem's potential.
        storage: A law; by default u. With 0, the species is stationary at every moment.
        reaction: A law for the rate of loss.
        source: A law, a `PointSource`, or a list of both kinds.
        bcs: Conditions, whose values are laws, but for those of `Dirichlet`. On the rest of the
            boundary, and where its region ends, nothing flows.
        initial: A coefficient: the density at the start, and the first guess of a stationary solve.
        region: Where it lives, if not everywhere: a marker callable of the cells' midpoints, an
            array of cell indices or ``(cell_tags, value)``. Elsewhere laws see it as zero.
        signed: Whether u may be negative. Otherwise no law sees its dips below zero.
    """

    unknown: Unknown
    _: KW_ONLY
    diffusivity: Coefficient = 1.0
    drift: Coefficient | None = None
    valence: float = 0.0
    storage: Coefficient | None = None
    reaction: Coefficient | None = None
    source: Coefficient | PointSource = 0.0
    bcs: Sequence[Condition] = ()
    initial: Coefficient | PointSource | None = None
    region: Any = None
    signed: bool = False


@dataclass(frozen=True, eq=False)
class Poisson:
    """-div(permittivity ∇ψ) = charge, for a potential ψ on the whole mesh.

    Args:
        unknown: The potential ψ, from `unknown`.
        permittivity: A positive coefficient, or a symmetric positive definite matrix.
        charge: As the source of a `Species`.
        bcs: `Dirichlet`, `Neumann` and `Robin` conditions, with -permittivity ∇ψ as the flux.
            The source of an `Interface` is a sheet of charge.
        thermal_voltage: kT/q in the units of ψ.
    """

    unknown: Unknown
    _: KW_ONLY
    permittivity: Coefficient = 1.0
    charge: Coefficient | PointSource = 0.0
    bcs: Sequence[Condition] = ()
    thermal_voltage: float = 1.0
