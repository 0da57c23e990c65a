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
