"""Results go to a file, and come back to be looked at or continued."""

import errno
import hashlib
import json
import resource
from dataclasses import replace

import h5py
import numpy as np
import pytest
import saved_cases
import ufl
from device_cases import CHARGE, bar, diode, material
from dolfinx import fem, mesh
from launch import ROOT, run
from meshes import CELLS, bend, left, right, shuffled_mesh, unit_mesh
from saved_cases import RESTARTS, SALT, assert_alike, electrolyte, facts, plume, stepped, values

import whdg_fenicsx as whdg
from whdg_fenicsx import semiconductor as sc
from whdg_fenicsx.support.errors import withholding

# Never write this file anew: it stands for those that users hold.
SAMPLE = ROOT / "tests/samples/format_1.h5"
QUIET = {"progress": False}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.h5"


@pytest.fixture
def reloaded(path):
    def through_file(result, **options):
        whdg.save(path, result)
        return whdg.load(path, **options)

    return through_file


def stationary(msh, degree=1, **data):
    bcs = [whdg.Dirichlet(lambda x: 1 + x[1] + 2 * x[2], left), whdg.Robin(2.0, where=right)]
    return whdg.DriftDiffusionProblem(msh, degree, **{"source": 1.0, "bcs": bcs} | data)


def same_tables(one, other, folder):
    for name, result in (("one", one), ("other", other)):
        result.write_csv(folder / name)
        result.plot()
    return (folder / "one").read_bytes() == (folder / "other").read_bytes()


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("method", "degree"), [("whdg", 0), ("conservative", 2)])
def test_a_solution_comes_back(cell, method, degree, reloaded, path):
    solution = stationary(shuffled_mesh(cell, 2), degree, method=method).solve()
    loaded, turned = reloaded(solution), shuffled_mesh(cell, 2, seed=5)
    assert isinstance(loaded, whdg.Solution)
    assert loaded.flux.ufl_element() == solution.flux.ufl_element()
    assert_alike(facts(loaded), facts(solution))
    placed = whdg.load(path, msh=turned)
    assert placed.u.function_space.mesh is turned
    assert_alike(facts(reloaded(placed)), facts(solution))


@pytest.mark.parametrize("cell", CELLS)
def test_functions_on_curved_cells_come_back(cell, reloaded):
    msh = shuffled_mesh(cell, 2, bend, 3)
    dim = msh.topology.dim
    spaces = [("Lagrange", 3), ("DG", 1, (dim,)), ("RT", 2) if dim > 1 else ("DG", 0)]
    functions = [fem.Function(fem.functionspace(msh, each), name="a/é") for each in spaces]
    for each in functions:
        each.x.array[:] = np.random.default_rng(0).random(len(each.x.array))
    for options in ({}, {"msh": shuffled_mesh(cell, 2, bend, 3, seed=1)}):
        loaded = reloaded(functions, **options)
        assert_alike(map(values, loaded), map(values, functions), 1e-11)
        assert loaded[0].name == "a/é"


def test_an_outflow_far_below_round_off_comes_back(reloaded):
    def barrier(x):
        return 60 * np.exp(-(((x[0] - 0.5) / 0.15) ** 2))

    data = {"potential": barrier, "bcs": [whdg.Dirichlet(1, left), whdg.Dirichlet(0, right)]}
    problem = whdg.DriftDiffusionProblem(
        unit_mesh("interval", 60), 2, method="conservative", **data
    )
    x = np.linspace(0, 1, 2001)
    exact = -np.exp(barrier([0])) / np.trapezoid(np.exp(barrier([x])), x)
    assert reloaded(problem.solve()).outflow(left) == pytest.approx(exact, rel=1e-8, abs=0)


