"""Complex linear solves on a real PETSc.

The cells are condensed in complex arithmetic. In the trace system, the real and the imaginary part
of each field are two fields. Each is refined against its own terms, so a part that is a tiny share
of the other keeps its relative accuracy.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from whdg_fenicsx.solvers.coupled.linear_step import LinearSolver, Pin, Unknowns
from whdg_fenicsx.trace.nodal_spaces import Parts


class PhasorSolver(LinearSolver):
    """For complex tensors, and all fields."""

    dtype = complex

    def _assemble(
        self, schur: np.ndarray, sizes: np.ndarray, used: np.ndarray, pins: Sequence[Pin]
    ) -> Parts:
        count, facets, size = len(schur), self._skeleton.per_cell, self._matrix.block_size // 2
        blocks = schur.reshape(count, facets, size, facets, size)
        real = np.empty((count, facets, 2, size, facets, 2, size))
        real[:, :, 0, :, :, 0] = real[:, :, 1, :, :, 1] = blocks.real
        real[:, :, 0, :, :, 1], real[:, :, 1, :, :, 0] = -blocks.imag, blocks.imag
        pins = [*pins, *(replace(pin, field=pin.field + sizes.shape[1]) for pin in pins)]
        real = real.reshape(count, 2 * facets * size, 2 * facets * size)
        return super()._assemble(real, np.hstack([sizes, sizes]), np.hstack([used, used]), pins)

    def _respond(self, rows: slice, traces: np.ndarray, side: int | None) -> np.ndarray:
        response, size = self._response[:, rows], len(self._traces)
        own = traces[self._skeleton.cell_facets].reshape(-1, size, 1)
        values = (response[:, :, :size] @ own)[:, :, 0]
        return values if side is None else values + response[:, :, size + side]

    def _solve_scaled(
        self, rhs: np.ndarray, given: np.ndarray | float, side: int | None
    ) -> Unknowns:
        scaled = self._solve_traces(rhs.reshape(-1, self._matrix.block_size))
        parts, count = scaled.reshape(rhs.shape) * self._columns, self._shape[0] // 2
        traces = given + parts[:, :count] + 1j * parts[:, count:]
        return self._respond(slice(len(self._local)), traces, side), traces

    def solve(self, given: np.ndarray, side: int | None = 0) -> Unknowns:
        """See `LinearSolver`."""
        rows = self._respond(slice(len(self._local), None), given, side)
        rows = rows.reshape(len(rows), self._skeleton.per_cell, self._matrix.block_size // 2)
        rhs = self._on_facets(np.dstack([rows.real, rows.imag])) * self._rows
        return self._solve_scaled(rhs, given, side)
