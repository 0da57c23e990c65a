"""Seeded random problems as users pose them, each judged against something independent."""

import time
import warnings
from dataclasses import dataclass, replace

import box_dynamics
import numpy as np
import ufl
from box_method import NoReferenceError
from dolfinx import fem
from law_stacks import random_case_with_laws
from layered import Wall
from meshes import shuffled_mesh
from scipy.special import erfc
from stacks import random_case, with_thin_layer

import whdg_fenicsx as whdg

METHODS = ("whdg", "conservative", "hdg")
SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# A run that needs more than this says so, which keeps the campaign short.
MAX_CELLS = {1: 20_000, 2: 8_000, 3: 4_000}
# The error of a problem for which the reference fails.
UNJUDGED = -1.0


class Dice:
    """The choices that all kinds of problem share: units, mesh, degree, method and tolerance."""

    def __init__(self, seed, dims):
        self.rng = np.random.default_rng(seed)
        self.dim, self.method = self.pick(*dims), self.pick(*METHODS)
        self.length, self.time, self.amount = (
            self.decades(*r) for r in [(-8, 3), (-9, 6), (-9, 24)]
        )
        self.degree = self.pick(*{1: (0, 1, 1, 2, 2, 3), 2: (1, 1, 2, 2, 3), 3: (1, 2)}[self.dim])
        least = {1: -5, 2: -3, 3: -1.8}[self.dim] if self.degree else -2.3
        self.rtol = self.decades(least, -1.4)
        self.speed, self.diffusivity = self.length / self.time, self.length**2 / self.time

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def decades(self, low, high):
        return float(10 ** self.rng.uniform(low, high))

    def mesh(self, cell=None, count=None):
        count = count or int(self.rng.integers(*{1: (2, 40), 2: (2, 9), 3: (2, 4)}[self.dim]))
        return shuffled_mesh(cell or SIMPLICES[self.dim], count, lambda x: self.length * x)

    def face(self, side):
        return lambda x: np.abs(x[0] / self.length - side) < 1e-12

    def adapt(self, problem, **options):
        return whdg.solve_to_tolerance(problem, self.rtol, max_cells=MAX_CELLS[self.dim], **options)


def distance(u, exact, breaks=(), power=0):
    """The relative L² error, weighted by x[0] to a power.

    In 1D the points crowd towards the nodes and the data's breaks.
    """
    msh = u.function_space.mesh
    if msh.topology.dim > 1:
        root = ufl.SpatialCoordinate(msh)[0] ** (power / 2)

        def weighted(x):
            return x[0] ** (power / 2) * exact(x)

        size = whdg.norms.l2_error(fem.Function(u.function_space), weighted, 16)
        return whdg.norms.l2_error(root * u if power else u, weighted, 16) / size
    nodes = np.unique(np.concatenate([*msh.comm.allgather(msh.geometry.x[:, 0]), breaks]))
    half = np.r_[0, np.geomspace(1e-7, 0.5, 12)]
    cuts = np.unique(nodes[:-1, None] + np.diff(nodes)[:, None] * np.r_[half, 1 - half])
    points, weights = np.polynomial.legendre.leggauss(5)
    x = (cuts[:-1, None] + np.diff(cuts)[:, None] * (points + 1) / 2).ravel()
    weights, right = (np.diff(cuts)[:, None] * weights / 2).ravel() * x**power, exact(x[None])
    error = np.sqrt(weights @ (whdg.evaluate(u, x) - right) ** 2)
    return error / np.sqrt(weights @ right**2)