def test_an_adaptive_result_keeps_its_mesh_and_what_it_carries(reloaded):
    msh = unit_mesh("triangle", 2)
    sides = mesh.meshtags(msh, 1, np.sort(mesh.locate_entities_boundary(msh, 1, right)), 5)
    half = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51), 3)
    function = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    function.interpolate(lambda x: x[0] * x[1])
    carry = [(sides, 5), half, function, fem.Constant(msh, (1.0, 2.0)), 2.5, left]
    result = whdg.solve_to_tolerance(stationary(msh, beta=(4, 0)), 1e-2, carry=carry, outflow=right)
    loaded = reloaded(reloaded(result))
    assert len(loaded.history) > 1
    assert (loaded.history, loaded.converged) == (result.history, True)
    assert loaded.mesh is loaded.solution.u.function_space.mesh
    outlet, tags, copy, constant, number, marker = loaded.carried
    assert loaded.solution.outflow(outlet) == pytest.approx(result.outflow) == loaded.outflow
    middles = mesh.compute_midpoints(loaded.mesh, 2, tags.find(3))
    assert (len(middles), middles[:, 0].max() < 0.5) == (len(result.carried[1].indices), True)
    assert values(copy) == pytest.approx(values(function))
    assert (*constant.value, number) == (1, 2, 2.5)
    with pytest.raises(TypeError, match="a file cannot hold"):
        loaded.solution.outflow(marker)


def test_a_run_comes_back_as_a_list_on_one_mesh(reloaded, tmp_path):
    msh = unit_mesh("interval", 6)
    loaded = reloaded(plume(msh).steps([0, 0.01, 0.02], rtol=0.1, **QUIET))
    assert_alike(facts(loaded), facts(list(plume(msh).steps([0, 0.01, 0.02], rtol=0.1, **QUIET))))
    assert loaded[-1].error > 0
    whdg.write_vtx(tmp_path / "run.bp", loaded)
    assert whdg.plot(loaded[-1]).axes[0].lines
    assert [each and each.time for each in reloaded([None, loaded[1]])] == [None, 0.01]


@pytest.mark.parametrize(
    ("cell", "data"),
    [
        # Long steps, the first of which would be damped if the earlier ones were not known.
        ("interval", {"alpha": 30.0}),
        ("interval", {"symmetry": "spherical", "bcs": [whdg.Dirichlet(0, right)]}),
        ("tetrahedron", {"method": "whdg", "scheme": "euler"}),
        ("triangle", {"alpha": [[1, 0.3], [0.3, 0.5]], "bcs": [whdg.Periodic(left, (1, 0))]}),
    ],
)
def test_a_restarted_run_equals_an_unbroken_one(cell, data, reloaded):
    problem = plume(unit_mesh(cell, 2), **data)
    loaded = reloaded(halfway := problem.solve(0.15, 0.05, **QUIET))
    assert_alike(facts(loaded), facts(halfway))
    unbroken = facts(problem.solve(0.25, 0.05, **QUIET))
    for msh in (loaded.u.function_space.mesh, unit_mesh(cell, 2)):
        assert_alike(facts(plume(msh, loaded, **data).solve(0.25, 0.05, **QUIET)), unbroken, 1e-11)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("hexahedron", 1)])
def test_a_restarted_coupled_run_equals_an_unbroken_one(cell, degree, reloaded):
    with withholding():
        problem = electrolyte(shuffled_mesh(cell, 2), degree=degree, volts=30.0)
        loaded = reloaded(reloaded(halfway := problem.advance(0.01, 0.005, **QUIET)))
        restarted = electrolyte(shuffled_mesh(cell, 2), loaded, degree, 30.0)
        ends = [each.advance(0.015, 0.005, **QUIET) for each in (restarted, problem)]
    assert halfway._state.regimes.monotone.any()
    assert list(loaded) == [*SALT, "ψ"]
    assert_alike(facts(loaded), facts(halfway))
    assert_alike(*map(facts, ends), 1e-8)


