"""Periodic boundaries. As a script, it prints the numbers that must not depend on the ranks."""

import json
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import run
from meshes import CELLS, DIMENSION, bend, left, right, shuffled_mesh, unit_mesh

import whdg_fenicsx as whdg
from whdg_fenicsx import norms, postprocess
from whdg_fenicsx import semiconductor as sc

COMM, TURN, MICRON = MPI.COMM_WORLD, 2 * np.pi, 1e-6


def repeating(dim, axes=None, size=1.0):
    return [
        whdg.Periodic(lambda x, a=a: np.abs(x[a]) < 1e-9 * size, size * np.eye(dim)[a])
        for a in (range(dim) if axes is None else axes)
    ]


def fourier_mode(dim):
    """A wave along the diagonal, and the problem that it solves."""
    beta, phase = np.array([3.0, -2.0, 1.0])[:dim], lambda x: TURN * x[:dim].sum(axis=0) + 0.3

    def exact(x):
        return 2 + np.sin(phase(x))

    def source(x):
        return (
            TURN * beta.sum() * np.cos(phase(x)) + dim * TURN**2 / 2 * np.sin(phase(x)) + exact(x)
        )

    return exact, {
        "alpha": 0.5,
        "beta": beta,
        "reaction": 1,
        "source": source,
        "bcs": repeating(dim),
    }


def mass(solution):
    density = solution._state.density
    return COMM.allreduce(density.physical_mean() @ density.cells.volume)


@pytest.mark.parametrize("method", ["whdg", "conservative", "hdg"])
@pytest.mark.parametrize("cell", CELLS)
def test_a_fourier_mode_converges_at_full_order(cell, method):
    exact, data = fourier_mode(dim := DIMENSION[cell])
    sizes = {"tetrahedron": (4, 6), "hexahedron": (4, 6)}.get(cell, (8, 16))
    solutions = [
        whdg.DriftDiffusionProblem(shuffled_mesh(cell, n), 1, method=method, **data).solve()
        for n in sizes
    ]
    errors = [norms.l2_error(each.u, exact) for each in solutions]
    assert np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0]) > (1.8 if dim < 3 else 1.6)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_postprocessing_gains_an_order(cell):
    exact, data = fourier_mode(DIMENSION[cell])
    coarse, fine = (
        whdg.DriftDiffusionProblem(shuffled_mesh(cell, n), 1, **data).solve() for n in (8, 16)
    )
    for process in (postprocess.minimize_l2, postprocess.solve_local):
        assert norms.l2_error(process(coarse), exact) > 7 * norms.l2_error(process(fine), exact)
    assert norms.l2_error(postprocess.reconstruct_flux(fine), fine.flux) < 0.1
    if cell == "interval":
        assert norms.max_error(postprocess.join_traces(fine), exact) < 0.03


def across_a_period(cell, n, ghost_mode=mesh.GhostMode.shared_facet, **options):
    """A parabola between two walls, which shows a facet that is turned the wrong way."""
    dim = DIMENSION[cell]
    beta = np.array([2.0, -1.0, 0.5])[:dim]

    def exact(x):
        return 1 + x[dim - 1] ** 2

    def source(x):
        return 2 * beta[-1] * x[dim - 1] - 2

    bcs = [*repeating(dim, range(dim - 1)), whdg.Dirichlet(exact)]
    msh = shuffled_mesh(cell, n, ghost_mode=ghost_mode)
    problem = whdg.DriftDiffusionProblem(msh, 2, beta=beta, source=source, bcs=bcs, **options)
    return problem.solve(), exact


@pytest.mark.parametrize("options", [None, {"pc_type": "mg"}])
@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("cell", CELLS[1:])
def test_a_period_of_one_or_two_cells_holds_a_polynomial(cell, n, options):
    solution, exact = across_a_period(cell, n, method="hdg", petsc_options=options)
    assert norms.max_error(solution.u, exact) < 1e-10
    nodes = solution.trace.function_space.tabulate_dof_coordinates().T
    assert np.allclose(solution.trace.x.array, exact(nodes), rtol=1e-10)
    assert solution.outflow(right) == pytest.approx(8 / 3, rel=1e-10)
    assert solution.outflow(left) == pytest.approx(-8 / 3, rel=1e-10)


