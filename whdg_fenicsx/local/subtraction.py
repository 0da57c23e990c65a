"""Local tensors that transport only the part of the density that is not at rest."""

import numpy as np

from whdg_fenicsx import kernels
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.local.inputs import Assembler, Assemblers, LocalProblem


class Subtraction:
    """What the assemblers of all cells share, as vectors [cell, row of a tensor].

    Attributes:
        profile: e.
        reaction: The reaction's terms for e, which are not taken away.
        amplitude: The functional that measures e.
    """

    def __init__(self, problem: LocalProblem, assemblers: Assemblers) -> None:
        spaces, profile = problem.spaces, problem.profile
        # This flux cancels the remainder's, so that the total flux of e is zero.
        flux, traces = -problem.carried(profile.density), profile.traces.transpose(1, 0, 2)
        self.profile = np.hstack([flux, profile.density.values[:, 0], *traces])
        self.amplitude, self.reaction = np.zeros((2, *self.profile.shape))
        reaction = problem.reaction.trimmed()
        reacting = reaction.product(profile.density, spaces.degree + reaction.degree)
        lost = np.zeros((spaces.cells.count, spaces.density_size))
        for plain, cells in assemblers:
            self.amplitude[cells, spaces.flux_size :] = plain.amplitudes(cells)
            plain.loads(reacting, cells, lost)
        self.reaction[:, spaces.flux_size : spaces.local_size] = lost


class RestAssembler:
    """An `Assembler` whose transport terms act on x - amplitude(x) e, as `forms.py` says.

    Attributes:
        plain: That of the terms themselves.
        vectors: Those of the `Subtraction`, as the kernels take them.
    """

    def __init__(self, plain: Assembler, subtraction: Subtraction) -> None:
        self.plain = plain
        self.vectors = subtraction.profile, subtraction.reaction, subtraction.amplitude

    def tensors(self, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        self.plain.tensors(cells, out)
        kernels.call("subtract_rest", len(cells), cells, *out.shape[1:3], out, *self.vectors)

    def loads(self, source: CellField, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        self.plain.loads(source, cells, out)

    def amplitudes(self, cells: np.ndarray) -> np.ndarray:
        """See `Assembler`."""
        return self.plain.amplitudes(cells)
