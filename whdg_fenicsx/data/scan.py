"""Find where no polynomial follows a function, and integrate it there.

A piece is rough if the function, on a fine lattice, leaves the polynomial through its Gauss points.
Rough pieces are split, until each is smooth, negligible or as small as coordinates can tell.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from basix import CellType

from whdg_fenicsx.geometry.cells import batches, times
from whdg_fenicsx.reference import polynomials
from whdg_fenicsx.reference.pieces import Pieces, lattice, subdivision

type Values = Callable[[Pieces, np.ndarray], np.ndarray]

# By dimension: the degree of the polynomial, and the least order of the lattice.
DEGREE, _LEAST_ORDER = {1: 8, 2: 5, 3: 4}, {1: 32, 2: 8, 3: 4}
# Of the function's range in the piece.
_ROUGHNESS = 0.02
# A long lattice in 1D is compared with the polynomial in this many stretches.
_STRETCHES = 512
# Of a site's integral, by dimension.
_ACCURACY = {1: 1e-9, 2: 1e-5, 3: 1e-4}


def least_points(shape: CellType) -> int:
    """How many values a look at one piece takes."""
    dim = polynomials.dimension(shape)
    gauss, _ = polynomials.projection(shape, DEGREE[dim])
    return len(gauss) + len(lattice(shape, _LEAST_ORDER[dim]))


def _orders(shape: CellType, wanted: np.ndarray) -> np.ndarray:
    """Those of the lattices with at least so many points. They are few, so pieces share them."""
    dim = polynomials.dimension(shape)
    across = (wanted * [1, 2, 6][dim - 1] ** polynomials.is_simplex(shape)) ** (1 / dim)
    orders = np.ceil(2 ** (np.ceil(4 * np.log2(np.maximum(across, _LEAST_ORDER[dim]))) / 4))
    if dim == 1:
        orders = np.where(orders < _STRETCHES, orders, -(-orders // _STRETCHES) * _STRETCHES - 1)
    return orders.astype(int)


@dataclass(frozen=True, eq=False)
class Look:
    """What a lattice shows of a function in some pieces.

    Attributes:
        values: At the Gauss points [piece, component, point].
        least: On the lattice [piece, component]; `most` likewise.
        departure: From the polynomial [piece].
    """

    values: np.ndarray
    least: np.ndarray
    most: np.ndarray
    departure: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return type(self)(*(each[chosen] for each in vars(self).values()))

    @property
    def sizes(self) -> np.ndarray:
        """The largest magnitude [piece]."""
        return np.maximum(self.most, -self.least).max(axis=1)

    def is_rough(self, noise: float) -> np.ndarray:
        """By piece. What is below the `noise`, or a billionth of the function, does not count."""
        ranges = (self.most - self.least).max(axis=1)
        return self.departure > _ROUGHNESS * ranges + 1e-9 * self.sizes + noise


@functools.lru_cache(maxsize=16)
def _stretches(shape: CellType, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A lattice in the order [place in a stretch, stretch], and the polynomials at the middles."""
    points, dim = lattice(shape, order), polynomials.dimension(shape)
    by_stretch = points.reshape(min(_STRETCHES, len(points)) if dim == 1 else len(points), -1, dim)
    table = polynomials.tabulate(shape, DEGREE[dim], by_stretch.mean(axis=1))
    return by_stretch.transpose(1, 0, 2).reshape(-1, dim), table


def gauss_rule(shape: CellType) -> tuple[np.ndarray, np.ndarray]:
    """The points of a `Look`, and their weights."""
    return polynomials.plain_rule(shape, 2 * DEGREE[polynomials.dimension(shape)])