@pytest.mark.parametrize(("cell", "n"), [("triangle", 40), ("hexahedron", 7)])
def test_multigrid_is_as_quick_as_between_walls(cell, n):
    data, counts = fourier_mode(DIMENSION[cell])[1], []
    for bcs in (data.pop("bcs"), [whdg.Dirichlet(2.0)]):
        options = {"pc_type": "mg"}
        problem = whdg.DriftDiffusionProblem(
            unit_mesh(cell, n), bcs=bcs, petsc_options=options, **data
        )
        problem.solve()
        counts.append(problem._discretisation.operator.system.solver.backend.iterations)
    assert counts[0] <= counts[1] + 4


def washboard(cell, n, height, force, given="potential", stationary=None):
    """The flux of a unit mass in a tilted cosine with its well on the seam, over Stratonovich's.

    It is that of a long run, or the stationary one of the method `stationary`.
    """
    dim, (nodes, weights) = DIMENSION[cell], np.polynomial.legendre.leggauss(200)

    def potential(x):
        return -height * np.cos(TURN * x[0]) - force * x[0]

    def beta(x):
        return np.outer(np.eye(dim)[0], force - height * TURN * np.sin(TURN * x[0]))

    starts = np.arange(200)[None, :, None] / 200
    rises = potential(starts + (nodes + 1) / 2) - potential(starts)
    velocity = -np.expm1(-force) / np.mean(np.exp(rises) @ weights / 2)
    msh, data = unit_mesh(cell, n), {given: potential if given == "potential" else beta}
    if stationary:
        data |= {"mass": 1, "method": stationary}
        solution = whdg.DriftDiffusionProblem(msh, 2, bcs=repeating(dim), **data).solve()
    else:
        problem = whdg.TransientProblem(msh, 2, initial=1.0, bcs=repeating(dim), **data)
        solution = problem.solve(1e3 / velocity, 2e2 / velocity, progress=False)
    assert mass(solution) == pytest.approx(1, abs=1e-13)
    return solution.outflow(right) / velocity


@pytest.mark.parametrize("given", ["potential", "beta"])
@pytest.mark.parametrize(
    ("cell", "n", "height", "force"),
    [
        ("interval", 40, 2, 3),
        ("interval", 40, 3, 500),
        ("interval", 40, 100, 5),
        ("triangle", 12, 2, 3),
    ],
)
def test_stratonovichs_drift_velocity(cell, n, height, force, given):
    assert washboard(cell, n, height, force, given) == pytest.approx(1, abs=2e-5)


def test_the_flow_through_a_deep_well_is_read_on_the_barrier():
    assert washboard("triangle", 20, 20, 2, stationary="conservative") == pytest.approx(1, abs=2e-5)


def test_lost_mass_that_swamps_a_faint_flow_is_reported():
    with pytest.warns(whdg.AccuracyWarning, match="does not conserve mass"):
        assert abs(washboard("interval", 40, 8, 2, stationary="whdg") - 1) > 1


def test_a_flow_over_an_unresolved_barrier_is_reported():
    def outflow(cell, n):
        data = {"potential": lambda x: 10 * np.cos(TURN * x[0]) - 3 * x[0], "initial": 1.0}
        problem = whdg.TransientProblem(unit_mesh(cell, n), bcs=repeating(DIMENSION[cell]), **data)
        return problem.solve(10, 1, progress=False).outflow(right)

    resolved = outflow("interval", 40)
    with pytest.warns(whdg.AccuracyWarning, match=r"flow through the sides of bcs\[0\]"):
        assert abs(outflow("triangle", 5)) > 10 * resolved


def test_only_a_trap_along_the_period_is_reported():
    def solve(**drift):
        data = {"alpha": 1e-4, "reaction": 0.01, "source": 0.01, "method": "conservative"}
        whdg.DriftDiffusionProblem(
            unit_mesh("triangle", 8), bcs=repeating(2), **data, **drift
        ).solve()

    solve(beta=lambda x: np.sin(TURN * x[:2]) * np.cos(TURN * x[1::-1]) * [[1], [-1]])
    with pytest.warns(whdg.AccuracyWarning, match=r"sides of bcs\[1\]"):
        solve(potential=lambda x: np.abs(x[1] - 0.5) - 0.1 * x[0] - 0.1 * x[1])


