"""The columns of results, as files and as the labels of pictures."""

import csv
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from whdg_fenicsx.support.files import PathLike, replacing
from whdg_fenicsx.support.parallel import collectively


def named(quantity: str, by_contact: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A column for each contact."""
    return {f"{name} {quantity}": values for name, values in by_contact.items()}


def terminal_columns(
    per_size: str,
    voltage: Mapping[str, np.ndarray],
    current: Mapping[str, np.ndarray],
    error: np.ndarray,
    errors: Mapping[str, np.ndarray],
    charge: Mapping[str, np.ndarray],
    charge_errors: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Those that a `Curve` and a `Transient` share."""
    columns = named("voltage (V)", voltage) | named(f"current (A{per_size})", current)
    columns["estimated relative error"] = error
    columns |= named("estimated relative error", errors)
    columns |= named(f"charge (C{per_size})", charge)
    return columns | named("charge's estimated relative error", charge_errors)


def write_columns(comm: MPI.Comm, path: PathLike, columns: Mapping[str, np.ndarray]) -> None:
    """As CSV in UTF-8. Collective."""
    with replacing(comm, path) as draft, collectively(comm):
        if comm.rank == 0:
            with draft.open("w", newline="", encoding="utf-8") as file:
                rows = np.transpose([np.ravel(each) for each in columns.values()]).tolist()
                csv.writer(file).writerows([columns, *rows])


def pretty(label: str) -> str:
    """With its square as a superscript."""
    return label.removesuffix("^2)") + "²)" if label.endswith("^2)") else label
