"""Random problems with matrices, symmetries, interfaces, points, periods, masses and α = 0."""

import itertools

import numpy as np
from meshes import shuffled_mesh
from scipy.integrate import quad
from scipy.special import k0e
from trials import MAX_CELLS, SIMPLICES, Dice, distance

import whdg_fenicsx as whdg

SYMMETRIES = (None, "cylindrical", "spherical")


def _girth(power, r):
    return 2 * power * np.pi * r**power if power else np.ones_like(r)


def _matrix(dice, decades):
    """With eigenvalues from 1 down, and random axes."""
    axes = np.linalg.qr(dice.rng.normal(size=(dice.dim, dice.dim)))[0]
    return axes * 10 ** -np.r_[0, dice.rng.uniform(0, decades, dice.dim - 1)] @ axes.T


def shells(seed):
    """Layers round an axis or a centre, with interfaces, releasing sheets and rings, and a flow."""
    dice = Dice(seed, (1, 1, 1, 2))
    rng, length, power = dice.rng, dice.length, dice.pick(*range(4 - dice.dim))
    count, bore = int(rng.integers(3, 10)), dice.pick(0, dice.decades(-3, -0.3))
    nodes = bore + (1 - bore) * np.arange(count + 1) / count
    joints = np.sort(rng.choice(nodes[1:-1], dice.pick(1, 2), replace=False))
    alphas, flow = 10 ** rng.uniform(-1.5, 1.5, 3), dice.pick(0, dice.decades(-1, 1.3)) * (bore > 0)
    partitions, sheets = 10 ** rng.uniform(-2, 2, len(joints)), rng.uniform(0.1, 1, len(joints))
    resistances = 10 ** rng.uniform(-3, 2, len(joints)) * rng.integers(2, size=len(joints))
    ring, released = rng.uniform(bore, 1), float(dice.dim == 1)
    edges, fed = np.sort([bore, *joints, ring, 1]), float(bore > 0)

    def passing(r):
        return fed + released * (r > ring) + sheets @ (r > joints)

    def inwards(outer, end, r, middle):
        alpha = alphas[np.searchsorted(joints, middle)]
        with np.errstate(divide="ignore"):
            way = [end - r, np.log(end / r) / (2 * np.pi), (1 / r - 1 / end) / (4 * np.pi)][power]
        if not passing(middle):
            return outer + 0 * r
        fading = -np.expm1(-flow * way / alpha) / flow if flow else way / alpha
        return outer + (passing(middle) - flow * outer) * fading

    pieces, value = [], rng.uniform(0, 1)
    outside = value
    for start, end in reversed(list(itertools.pairwise(edges))):
        for i in np.flatnonzero(joints == end):
            value = partitions[i] * (value + resistances[i] * passing(end) / _girth(power, end))
        pieces.append((start, end, value))
        value = inwards(value, end, np.float64(start), (start + end) / 2)

    def exact(x):
        r, u = x[0] / length, np.zeros(x.shape[1])
        for start, end, outer in pieces:
            own = (r >= start) & (r <= end)
            u[own] = inwards(outer, end, r[own], (start + end) / 2)
        return dice.amount * u

    def at(radius):
        return lambda x: np.abs(x[0] / length - radius) < 1e-12

    unit = dice.amount * dice.speed
    bcs = [whdg.Dirichlet(dice.amount * outside, at(1))]
    bcs += [whdg.Neumann(-unit / _girth(power, bore), at(bore))] if bore else []
    for r, partition, resistance, sheet in zip(
        joints, partitions, resistances, sheets, strict=True
    ):
        data = {"partition": partition, "resistance": resistance / dice.speed}
        data["source"] = unit * sheet / _girth(power, r)
        bcs.append(whdg.Interface(at(r), lambda x, r=r: x[0] < r * length, **data))
    msh = shuffled_mesh(
        SIMPLICES[dice.dim], count, lambda x: length * np.array([bore + (1 - bore) * x[0], *x[1:]])
    )
    problem = whdg.DriftDiffusionProblem(
        msh,
        dice.degree,
        alpha=lambda x: dice.diffusivity * alphas[np.searchsorted(joints, x[0] / length)],
        beta=lambda x: np.outer(
            np.eye(dice.dim)[0], dice.speed * flow / _girth(power, x[0] / length)
        ),
        source=whdg.PointSource(ring * length, unit * length**power) if released else 0,
        bcs=bcs,
        method=dice.method,
        symmetry=SYMMETRIES[power],
    )
    found = dice.adapt(problem).solution.u
    return dice, distance(found, exact, length * edges, power)


