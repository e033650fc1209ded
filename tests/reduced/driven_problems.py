"""Problems with every form of the equation, and their solutions by dense exponentials."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

import parkrylov
from tests.reduced.stiff_problems import consistent_mass, diffusion, transport


@dataclass
class Drive:
    """The load b (table(t) + sin(ω t)), with a table that is linear between its times."""

    vector: dict
    times: np.ndarray
    values: np.ndarray
    omega: float = 0.0

    @property
    def signal(self):
        return f"sin({self.omega!r}*t)" if self.omega else (self.times, self.values)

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
        # Two more unknowns generate each signal: a line, or a sine.
        unit, size = abs(loads).max() * self.t or 1.0, len(G)
        turns = [[[0, d.omega or 1 / self.t], [-d.omega, 0]] for d in self.drives]
        G = linalg.block_diag(G, np.zeros((2, 2)), *turns)
        G[:size, size::2] = loads / unit
        stops = np.union1d(np.r_[0, times], np.concatenate([[0], *(d.times for d in self.drives)]))
        found, steps = {}, {}
        for t, gap in zip(stops, np.diff(stops, append=stops[-1]), strict=True):
            parts = [
                (np.sin(d.omega * t), np.cos(d.omega * t))
                if d.omega
                else d.line(t) * np.r_[1, self.t]
                for d in self.drives
            ]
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


def table(kind, t, rng):
    """The times and values of a signal."""
    if kind == "square":
        edges = np.r_[0, np.sort(rng.random(2 * rng.integers(1, 4))), 1] * t
        return np.repeat(edges, 2)[1:-1], np.repeat(np.arange(len(edges) - 1) % 2, 2) * 1.0
    if kind == "pulse":
        start, width = rng.uniform(0, 0.8), 10 ** rng.uniform(-4, -1)
        return t * np.array([0, start, start + width, start + 2 * width, 1]), np.eye(5)[2]
    count = 201 if kind == "noise" else 2
    return np.linspace(0, t, count), rng.standard_normal(count) * (kind != "sine")


KINDS = "heat", "structure", "transport", "room", "growth"


def random_problem(seed, largest=100):
    """A problem and its rtol, of random kind, coefficients, data and signals."""
    rng = np.random.default_rng([seed, 2])
    kind, n = KINDS[seed % len(KINDS)], int(rng.integers(largest // 3, largest))
    n = n // 2 if kind in ("structure", "room") else n
    widths = 10 ** rng.uniform(-rng.uniform(0, 1), 0, n)
    widths /= widths.sum()
    x, t = np.cumsum(widths), 10 ** rng.uniform(-1.5, 0.5)
    patch, other = (abs(x - rng.random()) < 0.2 for _ in range(2))
    eps = {"k": (lambda hi: (hi * rng.choice([1e-2, 0.1, 0.5]), hi))(10 ** rng.uniform(-0.5, 1))}
    eps |= {"c": (0.0, 1.5)} if rng.random() < 0.25 else {}

    def key():
        keys = ["k", "1/k", "sqrt(k)", "exp(-k)", lambda k: float(np.log1p(k))]
        return "cos(c)" if "c" in eps and rng.random() < 0.5 else keys[rng.integers(5)]

    def vector():
        b = [rng.standard_normal(n), np.sin(3 * x), np.eye(n)[rng.integers(n)]][rng.integers(3)]
        return {"1": b} | ({key(): np.cos(5 * x) * abs(b).mean()} if rng.random() < 0.3 else {})

    mass = consistent_mass(widths) if rng.random() < 0.6 else sparse.diags(widths, format="csr")
    M = {"1": mass} | ({key(): sparse.diags(widths * other)} if rng.random() < 0.4 else {})
    K = {"1": diffusion(np.where(patch, 0.1, 1), -widths), key(): diffusion(patch, -widths)}
    problem = Driven(M, K, t, eps)
    if kind == "transport":
        K["cos(c)" if "c" in eps else "k**2/100"] = rng.uniform(1, 40) * transport(n)
    elif kind == "growth":
        K["k/(1 + k)"] = -sparse.diags(widths) * rng.uniform(3, 20) / t
    elif kind == "structure":
        problem.C = {key(): 10 ** rng.uniform(-4, -1) * K["1"]} if rng.random() < 0.7 else {}
    elif kind == "room":
        problem.C = {"1/k": sparse.diags(np.eye(n)[0])}
    for _ in range(rng.integers(3)):
        shape = rng.choice(["square", "pulse", "noise", "ramp", "sine"])
        omega = 10 ** rng.uniform(0, 2.3) / t * (shape == "sine")
        problem.drives.append(Drive(vector(), *table(shape, t, rng), omega))
    data = ["u0", "source", *["v0"] * (problem.C is not None)]
    for name in rng.permutation(data)[: rng.integers(not problem.drives, 3)]:
        setattr(problem, name, vector())
    return problem, 10 ** rng.uniform(-7, -3)


def random_shares(seed, largest=100):
    """`shares` for a random problem, at corners, at random points, and just after breaks."""
    problem, rtol = random_problem(seed, largest)
    rng, (lo, hi) = np.random.default_rng(seed), np.transpose(list(problem.eps.values()))
    points = [lo, hi, lo + (hi - lo) * rng.random(len(lo)) ** 3]
    lags = problem.t * 10 ** rng.uniform([-8, -5, -3, -1], [-5, -3, -1, 0])
    breaks = [rng.choice(each.times[:-1]) for each in problem.drives]
    times = np.union1d(np.add.outer([0, *breaks], lags).clip(0, problem.t), problem.t)
    return shares(problem, problem.solve(rtol=rtol), points, times, rtol)