def random_wall(dice):
    """In 1D with layers down to 3e-6 of the wall. In 2D and 3D only sources and reactions jump."""
    rng, flat = dice.rng, dice.dim == 1
    cuts = list(rng.uniform(0.05, 0.95, rng.integers(3)))
    width, start = dice.decades(-5.5 if flat else -1.5, -1.3), rng.uniform(0, 0.9)
    edges = np.unique([0, 1, *cuts, *[start, start + width] * dice.pick(0, 1, 1)])
    count, widths = len(edges) - 1, np.diff(edges)
    # A thin layer is strong enough to matter.
    strength = np.where(widths < 0.05, 1 / widths, 1)
    alpha = 10 ** rng.uniform(-1, 1, count) / strength ** rng.uniform() if flat else np.ones(count)
    beta = dice.pick(0, 1, -1) * dice.decades(-0.5, 4.5 if flat else 2)
    reaction = dice.pick(0, 0, 1) * 10 ** rng.uniform(-1, 2.5, count) * (rng.random(count) < 0.7)
    source = dice.pick(0, 1) * strength * (rng.random(count) < 0.6) * rng.uniform(0.2, 3, count)
    reaction = reaction * (strength ** rng.uniform() if flat else 1)
    u, v, scale = dice.amount, dice.speed, 1 + abs(beta)
    inlet = dice.pick(
        ("given", u), ("flux", -u * v * scale), ("exchange", v * dice.decades(-1, 2), u)
    )
    outlets = [("given", 0.0), ("exchange", v * scale * dice.decades(-1, 1), 0.0)]
    # Behind a closed wall, a drift of more than 20 α piles up beyond double precision.
    drop = abs(beta) * (widths / alpha).sum()
    outlets += [("open",)] * bool(beta) + [("closed",)] * bool(drop < 10 and inlet[0] != "flux")
    ends = (inlet, dice.pick(*outlets))[:: -1 if beta < 0 else 1]
    rates = reaction / dice.time, source * scale * u / dice.time
    return Wall(
        dice.length * edges, dice.diffusivity * alpha, np.full(count, beta * v), *rates, ends
    )


def wall_problem(dice, wall):
    kinds = {
        "given": whdg.Dirichlet,
        "flux": whdg.Neumann,
        "exchange": whdg.Robin,
        "open": whdg.Outflow,
    }
    bcs = [
        kinds[kind](*data, where=dice.face(side))
        for side, (kind, *data) in enumerate(wall.ends)
        if kind != "closed"
    ]

    def by_layer(values):
        return lambda x: values[wall.layer_at(x[0])]

    data = {name: by_layer(getattr(wall, name)) for name in ("alpha", "reaction", "source")}
    beta = wall.beta[0] * np.eye(dice.dim)[0]
    return whdg.DriftDiffusionProblem(
        dice.mesh(), dice.degree, beta=beta, bcs=bcs, method=dice.method, **data
    )


def layers(seed):
    wall = random_wall(dice := Dice(seed, (1, 1, 1, 1, 1, 1, 2, 2, 3)))
    exact, _ = wall.solve()
    found = dice.adapt(wall_problem(dice, wall)).solution.u
    return dice, distance(found, lambda x: exact(x[0]), wall.edges)


def outflows(seed):
    dice = Dice(seed, (1, 1, 1, 1, 2))
    while True:
        wall, side = random_wall(dice), dice.pick(0, 1)
        exact = wall.solve()[1][side] * dice.length ** (dice.dim - 1)
        if abs(exact) > 1e-8 * dice.amount * dice.speed * dice.length ** (dice.dim - 1):
            break
    found = dice.adapt(wall_problem(dice, wall), outflow=dice.face(side)).outflow
    return dice, abs(found / exact - 1)