@pytest.mark.parametrize(("seed", "degree"), [(0, 3), (1, 2)])
def test_a_coupled_run_keeps_its_amounts_under_other_unknowns(seed, degree, reloaded):
    with withholding():
        problem = electrolyte(shuffled_mesh("triangle", 4), volts=1.0)
        loaded = reloaded(problem.advance(0.01, 0.005, **QUIET))
        restarted = electrolyte(shuffled_mesh("triangle", 4, seed=seed), loaded, degree, 1.0)
        end, unbroken = (each.advance(0.015, 0.005, **QUIET) for each in (restarted, problem))
    assert end.amount(SALT[0]) == pytest.approx(1.125, rel=1e-13)
    assert_alike([values(end[SALT[0]])], [values(unbroken[SALT[0]])], 4e-3)


def test_a_start_that_does_not_fit_is_refused(reloaded):
    msh = unit_mesh("triangle", 2)
    loaded = reloaded(plume(msh).solve(0.1, 0.1, **QUIET))
    other_diagonal = mesh.create_unit_square(msh.comm, 2, 2, diagonal=mesh.DiagonalType.left)
    nearly = shuffled_mesh("triangle", 2, lambda x: x * (1 + 1e-6))
    bulging = shuffled_mesh("triangle", 2, lambda x: x + np.sin(2 * np.pi * x[::-1]) / 99, 2)
    for other in (
        unit_mesh("triangle", 4),
        unit_mesh("quadrilateral", 2),
        other_diagonal,
        nearly,
        bulging,
    ):
        with pytest.raises(ValueError, match="another mesh"):
            plume(other, loaded)
    with pytest.warns(whdg.AccuracyWarning, match="time 0.1, but the run starts at 0"):
        whdg.TransientProblem(msh, initial=loaded, time=fem.Constant(msh, 0.0))
    with pytest.raises(ValueError, match="solved with symmetry=None"):
        whdg.TransientProblem(msh, initial=loaded, symmetry="cylindrical")
    with pytest.raises(TypeError, match="Pass one of them"):
        whdg.TransientProblem(msh, initial=[loaded, loaded])
    with pytest.raises(TypeError, match="the path first"):
        whdg.save(loaded, "run.h5")
    with pytest.raises(TypeError, match="must be a CoupledSolution"):
        electrolyte(msh, loaded)
    salt, lone = whdg.load(SAMPLE)[2], unit_mesh("quadrilateral", 2)
    with pytest.raises(ValueError, match="which the problem lacks"):
        whdg.CoupledProblem(lone, species=[whdg.Species(whdg.unknown(lone, "u"))], initial=salt)


def test_what_needs_the_problem_is_refused_by_name():
    (solution, _), _, _, point, curve, *_ = whdg.load(SAMPLE)
    parameter = fem.Constant(point.mesh, 1.0)
    for call, name in [
        (lambda: solution.gradient(parameter), "gradient"),
        (lambda: point.gradient("left", parameter), "gradient"),
        (lambda: curve.gradient("left", parameter), "gradient"),
        (lambda: whdg.error_indicator(solution), "error_indicator"),
        (lambda: whdg.postprocess.minimize_l2(solution), "post-processing"),
    ]:
        with pytest.raises(ValueError, match=f"A loaded .* no {name}"):
            call()
    assert values(whdg.postprocess.make_nonnegative(solution)) == pytest.approx(values(solution.u))


def test_an_operating_point_keeps_its_shapes_and_its_warnings(reloaded, tmp_path):
    with withholding():
        point = diode(n=10).solve({"left": -3.0})
    loaded = reloaded(reloaded(point))
    assert_alike(facts(loaded), facts(point))
    assert (loaded.errors, loaded.error) == (point.errors, point.error)
    with pytest.warns(whdg.AccuracyWarning, match="too coarse for electron_density"):
        whdg.evaluate(loaded.electron_density, [1.1e-6])
    with withholding():
        assert len(loaded.plot_bands().axes[0].lines) == 3
    loaded.write_vtx(tmp_path / "point.bp")


