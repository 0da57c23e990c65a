"""Local tensors from the UFL forms, for any cell."""

import numpy as np
import ufl

from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.geometry.cells import batches
from whdg_fenicsx.local.cellwise import CellForms, FormKernel
from whdg_fenicsx.local.condensation import interleave
from whdg_fenicsx.local.inputs import LocalProblem
from whdg_fenicsx.method.forms import Scheme
from whdg_fenicsx.reference.elements import flux_element


def create_scheme(problem: LocalProblem) -> tuple[CellForms, Scheme]:
    """The forms of a local problem, with its data as their coefficients."""
    forms = CellForms(problem.spaces.cells, problem.quadrature_degree)
    scheme = Scheme(
        problem.spaces.conservative,
        alpha=forms.field(problem.alpha),
        narrowing=forms.matrices(problem.narrowing, problem.turning),
        exponent=forms.field(problem.weight.exponent),
        remainder=forms.field(problem.weight.remainder, vector=True),
        reaction=forms.field(problem.reaction),
        tau=forms.per_cell(problem.tau),
        upwind=forms.per_cell(problem.upwind),
        girth=forms.girth,
        n=forms.n,
        dx=forms.dx,
        ds=forms.ds,
    )
    return forms, scheme


class FormAssembler:
    """An `Assembler` that runs FFCx's kernels."""

    def __init__(self, problem: LocalProblem) -> None:
        self._problem, spaces = problem, problem.spaces
        forms, scheme = create_scheme(problem)
        mixed = ufl.MixedFunctionSpace(
            forms.space(flux_element(spaces.cells.type, spaces.degree, spaces.conservative)),
            forms.scalar_space(spaces.degree),
            forms.trace_space(spaces.degree),
        )
        J, U, Uhat = ufl.TrialFunctions(mixed)
        Q, W, xi = ufl.TestFunctions(mixed)
        a = scheme.flux_law(J, U, Uhat, Q) + scheme.balance(J, U, Uhat, W)
        a += scheme.outflow(J, U, Uhat, xi)
        compiled = forms.compile([block for row in ufl.extract_blocks(a) for block in row])
        self._blocks: list[list[FormKernel]] = [compiled[:3], compiled[3:6], compiled[6:]]

    def tensors(self, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        interleave(np.block([[kernel(cells) for kernel in row] for row in self._blocks]), out)

    def loads(self, source: CellField, cells: np.ndarray, out: np.ndarray) -> None:
        """See `Assembler`."""
        forms, scheme = create_scheme(self._problem)
        W = ufl.TestFunction(forms.scalar_space(self._problem.spaces.degree))
        (kernel,) = forms.compile([scheme.load(forms.field(source), W)])
        for batch in batches(len(cells), source.values.shape[2]):
            out[cells[batch]] = kernel(cells[batch])

    def amplitudes(self, cells: np.ndarray) -> np.ndarray:
        """See `Assembler`."""
        forms, scheme = create_scheme(self._problem)
        degree = self._problem.spaces.degree
        dual = forms.coefficient(forms.trace_space(degree), self._problem.profile.dual)
        mixed = ufl.MixedFunctionSpace(forms.scalar_space(degree), forms.trace_space(degree))
        blocks = ufl.extract_blocks(scheme.amplitude(dual, *ufl.TestFunctions(mixed)))
        return np.hstack([kernel(cells) for kernel in forms.compile(blocks)])
