"""Static condensation, in batches of cells that fit the processor's cache."""

from collections.abc import Iterator

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.reference import facets

_BATCH_BYTES = 2**22


def interleaved_batches(
    cells: np.ndarray, rows: int, columns: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of cells, each with scratch space [group, row, column, lane] for its tensors."""
    lanes = kernels.library().lane_count()
    size = rows * columns * lanes
    groups = max(1, _BATCH_BYTES // (8 * size))
    memory = np.empty(groups * size + 8)
    aligned = memory[-memory.ctypes.data % 64 // 8 :][: groups * size]
    scratch = aligned.reshape(groups, rows, columns, lanes)
    for first in range(0, len(cells), groups * lanes):
        batch = cells[first : first + groups * lanes]
        yield batch, scratch[: -(-len(batch) // lanes)]


def interleave(tensors: np.ndarray, out: np.ndarray) -> None:
    """Copy tensors [cell, row, column] to the first columns of `out`, and clear the rest."""
    groups, rows, _, lanes = out.shape
    columns = tensors.shape[2]
    padded = tensors[np.minimum(np.arange(groups * lanes), len(tensors) - 1)]
    out[:, :, :columns] = padded.reshape(groups, lanes, rows, columns).transpose(0, 2, 3, 1)
    out[:, :, columns:] = 0


class Condensation:
    """Eliminates the local unknowns, and turns the traces to their facets' shared orientation.

    The local rows of each tensor are equations, tensor @ (x, y) = 0, for x in the local columns.
    Then ``response[place] @ y`` is x, followed by the values of the other rows.

    Args:
        spaces: The spaces.
        loads: The loads [cell, W, load], whose multiples follow the traces in y.
    """

    def __init__(self, spaces: Spaces, loads: np.ndarray) -> None:
        self._spaces, self._loads, skeleton = spaces, loads, spaces.skeleton
        self.shape = spaces.tensor_size, spaces.tensor_size + loads.shape[2]
        are_shared = loads.strides[0] == 0
        members = {
            "rows": self.shape[0],
            "columns": self.shape[1],
            "local": spaces.local_size,
            # The flux has safe diagonal pivots, and rows of different units must not compete.
            "unpivoted": spaces.flux_size,
            "facets": skeleton.per_cell,
            "trace_size": spaces.trace_size,
            "orientation": skeleton.orientation,
            "transforms": facets.transforms(skeleton.type, spaces.degree),
            "loads": loads[:1] if are_shared else loads,
            "load_stride": 0 if are_shared else loads.shape[1] * loads.shape[2],
        }
        self.plan = kernels.Struct("Condensation", members)

    def set_loads(self, cells: np.ndarray, tensors: np.ndarray) -> None:
        """Fill the last columns of interleaved tensors."""
        spaces = self._spaces
        balance = tensors[:, spaces.flux_size : spaces.local_size, spaces.tensor_size :]
        interleave(-self._loads[cells], balance)

    def __call__(
        self, cells: np.ndarray, tensors: np.ndarray, places: np.ndarray, response: np.ndarray
    ) -> None:
        """Fill response [place, row, kept column] from interleaved tensors, overwriting them."""
        kernels.call("condense", self.plan, len(cells), cells, tensors, places, response)


def apply_response(
    response: np.ndarray, first_row: int, skeleton: Skeleton, traces: np.ndarray, loads: np.ndarray
) -> np.ndarray:
    """``response[cell, first_row:] @ y``, for y made of traces [facet, mode] and loads[cell]."""
    count, rows, _ = response.shape
    result = np.empty((count, rows - first_row))
    kernels.call(
        "apply_response",
        *(count, rows, first_row, response),
        *(skeleton.per_cell, traces.shape[1], skeleton.cell_facets, traces),
        *(loads.shape[1], loads, result),
    )
    return result