def test_a_device_starts_on_the_saved_mesh_and_from_the_saved_state(reloaded, caplog):
    def device():
        ions = sc.Ions(1, 1e-14, 1e21, name="Li/+")
        regions = [
            (lambda x: x[0] < 7e-7, material()),
            (lambda x: x[0] >= 7e-7, replace(material(), ions=[ions])),
        ]
        return diode(n=4, material=regions)

    loaded = reloaded(point := device().solve({"left": 0.5}, 1e-4))
    assert values(loaded.ion_densities["Li/+"], 2e-6) == pytest.approx(
        values(point.ion_densities["Li/+"], 2e-6), rel=1e-9, abs=0
    )
    with caplog.at_level("DEBUG", "whdg_fenicsx"):
        again = device().solve({"left": 0.5}, start=loaded)
    assert "Newton step 1" in caplog.text
    assert "Newton step 3" not in caplog.text
    assert again.mesh is loaded.mesh
    assert again.current == pytest.approx(point.current, rel=1e-7)
    warm, cold = (
        device().sweep("left", [0.55, 0.3], 1e-4, start=s, **QUIET) for s in (loaded, None)
    )
    assert warm.current["left"] == pytest.approx(cold.current["left"], rel=2e-4)


def test_a_device_carries_its_tags_and_its_seams_to_the_saved_mesh(reloaded):
    def device():
        msh = mesh.create_rectangle(saved_cases.COMM, [(0, 0), (1e-6, 5e-7)], (2, 2))
        ends = [
            mesh.locate_entities_boundary(msh, 1, lambda x, a=a: abs(x[0] - a) < 1e-9)
            for a in (0, 1e-6)
        ]
        x = ufl.SpatialCoordinate(msh)
        return sc.Device(
            msh,
            material=material(),
            doping=1e21 * (2 + ufl.sin(2 * np.pi * (x[0] / 1e-6 + x[1] / 5e-7))),
            contacts={
                "a/b": sc.Ohmic(ends[0]),
                ".": sc.Ohmic((mesh.meshtags(msh, 1, ends[1], 4), 4)),
            },
            periodic=[whdg.Periodic(lambda x: x[1] < 1e-12, (0, 5e-7))],
            degree=1,
        )

    loaded = reloaded(device().solve({"a/b": 0.05}, 1e-2))
    assert loaded.mesh.topology.index_map(2).size_global > 16
    assert device().solve(loaded.bias, start=loaded).current == pytest.approx(
        loaded.current, rel=1e-6
    )


def test_a_point_of_another_device_is_refused():
    _, _, _, point, _, _, transient, _, other = whdg.load(SAMPLE)
    for device, start, message in [
        (diode(n=3), point, "neither the device's nor refined"),
        (diode(n=20), point, "10 cells, not 20"),
        (diode(n=5, length=4e-6), point, "neither the device's nor refined"),
        (diode(n=10, degree=1), point, "the degree 2, but"),
        (diode(n=10), other, "the contacts"),
        (diode(n=10), transient.points[0], "run in time"),
    ]:
        with pytest.raises(ValueError, match=message):
            device.solve(start=start)


def test_the_analyses_of_a_device_come_back(reloaded, tmp_path):
    device = diode(n=4, degree=1, generation=1e26)
    with withholding():
        cell = device.solar_cell("left")
        signal = device.admittance("left", [0.1, 0.0], [0, 1e6, 1e9], **QUIET)
        pulse = bar(2, doping=1e22).transient({"left": [(0, 0), (1e-9, 0.1)]}, [0, 1e-9], **QUIET)
        gap = sc.Curve(
            "left",
            {"left": np.ones(2)},
            [None, cell.open_circuit],
            saved_cases.COMM,
            1,
            np.arange(2),
        )
        loaded = reloaded([cell, signal, pulse, gap])
        for pair in zip(
            [loaded[0].curve, *loaded[1:]], [cell.curve, signal, pulse, gap], strict=True
        ):
            assert same_tables(*pair, tmp_path)
    assert (loaded[0].fill_factor, loaded[0].error) == (cell.fill_factor, cell.error)
    assert loaded[0].maximum_power_point.bias == cell.maximum_power_point.bias
    assert np.array_equal(loaded[1].admittance["right"], signal.admittance["right"])
    assert (loaded[2].steps, loaded[2].cells) == (pulse.steps, 2)
    assert loaded[3].points[0] is None
    # Its points are read only now, from the file that this replaces.
    reloaded(signal)
    assert_alike(facts(loaded[2].points[-1])[:5], facts(pulse.points[-1])[:5])


