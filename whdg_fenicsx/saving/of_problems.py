"""The trees of a `Solution` and a `CoupledSolution`, and what is made of them again."""

import functools
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.conditions import Where
from whdg_fenicsx.data.portable import CellData
from whdg_fenicsx.data.symbols import Unknown
from whdg_fenicsx.problems.snapshot import CoupledSolution, Inside, inside_of, integrals_of
from whdg_fenicsx.problems.solution import Solution, facet_data_of, speeds_of
from whdg_fenicsx.saving.naming import by_name, numbered
from whdg_fenicsx.saving.trees import Tree, TreeReader
from whdg_fenicsx.solvers.gradients.derivatives import Parameters
from whdg_fenicsx.solvers.linear.outflows import Ledger


def refuse(kind: str, wanted: str) -> NoReturn:
    """What needs the problem that a result came from."""
    raise ValueError(
        f"A loaded {kind} has no {wanted}, since a file holds neither the coefficients nor the "
        "conditions. Compute that before saving, or solve again."
    )


def solution_tree(solution: Solution) -> Tree:
    """See docs/saving.md, as for all trees."""
    ledger, traces = facet_data_of(solution)
    cells = traces.cells
    return {
        "time": float(solution.time),
        "error": solution.error,
        "greatest_rates": speeds_of(solution),
        "conservative": ledger.conservative,
        "u": CellData.of_function(cells, solution.u),
        "flux": CellData.of_function(cells, solution.flux),
        "trace": traces,
        "outflow": CellData(cells, ledger.outflows, on_facets=True),
        "prescribed_outflow": CellData.of_facets(ledger.skeleton, ledger.prescribed),
        "production": CellData(cells, ledger.production),
        "source_size": CellData(cells, ledger.made),
        "term_size": CellData(cells, ledger.terms),
    }


class LoadedSolution(Solution):
    """A `Solution` from a file."""

    def __init__(self, reader: TreeReader, tree: Tree) -> None:
        self.time, self.error, self._cells = tree["time"], tree.get("error"), tree["u"].cells
        self._speeds, self._saved_traces = tree.get("greatest_rates"), tree["trace"]
        self.u, self.flux = (reader.function(tree[name], name) for name in ("u", "flux"))
        spaces = reader.spaces(tree["trace"].cells, tree["trace"].degree)
        self.trace = spaces.to_trace(tree["trace"].traces(spaces.skeleton))
        self._saved_ledger = Ledger(
            skeleton=spaces.skeleton,
            outflows=tree["outflow"].values,
            prescribed=tree["prescribed_outflow"].by_facet(spaces.skeleton),
            production=tree["production"].values,
            terms=tree["term_size"].values,
            made=tree["source_size"].values,
            conservative=tree["conservative"],
        )

    @functools.cached_property
    def _state(self) -> Any:  # type: ignore[override]
        refuse("Solution", "error_indicator and no post-processing but make_nonnegative")

    def _ledger(self) -> Ledger:
        return self._saved_ledger

    def _traces(self) -> CellData:
        return self._saved_traces

    def gradient(self, parameter: Parameters, where: Where = None) -> Any:
        """It has none."""
        refuse("Solution", "gradient")


def coupled_tree(solution: CoupledSolution) -> Tree:
    """The species come first among the fields."""
    inside, fields = inside_of(solution), {}
    cells = inside.means.cells
    for name, function in solution.items():
        outflows, amounts = integrals_of(solution, str(name))
        fields[str(name)] = {
            "values": CellData.of_function(cells, function),
            "flux": CellData.of_function(cells, solution.flux(name)),
            "outflow": CellData(cells, outflows, on_facets=True),
            "amount": None if amounts is None else CellData(cells, amounts),
        }
    return {
        "time": float(solution.time),
        "error": solution.error,
        "greatest_rates": inside.speeds,
        "thermal_voltage": inside.thermal_voltage,
        "fields": numbered(fields),
        "mean_density": inside.means,
        "unknowns": inside.unknowns,
    }


class LoadedCoupledSolution(CoupledSolution):
    """A `CoupledSolution` from a file."""

    def __init__(self, reader: TreeReader, tree: Tree) -> None:
        fields, means = by_name(tree["fields"]), tree["mean_density"]
        species = [name for name, each in fields.items() if "amount" in each]
        self.time, self.error, self.mesh = tree["time"], tree.get("error"), means.cells.msh
        self._skeleton = reader.spaces(means.cells).skeleton
        self._fields = {name: 1 + i if name in species else 0 for i, name in enumerate(fields)}
        self._functions = {n: reader.function(f.pop("values"), n) for n, f in fields.items()}
        self._fluxes = {n: reader.function(f.pop("flux"), f"{n} flux") for n, f in fields.items()}
        self._integrals = {self._fields[name]: each for name, each in fields.items()}
        self._saved_inside = Inside(
            species, tree["thermal_voltage"], tree["unknowns"], means, tree.get("greatest_rates")
        )

    def _outflows(self, field: int) -> np.ndarray:
        return self._integrals[field]["outflow"].values

    def _amounts(self, field: int) -> np.ndarray:
        return self._integrals[field]["amount"].values

    def _inside(self) -> Inside:
        return self._saved_inside

    def flux(self, key: Unknown | str) -> fem.Function:
        """See `CoupledSolution`."""
        saved = self._fluxes[self._name(key)]
        (flux := saved.copy()).name = saved.name
        return flux