def test_taylor_aris_dispersion():
    length, peclet = 4000.0, 20.0
    msh = mesh.create_rectangle(COMM, [(0, 0), (length, 1)], (16, 4), mesh.CellType.quadrilateral)
    k, dispersion = TURN / length, 1 + peclet**2 / 210
    solution = whdg.TransientProblem(
        msh,
        3,
        initial=lambda x: 1 + np.cos(k * x[0]),
        beta=lambda x: np.outer([peclet, 0], 6 * x[1] * (1 - x[1]) - 1),
        bcs=[whdg.Periodic(left, (length, 0))],
    ).solve(end := 0.5 / dispersion / k**2, end / 50, progress=False)
    points = np.column_stack([np.arange(64) * length / 64 + 1, np.full(64, 0.3)])
    amplitude = np.abs(np.fft.rfft(whdg.evaluate(solution, points))[1]) / 32
    assert -np.log(amplitude) / end / k**2 == pytest.approx(dispersion, rel=1e-3)
    assert mass(solution) == pytest.approx(length, rel=1e-13)


def test_an_interface_may_lie_on_the_sides():
    force, partition, resistance = 1e-5, 3.0, 0.4
    layers = whdg.Interface(side=lambda x: x[0] < 0.5, partition=partition, resistance=resistance)
    solution = whdg.DriftDiffusionProblem(
        shuffled_mesh("triangle", 4),
        beta=(force, 0),
        mass=1,
        method="conservative",
        bcs=[*repeating(2), layers],
    ).solve()
    in_series = 0.5 / partition + 0.5 + 2 * resistance
    assert solution.outflow(right) == pytest.approx(
        force * 2 / (partition + 1) / in_series, rel=1e-6
    )


def test_a_pulse_returns_after_a_lap_in_any_units():
    size = 1e-7

    def pulse(x):
        return 1e22 * np.exp(np.cos(TURN * x[0] / size) + np.cos(TURN * x[1] / size))

    problem = whdg.TransientProblem(
        shuffled_mesh("triangle", 8, lambda x: size * x),
        3,
        initial=pulse,
        alpha=1e-12,
        beta=(1e3, -1e3),
        bcs=repeating(2, size=size),
    )
    first, last = problem.steps(1e-10, 1e-12, every=100, progress=False)
    assert norms.l2_error(last.u, pulse) < 1e-2 * norms.l2_error(last.u)
    assert mass(last) == pytest.approx(mass(first), rel=1e-13)


def test_a_computed_flow_is_made_incompressible():
    msh = shuffled_mesh("triangle", 6, bend)
    flow = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (2,))))
    flow.interpolate(lambda x: np.sin(TURN * x[:2]) * np.cos(TURN * x[1::-1]) * [[1], [-1]])
    flow.x.array[::2] += 1
    bcs = [*repeating(2, [0]), whdg.Dirichlet(1.0, lambda x: np.isclose(x[1], 0))]
    solution = whdg.DriftDiffusionProblem(
        msh, alpha=1e-3, beta=flow, bcs=bcs, incompressible=True, method="conservative"
    ).solve()
    assert norms.max_error(solution.u, 1.0) < 1e-7
    assert solution.outflow(right) == pytest.approx(1, rel=0.03)


def gradient_and_difference(cell):
    msh = shuffled_mesh(cell, 4)
    x, force, dim = ufl.SpatialCoordinate(msh), fem.Constant(msh, 2.0), DIMENSION[cell]
    problem = whdg.DriftDiffusionProblem(
        msh,
        2,
        potential=ufl.cos(TURN * x[0]) - force * x[0],
        reaction=1,
        source=1 + x[0],
        bcs=repeating(dim, [0]) + [whdg.Robin(force, 0.3)] * (dim - 1),
        method="conservative",
    )
    slope, ends = problem.solve().gradient(force, right), []
    for force.value in (2 - 1e-4, 2 + 1e-4):
        ends.append(problem.solve().outflow(right))
    return slope, (ends[1] - ends[0]) / 2e-4


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_the_gradient_of_the_flow_through_a_side(cell):
    slope, difference = gradient_and_difference(cell)
    assert slope == pytest.approx(difference, rel=1e-6)


def test_lost_mass_that_changes_the_flow_through_a_side_is_reported():
    def outflow(method):
        data = {"reaction": 11.0, "source": 11.0, "bcs": repeating(2), "method": method}
        data["potential"] = lambda x: 2.9 * np.cos(TURN * (x[0] + 0.84)) - 6.9 * x[0]
        return whdg.DriftDiffusionProblem(unit_mesh("triangle", 16), **data).solve().outflow(right)

    with pytest.warns(whdg.AccuracyWarning, match="does not conserve mass"):
        assert abs(outflow("whdg") / outflow("conservative") - 1) > 0.1


