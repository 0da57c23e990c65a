"""What all materials of a device share: its species, its doping and its light."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from whdg_fenicsx.data.coefficients import Coefficient
from whdg_fenicsx.data.laws import Law, compile_law
from whdg_fenicsx.data.symbols import (
    Given,
    Memory,
    Unknown,
    substituted,
)
from whdg_fenicsx.data.watch import known_parts
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.semiconductor.contacts import (
    SHEET_CHARGE,
    Surface,
)
from whdg_fenicsx.semiconductor.impurities import Ions
from whdg_fenicsx.semiconductor.parameters import (
    DENSITY,
    FIELD,
    IMPURITIES,
    NET_DENSITY,
    NOT_NEGATIVE,
    THERMAL_VOLTAGE,
)

CARRIERS = ["electrons", "holes"]
# Electrons gather where the potential is high, and holes where it is low.
SIGNS = np.array([1.0, -1.0])


def numbered(names: Sequence[str]) -> list[str]:
    """The same names, with a number after each that has come before."""
    return [
        f"{name} {count + 1}" if (count := list(names[:i]).count(name)) else name
        for i, name in enumerate(names)
    ]


class Setting:
    """What all materials of a device share.

    Attributes:
        known: The parts of users' laws that hold no symbol, as coefficients.
    """

    def __init__(
        self, cells: Cells, thermal_voltage: float, ions: list[Ions], **data: Coefficient
    ) -> None:
        self.cells, self.thermal_voltage, self.ions = cells, thermal_voltage, ions
        names = [each.name or ("cations" if each.charge > 0 else "anions") for each in ions]
        self.names = numbered([*CARRIERS, *names])
        self.unknowns = [Unknown(name) for name in self.names]
        self.field, *self.fluxes = (
            [Unknown(f"{name} {axis}") for axis in "xyz"] for name in ("field", *CARRIERS)
        )
        net = NET_DENSITY.given("doping", data["doping"])
        donors, acceptors = (DENSITY.term(name, data[name]) for name in ("donors", "acceptors"))
        self.net_doping = net + donors - acceptors
        self.dopants = donors + (abs(net) + net) / 2, acceptors + (abs(net) - net) / 2
        self.generation = NOT_NEGATIVE.given("generation", data["generation"])
        self.known: list[Any] = []

    def written_out(self, expression: Any) -> Any:
        """With the public symbols replaced by what they stand for."""
        if not isinstance(expression, ufl.core.expr.Expr):
            return expression
        if extract_type(expression, Unknown):
            self.known += [p for p in known_parts(expression) if not extract_type(p, Given)]
        meanings = {
            FIELD: ufl.sqrt(sum(each * each for each in self.field) + 1e-40),
            IMPURITIES: sum(self.dopants),
            THERMAL_VOLTAGE: ufl.as_ufl(self.thermal_voltage),
        }
        held = extract_type(expression, Unknown)
        return substituted(expression, meanings) if held & set(meanings) else expression

    def take_known(self) -> list[tuple[str, Any]]:
        """The `known` parts that have come up since the last call, each with a name."""
        parts, self.known = dict.fromkeys(self.known), []
        return [(f"The term {each} of a law", each) for each in parts]

    def compile(self, outputs: Sequence[Any], memories: Sequence[Memory] = ()) -> Law:
        """A law of all species. Collective."""
        vectors = [*self.field, *self.fluxes[0], *self.fluxes[1]]
        vectors += [Unknown("the flux of ions") for _ in range(3 * len(self.ions))]
        return compile_law(self.cells.comm, outputs, self.unknowns, None, vectors, memories)

    def sheet_law(self, surface: Surface) -> Law:
        """The flux of ε E out of the cells beside a surface's fixed charge."""
        charge = SHEET_CHARGE.given("The charge of a Surface", surface.charge)
        return self.compile([-self.written_out(charge)])
