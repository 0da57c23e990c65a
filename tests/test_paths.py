"""The tuned kernels, the UFL forms and an uncondensed DOLFINx solve are one method."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from exact import DIRECTION, samples
from meshes import CELLS, DIMENSION, bend, dent, shear, shuffled_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx.local.condensation import interleaved_batches
from whdg_fenicsx.local.generated import FormAssembler
from whdg_fenicsx.local.tuned import AffineAssembler, CurvedAssembler


def solve_uncondensed(msh, degree, alpha, beta, tau, source, conservative):
    """The paper's equations as one system, in DOLFINx's own spaces, for u = 0 on the boundary."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    facets = np.arange(msh.topology.index_map(tdim - 1).size_local, dtype=np.int32)
    skeleton, facet_map, *_ = mesh.create_submesh(msh, tdim - 1, facets)
    flux_element = ("DG", degree, (tdim,))
    if conservative:
        flux_element = basix.ufl.element("RT", msh.basix_cell(), degree + 1, discontinuous=True)
    spaces = [
        fem.functionspace(msh, flux_element),
        fem.functionspace(msh, ("DG", degree)),
        fem.functionspace(skeleton, ("DG", degree if tdim > 1 else 0)),
    ]
    J, U, Uhat = ufl.TrialFunctions(ufl.MixedFunctionSpace(*spaces))
    Q, W, xi = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    cells, sides = msh.topology.index_map(tdim).size_local, msh.ufl_cell().num_facets
    all_sides = np.array(list(np.ndindex(cells, sides)), dtype=np.int32).ravel()
    metadata = {"quadrature_degree": 15}
    dx = ufl.Measure("dx", msh, metadata=metadata)
    ds = ufl.Measure("ds", msh, subdomain_data=[(1, all_sides)], metadata=metadata)(1)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    mu = ufl.exp(-ufl.dot(ufl.as_vector(beta), x) / alpha)
    tested = W if conservative else mu * W
    jump = fem.Constant(msh, 0.0 if conservative else tau) * (U - Uhat)
    a = mu * (ufl.dot(J, Q) - alpha * U * ufl.div(Q)) * dx + alpha * mu * Uhat * ufl.dot(Q, n) * ds
    a += ufl.div(J) * tested * dx + jump * tested * ds + (ufl.dot(J, n) + jump) * xi * ds
    L = [ufl.ZeroBaseForm((Q,)), source(x) * tested * dx, ufl.ZeroBaseForm((xi,))]
    boundary = facet_map.sub_topology_to_topology(mesh.exterior_facet_indices(msh.topology), True)
    bc = fem.dirichletbc(0.0, spaces[2].dofmap.list[boundary].ravel(), spaces[2])
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(
        ufl.extract_blocks(a),
        L,
        bcs=[bc],
        entity_maps=[facet_map],
        petsc_options=options | {"mat_mumps_icntl_14": 400, "ksp_error_if_not_converged": True},
        petsc_options_prefix="uncondensed_",
        form_compiler_options={"table_rtol": 1e-14, "table_atol": 1e-14},
    ).solve()


@pytest.mark.parametrize(
    ("cell", "degree", "method"),
    [
        ("interval", 3, "whdg"),
        ("triangle", 2, "whdg"),
        ("triangle", 1, "conservative"),
        ("quadrilateral", 1, "whdg"),
        ("tetrahedron", 1, "whdg"),
        ("hexahedron", 0, "whdg"),
    ],
)
def test_condensed_equals_uncondensed(cell, degree, method):
    msh = shuffled_mesh(cell, 2, shear)
    data = {"alpha": 0.8, "beta": tuple(1.5 * DIRECTION[: DIMENSION[cell]]), "tau": 1.3}
    data["source"] = lambda x: 1 + 3 * x[0] ** 2
    solution = whdg.DriftDiffusionProblem(
        msh, degree, bcs=[whdg.Dirichlet(0.0)], method=method, max_peclet=math.inf, **data
    ).solve()
    J, U, Uhat = solve_uncondensed(msh, degree, conservative=method == "conservative", **data)
    assert np.abs(U.x.array).max() > 0.05
    assert np.allclose(samples(solution.flux)[1], samples(J)[1], rtol=0, atol=1e-11)
    assert np.allclose(solution.u.x.array, U.x.array, rtol=0, atol=1e-12)
    assert np.allclose(solution.trace.x.array, Uhat.x.array, rtol=0, atol=1e-12)


def local_tensors(assembler, state):
    spaces = state.local.spaces
    size, cells = spaces.tensor_size, spaces.cells.indices
    tensors, loads = [], np.empty((len(cells), spaces.density_size))
    for batch, out in interleaved_batches(cells, size, size):
        assembler.tensors(batch, out)
        tensors.append(out.copy())
    assembler.loads(state.source, cells, loads)
    return np.concatenate(tensors), loads


@pytest.mark.parametrize("method", ["whdg", "conservative"])
@pytest.mark.parametrize("cell", CELLS)
def test_tuned_tensors_equal_those_of_the_forms(cell, method):
    """The tuned side has its fitted rules, and the forms a plain rule that resolves the weight."""
    dim = DIMENSION[cell]
    data = {
        "msh": shuffled_mesh(cell, 2 if dim < 3 else 1, shear),
        "degree": [3, 2, 1][dim - 1],
        # A remainder of one sign, so that the upwinding has no kink inside a facet.
        "beta": lambda x: np.outer(DIRECTION[:dim], 9 + x[0] ** 2),
        "reaction": lambda x: 1 + x[0],
        "source": lambda x: np.cos(x[0]),
        "bcs": [whdg.Dirichlet(1.0)],
        "method": method,
        "max_peclet": 1.5,
    }
    tuned = whdg.DriftDiffusionProblem(**data).solve()
    rule = 15 if dim < 3 else 13
    forms = whdg.DriftDiffusionProblem(**data, assembly="ufl", quadrature_degree=rule).solve()
    assert tuned._state.local.fitted
    ours = local_tensors(AffineAssembler(tuned._state.local), tuned._state)
    theirs = local_tensors(FormAssembler(forms._state.local), forms._state)
    for a, b in zip(ours, theirs, strict=True):
        assert np.abs(a - b).max() < 1e-12 * np.abs(b).max()
    assert np.allclose(tuned.u.x.array, forms.u.x.array, rtol=0, atol=1e-11)


