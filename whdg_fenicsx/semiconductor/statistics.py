"""How many carriers a band holds.

The engine solves for activities a = N exp(η), where η is the quasi-Fermi level's height in the band
over kT. They are the densities that Boltzmann statistics would give. The true ones are γ a.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from numpy.polynomial import chebyshev, legendre

from whdg_fenicsx.data.symbols import Memory
from whdg_fenicsx.semiconductor.parameters import is_zero

# F_1/2 over t sqrt(t + _WIDTH), with t = log(1 + exp η), is a polynomial in t / (t + _WIDTH).
_WIDTH, _DEGREE = 12.0, 26


def _integral(eta: float) -> float:
    """F_1/2, by Gauss rules over the root of the energy on panels that are at most 2 kT wide."""
    edge = max(eta, 0.0)
    energies = np.unique(np.maximum([0, 0.5, *(edge + np.arange(-44, 46, 2))], 0))
    ends, (points, weights) = np.sqrt(energies), legendre.leggauss(16)
    roots = ends[:-1, None] + np.diff(ends)[:, None] * (points + 1) / 2
    values = roots**2 / (1 + np.exp(roots**2 - eta))
    return float(2 / np.sqrt(np.pi) * np.diff(ends) @ values @ weights)


@functools.cache
def _coefficients() -> list[float]:
    """In powers of (t - _WIDTH) / (t + _WIDTH), the highest first."""

    def smooth_part(y: Any) -> Any:
        t = _WIDTH * (1 + y) / (1 - y)
        etas = t + np.log(-np.expm1(-t))
        return np.array([_integral(eta) for eta in etas]) / t / np.sqrt(t + _WIDTH)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth_part, _DEGREE))[::-1].tolist()


def fermi_factor(z: Any) -> Any:
    """γ = F_1/2(η) / z for z = exp(η) ≥ 0, as an array or in UFL."""
    if isinstance(z, np.ndarray):
        t = np.log1p(z := np.maximum(z, 1e-300))
        ratio, root = t / z, np.sqrt(t + _WIDTH)
    else:
        t, series = ufl.ln(1 + z), 1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5)))
        ratio, root = ufl.conditional(ufl.lt(z, 1e-3), series, t / z), ufl.sqrt(t + _WIDTH)
    y = (t - _WIDTH) / (t + _WIDTH)
    return ratio * root * functools.reduce(lambda value, c: value * y + c, _coefficients())


@dataclass(frozen=True)
class Carriers:
    """What a rate sees, in m⁻³.

    Attributes:
        intrinsic: The intrinsic density under Boltzmann statistics.
        factors: γ for electrons and for holes.
    """

    n: Any
    p: Any
    intrinsic: Any
    thermal_voltage: Any
    factors: tuple[Any, Any] = (1, 1)

    @property
    def excess(self) -> Any:
        """The part of n p beyond equilibrium: n p (1 - exp((φ_n - φ_p) / U_T))."""
        return self.n * self.p - self.factors[0] * self.factors[1] * self.intrinsic**2

    def through_trap(
        self, level: Any, slow_n: Any, slow_p: Any, donors: Any = 0.0, acceptors: Any = 0.0
    ) -> "Trapping":
        """What traps of one level do.

        Args:
            level: In eV above the intrinsic level.
            slow_n: The lifetime of electrons, or on a surface one over their velocity.
            slow_p: Likewise for holes.
            donors: The density of those that are positive when empty.
            acceptors: That of those that are negative when full.
        """
        height = (
            1 if isinstance(level, float) and not level else ufl.exp(level / self.thermal_voltage)
        )
        n_1, p_1 = (
            self.factors[0] * self.intrinsic * height,
            self.factors[1] * self.intrinsic / height,
        )
        with_n, with_p = slow_p * (self.n + n_1), slow_n * (self.p + p_1)
        rate = self.excess / (delay := with_n + with_p)
        if is_zero(traps := donors + acceptors):
            return Trapping((rate, rate), 0, [])
        full, empty = (
            (slow_p * self.n + slow_n * p_1) / delay,
            (slow_p * n_1 + slow_n * self.p) / delay,
        )
        caught = Memory(traps * full, traps * (slow_n / delay * slow_p))
        losses = rate + caught.uptake * (with_n / delay), rate - caught.uptake * (with_p / delay)
        charge = donors * empty - acceptors * full + caught.uptake * caught.delay
        return Trapping(losses, charge, [caught])


@dataclass(frozen=True)
class Trapping:
    """What some centres take, and hold.

    Attributes:
        losses: Of electrons and of holes. They differ while the centres fill or empty.
        charge: In elementary charges.
        memories: How many carriers they have caught, if that counts.
    """

    losses: tuple[Any, Any]
    charge: Any
    memories: list[Memory]