def spots(seed):
    """A narrow hill off the nodes, on top of a boundary layer, in an oblique drift."""
    dice = Dice(seed, (1, 1, 2, 2, 2, 3))
    dim, rng, length = dice.dim, dice.rng, dice.length
    beta = rng.normal(size=(dim, 1)) * dice.decades(-1, {1: 4, 2: 1.8, 3: 1}[dim])
    centre, width = (
        rng.uniform(0.2, 0.8, (dim, 1)),
        dice.decades({1: -5, 2: -1.8, 3: -1}[dim], -0.7),
    )
    reaction, height = dice.pick(0, dice.decades(-1, 3)), width ** (-dim / 2) * dice.decades(-1, 0)

    def parts(x):
        offsets = (x[:dim] / length - centre) / width
        hill = height * np.exp(-(offsets**2).sum(axis=0))
        return offsets, hill, np.exp((beta * (x[:dim] / length - (beta > 0))).sum(axis=0))

    def exact(x):
        return dice.amount * (1 + parts(x)[1] - parts(x)[2])

    def source(x):
        s, hill, _ = parts(x)
        made = (-2 * beta * s / width + (2 - 4 * s**2) / width**2).sum(axis=0) * hill
        return (dice.amount * made + reaction * exact(x)) / dice.time

    data = {"alpha": dice.diffusivity, "beta": dice.speed * beta[:, 0], "source": source}
    data |= {"reaction": reaction / dice.time, "bcs": [whdg.Dirichlet(exact)]}
    problem = whdg.DriftDiffusionProblem(dice.mesh(), dice.degree, method=dice.method, **data)
    breaks = length * np.clip(centre[0] + width * np.arange(-4, 5), 0, 1)
    return dice, distance(dice.adapt(problem).solution.u, exact, breaks)


def wells(seed):
    """Boltzmann's equilibrium in a rippled, tilted potential, between closed walls."""
    dice = Dice(seed, (1, 1, 1, 2, 2, 3))
    dim, rng = dice.dim, dice.rng
    waves, tilt = rng.normal(size=(2, dim)) * [[8 / dim], [3]]
    depth, phase = dice.decades(-0.5, 0.6), rng.uniform(0, 6)

    def energy(x):
        return depth * np.sin(waves @ x[:dim] / dice.length + phase) + tilt @ x[:dim] / dice.length

    def exact(x):
        return dice.amount * np.exp(-energy(x))

    data = {"alpha": dice.diffusivity, "potential": lambda x: dice.diffusivity * energy(x)}
    data["bcs"] = [whdg.Dirichlet(exact, dice.face(0))]
    problem = whdg.DriftDiffusionProblem(dice.mesh(), dice.degree, method=dice.method, **data)
    return dice, distance(dice.adapt(problem).solution.u, exact)


def _plume(dice, clock):
    """A puff that drifts, spreads and decays."""
    dim, rng = dice.dim, dice.rng
    beta, alpha, decay = rng.uniform(-0.3, 0.3, (dim, 1)), dice.decades(-2.5, -1), dice.pick(0, 2)
    start = dice.decades(-2, -1.3)

    def exact(x):
        t = float(clock.value) / dice.time
        spread, offsets = start + 4 * alpha * t, x[:dim] / dice.length - 0.5 - beta * t
        shape = np.exp(-(offsets**2).sum(axis=0) / spread - decay * t)
        return dice.amount * (start / spread) ** (dim / 2) * shape

    data = {"alpha": alpha * dice.diffusivity, "beta": dice.speed * beta[:, 0]}
    return exact, data | {
        "reaction": decay / dice.time,
        "bcs": [whdg.Dirichlet(exact)],
        "initial": exact,
    }


def _pulse(dice, clock):
    """A short pulse feeds one mode of a closed vessel, which decays or grows."""
    begin, span = dice.rng.uniform(0.05, 0.25), dice.decades(-2.5, -1)
    alpha, decay = dice.decades(-2, -0.5), dice.pick(-3, 0, 3)

    def shape(x):
        return np.cos(np.pi * x[0] / dice.length)

    def exact(x):
        t, rate = float(clock.value) / dice.time, alpha * np.pi**2 + decay
        fed = (
            np.exp(-rate * (t - begin)) * np.expm1(rate * np.clip(t - begin, 0, span)) / rate / span
        )
        return dice.amount * (np.exp(-decay * t) / 10 + fed * shape(x))

    def source(x):
        is_on = begin < float(clock.value) / dice.time < begin + span
        return is_on * dice.amount / dice.time / span * shape(x)

    data = {"alpha": alpha * dice.diffusivity, "reaction": decay / dice.time}
    return exact, data | {"source": source, "initial": dice.amount / 10}


