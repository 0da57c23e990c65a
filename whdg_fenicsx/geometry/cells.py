"""The geometry of the cells that a rank owns."""

import copy
from collections.abc import Iterator
from typing import Literal, Self

import basix
import numpy as np
from basix import CellType
from dolfinx import mesh

from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.support.parallel import anywhere, collectively, largest

Selection = np.ndarray | slice
type Symmetry = Literal["cylindrical", "spherical"] | None
ALL = slice(None)
_POWERS = {None: 0, "cylindrical": 1, "spherical": 2}
_SUPPORTED = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_BATCH_VALUES = 2**18


def batches(count: int, values_per_cell: int) -> Iterator[slice]:
    """Ranges of cells whose temporary arrays stay in the processor's cache."""
    size = max(1, _BATCH_VALUES // values_per_cell)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``values @ matrix`` as one product, where NumPy would make one for each cell."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], matrix.shape[1])


def adjugate(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adjugates and determinants of matrices [..., d, d], d ≤ 3."""
    result = np.ones_like(matrices)
    if matrices.shape[-1] == 2:
        result[..., 0, 0], result[..., 1, 1] = matrices[..., 1, 1], matrices[..., 0, 0]
        result[..., 0, 1], result[..., 1, 0] = -matrices[..., 0, 1], -matrices[..., 1, 0]
    elif matrices.shape[-1] == 3:
        for a in range(3):
            result[..., a, :] = np.cross(matrices[..., (a + 1) % 3], matrices[..., (a + 2) % 3])
    return result, np.einsum("...i,...i", result[..., 0, :], matrices[..., 0])


def _check_supported(msh: mesh.Mesh) -> None:
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"msh must be a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    names = [cell.name for cell in msh.topology._cpp_object.cell_types]
    if len(names) > 1 or names[0] not in _SUPPORTED:
        raise ValueError(
            f"Unsupported cell type {' and '.join(names)}: "
            f"the mesh must have one of {', '.join(_SUPPORTED)}."
        )
    if msh.geometry.dim != msh.topology.dim:
        raise ValueError(
            f"The mesh has {msh.topology.dim}D cells in {msh.geometry.dim}D space. "
            f"If it is flat, create it with gdim={msh.topology.dim}."
        )
    if msh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh coordinates must be float64.")


def _check_symmetry(symmetry: Symmetry, dim: int) -> None:
    if not isinstance(symmetry, str | None) or symmetry not in _POWERS:
        raise ValueError(f"symmetry must be None, 'cylindrical' or 'spherical': got {symmetry!r}.")
    if dim + _POWERS[symmetry] > 3:
        wanted = "1D" if symmetry == "spherical" else "1D or 2D"
        raise ValueError(f"symmetry={symmetry!r} needs a {wanted} mesh, whose x[0] is the radius.")


class Cells:
    """Each cell's map from the reference cell, as coefficients of `polynomials`.

    Under a symmetry, a cell stands for its ring or its shell. All measures then hold the girth,
    which is 2π r or 4π r² at the radius r = x[0].

    Attributes:
        origin: The first vertex [cell, x].
        offsets: The map minus the origin [cell, x, polynomial].
        jacobian: The mean Jacobian [cell, x, axis]; `inverse` and `determinant` go with it.
        affine: The flags of the cells whose Jacobian is constant. The others are `curved`, even
            if their edges are straight. `all_affine` and `any_affine` speak of all ranks.
        extent: The diagonal of the whole mesh's bounding box.
        power: That of r in the girth, which without a symmetry is 1 = r⁰.
        volume: With the girth [cell]; `flat_volume` is without it.
        measure_degree: A bound on the polynomial degree of the measure.
        has_even_measure: Whether that is constant in every cell, on all ranks.
    """

    def __init__(self, msh: mesh.Mesh, symmetry: Symmetry = None) -> None:
        _check_supported(msh)
        _check_symmetry(symmetry, msh.topology.dim)
        self.symmetry, self.power = symmetry, _POWERS[symmetry]
        self.msh, self.comm, self.dim = msh, msh.comm, msh.topology.dim
        self.type: CellType = msh.basix_cell()
        self.count: int = msh.topology.index_map(self.dim).size_local
        self.indices = np.arange(self.count, dtype=np.int32)
        self.reference_volume = basix.cell.volume(self.type)
        self._coordinates = msh.geometry.x.copy()
        self._node_indices = msh.geometry.dofmaps[0][: self.count]
        if anywhere(self.comm, ~np.isfinite(self._coordinates)):
            raise ValueError("The mesh has NaN or infinite coordinates.")
        x = self._coordinates.T
        self.extent = float(
            np.linalg.norm([sum(largest(self.comm, s * v, -np.inf) for s in (1, -1)) for v in x])
        )
        self._fit_maps()
        gradients = polynomials.derivatives(self.type, self.degree)[:, :, 0]
        self.jacobian = times(self.offsets, gradients.T)
        scaled_inverse, self.determinant = adjugate(self.jacobian)
        self._check_not_degenerate()
        self.inverse = scaled_inverse / self.determinant[:, None, None]
        self.measure_degree = (self.dim + self.power) * self.degree
        self.has_even_measure = self.all_affine and not symmetry
        self.flat_volume = np.abs(self.determinant) * self.reference_volume
        curved = np.flatnonzero(~self.affine)
        self.flat_volume[curved] = self._flat_measure(2 * self.measure_degree, curved).sum(axis=1)
        self.volume = self.flat_volume
        if symmetry:
            if (least := -largest(self.comm, -x[0], -np.inf)) < -1e-12 * self.extent:
                raise ValueError(
                    f"With symmetry={symmetry!r}, x[0] is the radius and must not be negative, but "
                    f"the mesh reaches {least:g}."
                )
            self.volume = self.measure(self.measure_degree).sum(axis=1)

    def _fit_maps(self) -> None:
        element = self.msh.ufl_domain().ufl_coordinate_element().basix_element
        self.degree: int = element.degree
        nodes = np.stack([x[self._node_indices] for x in self._coordinates.T[: self.dim]], axis=1)
        self.origin = nodes[:, :, 0].copy()
        fit = np.linalg.inv(polynomials.tabulate(self.type, self.degree, element.points))
        self.offsets = times(nodes - self.origin[:, :, None], fit)
        self.affine = np.ones(self.count, dtype=bool)
        if (bends := polynomials.nonlinear(self.type, self.degree)).any():
            # Bends no larger than the rounding of the coordinates are not real.
            size = np.abs(self.origin) + np.abs(self.offsets[:, :, 0])
            size += np.abs(self.offsets) @ np.ones(len(fit))
            bent = np.abs(self.offsets) @ bends > 8 * np.finfo(float).eps * size
            self.affine = ~bent.any(axis=1)
            self.offsets[:, :, bends] *= ~self.affine[:, None, None]
        self.curved = self.indices[~self.affine]
        self.all_affine = not anywhere(self.comm, ~self.affine)
        self.any_affine = self.all_affine or anywhere(self.comm, self.affine)

    def _check_not_degenerate(self) -> None:
        edges = np.sqrt(np.einsum("cxa,cxa->ca", self.jacobian, self.jacobian))
        bad = np.abs(self.determinant) <= 1e-13 * edges.prod(axis=1)
        curved = np.flatnonzero(~self.affine)
        points, _ = polynomials.plain_rule(self.type, 2 * self.dim * self.degree)
        _, determinants = adjugate(self.jacobians(points, curved))
        bad[curved] |= (determinants * self.determinant[curved, None] <= 0).any(axis=1)
        with collectively(self.comm):
            if bad.any():
                raise ValueError(
                    f"The mesh has a degenerate cell, flat or folded, near {self.locate(bad)}."
                )

    def stretched(self, matrices: np.ndarray) -> Self:
        """Each cell by itself, under its own linear map [cell, x, x] of determinant 1."""
        cells = copy.copy(self)
        cells.offsets, cells.jacobian = matrices @ self.offsets, matrices @ self.jacobian
        cells.inverse = self.inverse @ adjugate(matrices)[0]
        return cells

    def midpoints(self) -> np.ndarray:
        """The mean [cell, x] of each cell's map."""
        return self.origin + self.offsets[:, :, 0]

    def sizes(self) -> np.ndarray:
        """Roughly each cell's greatest extent along a coordinate axis."""
        return np.abs(self.jacobian).sum(axis=2).max(axis=1)

    def locate(self, flags: np.ndarray) -> str:
        """The midpoint of the first flagged cell, for a message."""
        return f"({', '.join(f'{x:.6g}' for x in self.midpoints()[np.argmax(flags)])})"

    def locate_worst(self, values: np.ndarray) -> str:
        """The midpoint of the cell with the greatest value on any rank. Collective."""
        own = (values.max(), self.locate(values == values.max())) if len(values) else (-np.inf, "")
        return max(self.comm.allgather(own))[1]

    def have_moved(self) -> bool:
        """Whether the mesh's coordinates have changed since."""
        return anywhere(self.comm, not np.array_equal(self._coordinates, self.msh.geometry.x))

    def coordinates_of(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The coordinates [..., 3] of cells' local nodes, of which the vertices come first."""
        return self._coordinates[self._node_indices[cells, nodes]]

    def nodes(self, cells: Selection) -> np.ndarray:
        """Geometry nodes [cell, node, 3] less the origin, which would only add round-off."""
        nodes = self._coordinates[self._node_indices[cells]]
        return nodes - nodes[:, :1]

    def positions(self, points: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Physical coordinates [3, cell, point] of reference points."""
        table = polynomials.tabulate(self.type, self.degree, points)
        offsets = self.offsets[cells]
        x = np.zeros((3, len(offsets), len(points)))
        for axis in range(self.dim):
            np.matmul(offsets[:, axis], table, out=x[axis])
            x[axis] += self.origin[cells, axis, None]
        return x

    def jacobians(self, points: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Jacobians [cell, point, x, axis] at reference points."""
        table = polynomials.tabulate(self.type, self.degree, points)
        gradients = polynomials.derivatives(self.type, self.degree) @ table
        return np.tensordot(self.offsets[cells], gradients, axes=(2, 1)).transpose(0, 3, 1, 2)

    def girths(self, points: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Values [cell, point] at reference points. On the axis they are tiny, but not 0."""
        if not self.symmetry:
            return np.ones((len(self.indices[cells]), len(points)))
        radii = np.maximum(self.positions(points, cells)[0], 1e-30 * self.extent)
        return 2 * self.power * np.pi * radii**self.power

    def measure(self, degree: int, cells: Selection = ALL) -> np.ndarray:
        """Physical weights [cell, point] of the plain rule of a degree."""
        flat = self._flat_measure(degree, cells)
        if not self.symmetry:
            return flat
        return flat * self.girths(polynomials.plain_rule(self.type, degree)[0], cells)

    def _flat_measure(self, degree: int, cells: Selection) -> np.ndarray:
        points, weights = polynomials.plain_rule(self.type, degree)
        if self.all_affine:
            return self.flat_volume[cells, None] * weights
        _, determinants = adjugate(self.jacobians(points, cells))
        return np.abs(determinants) * (self.reference_volume * weights)
