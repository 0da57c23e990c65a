"""Static condensation, in batches of cells that fit the processor's cache."""

from collections.abc import Iterator

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.geometry.skeleton import Skeleton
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


class TraceOrientation:
    """Turns the traces of local tensors from the cell's orientation to the shared one."""

    def __init__(self, skeleton: Skeleton, degree: int) -> None:
        self._kinds = np.ascontiguousarray(skeleton.orientation)
        self._transforms = np.ascontiguousarray(facets.transforms(skeleton.type, degree))

    def apply(self, cells: np.ndarray, tensors: np.ndarray) -> None:
        """Turn interleaved tensors whose last rows are the traces [facet, mode]."""
        kernels.call(
            "orient_traces",
            *(len(cells), cells, *tensors.shape[1:3], tensors),
            *(self._kinds.shape[1], self._transforms.shape[1], self._kinds, self._transforms),
        )


def condense(
    cells: np.ndarray, tensors: np.ndarray, local: int, unpivoted: int, response: np.ndarray
) -> None:
    """Eliminate the local unknowns.

    The first `local` rows of each tensor are equations, tensor @ (x, y) = 0, for x in the first
    `local` columns. Then ``response[cell] @ y`` is x, followed by the values of the other rows.

    Args:
        cells: Where in `response` each tensor's result goes.
        tensors: Interleaved tensors, which are overwritten.
        local: How many unknowns to eliminate.
        unpivoted: How many of them come first with safe diagonal pivots. Rows of different
            units must not compete for a pivot.
        response: Array [cell, row, kept column].
    """
    kernels.call(
        "condense", len(cells), cells, *tensors.shape[1:3], tensors, local, unpivoted, response
    )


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