def test_format_1_stays_readable():
    steps, adaptive, salt, point, curve, signal, pulse, function, dense = whdg.load(SAMPLE)
    approx = pytest.approx
    # u = x² + y + 2t
    assert [each.time for each in steps] == [0.25, 0.5]
    assert whdg.evaluate(steps[1], [[0.3, 0.6]]) == approx([1.69])
    assert whdg.evaluate(steps[1].flux, [[0.3, 0.6]])[0] == approx([-0.6, -1])
    assert (steps[1].outflow(right), *whdg.evaluate(function, [[0.3, 0.6]])) == approx((-2, 1.19))
    # A drift of 5 against a wall at which u = 1.
    assert (adaptive.history[-1][0], adaptive.carried[1]) == (8, 2.5)
    assert adaptive.solution.outflow((adaptive.carried[0], 7)) == approx(-5 / np.expm1(5))
    assert (salt.amount(SALT[0]), salt.outflow("ψ", left)) == approx((1.125, -0.4062020022571228))
    assert whdg.evaluate(salt[SALT[1]], [[0.1, 0.3]]) == approx([1.3523914397540677])
    with withholding():
        later = electrolyte(salt.mesh, salt, 1, 6.0).advance(0.015, 0.005, **QUIET)
        electrons = whdg.evaluate(point.electron_density, [0.3e-6, 1.1e-6, 1.7e-6])
        again = diode(n=10).solve(point.bias, start=point)
    assert whdg.evaluate(later[SALT[1]], [[0.1, 0.3]]) == approx([1.453117462189885], rel=1e-4)
    assert electrons == approx([673322209.5606043, 8654655939.132442, 7.918638777039286e21])
    assert point.current["right"] == approx(0.003668295411606959) == again.current["right"]
    # A resistor, and a neutral bar with Fermi-Dirac statistics and saturating ions.
    conductance, capacitance = CHARGE * 1e22 * 0.14 / 1e-6, 1.0359399740976e-10 / 1e-6
    assert curve.current["left"] == approx([0.01 * conductance])
    assert signal.admittance["left"][0, 1] == approx(conductance + 2e9j * np.pi * capacitance)
    assert pulse.current["left"] == approx([0.01 * conductance + 1e7 * capacitance])
    assert whdg.evaluate(pulse.points[0].electric_field, [4e-7])[0] == approx([1e4], rel=1e-4)
    densities = dense.electron_density, dense.ion_densities["cations"]
    assert [whdg.evaluate(each, [4e-9])[0] for each in densities] == approx([1e26, 1e24])


def test_the_layout_is_as_documented(path):
    """Each name in a file is in the manual, and what is written today is what the sample has."""

    def names(file):
        found = set()
        with h5py.File(file) as opened:
            opened.visititems(lambda n, o: found.update(f"{n}/{a}" for a in ("", *o.attrs)))
        return found

    whdg.save(path, whdg.load(SAMPLE))
    assert names(path) >= names(SAMPLE)
    manual = (ROOT / "docs/saving.md").read_text()
    words = {word for name in names(path) for word in name.split("/") if word[-1:].isalpha()}
    assert not {w for w in words - set(saved_cases.FIELDS) if f"`{w}`" not in manual}
    with h5py.File(path) as file:
        u = file["result/items/0/items/1/u"]
        shape = file[f"meshes/{u.attrs['mesh']}"]
        corners, (a, b) = shape["x"][:][shape["cells"][:]], file["points/triangle_2"][:].T
        x, y = np.einsum("cvx,vp->xcp", corners, [1 - a - b, a, b])
        assert u[:] == pytest.approx(x**2 + y + 1)