def hexagon():
    """A lattice's cell with three pairs of sides, and a wave of that lattice."""
    corners = np.array([[np.cos(t), np.sin(t)] for t in np.arange(6) * TURN / 6] + [[0, 0]])
    cells, count = np.array([[i, (i + 1) % 6, 6] for i in range(6)]), 7 * (COMM.rank == 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    msh = mesh.create_mesh(COMM, cells[:count], ufl.Mesh(element), corners[:count])
    shifts = corners[:3] + corners[1:4]
    sides = [
        mesh.locate_entities_boundary(msh, 1, lambda x, s=s: np.isclose(s @ x[:2], -1.5))
        for s in shifts
    ]
    k = TURN * np.linalg.inv(shifts[:2])[:, 0]
    bcs = list(map(whdg.Periodic, sides, shifts))
    data = {"reaction": 1, "source": lambda x: (1 + k @ k) * np.sin(k @ x[:2] + 1), "bcs": bcs}
    return whdg.DriftDiffusionProblem(msh, 2, **data), lambda x: np.sin(k @ x[:2] + 1)


def test_a_tolerance_is_met_on_a_hexagonal_lattice():
    problem, exact = hexagon()
    u = whdg.solve_to_tolerance(problem, 1e-3).solution.u
    assert norms.l2_error(u, exact) < 1e-3 * norms.l2_error(u)


def spot_by_a_side(cell, move=None, rtol=1e-3, **options):
    """Adapted to a source that only one of the two sides is near."""
    msh, dim = shuffled_mesh(cell, 2, move), DIMENSION[cell]
    sides = mesh.locate_entities_boundary(msh, dim - 1, left)
    tags = mesh.meshtags(msh, dim - 1, sides, np.ones(len(sides), dtype=np.int32))
    problem = whdg.DriftDiffusionProblem(
        msh,
        2,
        source=lambda x: np.exp(-40 * ((x[:dim] - 0.2) ** 2).sum(axis=0)),
        reaction=30,
        method="conservative",
        bcs=[whdg.Periodic((tags, 1), np.eye(dim)[0])],
    )
    return whdg.solve_to_tolerance(problem, rtol, carry=[tags], **options)


def test_the_flow_through_a_side_meets_its_tolerance():
    result = spot_by_a_side("triangle", rtol=1e-4, outflow=left)
    # The Green's function of a ring, for the source's integral across it.
    nodes, weights = np.polynomial.legendre.leggauss(60)
    x, rate = (nodes + 1) / 2, 30**0.5
    source = np.exp(-40 * (x - 0.2) ** 2) * weights / 2
    exact = source.sum() * source @ np.sinh(rate * (0.5 - x)) / np.sinh(rate / 2) / 2
    assert result.outflow == pytest.approx(exact, rel=1e-4)
    assert result.solution.outflow((result.carried[0], 1)) == pytest.approx(result.outflow)
    assert result.solution.outflow(right) == pytest.approx(-result.outflow)


def with_equal_edges(x):
    """The faces on the sides x = 0 and x = 1 get two longest edges."""
    return np.array([x[0], x[1] - x[2] / 2, x[2]])


def test_faces_with_edges_of_equal_length_are_split_alike():
    result = spot_by_a_side("tetrahedron", with_equal_edges, rtol=0.03)
    assert result.converged
    assert len(result.history) > 2
    x = result.mesh.geometry.x
    assert (x[:, 0] == 0).sum() == (x[:, 0] == 1).sum() > 9


def logistic_wave(cell, n, rtol=None):
    exact, data = fourier_mode(DIMENSION[cell])
    u = whdg.unknown(msh := shuffled_mesh(cell, n), "u")
    species = whdg.Species(
        u,
        diffusivity=0.5,
        drift=data["beta"],
        reaction=u,
        source=lambda x: data["source"](x) + exact(x) * (exact(x) - 1),
        initial=1.0,
        bcs=data["bcs"],
    )
    solution = whdg.CoupledProblem(msh, 2, species=[species]).solve(rtol)
    return norms.l2_error(solution[u], exact), solution.outflow(u, right)


def test_a_nonlinear_species():
    (coarse, _), (fine, outflow) = (logistic_wave("triangle", n) for n in (4, 8))
    assert coarse / fine > 7
    assert outflow == pytest.approx(6, rel=1e-4)
    assert logistic_wave("triangle", 2, 1e-3)[0] < 2e-3


def electrolyte(screening, **changes):
    msh = unit_mesh("interval", 8)
    p, n, psi = (whdg.unknown(msh, name) for name in ("p", "n", "psi"))
    bcs = {"p": repeating(1), "n": [whdg.Periodic(right, -1)], "psi": repeating(1)} | changes
    species = [
        whdg.Species(
            u, valence=z, bcs=bcs[u.name], initial=lambda x, z=z: 1 + z * 1e-4 * np.cos(TURN * x[0])
        )
        for u, z in [(p, 1), (n, -1)]
    ]
    charge = p - n - screening * psi if screening else p - n
    potential = whdg.Poisson(psi, permittivity=0.05, charge=charge, bcs=bcs["psi"])
    return whdg.CoupledProblem(msh, 2, species=species, potential=potential)


def test_a_wave_of_charge_relaxes_at_debyes_rate():
    solution = electrolyte(1e-6).advance(0.02, 1e-3, progress=False)
    p, n = (whdg.evaluate(solution[name], [0.01])[0] for name in "pn")
    assert p - n == pytest.approx(2e-4 * np.exp(-0.02 * (TURN**2 + 40)), rel=5e-3)
    assert solution.amount("p") == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("screening", "changes", "message"),
    [
        (1, {"n": []}, "psi and n have different Periodic"),
        (1, {"psi": [whdg.Dirichlet(0)]}, "psi and p have different Periodic"),
        (0, {}, "only up to a constant. All sides are periodic"),
    ],
)
def test_equations_that_cannot_be_periodic_together(screening, changes, message):
    with pytest.raises(ValueError, match=message):
        electrolyte(screening, **changes)


