"""Our bases as Basix elements, so that FFCx's tensors and the tuned kernels' are the same."""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np
from basix import CellType

from whdg_fenicsx.reference import facets, polynomials


@functools.cache
def raviart_thomas_basis(cell: CellType, degree: int) -> np.ndarray:
    """A sparse orthonormal basis [function, axis, polynomial of degree + 1] of RT_degree."""
    dim = polynomials.dimension(cell)
    inner, outer = polynomials.count(cell, degree), polynomials.count(cell, degree + 1)
    units = np.eye(dim * outer).reshape(dim, outer, dim, outer)
    if dim == 1 or not polynomials.is_simplex(cell):
        powers = np.array(polynomials.exponents(cell, degree + 1))
        return units[np.all(powers <= degree + np.eye(dim)[:, None, :], axis=2)]
    points, to_coefficients = polynomials.projection(cell, degree + 1)
    top = polynomials.tabulate(cell, degree, points)[polynomials.count(cell, degree - 1) :]
    extra = (top[:, None, :] * points.T) @ to_coefficients
    extra[:, :, :inner] = 0
    flat = extra.reshape(len(extra), -1)
    flat = np.linalg.solve(np.linalg.cholesky(flat @ flat.T), flat)
    extra = polynomials.without_noise(flat).reshape(extra.shape)
    return np.concatenate([units[:, :inner].reshape(-1, dim, outer), extra])


def _discontinuous_element(
    cell: CellType, degree: int, basis: np.ndarray, piola: bool, complete_degree: int
) -> Any:
    """The element with the orthonormal basis [function, component, polynomial]."""
    size, components, _ = basis.shape
    points, to_coefficients = polynomials.projection(cell, degree)
    topology = basix.topology(cell)
    x = [[np.zeros((0, points.shape[1])) for _ in entities] for entities in topology]
    moments = [[np.zeros((0, components, 0, 1)) for _ in entities] for entities in topology]
    x[-1], moments[-1] = [points], [(basis @ to_coefficients.T)[..., None]]
    return basix.ufl.custom_element(
        cell,
        [components] if piola else [],
        (basis @ polynomials.in_basix_polynomials(cell, degree)).reshape(size, -1),
        x,
        moments,
        0,
        basix.MapType.contravariantPiola if piola else basix.MapType.identity,
        basix.SobolevSpace.L2,
        True,
        complete_degree,
        degree,
    )


@functools.cache
def modal_element(cell: CellType, degree: int, components: int | None = None) -> Any:
    """The element of `polynomials`, or a vector of them with the components interleaved."""
    if components is not None:
        return basix.ufl.blocked_element(modal_element(cell, degree), shape=(components,))
    if cell == CellType.point or degree == 0:
        return basix.ufl.element("DG", cell, 0)
    basis = np.eye(polynomials.count(cell, degree))[:, None, :]
    return _discontinuous_element(cell, degree, basis, False, degree)


@functools.cache
def raviart_thomas_element(cell: CellType, degree: int) -> Any:
    """The broken, Piola-mapped element of `raviart_thomas_basis`."""
    return _discontinuous_element(
        cell, degree + 1, raviart_thomas_basis(cell, degree), True, degree
    )


def flux_element(cell: CellType, degree: int, conservative: bool) -> Any:
    """The flux element of a method."""
    if conservative:
        return raviart_thomas_element(cell, degree)
    return modal_element(cell, degree, polynomials.dimension(cell))


def flux_basis(cell: CellType, degree: int, conservative: bool) -> np.ndarray:
    """The basis [function, axis, polynomial] of `flux_element`."""
    if conservative:
        return raviart_thomas_basis(cell, degree)
    size, dim = polynomials.count(cell, degree), polynomials.dimension(cell)
    return np.eye(size * dim).reshape(-1, size, dim).transpose(0, 2, 1)


@functools.cache
def raviart_thomas_divergence(cell: CellType, degree: int) -> np.ndarray:
    """Coefficients [function, polynomial of degree + 1] of the reference divergence."""
    derivatives = polynomials.derivatives(cell, degree + 1)
    return np.einsum("iap,apq->iq", raviart_thomas_basis(cell, degree), derivatives)


@functools.cache
def raviart_thomas_outflows(cell: CellType, degree: int) -> np.ndarray:
    """Moments [function, facet, mode] of the normal component, which the Piola map keeps."""
    normals = basix.cell.volume(cell) * facets.area_normals(cell)
    restrictions = facets.restrictions(cell, degree + 1, degree)
    return np.einsum("iap,fa,fpt->ift", raviart_thomas_basis(cell, degree), normals, restrictions)
