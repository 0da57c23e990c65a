"""Velocities that are meant to be free of divergence, and are only nearly so.

A computed flow makes and swallows a little fluid in its cells, on its facets and at its walls.
Where diffusion is weak and the flow is slow, the density gathers there many times over.
"""

import functools

import numpy as np

from whdg_fenicsx.data.conditions import Dirichlet, Outflow, is_closed
from whdg_fenicsx.data.fields import CellField
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.method.coupled.vertices import hats
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.solvers.linear.operator import Operator, Settings
from whdg_fenicsx.solvers.linear.unknowns import State
from whdg_fenicsx.support.errors import warn
from whdg_fenicsx.support.parallel import largest, total
from whdg_fenicsx.trace.boundary import Boundary


def _walls(spaces: Spaces, boundary: Boundary) -> np.ndarray:
    """The facets that let nothing through."""
    walls = spaces.skeleton.exterior.copy()
    for condition, flags in boundary.places:
        walls &= ~flags | is_closed(condition)
    return walls


class _Defects:
    """What keeps a drift from being incompressible, up to a degree.

    Attributes:
        reference: Its components under the Piola map, times the girth.
        divergence: In the cells.
        outflows: Moments [cell, local facet, mode] of β·n, as the cells see them.
        counted: By facet, whether its cells' outflows should sum to zero.
    """

    def __init__(self, drift: CellField, degree: int, spaces: Spaces, walls: np.ndarray) -> None:
        cells, self._spaces = drift.cells, spaces
        if cells.symmetry:
            drift = drift.pulled_back(degree).pushed_forward(vector=True).times_girth()
            degree = drift.degree
        self.reference = drift.pulled_back(degree)
        slopes = np.tensordot(self.reference.values, polynomials.derivatives(cells.type, degree), 2)
        self.divergence = CellField(cells, degree, slopes[:, None]).pushed_forward()
        self.divergence = self.divergence.over_girth(self.divergence.degree)
        normals = cells.reference_volume * facets.area_normals(cells.type)
        moments = (
            normals[:, :, None, None]
            * facets.restrictions(cells.type, degree, spaces.degree)[:, None]
        )
        signed = self.reference.scaled(np.sign(cells.determinant)).values
        self.outflows = np.tensordot(signed, moments, ((1, 2), (1, 2)))
        self.counted = ~spaces.skeleton.exterior | walls

    def jumps(self) -> np.ndarray:
        """The moments [facet, mode] of the flow that ends on a facet."""
        skeleton = self._spaces.skeleton
        turns = facets.transforms(skeleton.type, self._spaces.degree)[skeleton.orientation]
        shared = np.einsum("cfs,cfst->cft", self.outflows, turns)
        return skeleton.sum_over_cells(shared) * self.counted[:, None]

    def are_noise(self, drift: CellField) -> bool:
        """Whether they cancel against the hat functions, as those of a real compression do not."""
        cells, skeleton = drift.cells, self._spaces.skeleton
        on_facets = np.abs(self.jumps()[: skeleton.owned]).sum()
        gross = total(cells.comm, self.divergence.magnitude() @ cells.volume + on_facets)
        points, to_coefficients = polynomials.projection(cells.type, 1)
        gradients = (
            hats(cells.type, points) @ to_coefficients @ polynomials.derivatives(cells.type, 1)
        )
        against = np.tensordot(self.reference.of_degree(1).values, gradients, ((1, 2), (0, 2)))
        sums = np.zeros((len(skeleton.global_vertices), 2))
        factors = cells.reference_volume * np.sign(cells.determinant)[:, None]
        np.add.at(sums[:, 0], skeleton.cell_vertices, factors * against)
        own, local = np.nonzero(~self.counted[skeleton.cell_facets])
        sums[skeleton.cell_vertices[own[:, None], facets.facet_vertices(cells.type)[local]], 1] = 1
        weak, is_open = skeleton.sum_at_vertices(sums)[: skeleton.owned_vertices].T
        flow = total(cells.comm, drift.magnitude() * cells.volume / cells.sizes())
        return 1e-9 * flow < gross and total(cells.comm, np.abs(weak[is_open == 0])) < gross / 4