def stripes(centre, half=False):
    """Diodes side by side. Half of one between walls is the same by symmetry."""

    def distance(x):
        return np.abs((x[0] / MICRON - centre + 0.5) % 1 - 0.5)

    def doping(x):
        return 1e22 - 1.1e23 * np.exp(
            -((distance(x) / 0.2) ** 4) - ((1 - x[1] / MICRON) / 0.3) ** 2
        )

    return sc.Device(
        mesh.create_rectangle(COMM, [(0, 0), (MICRON / (1 + half), MICRON)], (8 // (1 + half), 8)),
        material=sc.SILICON,
        doping=doping,
        contacts={
            "anode": sc.Ohmic(lambda x: (x[1] > 0.9999 * MICRON) & (distance(x) < 0.1251)),
            "cathode": sc.Ohmic(lambda x: x[1] < 1e-4 * MICRON),
        },
        periodic=[] if half else repeating(2, [0], MICRON),
    )


def test_a_device_does_not_see_where_its_period_starts():
    first, second = (stripes(c).solve({"anode": 0.4}).current["anode"] for c in (0.5, 0.125))
    assert first == pytest.approx(second, rel=1e-8)
    whole, half = (d.solve({"anode": 0.4}, 0.02) for d in (stripes(0.125), stripes(0, half=True)))
    assert whole.mesh.topology.index_map(2).size_global > 128
    assert whole.current["anode"] == pytest.approx(2 * half.current["anode"], rel=2e-3)


def test_a_device_one_cell_wide_is_the_1d_one_in_time_and_frequency():
    def results(msh, periodic):
        ends = {"anode": lambda x: x[0] < 1e-12, "cathode": lambda x: x[0] > MICRON - 1e-12}
        device = sc.Device(
            msh,
            material=sc.SILICON,
            doping=lambda x: np.where(x[0] < MICRON / 2, -1e23, 1e22),
            contacts={name: sc.Ohmic(where) for name, where in ends.items()},
            periodic=periodic,
        )
        ac = device.admittance("anode", [0.3], [1e7], 1e-2, progress=False)
        ramp = device.transient({"anode": [(0, 0), (1e-10, 0.3)]}, [5e-11], 3e-2, progress=False)
        return np.array([ac.admittance["anode"][0, 0], ramp.current["anode"][0]])

    width = MICRON / 20
    strip = mesh.create_rectangle(COMM, [(0, 0), (MICRON, width)], (20, 1))
    line = results(mesh.create_interval(COMM, 20, (0, MICRON)), [])
    assert np.allclose(results(strip, repeating(2, [1], width)) / width, line, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("bcs", "message"),
    [
        ([whdg.Periodic(left, (-1, 0))], "The opposite shift would fit"),
        ([whdg.Periodic(left, (0.9, 0))], r"at \(0.9, 0.125\).*nearest .* \(1, 0.125\)"),
        ([whdg.Periodic(lambda x: left(x) | right(x), (1, 0))], "4 of its 8.*Select only the side"),
        ([whdg.Periodic(lambda x: left(x) & (x[1] < 0.251), (0, 0.25))], "faces the other way"),
        ([whdg.Periodic(left, 1)], "nonzero vector of length 2"),
        ([whdg.Periodic(left, (0, 0))], "nonzero vector of length 2"),
        ([*repeating(2), whdg.Periodic(right, (-1, 0))], r"bcs\[2\] .* overlaps bcs\[0\]"),
        ([*repeating(2), whdg.Dirichlet(1, right)], r"bcs\[2\] .* overlaps a side of bcs\[0\]"),
        ([*repeating(2), whdg.Dirichlet(1)], "the whole boundary is periodic"),
        (repeating(2), "no unique solution"),
    ],
)
def test_conditions_that_cannot_hold(bcs, message):
    with pytest.raises(ValueError, match=message):
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), bcs=bcs).solve()


