"""The trees of what a device's analyses return. Their operating points are written apart."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.saving.naming import as_text, names_in
from whdg_fenicsx.saving.trees import Tree
from whdg_fenicsx.semiconductor.admittance import Admittance
from whdg_fenicsx.semiconductor.curve import Curve
from whdg_fenicsx.semiconductor.results import OperatingPoint
from whdg_fenicsx.semiconductor.solar import SolarCell
from whdg_fenicsx.semiconductor.switching import Transient

type Points = Sequence[OperatingPoint | None]

_FIGURES = (
    "short_circuit_current",
    "open_circuit_voltage",
    "maximum_power",
    "maximum_power_voltage",
    "maximum_power_current",
    "fill_factor",
    "error",
)
_SPECIAL_POINTS = "short_circuit", "open_circuit", "maximum_power_point"


def _tables(dim: int, **tables: Mapping[str, np.ndarray]) -> dict[str, object]:
    """Each as one array [contact, ...]."""
    names = list(tables["voltage"])
    arrays = {key: np.array([each[name] for name in names]) for key, each in tables.items()}
    return {"dimension": dim, "contacts": as_text(names), **arrays}


def _swept(tree: Tree) -> tuple[str, dict[str, np.ndarray]]:
    """The contact, and the voltages of all."""
    names = names_in(tree["contacts"])
    return names[tree["contact"]], dict(zip(names, tree["voltage"], strict=True))


def curve_tree(curve: Curve) -> Tree:
    """See docs/saving.md, as for all trees."""
    place = list(curve.voltage).index(curve.contact)
    return _tables(curve.dim, voltage=curve.voltage) | {"contact": place, "order": curve.order}


def loaded_curve(comm: MPI.Comm, tree: Tree, points: Points) -> Curve:
    """The reverse."""
    return Curve(*_swept(tree), list(points), comm, tree["dimension"], tree["order"])


def solar_tree(cell: SolarCell) -> Tree:
    """That of its curve, with more."""
    places = {name: cell.curve.points.index(getattr(cell, name)) for name in _SPECIAL_POINTS}
    return {**curve_tree(cell.curve), **places, **{n: float(getattr(cell, n)) for n in _FIGURES}}


def loaded_solar_cell(comm: MPI.Comm, tree: Tree, points: Points) -> SolarCell:
    """The reverse."""
    curve = loaded_curve(comm, tree, points)
    special: dict[str, Any] = {name: curve.points[tree[name]] for name in _SPECIAL_POINTS}
    return SolarCell(**{name: tree[name] for name in _FIGURES}, **special, curve=curve)


def transient_tree(run: Transient) -> Tree:
    """Its tables go by [contact, time]."""
    values = {"voltage": run.voltage, "current": run.current, "charge": run.charge}
    tables = _tables(run.dim, **values, current_error=run.errors, charge_error=run.charge_errors)
    return tables | {"time": run.time, "steps": run.steps, "cells": run.cells}


def loaded_transient(comm: MPI.Comm, tree: Tree, points: Points) -> Transient:
    """The reverse."""
    keys = "voltage", "current", "charge", "current_error", "charge_error"
    names, values = names_in(tree["contacts"]), np.array([tree[key].T for key in keys])
    return Transient(
        comm, tree["dimension"], names, tree["time"], values, tree["steps"], tree["cells"], points
    )


def admittance_tree(signal: Admittance) -> Tree:
    """Its tables go by [contact, bias, frequency]."""
    values = {"conductance": signal.conductance, "capacitance": signal.capacitance}
    tables = _tables(signal.dim, voltage=signal.voltage, **values, error=signal.errors)
    place = list(signal.voltage).index(signal.contact)
    return tables | {"contact": place, "frequency": signal.frequency, "cells": signal.cells}


def loaded_admittance(comm: MPI.Comm, tree: Tree, points: Points) -> Admittance:
    """The reverse. It has no points."""
    values = np.array([tree[key] for key in ("conductance", "capacitance", "error")])
    return Admittance(
        comm, tree["dimension"], *_swept(tree), tree["frequency"], values, tree["cells"]
    )