class Projection:
    """To the nearest Raviart-Thomas field that has no divergence and crosses no closed wall.

    The difference is the flux of a Poisson problem, whose potential is zero on the facets with a
    Dirichlet or an Outflow condition. Other open facets keep their flow.
    """

    def __init__(self, spaces: Spaces, boundary: Boundary, settings: Settings) -> None:
        skeleton, cells = spaces.skeleton, spaces.cells
        self._spaces, self._walls = (
            Spaces(skeleton, max(spaces.degree, 1), True),
            _walls(spaces, boundary),
        )
        free = [
            skeleton.unjoin(f) for c, f in boundary.places if isinstance(c, Dirichlet | Outflow)
        ]
        held = Boundary(self._spaces, [Dirichlet(0.0, np.flatnonzero(f)) for f in free], None)
        # The faint reaction fixes the potential's level in a closed vessel.
        constant = functools.partial(CellField.constant, cells)
        laplace = Transport(
            constant(1), constant(0, cells.dim), None, constant(1e-8 / cells.extent**2), None
        )
        own = Settings("conservative", None, True, True, None, settings.solver, widens=False)
        self._operator = Operator(self._spaces, laplace, constant(0), held, own)
        self._last: tuple[np.ndarray, CellField] | None = None

    def __call__(self, drift: CellField) -> CellField:
        """Collective. It warns if the drift was far from incompressible."""
        spaces, cells = self._spaces, drift.cells
        if self._last and not largest(cells.comm, drift.values != self._last[0]):
            return self._last[1]
        defects = _Defects(drift, spaces.degree, spaces, self._walls)
        mending = self._operator.respond(defects.divergence.scaled(-1.0), -defects.jumps())
        reference = drift.pulled_back(spaces.degree) + spaces.flux_components(mending.flux)
        if polynomials.is_simplex(cells.type) and not cells.symmetry:
            reference = reference.of_degree(spaces.degree)  # Its other terms are a divergence.
        result = reference.pushed_forward(vector=True).without_round_off()
        scale = largest(cells.comm, np.abs(drift.values)) or 1.0
        changes, sizes = (
            each.scaled(1 / scale).magnitude() ** 2 * cells.volume
            for each in (result + drift.scaled(-1.0), drift)
        )
        if (share := (total(cells.comm, changes) / (total(cells.comm, sizes) or 1)) ** 0.5) > 0.2:
            warn(
                f"incompressible=True changes beta by {share:.0%}, most near "
                f"{cells.locate_worst(changes / cells.volume)}. It is far from free of divergence, "
                "or it crosses a boundary that has no condition and so is closed."
            )
        self._last = drift.values, result
        return result


def noisy_defects(
    state: State, reaction: CellField, boundary: Boundary
) -> tuple[CellField, np.ndarray] | None:
    """The source and the facets' outflows that would undo a drift's defects, if those are noise."""
    spaces, drift = state.local.spaces, state.transport.drift
    walls, richer = _walls(spaces, boundary), Spaces(spaces.skeleton, drift.degree, False)
    defects = _Defects(drift, drift.degree, richer, walls)
    if spaces.cells.dim == 1 or not defects.are_noise(drift):
        return None
    points, to_modes = polynomials.projection(spaces.skeleton.type, drift.degree + spaces.degree)
    jumps, traces = (
        values @ polynomials.tabulate(spaces.skeleton.type, degree, points)
        for values, degree in [(defects.jumps(), drift.degree), (state.traces, spaces.degree)]
    )
    # A reaction of -div β already makes up for the divergence.
    left = min(defects.divergence, defects.divergence + reaction, key=CellField.norm)
    return left.product(state.density, spaces.degree + 1), (jumps * traces) @ to_modes[
        :, : spaces.trace_size
    ]


def warn_if_they_matter(
    operator: Operator, state: State, defects: tuple[CellField, np.ndarray]
) -> None:
    """Take the `noisy_defects` of a state."""
    cells, change = state.density.cells, operator.respond(*defects).density.magnitude()
    if largest(cells.comm, change) > largest(cells.comm, state.density.magnitude()) / 20:
        warn(
            "beta looks meant to be free of divergence, but its small divergence and normal jumps "
            f"change the solution, most near {cells.locate_worst(change)}. "
            "Pass incompressible=True."
        )