def _breakthrough(dice, clock):
    """Ogata and Banks' front from an inlet that is switched on."""
    alpha, beta = dice.decades(-2, -1), dice.pick(0, 0.3)

    def exact(x):
        t, s = max(float(clock.value) / dice.time, 1e-200), x[0] / dice.length
        ahead, behind = (erfc((s + sign * beta * t) / (4 * alpha * t) ** 0.5) for sign in (-1, 1))
        return dice.amount * (ahead + np.exp(beta * s / alpha) * behind) / 2

    bcs = [whdg.Dirichlet(dice.amount, dice.face(0)), whdg.Dirichlet(exact, dice.face(1))]
    data = {"alpha": alpha * dice.diffusivity, "beta": beta * dice.speed * np.eye(dice.dim)[0]}
    return exact, data | {"bcs": bcs, "initial": 0.0}


def runs(seed):
    dice = Dice(seed, (1, 1, 1, 1, 1, 2, 2, 3))
    dice.rtol, dice.degree = (
        max(dice.rtol, 1e-4),
        min(dice.degree + 1, 4 - dice.dim + (dice.dim > 2)),
    )
    cells = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}
    msh = dice.mesh(dice.pick(*cells[dice.dim]), {1: dice.pick(8, 20, 50), 2: 8, 3: 3}[dice.dim])
    clock = fem.Constant(msh, 0.0)
    exact, data = dice.pick(_plume, _pulse, _breakthrough)(dice, clock)
    problem = whdg.TransientProblem(msh, dice.degree, time=clock, method=dice.method, **data)
    steps = problem.steps(dice.time * np.array([0.4, 1]), rtol=dice.rtol, progress=False)
    return dice, max(distance(solution.u, exact) for solution in steps)


def devices(seed):
    """On even cells that know nothing of the layers. Every third has a thin one more."""
    dice, case = Dice(seed, (1,)), random_case(seed)
    case = with_thin_layer(case, dice.rng) if seed % 3 == 0 else case
    dice.rtol, dice.degree = dice.decades(-3.3, -1.7), dice.pick(1, 2, 2, 2, 3)
    msh = shuffled_mesh("interval", dice.pick(5, 10, 20, 50), lambda x: case.edges[-1] * x)
    return dice, _error_of_sweep(case, case.on_mesh(msh, degree=dice.degree), dice)


