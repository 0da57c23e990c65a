"""A small sample of the campaign in benchmarks/growing_modes.py."""

import growing_modes as modes
import numpy as np
import pytest
from meshes import shuffled_mesh

import whdg_fenicsx as whdg


def test_the_measure_finds_a_known_rate():
    """With α = 1 and β = (6, 0), the slowest mode of the unit square decays at 2π² + 9."""
    data = {"msh": shuffled_mesh("triangle", 4), "degree": 3, "beta": (6, 0)}
    data["bcs"] = [whdg.Dirichlet(0.0)]
    rate = modes.growth_rate(data) * modes.crossing_rate(data)
    assert rate == pytest.approx(-2 * np.pi**2 - 9, rel=1e-4)


def small_cases(shape, drifts):
    for seed in range(12 if shape in ("tetrahedron", "hexahedron") else 24):
        case = modes.random_case(seed, drifts, [shape], affine=True)
        if case.arguments["msh"].topology.dim < 3 or case.arguments["degree"] in (0, 2):
            yield case


@pytest.mark.parametrize("shape", [shape for shape in modes.SIDES if shape != "Gmsh ball"])
def test_no_mode_grows_in_a_closed_domain(shape):
    for case in small_cases(shape, modes.ONE_TRAP):
        assert abs(modes.growth_rate(case.arguments | {"bcs": []})) < modes.ROUND_OFF, case.name


@pytest.mark.parametrize("shape", ["interval", "triangle", "quadrilateral", "Gmsh disc"])
def test_no_mode_grows_at_open_and_leaky_walls(shape):
    for case in small_cases(shape, ("constant", "normal", "rotating")):
        assert modes.growth_rate(case.arguments) < modes.ROUND_OFF, case.name


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_flat_cells_are_stable_at_a_low_peclet_number_and_else_warn(degree):
    rng = np.random.default_rng(degree)

    def squash(x):
        x = x + rng.uniform(-0.05, 0.05, x.shape) * (abs(x - 0.5) < 0.49)
        return np.array([x[0] + 0.6 * x[1], x[1] ** 3])

    data = {"msh": shuffled_mesh("triangle", 4, squash), "degree": degree}
    data["beta"] = lambda x: 2 * np.array([x[1] - 0.6, 0.7 - x[0]])
    assert abs(modes.growth_rate(data | {"alpha": 0.3})) < modes.ROUND_OFF
    steeper = data | {"alpha": 0.03}
    growth = modes.growth_rate(steeper)
    assert growth < modes.ROUND_OFF or not modes.grows_silently(steeper, "conservative", growth)


def test_no_mode_grows_in_1d_under_any_drift():
    for seed in range(60):
        case = modes.random_case(seed, ("stop", "jump", "cone", "waves", "hill"), ["interval"])
        assert modes.growth_rate(case.arguments) < modes.ROUND_OFF, case.name


@pytest.mark.parametrize("method", ["conservative", "whdg", "hdg"])
def test_nothing_grows_without_a_warning(method):
    for case in small_cases("triangle", ("ring", "spiral", "waves")):
        growth = modes.growth_rate(case.arguments, method)
        silent = growth > modes.ROUND_OFF and modes.grows_silently(case.arguments, method, growth)
        assert not silent, case.name


@pytest.mark.parametrize("drift", ["stop", "jump"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_thin_cells_are_stable_under_a_drift_that_is_no_gradient(drift, degree):
    """The best potential of such a drift misses its outflows through the long facets."""
    msh = shuffled_mesh("triangle", 4, lambda x: np.array([x[0], 0.02 * x[1] ** 3]))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = {"msh": msh, "degree": degree, "alpha": 10 ** rng.uniform(-4, -1)}
        assert modes.growth_rate(data | modes.random_drift(drift, 2, rng)) < modes.ROUND_OFF, seed


@pytest.mark.parametrize("seed", [99, 238, 2016])
def test_the_profile_is_stable_where_it_is_hard_to_measure(seed):
    """A drift that stops, the tip of a cone, and ripples in thin cells."""
    case = modes.random_case(seed, modes.ONE_TRAP + modes.SEVERAL_TRAPS)
    assert modes.growth_rate(case.arguments) < modes.ROUND_OFF, case.name