def look(
    function: Values, components: int, shape: CellType, pieces: Pieces, wanted: np.ndarray
) -> Look:
    """With about so many points [piece]."""
    degree = DEGREE[polynomials.dimension(shape)]
    gauss, to_coefficients = polynomials.projection(shape, degree)
    count, orders = len(pieces), _orders(shape, wanted)
    values = np.empty((count, components, len(gauss)))
    (least, most), departure = np.empty((2, count, components)), np.empty(count)
    for batch in batches(count, 4 * len(gauss)):
        values[batch] = np.nan_to_num(function(pieces[batch], gauss), posinf=0, neginf=0)
    coefficients = times(values, to_coefficients)
    for order in np.unique(orders).tolist():
        (points, table), chosen = _stretches(shape, order), np.flatnonzero(orders == order)
        for batch in batches(len(chosen), 4 * len(points)):
            own = chosen[batch]
            found = function(pieces[own], points).reshape(len(own), components, -1, table.shape[1])
            low, high = found.min(axis=2), found.max(axis=2)
            smooth = times(coefficients[own], table)
            # A pole or 0 / 0 at a point of the lattice is no fault of the data.
            low, high = (np.where(np.isfinite(each), each, smooth) for each in (low, high))
            least[own] = np.minimum(low.min(axis=2), values[own].min(axis=2))
            most[own] = np.maximum(high.max(axis=2), values[own].max(axis=2))
            departure[own] = np.maximum(high - smooth, smooth - low).max(axis=(1, 2))
    return Look(values, least, most, departure)


@dataclass(frozen=True, eq=False)
class CompositeRule:
    """Points [piece, point, axis] in their sites, weights, and values [piece, component, point].

    Attributes:
        foci: By site, the middle of the smallest piece that was split. It is a jump, a kink or a
            narrow feature. NaN where the function is rough all over.
        changes: By site, what the last splits did to the mean, where more of them were wanted.
    """

    sites: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    foci: np.ndarray
    changes: np.ndarray


def composite_rule(
    function: Values,
    shape: CellType,
    roots: Pieces,
    first: Look,
    wanted: np.ndarray,
    smallest: np.ndarray,
    noise: float,
    allowance: float,
) -> CompositeRule:
    """For sites 0, 1, ..., each with one root piece.

    Args:
        function: The function.
        shape: The sites' shape.
        roots: The pieces to start from.
        first: The `look` at them.
        wanted: The points [site] of that look.
        smallest: The least share [site] of its site that a piece can have.
        noise: As for `Look.is_rough`.
        allowance: How many values a site may take for one level of pieces.
    """
    (gauss, weights), children = gauss_rule(shape), len(subdivision(shape)[0])
    count, pieces, seen, share = len(roots), roots, first, 1.0
    parts, settled = [], np.zeros(count)
    # Without a split, a jump costs a Gauss rule about this much.
    changes, replaced = (first.most - first.least)[:, 0] / 50, None
    foci, crowded = np.zeros(roots.origins.shape), np.zeros(count, dtype=bool)
    while len(pieces):
        sites, masses = pieces.sites, np.abs(seen.values).max(axis=1) @ weights * share
        whole = (settled + np.bincount(sites, masses, count))[sites]
        rough, means = seen.is_rough(noise), seen.values[:, 0] @ weights * share
        if replaced is not None:
            changes[sites] = (np.bincount(sites, means, count) - replaced)[sites]
        splits = rough | (seen.departure * share > _ACCURACY[gauss.shape[1]] * whole + noise)
        splits &= share / children > smallest[sites]
        crowded |= np.bincount(sites, splits, count) * children * least_points(shape) > allowance
        splits &= ~crowded[sites]
        # The pieces are in order, so this is each site's median one.
        own, firsts, counts = np.unique(sites[rough], return_index=True, return_counts=True)
        foci[own] = pieces[rough][firsts + counts // 2].points(weights[None] @ gauss)[:, 0]
        settled += np.bincount(sites, masses * ~splits, count)
        replaced = np.bincount(sites, means * splits, count)
        shares = np.tile(share * weights, ((~splits).sum(), 1))
        parts.append((sites[~splits], pieces[~splits].points(gauss), shares, seen.values[~splits]))
        pieces, share = pieces[splits].split(shape), share / children
        seen = look(function, seen.least.shape[1], shape, pieces, share * wanted[pieces.sites])
    foci[crowded] = np.nan
    sites, points, shares, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    return CompositeRule(sites, points, shares, values, foci, changes * crowded)
