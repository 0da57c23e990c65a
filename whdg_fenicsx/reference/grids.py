"""Plain rules as tables that the kernels apply one axis at a time.

On quadrilaterals and hexahedra the rules and the polynomials are products along the axes, which
makes a mass matrix as cheap as a few of its rows. A simplex counts as one axis.
"""

import functools
import math
from typing import Any

import basix
import numpy as np
from basix import CellType

from whdg_fenicsx import kernels
from whdg_fenicsx.reference import facets, polynomials

_PADDING = 8


def _padded(table: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.pad(table, ((0, 0), (0, -table.shape[1] % _PADDING))))


def _factor(cell: CellType) -> tuple[CellType, int]:
    """The shape of which the cell is a power, and that power."""
    if polynomials.is_simplex(cell):
        return cell, 1
    return CellType.interval, polynomials.dimension(cell)


def _powers(cell: CellType, degree: int) -> np.ndarray:
    """The factors [polynomial, axis] of each polynomial."""
    if polynomials.is_simplex(cell):
        return np.arange(polynomials.count(cell, degree), dtype=np.int32)[:, None]
    return np.array(polynomials.exponents(cell, degree), dtype=np.int32)


def _grid(
    cell: CellType, degree: int, rules: list[tuple[np.ndarray, np.ndarray]]
) -> dict[str, Any]:
    """The kernels' ``Grid`` for the points and weights along each axis."""
    shape, _ = _factor(cell)
    tables = [polynomials.tabulate(shape, degree, points) for points, _ in rules]
    weights = functools.reduce(np.multiply.outer, [own for _, own in rules]).ravel()
    derivatives = polynomials.derivatives(shape, degree)
    return {
        "axes": len(rules),
        "size": len(weights),
        "points": [len(own) for _, own in rules],
        "weights": basix.cell.volume(cell) * weights,
        "powers": _powers(cell, degree),
        "tables": [_padded(table) for table in tables],
        "slopes": [_padded(slope @ table) for table in tables for slope in derivatives],
    }


def _sides(cell: CellType, degree: int, rule: int) -> list[dict[str, Any]]:
    """The grids on the facets, whose axes are in the same order as the cell's."""
    if polynomials.is_simplex(cell):
        points, weights = polynomials.plain_rule(facets.facet_type(cell), rule)
        return [_grid(cell, degree, [(x, weights)]) for x in facets.on_facets(cell, points)]
    along = polynomials.plain_rule(CellType.interval, rule)
    ends = {sign: (np.array([[(1 + sign) / 2]]), np.ones(1)) for sign in (-1, 1)}
    return [
        _grid(cell, degree, [ends.get(sign, along) for sign in normal])
        for normal in facets.area_normals(cell)
    ]


def _sums(tables: list[np.ndarray], places: np.ndarray) -> dict[str, Any]:
    return {
        "stages": len(tables),
        "inputs": [table.shape[0] for table in tables],
        "outputs": [table.shape[1] for table in tables],
        "tables": [_padded(table) for table in tables],
        "size": places.size,
        "places": places.astype(np.int32),
    }


def _moments(cell: CellType, degree: int, rule: int) -> dict[str, Any]:
    """The kernels' ``Sums`` against each polynomial."""
    shape, axes = _factor(cell)
    table = polynomials.tabulate(shape, degree, polynomials.plain_rule(shape, rule)[0]).T
    strides = table.shape[1] ** np.arange(axes)[::-1]
    return _sums([table] * axes, _powers(cell, degree) @ strides)


def _masses(cell: CellType, degree: int, rule: int) -> dict[str, Any]:
    """The same against each product of two."""
    shape, axes = _factor(cell)
    size, (points, _) = polynomials.count(shape, degree), polynomials.plain_rule(shape, rule)
    rows, columns = np.tril_indices(size)
    pairs = np.empty((size, size), dtype=int)
    pairs[rows, columns] = pairs[columns, rows] = np.arange(len(rows))
    places = np.zeros((polynomials.count(cell, degree),) * 2, dtype=int)
    for powers in _powers(cell, degree).T:
        places = places * len(rows) + pairs[np.ix_(powers, powers)]

    def products(at: np.ndarray) -> np.ndarray:
        table = polynomials.tabulate(shape, degree, at)
        return (table[rows] * table[columns]).T

    # The products span fewer polynomials than there are pairs, so their moments can be a shortcut.
    ends = len(points), len(rows)
    if axes == 1 and polynomials.count(shape, 2 * degree) * sum(ends) < math.prod(ends):
        nodes, to_coefficients = polynomials.projection(shape, 2 * degree)
        expansions = polynomials.without_noise(to_coefficients.T @ products(nodes))
        return _sums([polynomials.tabulate(shape, 2 * degree, points).T, expansions], places)
    return _sums([products(points)] * axes, places)


@functools.lru_cache(maxsize=32)
def describe_rules(
    cell: CellType, degree: int, flux_degree: int, data_degree: int, rule: int, facet_rule: int
) -> kernels.Struct:
    """The kernels' ``PlainRules``, for data up to a degree."""
    shape, axes = _factor(cell)
    members = {
        "volume": basix.cell.volume(cell),
        "cell": _grid(cell, data_degree, [polynomials.plain_rule(shape, rule)] * axes),
        "sides": _sides(cell, data_degree, facet_rule),
        "moments": _moments(cell, degree, rule),
        "density_masses": _masses(cell, degree, rule),
        "flux_masses": _masses(cell, flux_degree, rule),
        "trace_masses": _masses(facets.facet_type(cell), degree, facet_rule),
    }
    return kernels.Struct("PlainRules", members)


@functools.lru_cache(maxsize=32)
def describe_profile_rules(
    cell: CellType, degree: int, trace_degree: int, data_degree: int, rule: int, facet_rule: int
) -> kernels.Struct:
    """The kernels' ``ProfileRules``."""
    (shape, axes), facet = _factor(cell), facets.facet_type(cell)
    members = {
        "volume": basix.cell.volume(cell),
        "facets": len(facets.facet_vertices(cell)),
        "cell": _grid(cell, data_degree, [polynomials.plain_rule(shape, rule)] * axes),
        "sides": _sides(cell, data_degree, facet_rule),
        "moments": _moments(cell, degree, rule),
        "trace_moments": _moments(facet, trace_degree, facet_rule),
        "trace_masses": _masses(facet, trace_degree, facet_rule),
    }
    return kernels.Struct("ProfileRules", members)
