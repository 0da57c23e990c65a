"""Local tensors that transport only the part of the density that is not at rest."""

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.local.inputs import Assembler, LocalProblem


class RestAssembler:
    """An `Assembler` whose transport terms act on x - amplitude(x) e, as `forms.py` says."""

    def __init__(self, problem: LocalProblem, plain: Assembler, cells: np.ndarray) -> None:
        self._plain, spaces, profile = plain, problem.spaces, problem.profile
        # This flux cancels the remainder's, so that the total flux of e is zero.
        flux, traces = -problem.carried(profile.density), profile.traces.transpose(1, 0, 2)
        self._profile = np.hstack([flux, profile.density.values[:, 0], *traces])
        self._amplitude = np.zeros_like(self._profile)
        self._amplitude[cells, spaces.flux_size :] = plain.amplitudes(cells)
        reaction, lost = (
            problem.reaction.trimmed(),
            np.zeros((spaces.cells.count, spaces.density_size)),
        )
        plain.loads(reaction.product(profile.density, spaces.degree + reaction.degree), cells, lost)
        self._reaction = np.zeros_like(self._profile)
        self._reaction[:, spaces.flux_size : spaces.local_size] = lost

    def tensors(self, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        self._plain.tensors(cells, out)
        kernels.call(
            "subtract_rest",
            *(len(cells), cells, *out.shape[1:3], out),
            *(self._profile, self._reaction, self._amplitude),
        )

    def loads(self, source: CellField, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        self._plain.loads(source, cells, out)

    def amplitudes(self, cells: np.ndarray) -> np.ndarray:
        """See `Assembler`."""
        return self._plain.amplitudes(cells)
