"""The general equation in dense arrays, and its solution by scipy's integrators.

The reference integrates z = M u in the free rows, so it needs no lift and no impulses.
"""

import inspect
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np
from scipy.integrate import solve_ivp

import parkrylov
from tests.solve.truth import Verdict

# The reference's own error, relative to the largest norm.
DOUBT = 2e-11
_FUNCTIONS = vars(np).copy()


@dataclass
class Wave:
    """A signal as `solve` takes it, and as a function with its slope at 0 and its breaks."""

    given: object
    at: object
    slope: float = 0.0
    breaks: tuple = ()
    # Of a sine.
    rate: float = 0.0
    phase: float = 0.0


ONE = Wave(None, lambda t: 1.0)


def sine(rate, phase=0.0):
    text = f"sin({rate!r}*t + {phase!r})"
    return Wave(text, lambda t: np.sin(rate * t + phase), rate * np.cos(phase), (), rate, phase)


def duty(period, share, end):
    starts = period * np.arange(-abs(end) // period - 1, abs(end) // period + 2)
    breaks = (*starts, *(starts + share * period))
    text = f"square(t, {period!r}, {share!r})"
    return Wave(text, lambda t: float(t / period % 1 < share), 0.0, breaks)


def table(times, values):
    """From 0 on, in either direction."""
    slope = (values[1] - values[0]) / (times[1] - times[0])
    return Wave((times, values), lambda t: np.interp(abs(t), np.abs(times), values), slope, times)


def called(wave):
    return replace(wave, given=wave.at)


def total(terms, eps):
    """Terms at a dictionary of values."""
    if not isinstance(terms, dict):
        return terms

    def weight(key):
        if callable(key):
            return key(**{name: eps[name] for name in inspect.signature(key).parameters})
        return eval(key, _FUNCTIONS, dict(eps))

    return sum(weight(key) * np.asarray(term) for key, term in terms.items())


@dataclass
class Equation:
    """M u' = A u + f, or with `order` 2, M u'' + C u' + A u = f."""

    A: object
    t: float
    eps: dict
    u0: object = None
    mass: object = None
    source: object = None
    outputs: object = None
    # Pairs (b, Wave). Those whose numbers are in `opened` get their signals only in `response`.
    inputs: list = field(default_factory=list)
    opened: tuple = ()
    # Triples (rows, values, Wave).
    walls: list = field(default_factory=list)
    order: int = 1
    damping: object = None
    v0: object = None
    integrator: str = "DOP853"

    @property
    def signals(self):
        return [self.inputs[k][1].given for k in self.opened] or None

    @property
    def waves(self):
        return [g for *_, g in self.inputs + self.walls]

    @property
    def is_driven(self):
        """Whether the tolerance rests on the largest norm of the whole run."""
        return any(g.given for g in self.waves)

    def solve(self, convert=lambda matrix: matrix, **options):
        def converted(terms):
            if isinstance(terms, dict):
                return {key: convert(term) for key, term in terms.items()}
            return None if terms is None else convert(terms)

        inputs = [
            (b, None if k in self.opened else g.given) for k, (b, g) in enumerate(self.inputs)
        ]
        fixed = [(rows, values, g.given) for rows, values, g in self.walls]
        options = {
            **{name: getattr(self, name) for name in ("t", "eps", "u0", "source", "outputs")},
            **{"inputs": inputs, "fixed": fixed, **options},
        }
        M, C, A = map(converted, (self.mass, self.damping, self.A))
        if self.order == 1:
            return parkrylov.solve(A, mass=M, **options)
        return parkrylov.solve_second_order(M, C, A, v0=self.v0, **options)

    def states(self, times, eps, with_open=False):
        """At times that go away from 0."""
        A = total(self.A, eps)
        n, zero = len(A), np.zeros(len(A))
        M, C, u0, v0, b = (
            default if terms is None else total(terms, eps)
            for terms, default in zip(
                (self.mass, self.damping, self.u0, self.v0, self.source),
                (np.eye(n), 0 * A, zero, zero, zero),
                strict=True,
            )
        )
        inputs = [
            (total(vector, eps), g)
            for k, (vector, g) in enumerate(self.inputs)
            if with_open or k not in self.opened
        ]
        walls, free = [], np.ones(n, bool)
        for rows, values, g in self.walls:
            walls.append((np.eye(n)[:, rows] @ (total(values, eps) * np.ones(len(rows))), g))
            free[rows] = False
        inverse = np.eye(n)[:, free] @ np.linalg.inv(M[np.ix_(free, free)])

        def state(t, z):
            held = sum((lift * g.at(t) for lift, g in walls), zero)
            return held + inverse @ (z[: free.sum()] - (M @ held)[free])

        def slope(t, z, lo, hi):
            # Stay clear of the breaks at the ends, which rounding blurs.
            t = min(max(t, lo + 1e-14 * abs(self.t)), hi - 1e-14 * abs(self.t))
            u, f = state(t, z), sum((vector * g.at(t) for vector, g in inputs), b)
            if self.order == 1:
                return (A @ u + f)[free]
            return np.r_[z[free.sum() :] - (C @ u)[free], (f - A @ u)[free]]

        first = 1e-14 * self.t
        u0 = sum((lift * g.at(first) for lift, g in walls), u0 * free)
        v0 = sum((lift * g.slope for lift, g in walls), v0 * free)
        z = np.concatenate([(M @ u0)[free], (M @ v0 + C @ u0)[free]][: self.order])
        z = z + 0 * slope(first, z, *sorted((0, self.t)))
        breaks = {s for _, g in inputs + walls for s in g.breaks if 1e-12 < s / times[-1] < 1}
        found = {0: u0}
        for start, stop in pairwise(sorted({0, *breaks, *times}, key=abs)):
            ends = tuple(sorted((start, stop)))
            size = max(abs(z).max(), abs(slope(stop, z, *ends)).max() * np.ptp(ends), 1e-100)
            tolerances = {"rtol": 1e-13, "atol": 1e-15 * size}
            z = solve_ivp(slope, (start, stop), z, self.integrator, args=ends, **tolerances).y[
                :, -1
            ]
            found[stop] = state(stop, z)
        return np.array([found[t] for t in times])

    def points(self):
        """Two opposite corners, and a point inside."""
        ends = [(p.lo, p.hi) if hasattr(p, "lo") else p for p in self.eps.values()]
        shares = [(0, 1, 0, 1), (1, 0, 1, 0), (0.37, 0.81, 0.2, 0.6)]
        return [
            {
                name: lo + s * (hi - lo)
                for name, (lo, hi), s in zip(self.eps, ends, row, strict=False)
            }
            for row in shares
        ]

    def judge(self, sol, rtol):
        """States, outputs and responses against the promise and the reported errors."""
        verdict, times = Verdict(), sol.t * np.r_[0, 0.0013, np.arange(1, 32) / 31.3, 1]
        some = [0, 1, 12, 23, 33]
        for eps, signals in product(self.points(), [None, self.signals][: 1 + bool(self.opened)]):
            exact = self.states(times, eps, with_open=bool(signals))
            sizes = np.maximum.accumulate(np.linalg.norm(exact, axis=1))[some]
            if self.is_driven:
                sizes[:] = sizes[-1]
            if not signals:
                errors = np.linalg.norm(sol.array(times[some], eps) - exact[some], axis=1)
                verdict.add(errors - DOUBT * sizes, sol.error(times[some], eps), rtol * sizes)
            if self.outputs is not None:
                C = total(self.outputs, eps)
                errors = abs(sol.response(signals, times[some], eps) - exact[some] @ C.T)
                scales = np.outer(sizes, np.linalg.norm(C, axis=1))
                reported = sol.output_error(times[some], eps, signals)
                promised = scales * rtol + (np.inf if signals else 0)
                verdict.add(errors - DOUBT * scales, reported, promised)
        return verdict

    def check(self, sol, rtol):
        self.judge(sol, rtol).check()


def rod(n, length=1.0):
    """The mass and the stiffness matrix of linear elements, with no boundary conditions."""
    h, D = length / (n - 1), np.diff(np.eye(n), axis=0)
    return h * (abs(D).T @ abs(D) + np.diag(abs(D).sum(axis=0))) / 6, D.T @ D / h
