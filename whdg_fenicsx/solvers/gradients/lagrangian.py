"""What a kind of problem has to supply for the gradients of its goal."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.solvers.gradients.stand_ins import Substitution

CHANGED = (
    "The data have changed since the solve, so its gradient can no longer be found. Take it before "
    "changing them, or solve again."
)


class Lagrangian(ABC):
    """The goal plus the adjoint times the residuals, with the unknowns held at the solution.

    Its derivative by any parameter is the goal's. Making one solves the adjoint, and raises if the
    data are no longer those of the solve. All methods are collective.

    Attributes:
        goal: The goal's value.
        noise: About the round-off [cell, term] of the `changes`.
        links: The interior facets across which a cell's data act on its neighbour's terms.
        rule: The points and the weights at which the cells see the `data`.
        data: The coefficients whose jumps must stay in place.
        touched: Set by `changes` when any datum differs from that of the solve.
        blur: About the error of parameter × derivative that cells of lowest order cause.
        caveat: For a warning: what may have kept the differences from agreeing.
    """

    goal: float
    noise: np.ndarray
    links: np.ndarray
    rule: tuple[np.ndarray, np.ndarray]
    data: Sequence[Sampler] = ()
    touched = False
    blur = 0.0
    caveat = ""

    @abstractmethod
    def __init__(self, skeleton: Skeleton, substitution: Substitution) -> None:
        """The subclass reads its data through the substitution."""
        self.skeleton, self.substitution = skeleton, substitution

    def holds(self, item: fem.Constant | fem.Function) -> bool:
        """Whether an expression of the problem holds it."""
        return self.substitution.has_met(item)

    @abstractmethod
    def changes(self, by_cell: bool) -> np.ndarray:
        """Those of the terms [cell, term], from the data of the solve to the data as they are now.

        With `by_cell`, each cell's terms must be those that its own data cause.
        """

    @abstractmethod
    def check_acts_by_cell(self, broken: fem.Function) -> None:
        """Raise if a stand-in's values in one cell are known to act on distant ones."""
