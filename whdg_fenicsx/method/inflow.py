"""The error with which a scheme's own drift carries given densities in.

Unlike what that drift misses inside a cell, this is passed on to all that lies downstream.
"""

import numpy as np

from whdg_fenicsx.data.facet_quadrature import FacetQuadrature


def missed_inflow(
    rule: FacetQuadrature,
    true: np.ndarray,
    taken: np.ndarray,
    density: np.ndarray,
    diffusion: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes [facet] of that error, and of the inflow.

    Args:
        rule: On the facets with a given density.
        true: The drift [facet, x, point].
        taken: The scheme's.
        density: Values [facet, point].
        diffusion: Its speed [facet]. Where that is the greater, the inflow is set further in.
    """
    true, taken = (np.minimum((each * rule.normals).sum(axis=1), 0) for each in (true, taken))
    carried = density * rule.measure
    missed = (true - taken) * carried * true / (true - diffusion[:, None])
    return np.abs(missed.sum(axis=1)), np.abs((true * carried).sum(axis=1))