def test_a_damaged_foreign_or_newer_file_is_refused(path):
    whdg.save(path, stationary(unit_mesh("interval", 2)).solve())
    whole = path.read_bytes()

    def complaint(content):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=path.name) as caught:
            whdg.load(path)
        return str(caught.value)

    for place in [*range(120), *range(120, len(whole), 97), len(whole) - 1]:
        flipped = bytes([whole[place] ^ 1 << place % 8])
        assert "damaged" in complaint(whole[:place] + flipped + whole[place + 1 :])
    for content in (
        whole[:10],
        whole[:200],
        whole[:512],
        whole[:-1],
        whole + b"\0",
        whole.replace(b"\n", b"\r\n"),
    ):
        assert "damaged" in complaint(content)
    assert "empty" in complaint(b"")
    assert "not written by" in complaint(whole[512:])
    lines = b"whdg_fenicsx results\nformat 2\n"
    digest = hashlib.sha256(lines + whole[512:]).hexdigest().encode()
    assert "format 2, which is newer" in complaint(
        (lines + b"sha256 " + digest + b"\n").ljust(512, b"\0") + whole[512:]
    )


def test_a_write_that_fails_leaves_the_earlier_file(path):
    msh = unit_mesh("triangle", 8)
    small, large = (stationary(each).solve() for each in (unit_mesh("interval", 2), msh))
    whdg.save(path, small)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (100, 3000, 20_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match=f"Errno {errno.EFBIG}"):
                whdg.save(path, large)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    msh.geometry.x[:] *= 2
    for error, message, result in [
        (ValueError, "mesh has moved", large),
        (ValueError, "nothing to save", iter([])),
        (TypeError, "Cannot save 3", [small, 3]),
        (TypeError, "Cannot save {", {"a": small}),
    ]:
        with pytest.raises(error, match=message):
            whdg.save(path, result)
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(ZeroDivisionError, match=r"result\.partial\.h5"):
        whdg.save(path, (small if 1 / i else None for i in (2, 1, 0)))
    assert len(whdg.load(path.with_name("result.partial.h5"))) == 2
    assert path.read_bytes() == before


def test_a_write_that_is_killed_leaves_the_earlier_file(path):
    path.write_bytes(SAMPLE.read_bytes())
    script = f"""
import os, whdg_fenicsx as whdg
def steps():
    yield from whdg.load({str(path)!r})[0]
    print("writing", flush=True)
    os.kill(os.getpid(), 9)
whdg.save({str(path)!r}, steps())"""
    with pytest.raises(AssertionError, match="writing"):
        run("-c", script, timeout=60)
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_files_pass_between_any_numbers_of_ranks(tmp_path):
    """From 1 to 3, from 3 to 2, and from both of those to 1. Some ranks own no cells."""
    problems = {name: create() for name, create in RESTARTS.items()}
    unbroken = {name: stepped(problem, 0) for name, problem in problems.items()}
    for name, result in unbroken.items():
        whdg.save(tmp_path / f"0/{name}.h5", result)
    saved = {name: facts(result) for name, result in unbroken.items()}
    for stage, ranks in ((1, 3), (2, 2)):
        source, target = tmp_path / str(stage - 1), tmp_path / str(stage)
        command = "-m", "mpi4py", ROOT / "tests/saved_cases.py", source, target, stage
        found, refusals = json.loads(run(*command, ranks=ranks, timeout=120))
        assert refusals == [ranks] * 5
        for name, problem in problems.items():
            assert_alike(found[name][0], saved[name])
            saved[name], unbroken[name] = found[name][1], stepped(problem, stage, unbroken[name])
            assert_alike(saved[name], facts(unbroken[name]), 1e-6 if name == "diode" else 1e-9)
            assert_alike(facts(whdg.load(target / f"{name}.h5")), saved[name])
