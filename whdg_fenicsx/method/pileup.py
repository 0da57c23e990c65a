"""Widen the layers in which the density piles up, until the mesh resolves them.

Where the drift runs into a wall, or into a drift from the other side, mass gathers in a layer of
width α / |β·n|. Polynomials that try to hold a much thinner layer than their cell grow without
bound. So the cells around such a place get more diffusion across it. The layer is then about a
cell thick, and holds the same mass. Along it, the diffusion is raised only if the drift along it
is not resolved either, so a sediment still slides and spreads at its true rates.
"""

from dataclasses import replace

import basix
import numpy as np

from whdg_fenicsx.data.facet_quadrature import FacetQuadrature
from whdg_fenicsx.data.transport import Transport
from whdg_fenicsx.geometry.cells import Cells, times
from whdg_fenicsx.method.spaces import Spaces
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.support.parallel import anywhere

# A layer is widened once the Péclet number across a cell exceeds this.
RESOLVED_PECLET = 8.0
# From there α grows this many times as fast as the drift, so the layer's own number falls to 8/3.
_STEEPNESS = 3.0
# A drift that goes on beyond a facet at less than 1 / this of its speed is being stopped.
_SLOWING = 4.0
# The most by which α across a layer may exceed α along it, which round-off would drown otherwise.
_CONTRAST = 1e8
# A drift along a facet may seem to cross it by this share of its speed.
_ROUND_OFF = 1e-12


def _added_diffusion(peclet: np.ndarray) -> np.ndarray:
    """The multiple of α that is added to a layer with this Péclet number across a cell."""
    return _STEEPNESS * np.maximum(peclet / RESOLVED_PECLET - 1, 0)


