"""Put the nodes of a 1D mesh on the jumps of its data, and around their narrow features."""

from collections.abc import Iterator, Sequence

import numpy as np

from whdg_fenicsx.data.coefficients import Sampler
from whdg_fenicsx.data.survey import Surveyor
from whdg_fenicsx.geometry.skeleton import Skeleton
from whdg_fenicsx.meshing.refinement import Refinement, is_refinable
from whdg_fenicsx.support.parallel import anywhere, total

# No new cell is smaller than these shares of its parent and of the mesh.
_OF_PARENT, _OF_MESH = 1e-7, 1e-11
_MOST_ROUNDS = 40


def cut_at_features(
    skeleton: Skeleton, data: Sequence[Sampler], max_cells: int
) -> Iterator[Refinement]:
    """One refinement after another, until polynomials follow the data. None in 2D and 3D."""
    cells, new = skeleton.cells, np.full(skeleton.cells.count, True)
    pending: list[tuple[Sampler, float | None]] = [(sampler, None) for sampler in data]
    for _ in range(_MOST_ROUNDS if cells.dim == 1 and is_refinable(cells) else 0):
        cuts, least = np.full(cells.count, np.nan), _OF_MESH * cells.extent / cells.flat_volume
        rough = []
        for sampler, noise in pending:
            survey = Surveyor(sampler, 0, noise=noise)(only=new)
            if survey is not None and anywhere(cells.comm, survey.rough):
                foci = survey.foci[:, 0]
                inside = np.minimum(foci, 1 - foci) > np.maximum(least, _OF_PARENT)
                cuts[inside] = foci[inside]
                rough.append((sampler, survey.noise))
        marked = np.isfinite(cuts)
        if not 0 < total(cells.comm, marked) <= max_cells - total(cells.comm, cells.count):
            return
        yield (refinement := Refinement(skeleton, marked, cuts))
        skeleton, cells, new = refinement.fine, refinement.fine.cells, refinement.inherit(marked)
        pending = [(refinement.carry_sampler(sampler), noise) for sampler, noise in rough]