def warp(x):
    """It leaves no cell affine."""
    return bend(x) + 0.1 * x * np.roll(x, 1, axis=0)


@pytest.mark.filterwarnings("ignore:.*does not conserve mass")
@pytest.mark.parametrize("method", ["whdg", "conservative"])
@pytest.mark.parametrize(
    ("cell", "order", "degree", "rule"),
    [
        ("interval", 2, 2, 9),
        ("triangle", 2, 2, 14),
        ("quadrilateral", 1, 1, 5),
        pytest.param("tetrahedron", 2, 1, 9, marks=pytest.mark.full_size),
        ("hexahedron", 1, 1, 4),
    ],
)
def test_curved_tensors_equal_those_of_the_forms(cell, order, degree, rule, method):
    """With a symmetry where there can be one, and in 2D with a diffusivity that turns."""
    dim = DIMENSION[cell]
    data = {
        "alpha": lambda x: 1 + x[0] / 3,
        "beta": lambda x: np.outer(DIRECTION[:dim], 9 + x[0] ** 2) * np.cos(3 * x[dim - 1]),
        "reaction": lambda x: 1 + x[0],
        "source": lambda x: np.cos(x[0]),
        "symmetry": ["spherical", "cylindrical", None][dim - 1],
        "bcs": [whdg.Dirichlet(1.0)],
        "quadrature_degree": rule,
    }
    if cell == "quadrilateral":
        data["alpha"] = lambda x: [[1 + x[0], x[1] / 3], [x[1] / 3, 2 - x[0]]]
    msh = shuffled_mesh(cell, 2 if dim < 3 else 1, warp, order)
    state = whdg.DriftDiffusionProblem(msh, degree, method=method, **data).solve()._state
    assert not state.local.spaces.cells.any_affine
    ours = local_tensors(CurvedAssembler(state.local), state)
    for a, b in zip(ours, local_tensors(FormAssembler(state.local), state), strict=True):
        assert np.abs(a - b).max() < 1e-13 * np.abs(b).max()


@pytest.mark.parametrize(
    ("cell", "method", "move"),
    [
        ("interval", "conservative", shear),
        ("triangle", "conservative", shear),
        ("triangle", "whdg", shear),
        ("quadrilateral", "conservative", lambda x: 1 - dent(x)),
        ("quadrilateral", "whdg", warp),
    ],
)
def test_paths_agree_where_the_density_rests_and_piles_up(cell, method, move):
    dim = DIMENSION[cell]
    data = {"alpha": 0.025, "beta": DIRECTION[:dim], "source": 1.0, "reaction": 4.0}
    tuned, forms = (
        whdg.DriftDiffusionProblem(
            shuffled_mesh(cell, 3, move), assembly=way, quadrature_degree=10, method=method, **data
        ).solve()
        for way in ("auto", "ufl")
    )
    local = forms._state.local
    assert (local.narrowing is not None, local.rest is not None) == (dim > 1, method != "whdg")
    assert np.allclose(tuned.u.x.array, forms.u.x.array, rtol=0, atol=1e-11)
    assert np.allclose(tuned.flux.x.array, forms.flux.x.array, rtol=0, atol=1e-11)


@pytest.mark.parametrize("method", ["whdg", "conservative"])
@pytest.mark.parametrize(("cell", "order"), [("triangle", 2), ("hexahedron", 1)])
def test_a_curved_cell_leaves_the_others_their_exact_rules(cell, order, method):
    data = {"beta": 3 * DIRECTION[: DIMENSION[cell]], "bcs": [whdg.Dirichlet(1.0)], "source": 1.0}
    msh = shuffled_mesh(cell, 3, dent, order)
    default, fine = (
        whdg.DriftDiffusionProblem(msh, 2, method=method, quadrature_degree=rule, **data).solve()
        for rule in (None, 25)
    )
    local = default._state.local
    assert local.fitted
    assert 0 < len(local.spaces.cells.curved) <= 2
    assert np.allclose(default.u.x.array, fine.u.x.array, rtol=0, atol=1e-9)


@pytest.mark.parametrize("given", ["potential", "alpha"])
def test_paths_agree_on_curved_potentials_and_varying_alpha(given):
    data = {"potential": lambda x: 4 * np.sin(x[0] + 2 * x[1])}
    if given == "alpha":
        data = {"alpha": lambda x: 1 + x[0] * x[1], "beta": (3.0, 1.0)}
    msh, bcs = shuffled_mesh("triangle", 3), [whdg.Dirichlet(lambda x: x[0])]
    tuned, forms = (
        whdg.DriftDiffusionProblem(
            msh, 1, source=1.0, bcs=bcs, assembly=assembly, quadrature_degree=10, **data
        ).solve()
        for assembly in ("auto", "ufl")
    )
    assert np.allclose(tuned.u.x.array, forms.u.x.array, rtol=0, atol=1e-12)