@pytest.mark.parametrize(
    ("cell", "order", "move"),
    [
        ("triangle", 1, lambda x: x + np.outer([0, 1e-5], x[0] * np.sin(np.pi * x[1]))),
        ("quadrilateral", 2, lambda x: x + np.outer([1e-2, 0], x[0] * np.sin(TURN * x[1]))),
    ],
)
def test_sides_that_differ_in_a_vertex_or_in_a_bend_are_refused(cell, order, move):
    with pytest.raises(ValueError, match="2 of its 2 facets have no partner"):
        whdg.DriftDiffusionProblem(shuffled_mesh(cell, 2, move, order), bcs=repeating(2, [0]))


def test_a_potential_may_only_be_tilted():
    data = {"potential": lambda x: x[0] * x[1], "reaction": 1, "bcs": repeating(2)}
    with pytest.warns(whdg.AccuracyWarning, match="differ by a constant between periodic sides"):
        whdg.DriftDiffusionProblem(unit_mesh("triangle", 4), **data).solve()


def on_tiny_meshes():
    """They leave ranks without cells."""
    quadrilateral, _ = across_a_period("quadrilateral", 1, mesh.GhostMode.none)
    with pytest.raises(ValueError, match="no partner"):
        whdg.DriftDiffusionProblem(unit_mesh("interval", 2), bcs=[whdg.Periodic(left, 0.9)])
    return [
        washboard("interval", 2, 2, 3),
        quadrilateral.outflow(right),
        quadrilateral.trace.x.petsc_vec.norm(),
        spot_by_a_side("tetrahedron", with_equal_edges, rtol=0.1).solution.outflow(left),
    ]


def on_cut_meshes():
    box, _ = across_a_period("tetrahedron", 2, mesh.GhostMode.none, petsc_options={"pc_type": "mg"})
    return [
        washboard("interval", 20, 30, 5),
        box.outflow(right),
        gradient_and_difference("triangle")[0],
        *logistic_wave("triangle", 4),
        whdg.solve_to_tolerance(hexagon()[0], 3e-2).history[-1][1],
        stripes(0.125).solve({"anode": 0.4}).current["anode"],
    ]


@pytest.mark.parametrize(
    ("ranks", "cases"), [(2, [on_tiny_meshes, on_cut_meshes]), (3, [on_tiny_meshes])]
)
def test_same_results_as_on_one_rank(ranks, cases):
    output = run("-m", "mpi4py", __file__, *(c.__name__ for c in cases), ranks=ranks, timeout=120)
    for case, values in zip(cases, json.loads(output.splitlines()[-1]), strict=True):
        assert np.allclose(values, case(), rtol=1e-8, atol=0)


if __name__ == "__main__":
    results = [globals()[name]() for name in sys.argv[1:]]
    if COMM.rank == 0:
        print(json.dumps(results))