def _stopped_at_facets(
    spaces: Spaces, transport: Transport, transfer: np.ndarray, hurdles: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The speed [cell, local facet] that runs into a facet and no further, and its normal."""
    cells, skeleton, drift = transport.drift.cells, spaces.skeleton, transport.drift
    reference = facets.area_normals(cells.type)
    normals = reference @ cells.inverse
    thinness = np.sqrt(np.einsum("cfx,cfx->cf", normals, normals))
    means = facets.restrictions(cells.type, drift.degree + cells.degree, 0)[:, :, 0]
    pulled = drift.pulled_back(drift.degree + (not cells.all_affine) * cells.degree).values
    through = np.tensordot(pulled, reference.T[:, None] * means.T[: pulled.shape[2]], 2)
    through *= np.sign(cells.determinant)[:, None]
    areas = np.abs(cells.determinant)[:, None] * thinness
    speed = through / areas
    onward = speed - skeleton.sum_over_cells(through[..., None])[skeleton.cell_facets, 0] / areas
    onward, facet_areas = np.maximum(onward, 0), cells.volume[:, None] * thinness
    passed = transfer[skeleton.cell_facets] / facet_areas
    if hurdles is not None:
        ratios, resistances = hurdles
        onward /= ratios + onward * resistances * facet_areas
        passed += onward * ((ratios != 1) | (resistances > 0))
    stopped = speed - _SLOWING * onward
    # A wall holds mass back on the scale of a cell only if it passes less than diffusion would.
    diffusion = transport.alpha.mean * thinness * (spaces.degree + 1) * (spaces.degree + 2)
    stopped = np.maximum(stopped - passed, 0) * (diffusion / (diffusion + passed)) ** 2
    return stopped, normals / thinness[..., None]


def _squared_widths(cells: Cells, own: np.ndarray) -> np.ndarray:
    """Matrices H [cell, x, x] such that a cell is about √(n·H n) wide along a direction n."""
    corners = basix.geometry(cells.type)
    spans = times(cells.jacobian[own], (corners - corners.mean(axis=0)).T)
    return 4 / len(corners) * spans @ spans.transpose(0, 2, 1)


def _stopped_inside(
    spaces: Spaces, given: Transport, slow: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells with a sink or a kink, by how much the drift into it exceeds `slow`, and its axes."""
    cells, drift = given.isotropic.drift.cells, given.isotropic.drift
    points, to_coefficients = polynomials.projection(cells.type, drift.degree)
    divergence, fanning = drift.divergence(), given.fanning(points)
    compression = -(divergence.at(points)[:, 0] + fanning).min(axis=1) * cells.sizes()
    # For a smooth drift the highest modes are of order k + 1, and so cost no order.
    rough = drift.values[:, :, polynomials.count(cells.type, spaces.degree) :]
    kink = np.minimum(2 * np.sqrt(np.einsum("cxp,cxp->c", rough, rough)), compression)
    passing = np.sqrt(np.einsum("cx,cx->c", drift.mean, drift.mean))
    own = np.flatnonzero(np.maximum(kink, 2 * compression - passing) > slow)

    gradient = drift.mean_gradient(own)
    strains, axes = np.linalg.eigh(gradient + gradient.transpose(0, 2, 1))
    strains = np.abs(strains) + np.finfo(float).tiny
    strains /= strains.max(axis=1, keepdims=True)
    directions = axes * strains[:, None] @ axes.transpose(0, 2, 1)
    squares = np.einsum("cxy,cxy->c", directions, _squared_widths(cells, own)) / strains.sum(axis=1)
    means = divergence.mean[own, 0] + fanning[own] @ to_coefficients[:, 0]
    sink = -means * np.sqrt(squares) - passing[own]
    return own, np.maximum(np.maximum(sink, kink[own]) - slow[own], 0), directions


def _stopped_nearby(
    spaces: Spaces, given: Transport, transfer: np.ndarray, hurdles: np.ndarray | None
) -> np.ndarray:
    """Over all that touches a cell's vertices, sums [cell, :] of v², v³ and v n ⊗ n."""
    transport = given.isotropic
    cells, skeleton = transport.drift.cells, spaces.skeleton
    stopped, normals = _stopped_at_facets(spaces, transport, transfer, hurdles)
    # Leaving out what diffusion outruns anyway keeps the sums short.
    slow = (
        transport.alpha.mean[:, 0] / cells.sizes() / 10 + _ROUND_OFF * transport.drift.magnitude()
    )
    stopped -= slow[:, None]
    converging, inside, compressed = _stopped_inside(spaces, given, slow)
    cell, facet = np.nonzero(stopped > 0)
    across = normals[cell, facet]
    corners = skeleton.cell_vertices[cell[:, None], facets.facet_vertices(cells.type)[facet]]
    sums = np.zeros((len(skeleton.global_vertices), 2 + cells.dim**2))
    for vertices, speed, directions in [
        (corners, stopped[cell, facet], across[:, :, None] * across[:, None]),
        (skeleton.cell_vertices[converging], inside, compressed),
    ]:
        tensors = (speed[:, None, None] * directions).reshape(len(speed), cells.dim**2)
        np.add.at(sums, vertices, np.column_stack([speed**2, speed**3, tensors])[:, None])
    return skeleton.gather_from_vertices(sums)


def find_widening(
    spaces: Spaces,
    transport: Transport,
    transfer: np.ndarray,
    eligible: np.ndarray,
    hurdles: np.ndarray | None = None,
) -> np.ndarray | None:
    """The matrices [cell, x, x] that multiply α, or None if all are the identity.

    Args:
        spaces: The spaces.
        transport: The coefficients.
        transfer: By facet, the outflow of a unit trace, which is infinite where that is fixed.
        eligible: The cells that may be widened.
        hurdles: Those of `Jumps`, if there are interfaces.
    """
    sums, transport = _stopped_nearby(spaces, transport, transfer, hurdles), transport.isotropic
    cells = transport.drift.cells
    near = np.flatnonzero(eligible & (sums[:, 0] > 0))
    if not anywhere(cells.comm, len(near)):
        return None
    identity, squared_widths = np.eye(cells.dim), _squared_widths(cells, near)
    alpha, drift = transport.alpha.mean[near], transport.drift.at(basix.geometry(cells.type), near)

    def excess(velocities: np.ndarray) -> np.ndarray:
        squares = np.einsum("cxv,cxv->cv", velocities, squared_widths @ velocities)
        return _added_diffusion(np.sqrt(squares.max(axis=1, keepdims=True)) / alpha)

    across = sums[near, 2:].reshape(-1, cells.dim, cells.dim)
    across /= np.linalg.eigvalsh(across)[:, -1:, None]
    squares, axes = np.linalg.eigh(across @ squared_widths @ across)
    peclets = np.sqrt(np.maximum(squares, 0)) * sums[near, 1:2] / sums[near, :1] / alpha
    added = np.minimum(_added_diffusion(peclets), excess(drift))
    along = identity - across
    sliding = np.minimum(added[:, -1:], excess(along @ drift))
    if not anywhere(cells.comm, added):
        return None
    widening = np.tile(identity, (cells.count, 1, 1))
    widening[near] *= np.maximum(added[:, -1:, None] / _CONTRAST, 1)
    widening[near] += axes * added[:, None] @ axes.transpose(0, 2, 1) + sliding[..., None] * along
    return widening


def gain_in_capacity(transport: Transport, wall: FacetQuadrature, speed: np.ndarray) -> np.ndarray:
    """How many times more a widened layer holds for the same trace, at β·n [facet, point]."""
    cells, own, normals = transport.alpha.cells, wall.cells, wall.normals

    def across(matrices: np.ndarray | None) -> np.ndarray | float:
        if matrices is None:
            return 1.0
        return np.einsum("fxq,fxy,fyq->fq", normals, matrices[own], normals)

    plain = across(replace(transport, widening=None).conductivity)
    slope = np.maximum(speed, 0) / (transport.alpha.mean[own] * plain)
    # Without a thin layer at this wall, the widening is another wall's.
    most = 1 + _added_diffusion(slope * cells.sizes()[own, None])
    wider = np.minimum(across(transport.conductivity) / plain, most)
    height = cells.volume[own, None] / wall.measure.sum(axis=1, keepdims=True)
    height *= cells.dim if polynomials.is_simplex(cells.type) else 1
    # Beyond the wall's cells, the layer has its true width.
    return 1 + (1 - wider) * np.expm1(-slope * height / wider)
