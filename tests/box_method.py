"""Layered devices by the Scharfetter-Gummel box method, in code that shares none with the package.

The left contact has the voltage.
"""

from dataclasses import dataclass

import numpy as np

CHARGE, BOLTZMANN = 1.602176634e-19, 1.380649e-23
SIGNS = np.array([1, -1])[:, None]


class NoReferenceError(RuntimeError):
    """The box method itself has failed."""


@dataclass(frozen=True)
class Layer:
    """In SI and eV. At zero potential the bands lie at `middle` ± gap / 2."""

    thickness: float
    doping: float
    permittivity: float = 11.7 * 8.8541878128e-12
    gap: float = 1.12
    middle: float = 0.0
    states: float = 2.6e25
    mobilities: tuple[float, float] = (0.14, 0.045)
    lifetime: float = 1e-7


def _bernoulli(x):
    with np.errstate(over="ignore"):
        return np.divide(x, np.expm1(x), out=np.ones_like(x), where=x != 0)


def _graded(count):
    """Nodes on [0, 1], of which some 60% lie evenly and the others crowd towards both ends."""
    logits = np.linspace(-20, 20, 100_001)
    x = 1 / (1 + np.exp(-logits))
    share = 35 * x + np.log((x + 1e-5) / (1 - x + 1e-5))
    nodes = np.interp(np.linspace(share[0], share[-1], count + 1), share, x)
    return (nodes - nodes[0]) / (nodes[-1] - nodes[0])


def _inverse(blocks):
    rows = np.cross(blocks[:, [1, 2, 0]], blocks[:, [2, 0, 1]])
    return rows.transpose(0, 2, 1) / (rows[:, 0] * blocks[:, 0]).sum(axis=1)[:, None, None]


def _solve_tridiagonal(lower, middle, upper, rhs):
    """Cyclic reduction of 2^m + 1 rows of 3 × 3 blocks, whose first and last stand alone."""
    if len(rhs) == 2:
        return _inverse(middle) @ rhs
    inverse = _inverse(middle[1::2])
    back, on, own = (inverse @ part[1::2] for part in (lower, upper, rhs))
    lower, middle, upper, rhs = (part[::2].copy() for part in (lower, middle, upper, rhs))
    middle[1:] -= lower[1:] @ on
    middle[:-1] -= upper[:-1] @ back
    rhs[1:] -= lower[1:] @ own
    rhs[:-1] -= upper[:-1] @ own
    lower[1:], upper[:-1] = -lower[1:] @ back, -upper[:-1] @ on
    result = np.empty((2 * len(rhs) - 1, 3, 1), rhs.dtype)
    result[::2] = even = _solve_tridiagonal(lower, middle, upper, rhs)
    result[1::2] = own - back @ even[:-1] - on @ even[1:]
    return result


