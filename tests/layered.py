"""Layered walls in closed form, in code that shares none with the package."""

from dataclasses import dataclass

import mpmath
import numpy as np


@dataclass(frozen=True)
class Wall:
    """(β u - α u')' + c u = f, with constants in each layer.

    An end is ("given", u), ("flux", j·n), ("exchange", transfer, ambient), ("open",) or
    ("closed",).
    """

    edges: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    reaction: np.ndarray
    source: np.ndarray
    ends: tuple

    def layer_at(self, x):
        return np.clip(np.searchsorted(self.edges, x) - 1, 0, len(self.alpha) - 1)

    def _shapes(self, i, s, number, exp):
        """Two free solutions and a forced one at a depth s in a layer, and their slopes."""
        a, b, c, f = (number(v[i]) for v in (self.alpha, self.beta, self.reaction, self.source))
        h = number(self.edges[i + 1]) - number(self.edges[i])
        if b == c == 0:
            return [1 + 0 * s, s / h, f * s * (h - s) / (2 * a)], [
                0,
                1 / h,
                f * (h - 2 * s) / (2 * a),
            ]
        fast = (abs(b) + (b * b + 4 * a * c) ** 0.5) / (2 * a)
        up, down = (fast, -c / a / fast) if b >= 0 else (c / a / fast, -fast)
        free = [exp(up * (s - h)), exp(down * s)]
        forced, slope = (f / c + 0 * s, 0) if c else (f * s / b, f / b)
        return [*free, forced], [up * free[0], down * free[1], slope]

    def _at_end(self, i, side):
        """Rows over (all coefficients, 1) for the density and for the flux."""
        depth = side * (mpmath.mpf(self.edges[i + 1]) - mpmath.mpf(self.edges[i]))
        rows = np.zeros((2, 2 * len(self.alpha) + 1), dtype=object)
        rows[:, [2 * i, 2 * i + 1, -1]] = self._shapes(i, depth, mpmath.mpf, mpmath.exp)
        return rows[0], float(self.beta[i]) * rows[0] - float(self.alpha[i]) * rows[1]

    def solve(self):
        """The density as a function of x, and the outflows at both ends."""
        with mpmath.workdps(120):
            count, rows, outward = len(self.alpha), [], []
            for i in range(count - 1):
                rows += list(np.subtract(self._at_end(i, 1), self._at_end(i + 1, 0)))
            one = np.eye(2 * count + 1, dtype=int)[-1].astype(object)
            for side, (kind, *data) in enumerate(self.ends):
                (u, j), normal = self._at_end(side * (count - 1), side), 2 * side - 1
                outward.append(j := normal * j)
                speed, (first, second) = max(normal * self.beta[-side], 0), [*data, 0, 0][:2]
                rows.append(
                    {
                        "given": u - float(first) * one,
                        "closed": j,
                        "flux": j - float(first) * one,
                        "exchange": j - float(first) * (u - float(second) * one),
                        "open": j - float(speed) * u,
                    }[kind]
                )
            system = mpmath.matrix([list(row / max(map(abs, row[:-1]))) for row in rows])
            found = [*mpmath.lu_solve(system[:, : 2 * count], -system[:, 2 * count]), 1]
            outflows = [float(np.dot(row, found)) for row in outward]
            weights = np.array([np.longdouble(mpmath.nstr(mpmath.mpf(v), 22)) for v in found])

        def density(x):
            u, layers = np.empty(len(x)), self.layer_at(x)
            for i in range(count):
                depth = np.longdouble(x[layers == i]) - self.edges[i]
                shapes, _ = self._shapes(i, depth, np.longdouble, np.exp)
                u[layers == i] = weights[[2 * i, 2 * i + 1, -1]] @ np.array(shapes)
            return u

        return density, outflows
