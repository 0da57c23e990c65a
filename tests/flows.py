"""Computed velocities from left to right, and the constant that they should carry."""

import numpy as np
from dolfinx import fem
from meshes import left, right

import whdg_fenicsx as whdg


def noisy_flow(msh):
    """Darcy's, around a tight block, as the paper's scheme gives it."""
    dim = msh.topology.dim

    def permeability(x):
        return np.where((np.abs(x[0] - 0.5) < 1 / 6) & (x[1:dim] < 0.5).all(axis=0), 1e-3, 1.0)

    alpha = fem.Function(fem.functionspace(msh, ("DG", 0)))
    alpha.interpolate(permeability)
    bcs = [whdg.Dirichlet(1.0, left), whdg.Dirichlet(0.0, right)]
    return whdg.DriftDiffusionProblem(msh, 1, alpha=alpha, bcs=bcs).solve().flux


def carrying(velocity, **options):
    bcs = [whdg.Dirichlet(1.0, left), whdg.Outflow(right)]
    return {"alpha": 1e-4, "beta": velocity, "bcs": bcs, "method": "conservative"} | options


def carried_constant(msh, velocity, degree=2, **options):
    return whdg.DriftDiffusionProblem(msh, degree, **carrying(velocity, **options)).solve().u
