"""The tree of an `OperatingPoint`, and what is made of it again."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.portable import CellData, lattice, resampling
from whdg_fenicsx.geometry.cells import Cells
from whdg_fenicsx.method.coupled.drawing import Profiles
from whdg_fenicsx.method.coupled.restart import Unknowns
from whdg_fenicsx.output.shaped import ShapedFunction
from whdg_fenicsx.saving.naming import as_text, by_name, names_in, numbered
from whdg_fenicsx.saving.of_problems import refuse
from whdg_fenicsx.saving.trees import Tree, TreeReader
from whdg_fenicsx.semiconductor.bands import NAMES, Formulas
from whdg_fenicsx.semiconductor.results import Details, OperatingPoint, details_of, unknowns_in
from whdg_fenicsx.solvers.gradients.derivatives import Parameters
from whdg_fenicsx.support.errors import withholding

_FIELDS = (*NAMES, "electric_field", "electron_current_density", "hole_current_density")


def _shapes_tree(formulas: Formulas, cells: Cells) -> Tree:
    profiles = formulas.profiles
    vertices = resampling(cells.type, 1, basix.geometry(cells.type), lattice(cells.type, 1))
    return {
        "thermal_voltage": formulas.volt,
        "by_activity": formulas.has_activities,
        "greatest_ion_density": formulas.sites,
        "conducting": CellData(cells, formulas.conducting),
        "degenerate": CellData(cells, formulas.degenerate),
        "bands": CellData.of_modes(cells, formulas.degree, formulas.bands),
        "potential": CellData.of_modes(cells, profiles.degree, profiles.potential[:, 0]),
        "amplitude": CellData.of_modes(cells, profiles.degree - 1, profiles.amplitudes),
        "vertex_density": CellData(cells, profiles.at_vertices @ vertices, 1),
        "least_amplitude": CellData(cells, profiles.floors),
        "valence": CellData(cells, -profiles.signs),
        "level": CellData(cells, profiles.levels),
        "theta": CellData(cells, profiles.theta),
        "sigma": CellData(cells, profiles.sigma),
        "monotone": CellData(cells, profiles.monotone),
    }


def _loaded_formulas(tree: Tree) -> Formulas:
    cell = tree["potential"].cells.type
    vertices = resampling(cell, 1, lattice(cell, 1), basix.geometry(cell))
    profiles = Profiles(
        cell=cell,
        degree=tree["potential"].degree,
        signs=-tree["valence"].values,
        levels=tree["level"].values,
        potential=tree["potential"].modes()[:, None],
        amplitudes=tree["amplitude"].modes(),
        floors=tree["least_amplitude"].values,
        theta=tree["theta"].values,
        sigma=tree["sigma"].values,
        monotone=tree["monotone"].values,
        at_vertices=tree["vertex_density"].values @ vertices,
    )
    return Formulas(
        profiles=profiles,
        volt=tree["thermal_voltage"],
        conducting=tree["conducting"].values,
        degenerate=tree["degenerate"].values,
        bands=tree["bands"].modes(),
        degree=tree["bands"].degree,
        has_activities=tree["by_activity"],
        sites=tree["greatest_ion_density"],
    )


def point_tree(point: OperatingPoint) -> Tree:
    """See docs/saving.md."""
    details, contacts = details_of(point), list(point.bias)
    cells = details.cells

    def field(function: fem.Function) -> Tree:
        values = CellData.of_function(cells, function)
        return {"values": values, "error": CellData(cells, function.errors)}

    with withholding():
        tables = {"voltage": point.bias, "current": point.current, "current_error": point.errors}
        tables |= {"charge": point.charge, "charge_error": point.charge_errors}
    return {
        "contacts": as_text(contacts),
        **{
            key: np.array([table[name] for name in contacts], float)
            for key, table in tables.items()
        },
        "driven": np.array([name in details.driven for name in contacts]),
        "rtol": details.rtol,
        "fields": {name: field(getattr(point, name)) for name in _FIELDS},
        "ions": numbered({name: field(each) for name, each in point.ion_densities.items()}),
        "rates": numbered({name: field(each) for name, each in point.rates.items()}),
        "field_error": CellData(cells, details.drawing),
        "shapes": _shapes_tree(details.formulas, cells),
        "unknowns": unknowns_in(point) if details.is_stationary else None,
    }


class LoadedPoint(OperatingPoint):
    """An `OperatingPoint` from a file."""

    def __init__(self, reader: TreeReader, tree: Tree) -> None:
        contacts, drawing = names_in(tree["contacts"]), tree["field_error"]
        self.bias, self.current, self.errors, self._charge, self.charge_errors = (
            dict(zip(contacts, tree[key].tolist(), strict=True))
            for key in ("voltage", "current", "current_error", "charge", "charge_error")
        )
        self.error, self.mesh = max(self.errors.values()), drawing.cells.msh
        formulas, self._saved_unknowns = _loaded_formulas(tree["shapes"]), tree.get("unknowns")
        driven = [name for name, flag in zip(contacts, tree["driven"], strict=True) if flag]
        self._details = Details(
            drawing.cells, formulas, drawing.values, tree.get("rtol"), driven, "unknowns" in tree
        )

        def function(field: Tree, name: str, place: int | None = None) -> fem.Function:
            formula = None if place is None else lambda *where: formulas(*where)[:, place]
            plain = reader.function(field["values"], name)
            return ShapedFunction(plain, formula, field["error"].values)

        self._fields = {
            name: function(tree["fields"][name], name, i if name in NAMES else None)
            for i, name in enumerate(_FIELDS)
        }
        vars(self).update(self._fields)
        self.ion_densities = {
            name: function(each, f"{name}_density", i)
            for i, (name, each) in enumerate(by_name(tree["ions"]).items(), len(NAMES))
        }
        self.rates = {n: function(each, f"{n}_rate") for n, each in by_name(tree["rates"]).items()}

    def _unknowns(self) -> Unknowns:
        assert self._saved_unknowns is not None
        return self._saved_unknowns

    def gradient(self, contact: str, parameter: Parameters) -> Any:
        """It has none."""
        refuse("OperatingPoint", "gradient")
