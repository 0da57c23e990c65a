"""The constants of nature, the symbols of users' laws, and the checks of parameters."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from whdg_fenicsx.data.coefficients import finite_numbers
from whdg_fenicsx.data.symbols import Given, Unknown

CHARGE = 1.602176634e-19
BOLTZMANN = 1.380649e-23
VACUUM_PERMITTIVITY = 8.8541878128e-12

FIELD = Unknown("FIELD")
"""The magnitude of the electric field in V/m, for mobilities and rates."""
IMPURITIES = Unknown("IMPURITIES")
"""Donors plus acceptors in m⁻³, for any parameter that may be a coefficient."""
THERMAL_VOLTAGE = Unknown("the thermal voltage")

_ATOMS = 1e29


@dataclass(frozen=True)
class Range:
    """The values that a parameter may take, and what is said of others."""

    allows: Callable[[Any], Any]
    complaint: str

    def check(self, name: str, value: Any) -> None:
        """Check a number."""
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, not {value!r:.80}.")
        if not self.allows(finite_numbers(name, float(value))):
            raise ValueError(f"{name} {self.complaint}: got {value}.")

    def check_coefficient(self, name: str, value: Any, field: bool = False) -> None:
        """Check a number now, and of any other coefficient its kind. It may hold `FIELD` or not."""
        if isinstance(value, ufl.core.expr.Expr):
            if value.ufl_shape:
                raise ValueError(f"{name} must be a scalar.")
            if not field and any(each is FIELD for each in extract_type(value, Unknown)):
                raise ValueError(f"{name} cannot depend on FIELD. Only mobilities and rates can.")
        elif isinstance(value, type):
            raise TypeError(f"{name} is the class {value.__name__}. Write {value.__name__}(...).")
        elif not callable(value):
            self.check(name, value[()] if isinstance(value, np.ndarray) else value)

    def given(self, name: str, value: Any) -> Any:
        """A coefficient as a term of a law, whose samples are checked."""
        return value if is_law(value) else Given(name, value, self.allows, self.complaint)

    def term(self, name: str, value: Any) -> Any:
        """The same, but a number stays one."""
        return float(value) if isinstance(value, numbers.Real) else self.given(name, value)


def is_law(value: Any) -> bool:
    """Whether it is an expression of the symbols above, or of the densities."""
    return isinstance(value, ufl.core.expr.Expr) and bool(extract_type(value, Unknown))


def is_zero(value: Any) -> bool:
    """Whether a coefficient is the plain number 0."""
    return isinstance(value, numbers.Real) and value == 0


ANY_NUMBER = Range(lambda _: True, "")
POSITIVE = Range(lambda v: v > 0, "must be positive")
NOT_NEGATIVE = Range(lambda v: v >= 0, "must not be negative")
ENERGY = Range(lambda v: np.abs(v) < 100, "is in eV, and cannot be so large")
NET_DENSITY = Range(lambda v: np.abs(v) < _ATOMS, "exceeds the density of atoms")
DENSITY = Range(lambda v: (v >= 0) & (v < _ATOMS), "must lie between 0 and the density of atoms")