def crystals(seed):
    """A wave in a drift, under a matrix that turns; or a point's plume under an even one."""
    dice = Dice(seed, (2, 2, 2, 2, 3))
    dim, rng, length = dice.dim, dice.rng, dice.length
    matrix, beta = _matrix(dice, 3), rng.normal(size=dim) * dice.decades(-1, 1.3)
    wave, twist = 2 * np.pi * rng.integers(-1, 2, dim), rng.normal(size=dim) * dice.pick(0, 2)
    wave[0], data = rng.normal() * 3, {"beta": dice.speed * beta, "method": dice.method}
    is_periodic, is_plume = dice.pick(False, True), dim == 2 and dice.pick(False, False, True)
    twist[1:] *= not is_periodic

    def alpha(x):
        angle = twist @ x[:dim] / length
        turn = np.eye(dim, dtype=angle.dtype)[..., None] * np.ones_like(angle)
        turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        return dice.diffusivity * np.einsum("xaq,ab,ybq->xyq", turn, matrix, turn)

    def exact(x):
        return dice.amount * (0.3 + np.sin(wave @ x[:dim] / length))

    def flux(x):
        slope = dice.amount / length * np.outer(wave, np.cos(wave @ x[:dim] / length))
        return np.outer(data["beta"], exact(x)) - np.einsum("xyq,yq->xq", alpha(x), slope)

    def source(x):
        steps = 1e-30j * length * np.eye(3)[..., None]
        return sum(1e30 / length * flux(x + steps[i])[i].imag for i in range(dim))

    point, inverse = rng.uniform(0.2, 0.8, dim), np.linalg.inv(matrix)

    def plume(x):
        offsets = x[:2] / length - point[:, None]
        reach = np.sqrt(beta @ inverse @ beta * (offsets * (inverse @ offsets)).sum(axis=0)) / 2
        shape = np.exp(beta @ inverse @ offsets / 2 - reach) * k0e(reach)
        return dice.amount * shape / (2 * np.pi * np.sqrt(np.linalg.det(matrix)))

    if is_plume:
        released = whdg.PointSource(length * point, dice.amount * dice.diffusivity)
        exact, data = plume, data | {"alpha": dice.diffusivity * matrix, "source": released}
    else:
        data |= {"alpha": alpha, "source": source}
    bcs = [whdg.Dirichlet(exact)]
    if is_periodic and not is_plume:
        bcs.append(whdg.Periodic(lambda x: x[1] < 1e-12 * length, length * np.eye(dim)[1]))
    problem = whdg.DriftDiffusionProblem(dice.mesh(), dice.degree, bcs=bcs, **data)
    return dice, distance(dice.adapt(problem).solution.u, exact)


def vessels(seed):
    """A given mass at rest in a rippled potential, with symmetry and partition; or on a ring."""
    dice = Dice(seed, (1, 1, 1, 2))
    rng, length, power = dice.rng, dice.length, dice.pick(*range(4 - dice.dim))
    depth, phase, tilt = dice.decades(-0.5, 0.8), rng.uniform(0, 6), rng.normal() * 4
    wave, partition = 2 * np.pi * dice.pick(1, 2), dice.pick(1, dice.decades(-2, 2))

    def energy(r):
        return depth * np.sin(wave * r + phase) - tilt * r

    data = {"alpha": dice.diffusivity, "method": dice.method, "symmetry": SYMMETRIES[power]}
    data["potential"] = lambda x: dice.diffusivity * energy(x[0] / length)
    data["mass"] = dice.amount * length ** (dice.dim + power)
    msh = dice.mesh(count=2 * int(rng.integers(1, 12 if dice.dim == 1 else 5)))
    if not power and dice.pick(False, True):
        bcs = [whdg.Periodic(dice.face(0), length * np.eye(dice.dim)[0])]
        problem = whdg.DriftDiffusionProblem(msh, dice.degree, bcs=bcs, **data)
        r = np.arange(256) / 256
        passage = quad(lambda y: np.exp(energy(r + y) - energy(r)).mean(), 0, 1, epsrel=1e-10)[0]
        expected = -np.expm1(-tilt) / passage * data["mass"] / dice.time
        return dice, abs(dice.adapt(problem, outflow=dice.face(1)).outflow / expected - 1)

    def shape(r):
        return np.exp(-energy(r)) * np.where(r < 0.5, partition, 1)

    whole = quad(lambda r: _girth(power, r) * shape(r), 0, 1, points=[0.5], epsrel=1e-10)[0]
    sheet = whdg.Interface(side=lambda x: x[0] < length / 2, partition=partition)
    problem = whdg.DriftDiffusionProblem(msh, dice.degree, bcs=[sheet], **data)
    return dice, distance(
        dice.adapt(problem).solution.u,
        lambda x: dice.amount * shape(x[0] / length) / whole,
        power=power,
    )