def laws(seed):
    """The same devices under further laws. A surface needs a node, so its layers are meshed."""
    dice, (case, names) = Dice(seed, (1,)), random_case_with_laws(seed)
    dice.rtol, dice.degree = dice.decades(-4, -1.7), dice.pick(1, 2, 2, 2, 3)
    dice.method, count = "+".join(names), dice.pick(5, 10, 20, 50)
    if "surface" in names:
        return dice, _error_of_sweep(case, case.device(count // 2, degree=dice.degree), dice)
    msh = shuffled_mesh("interval", count, lambda x: case.edges[-1] * x)
    return dice, _error_of_sweep(case, case.on_mesh(msh, degree=dice.degree), dice)


def _device_with_laws(seed):
    """With voltages of up to 10 V, which the references in time can afford."""
    dice, (case, names) = Dice(seed, (1,)), random_case_with_laws(seed)
    dice.rtol, dice.degree = dice.decades(-3.5, -1.7), dice.pick(1, 2, 2, 2, 3)
    dice.method, case = "+".join(names), replace(case, voltages=np.clip(case.voltages, -10, 10))
    return dice, case, case.device(dice.pick(3, 5, 10), degree=dice.degree)


def _beyond(values, expected, uncertainty, scales, rtol):
    """The worst error that the reference cannot be blamed for, where that is good enough."""
    doubts = uncertainty * np.abs(expected)
    errors = np.maximum(np.abs(values - expected) - doubts, 0) / scales
    return errors[doubts < 3 * rtol * scales].max(initial=UNJUDGED)


def signals(seed):
    """Conductances and capacitances at three frequencies, from 0.01 Hz to 10 GHz."""
    dice, case, device = _device_with_laws(seed)
    voltage, frequencies = dice.pick(*case.voltages), 10 ** dice.rng.uniform(-2, 10, 3)
    found = device.admittance("left", voltage, frequencies, dice.rtol, progress=False)
    try:
        *expected, bounds = box_dynamics.admittances(case, voltage, frequencies, 10)
    except NoReferenceError:
        return dice, UNJUDGED
    values, scales = [found.conductance["left"][0], found.capacitance["left"][0]], np.abs(expected)
    scales[0] = np.maximum(scales[0], 1e-5 * 2 * np.pi * frequencies * scales[1])
    # Where round-off spoils one of the reference's two parts, the other is no better.
    bounds[:, ~(bounds < 0.1).all(axis=0)] = np.inf
    return dice, _beyond(np.array(values), np.array(expected), bounds, scales, dice.rtol)


def switches(seed):
    """A jump or a ramp from one voltage to another, followed during the ramp and after it."""
    dice, case, device = _device_with_laws(seed)
    first, last = dice.rng.permutation([0.0, *case.voltages])[:2]
    ramp = dice.decades(-11, -6)
    times = ramp * np.array([0.03, 0.1, 0.3, 0.6, 0.9, 1.3, 4])
    corners = [(0.0, first), (ramp if ramp > 3e-10 else 0.0, last)]
    run = device.transient({"left": corners}, times, dice.rtol, fields=False, progress=False)
    error = UNJUDGED
    # Its bounds can be too low where its steps are long, so a miss is judged again.
    for tolerance in (1e-2, 1e-3):
        try:
            expected, bounds = box_dynamics.transient(case, corners, times, None, 7, tolerance)
        except NoReferenceError:
            break
        # A tail counts against a millionth of the charge that has moved, which is at least this.
        scales = np.maximum(np.abs(expected), 1e-6 * np.abs(expected * times).max() / times)
        error = _beyond(run.current["left"], expected, bounds, scales, dice.rtol)
        if error <= dice.rtol:
            break
    return dice, error


def _error_of_sweep(case, device, dice):
    curve = device.sweep("left", case.voltages, dice.rtol, progress=False)
    # Two coarse levels can agree by chance, so a miss is judged again on much finer ones.
    error = UNJUDGED
    for level in (8, 11):
        try:
            expected, uncertainty = case.currents(level, dice.rtol)
        except NoReferenceError:
            break
        if uncertainty.min() > dice.rtol:
            break
        # Only what the reference cannot be blamed for counts.
        error = np.maximum(np.abs(curve.current["left"] / expected - 1) - uncertainty, 0).max()
        if error <= dice.rtol:
            break
    return error


@dataclass(frozen=True)
class Verdict:
    """The error over rtol, or NaN after a refusal, and what the user was told."""

    kind: str
    seed: int
    excess: float
    message: str
    setting: str
    seconds: float

    @property
    def is_silently_wrong(self):
        return self.excess > 3 and not self.message


def judge(kind, seed):
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", whdg.AccuracyWarning)
        try:
            dice, error = kind(seed)
        except (whdg.SolverError, ValueError) as refusal:
            return Verdict(
                kind.__name__, seed, np.nan, str(refusal), "", time.perf_counter() - start
            )
    told = " ".join(str(each.message) for each in caught if each.category is whdg.AccuracyWarning)
    setting = f"{dice.dim}D, degree {dice.degree}, {dice.method}, rtol {dice.rtol:.1e}"
    excess = np.nan_to_num(error, nan=np.inf) / dice.rtol
    return Verdict(kind.__name__, seed, excess, told, setting, time.perf_counter() - start)


TRANSPORT = (layers, outflows, spots, wells, runs)
