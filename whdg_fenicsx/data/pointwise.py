"""UFL expressions at any points, through a law that is compiled once for their form."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.classes import FormArgument, GeometricQuantity, SpatialCoordinate

from whdg_fenicsx.data.laws import SampledLaw, compile_law
from whdg_fenicsx.data.translation import POTENTIAL_INPUTS, Sampled


def is_formula(expression: Any) -> bool:
    """Whether a UFL expression is made of coordinates, numbers and Constants alone."""
    terms = extract_type(expression, (FormArgument, GeometricQuantity, ufl.Constant))
    return all(isinstance(term, SpatialCoordinate | fem.Constant) for term in terms)


class PointwiseExpression:
    """An expression without unknowns. Making one is collective.

    Attributes:
        leaves: Its Functions, their derivatives and its geometric terms other than x.
    """

    def __init__(self, comm: MPI.Comm, expression: Any) -> None:
        shape = expression.ufl_shape
        entries = [expression[index] for index in np.ndindex(shape)] if shape else [expression]
        self.law = compile_law(comm, entries, [])
        self.leaves = [field for field in self.law.fields if field.value is not SpatialCoordinate]

    def __call__(
        self, x: np.ndarray, leaf_values: Callable[[Sampled], np.ndarray] | None = None
    ) -> np.ndarray:
        """Values [site, component, point] at coordinates [3, site, point]."""
        law, shape = self.law, x.shape[1:]
        fields = np.empty((shape[0], len(law.fields), shape[1]))
        for i, field in enumerate(law.fields):
            if leaf_values is None or field.value is SpatialCoordinate:
                fields[:, i] = x[field.component]
            else:
                fields[:, i] = leaf_values(field)
        sites, values = np.arange(shape[0], dtype=np.int32), np.empty((len(law.outputs), *shape))
        unread = np.empty((POTENTIAL_INPUTS, *shape))
        SampledLaw(law, len(sites), sites, fields).apply(sites, unread, values, None)
        return values.transpose(1, 0, 2)