def puffs(seed):
    """A point mass drifts and spreads through a periodic medium with a capacity and a matrix."""
    dice = Dice(seed, (1, 1, 1, 2))
    dim, rng, length = dice.dim, dice.rng, dice.length
    dice.rtol, dice.degree = max(dice.rtol, 3e-4), min(dice.degree + 1, 3)
    matrix, capacity = _matrix(dice, 1) * dice.decades(-2, -1), dice.decades(-2, 6)
    beta, point = rng.normal(size=dim) * dice.pick(0, 1), rng.uniform(0, 1, dim)
    spread = dice.pick(0, 1, 1, 1)

    def exact(x, t=1.0):
        offsets = x[:dim] / length - (point + t * beta)[:, None]
        offsets -= np.rint(offsets)
        images = [offsets + np.c_[list(n)] for n in itertools.product(range(-3, 4), repeat=dim)]
        hills = sum(np.exp(-(d * np.linalg.solve(4 * matrix, d)).sum(axis=0)) for d in images)
        return dice.amount * hills / np.sqrt(np.linalg.det(4 * np.pi * matrix))

    sides = [(lambda x, i=i: x[i] < 1e-12 * length, length * np.eye(dim)[i]) for i in range(dim)]
    released = whdg.PointSource(length * point, dice.amount * length**dim)
    cell = dice.pick("triangle", "quadrilateral") if dim == 2 else None
    run = whdg.TransientProblem(
        dice.mesh(cell, dice.pick(10, 30) if dim == 1 else 8),
        dice.degree,
        # With no diffusion, the puff that it would become goes round unchanged.
        initial=released if spread else lambda x: exact(x, 0.0),
        alpha=spread * dice.diffusivity * matrix,
        beta=dice.speed * beta,
        capacity=capacity,
        bcs=[whdg.Periodic(*side) for side in sides],
        method=dice.method,
    )
    found = run.solve(capacity * dice.time, rtol=dice.rtol, progress=False).u
    return dice, distance(found, exact)


def streams(seed):
    """A flow that slows or speeds up carries a decaying species, with next to no diffusion."""
    dice = Dice(seed, (1, 1, 1, 2))
    rng, length, power = dice.rng, dice.length, dice.pick(*range(4 - dice.dim))
    bore, slowing = dice.decades(-2.5, 0), dice.pick(power, power, rng.uniform(-1, 2))
    alpha, decay = dice.pick(0, 1e-12) * dice.diffusivity, dice.pick(0, dice.decades(-1, 0.7))

    def radius(x):
        return x[0] / length / (1 + bore)

    def beta(x):
        return np.outer(np.eye(dice.dim)[0], dice.speed * radius(x) ** -slowing)

    def exact(x):
        r, start, order = radius(x), bore / (1 + bore), 1 + slowing
        age = (1 + bore) * (r**order - start**order) / order
        return dice.amount * (r / start) ** (slowing - power) * np.exp(-decay * age)

    msh = shuffled_mesh(
        SIMPLICES[dice.dim],
        int(rng.integers(2, 20 if dice.dim == 1 else 6)),
        lambda x: length * np.array([bore + x[0], *x[1:]]),
    )
    bcs = [
        whdg.Dirichlet(dice.amount, lambda x: x[0] < (bore + 1e-12) * length),
        whdg.Outflow(lambda x: x[0] > (1 + bore - 1e-12) * length),
    ]
    data, symmetry = {"reaction": decay / dice.time, "bcs": bcs}, SYMMETRIES[power]
    if dice.pick(False, True):
        dice.method, u = "coupled", whdg.unknown(msh, "u")
        species = whdg.Species(u, diffusivity=alpha, drift=beta, **data)
        problem = whdg.CoupledProblem(msh, dice.degree, species=[species], symmetry=symmetry)
        found = problem.solve(dice.rtol, max_cells=MAX_CELLS[dice.dim])[u]
    else:
        data |= {"alpha": alpha, "beta": beta, "method": dice.method, "symmetry": symmetry}
        found = dice.adapt(whdg.DriftDiffusionProblem(msh, dice.degree, **data)).solution.u
    return dice, distance(found, exact, power=power)
