"""Problems with every form of the equation, and their solutions by dense exponentials."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

import parkrylov


@dataclass
class Drive:
    """The load b table(t), with a table that is linear between its times."""

    vector: dict
    times: np.ndarray
    values: np.ndarray

    @property
    def signal(self):
        return self.times, self.values

    def line(self, t):
        """The table's value and slope just after t, or at its end just before."""
        k = min(np.searchsorted(self.times, t, "right"), len(self.times) - 1)
        slope = (self.values[k] - self.values[k - 1]) / (self.times[k] - self.times[k - 1])
        return self.values[k - 1] + slope * (t - self.times[k - 1]), slope


@dataclass
class Driven:
    """M u' + K u = f, or M u'' + C u' + K u = f if there is a C. Keys are expressions or
    callables of the parameters k and c.
    """

    M: dict
    K: dict
    t: float
    eps: dict
    C: dict | None = None
    u0: dict = field(default_factory=dict)
    v0: dict = field(default_factory=dict)
    source: dict = field(default_factory=dict)
    drives: list = field(default_factory=list)

    def solve(self, **options):
        inputs = [(each.vector, each.signal) for each in self.drives]
        given = {"method": "stiff", "source": self.source or None, "inputs": inputs}
        span, options = (self.u0 or None, self.t, self.eps), given | {"rtol": 1e-6} | options
        if self.C is None:
            A = {key: -term for key, term in self.K.items()}
            return parkrylov.solve(A, *span, mass=self.M, **options)
        matrices = self.M, self.C or None, self.K
        return parkrylov.solve_second_order(*matrices, *span, self.v0 or None, **options)

    def motion(self, times, point):
        """u, u' and u'' at the ascending times, and the rounding relative to the peak of u."""
        names = dict(zip(self.eps, point, strict=True))
        M, K = _value(self.M, names), _value(self.K, names)
        n, vectors = len(M), [self.source, *(each.vector for each in self.drives)]
        loads = np.linalg.solve(M, np.transpose([_value(b, names) + np.zeros(n) for b in vectors]))
        G, x = -np.linalg.solve(M, K), _value(self.u0, names) + np.zeros(n)
        if self.C is not None:
            rate, C = np.linalg.norm(G, 1) ** 0.5, _value(self.C, names) + 0 * M
            G = np.block([[0 * M, rate * np.eye(n)], [G / rate, -np.linalg.solve(M, C)]])
            x = np.r_[x, _value(self.v0, names) / rate + np.zeros(n)]
            loads = np.vstack([0 * loads, loads / rate])
        # Two more unknowns generate each signal.
        unit, size = abs(loads).max() * self.t or 1.0, len(G)
        turns = [[[0, 1 / self.t], [0, 0]]] * len(self.drives)
        G = linalg.block_diag(G, np.zeros((2, 2)), *turns)
        G[:size, size::2] = loads / unit
        stops = np.union1d(np.r_[0, times], np.concatenate([[0], *(d.times for d in self.drives)]))
        found, steps = {}, {}
        for t, gap in zip(stops, np.diff(stops, append=stops[-1]), strict=True):
            parts = [d.line(t) * np.r_[1, self.t] for d in self.drives]
            x = np.r_[x[:size], unit, 0, unit * np.ravel(parts)]
            found[t] = [x[:n], (G @ x)[:n], (G @ (G @ x))[:n]]
            if (key := f"{gap:.11e}") not in steps:
                steps[key] = linalg.expm(gap * G)
            x = steps[key] @ x
        rounding = 1e-15 * (np.linalg.norm(G, 1) * self.t + 50) ** (1 if self.C is None else 1.3)
        return np.array([found[t] for t in times]).swapaxes(0, 1), rounding


def _value(terms, names):
    def weight(key):
        if callable(key):
            return key(names["k"])
        return eval(key, {"cos": np.cos, "exp": np.exp, "sqrt": np.sqrt}, names)

    return sum(weight(k) * (A.toarray() if sparse.issparse(A) else A) for k, A in terms.items())


def shares(problem, solution, points, times, rtol=1e-6):
    """The largest true error over the promised one and over the reported one, and the largest
    reported one over the promised one.
    """
    worst, grid = np.zeros(3), np.linspace(0, problem.t, 201)
    every = np.union1d(times, grid)
    asked = np.searchsorted(every, times)
    for point in points:
        (exact, _, _), rounding = problem.motion(every, point)
        peaks = np.maximum.accumulate(np.linalg.norm(exact, axis=1))
        peaks = np.full(len(times), peaks[-1]) if problem.drives else peaks[asked]
        eps = dict(zip(problem.eps, point, strict=True))
        errors = (
            np.linalg.norm(solution.array(times, eps) - exact[asked], axis=1) - rounding * peaks
        )
        reported = solution.error(times, eps)
        ratios = errors / (rtol * peaks), errors / reported, reported / (rtol * peaks)
        worst = np.maximum(worst, np.max(ratios, axis=1))
    return worst


def square_wave(t, rng):
    """Its times and values."""
    edges = np.r_[0, np.sort(rng.random(2 * rng.integers(1, 4))), 1] * t
    return np.repeat(edges, 2)[1:-1], np.repeat(np.arange(len(edges) - 1) % 2, 2) * 1.0