class Stack:
    """The unknowns [node, (ψ, n, p)] hold the densities on the node's right."""

    def __init__(self, layers, temperature=300.0, generation=None, level=11):
        self.volt, count = BOLTZMANN * temperature / CHARGE, 2**level
        cuts = np.linspace(0, count, len(layers) + 1).astype(int)
        edges = np.cumsum([0, *(layer.thickness for layer in layers)])
        x = np.empty(count + 1, np.longdouble)
        for i, layer in enumerate(layers):
            places = _graded(cuts[i + 1] - cuts[i]).astype(np.longdouble)
            x[cuts[i] : cuts[i + 1] + 1] = edges[i] + layer.thickness * places

        def by_cell(name):
            return np.repeat([getattr(layer, name) for layer in layers], np.diff(cuts), axis=0).T

        self.x, midpoints = x, (x[1:] + x[:-1]) / 2
        self.half, conductance = np.diff(x) / 2, 1 / np.diff(x)
        self.capacity = by_cell("permittivity") * self.volt / CHARGE * conductance
        self.diffusion = by_cell("mobilities") * self.volt * conductance
        self.doping, self.lifetime = by_cell("doping"), by_cell("lifetime")
        heights = by_cell("gap") / 2 + SIGNS * by_cell("middle")
        self.levels = (np.log(by_cell("states")) - heights / self.volt).astype(np.longdouble)
        self.intrinsic = np.exp(self.levels.mean(axis=0))
        self.jumps = np.exp(-np.diff(self.levels, append=self.levels[:, -1:]))
        self.generation = 0 * midpoints + (generation(midpoints.astype(float)) if generation else 0)
        neutral = np.arcsinh(self.doping / 2 / self.intrinsic) + np.diff(self.levels.T)[:, 0] / 2
        psi = np.append(neutral, neutral[-1])
        levels = np.hstack([self.levels, self.levels[:, -1:]])
        self.values = np.vstack([psi, np.exp(levels + SIGNS * psi)]).T
        self.contacts, self.voltage, self.light = self.values[[0, -1]], 0.0, 0.0
        self.started = False

    def _rest(self):
        psi, levels = self.values[:, 0], np.hstack([self.levels, self.levels[:, -1:]])
        for _ in range(1000):
            step = self._step(self.values, 0.0, 0.0, resting=True)[:, 0]
            psi = psi + np.sign(step) * np.log1p(np.abs(step))
            self.values = np.vstack([psi, np.exp(levels + SIGNS * psi)]).T
            if np.abs(step).max() < 1e-9:
                self.started = True
                return
        raise NoReferenceError("No equilibrium.")

    def _terms(self, left, right, light):
        """By cell: the fluxes to the right, and the sources of its two halves."""
        densities = left[1:], right[1:] * self.jumps
        fall = SIGNS * (right[0] - left[0])
        carriers = self.diffusion * (
            _bernoulli(-fall) * densities[0] - _bernoulli(fall) * densities[1]
        )
        sources = []
        for n, p in densities:
            rate = (n * p - self.intrinsic**2) / (n + p + 2 * self.intrinsic) / self.lifetime
            net = light * self.generation - rate
            sources.append(self.half * np.array([p - n + self.doping, net, net]))
        return np.vstack([self.capacity * (left[0] - right[0]), carriers]), *sources

    def _step(self, values, voltage, light, resting=False):
        def balances(left, right):
            flux, first, second = self._terms(left, right, light)
            return np.array([flux - first, -flux - second])

        ends = values[:-1].T, values[1:].T
        scales = np.abs(values) ** [0, 1, 1]
        blocks = np.zeros((2, 2, len(values) - 1, 3, 3), np.longdouble)
        for end, field in np.ndindex(2, 3):
            nudge = np.zeros((2, *ends[0].shape), np.clongdouble)
            nudge[end, field] = 1e-30j * scales[end : len(values) - 1 + end, field]
            blocks[:, end, :, :, field] = balances(*(ends + nudge)).imag.transpose(0, 2, 1) * 1e30
        lower, middle, upper = np.zeros((3, len(values), 3, 3), np.longdouble)
        lower[1:-1], upper[1:-1] = blocks[1, 0, :-1], blocks[0, 1, 1:]
        middle[1:-1], middle[[0, -1]] = blocks[0, 0, 1:] + blocks[1, 1, :-1], np.eye(3)
        rhs, residuals = np.zeros_like(values), balances(*ends)
        rhs[1:-1] = -(residuals[0, :, 1:] + residuals[1, :, :-1]).T
        rhs[0, 0] = self.contacts[0, 0] + voltage / self.volt - values[0, 0]
        if resting:
            lower[:, 1:], upper[:, 1:], rhs[:, 1:] = 0, 0, 0
            middle[:, 1:] = [[-1, 1, 0], [1, 0, 1]]
        return _solve_tridiagonal(lower, middle, upper, rhs[..., None])[..., 0] * scales

    def _newton(self, voltage, light):
        values = self.values.copy()
        for _ in range(25):
            step = self._step(values, voltage, light)
            change = np.maximum(step[:, 1:] / values[:, 1:], -1 + 1e-4)
            values[:, 0] += step[:, 0]
            values[:, 1:] *= 1 + change
            if max(np.abs(step[:, 0]).max(), np.abs(change).max()) < 1e-7:
                self.values, self.voltage, self.light = values, voltage, light
                return True
        return False

    def _ramp(self, place, span):
        done, step = 0.0, 1 / span
        while done < 1:
            with np.errstate(all="ignore"):
                reached = self._newton(*place(min(1.0, done + step)))
            done, step = (done + step, 2 * step) if reached else (done, step / 4)
            if step * span < 1e-4:
                raise NoReferenceError("The ramp stalled.")

    def _start_from(self, coarse):
        """Interpolate the potential and the quasi-Fermi levels, and return whether that served."""
        own, theirs = (np.hstack([s.levels, s.levels[:, -1:]]) for s in (self, coarse))
        known = np.vstack([coarse.values[:, 0], np.log(np.abs(coarse.values[:, 1:].T)) - theirs])
        found = np.array([np.interp(*map(np.float64, (self.x, coarse.x, v))) for v in known])
        before, self.values = self.values, np.vstack([found[0], np.exp(found[1:] + own)]).T
        self.values[[0, -1], 1:], self.values[-1, 0] = self.contacts[:, 1:], self.contacts[1, 0]
        with np.errstate(all="ignore"):
            if self._newton(coarse.voltage, coarse.light):
                self.started = True
                return True
        self.values = before
        return False

    def current(self, voltage, coarse=None):
        """Into the left contact, with each carrier read where it is sparsest."""
        if (
            coarse is None
            or not self._start_from(coarse)
            or (self.voltage, self.light) != (voltage, 1)
        ):
            self._reach(voltage)
        return self._current()

    def _reach(self, voltage):
        if not self.started:
            self._rest()
        if self.light < 1 and self.generation.any():
            self._ramp(lambda t: (0.0, 1e-40 ** (1 - t)), 10)
        first = self.voltage
        self._ramp(lambda t: ((1 - t) * first + t * voltage, 1.0), 1 + 10 * abs(voltage - first))

    def _current(self):
        flux, near, far = self._terms(self.values[:-1].T, self.values[1:].T, 1.0)
        cuts = (self.values[:-1, 1:] * self.diffusion.T).argmin(axis=0)
        low, high = sorted(cuts)
        made = np.sign(cuts[1] - cuts[0]) * (far[1, low:high] + near[1, low + 1 : high + 1]).sum()
        return float(CHARGE * (flux[2, cuts[1]] - made - flux[1, cuts[0]]))
