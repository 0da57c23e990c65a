"""A source or an initial density, which may be a sum of coefficients and point sources."""

from typing import Any

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.point_sources import Points, separate
from whdg_fenicsx.geometry.cells import Cells


class Sum:
    """Its terms, bound to a mesh.

    Attributes:
        samplers: At least one. Their names start with that of the sum.
        points: The point sources, if there are any.
    """

    def __init__(self, name: str, value: Any, cells: Cells) -> None:
        coefficients, points = separate(value)
        self.samplers = [
            Sampler(f"{name} (its coefficient {i + 1})" if i else name, each, cells)
            for i, each in enumerate(coefficients or [0.0])
        ]
        self.points = Points(name, points, cells) if points else None
