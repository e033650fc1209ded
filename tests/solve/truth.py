"""Exact solutions in extended precision, and the promise on the error held against them."""

from dataclasses import dataclass, field
from itertools import product
from math import prod

import numpy as np

import parkrylov

# Sixty-fourths of the run, and before them some very early times.
_EARLY = range(20, 6, -1)
FRACTIONS = np.array([0, *(2.0**-k for k in _EARLY), *np.arange(1, 65) / 64])
# 0, a millionth, a thousandth, 1/64, 23/64 and the end.
SAMPLED = [0, 1, 11, 15, 37, 78]


def flow(A, u0, t):
    """exp(s A) u0 at s = t · FRACTIONS, by Taylor's series and squaring."""
    X = A * np.longdouble(t)
    halvings = max(int(np.ceil(np.log2(float(abs(X).sum(axis=0).max()) + 1))) + 8, _EARLY[0])
    X = X / 2.0**halvings
    # exp(X) − I, which keeps its digits while X is small.
    E = term = X
    for k in range(2, 8):
        term = term @ X / k
        E = E + term
    states = [u0]
    for k in range(halvings, _EARLY[-1] - 1, -1):
        if k in _EARLY:
            states.append(u0 + E @ u0)
        E = 2 * E + E @ E
    u = u0
    for _ in range(64):
        u = u + E @ u
        states.append(u)
    return np.array(states)


def value(polynomial, eps):
    """A list or a dictionary of coefficients, or one array, at a value of ε."""
    if not isinstance(polynomial, list | dict):
        polynomial = [polynomial]
    terms = dict(enumerate(polynomial)) if isinstance(polynomial, list) else polynomial
    point = np.atleast_1d(eps) * np.longdouble(1)
    return sum(prod(point ** np.array(powers)) * term for powers, term in terms.items())


@dataclass
class Model:
    """M u' = A(ε) u + b(ε), in dense arrays."""

    A: list | dict
    u0: object
    source: object = None
    mass: object = None

    def solve(self, t, eps, **options):
        return parkrylov.solve(t=t, eps=eps, **(vars(self) | options))

    def states(self, t, eps):
        A = value(self.A, eps)
        zero = np.zeros(len(A))
        u0, b = (value(zero if v is None else v, eps) for v in (self.u0, self.source))
        right = np.column_stack([A, b])
        if self.mass is not None:
            given, right = right, 0
            for _ in range(3):  # iterative refinement
                residual = given - self.mass @ right if np.ndim(right) else given
                kind = complex if np.iscomplexobj(residual) else float
                right = right + np.linalg.solve(self.mass, residual.astype(kind)) * np.longdouble(1)
        return flow(np.vstack([right, np.append(zero, 0)]), np.append(u0, 1), t)[:, :-1]


@dataclass
class Verdict:
    """One entry for each time and value of ε that was looked at."""

    true: list = field(default_factory=list)
    reported: list = field(default_factory=list)
    promised: list = field(default_factory=list)

    def add(self, true, reported, promised):
        self.true += np.ravel(true).clip(0).astype(float).tolist()
        self.reported += np.ravel(reported).tolist()
        self.promised += np.ravel(promised).tolist()

    def __iadd__(self, other):
        self.add(other.true, other.reported, other.promised)
        return self

    @property
    def excess(self):
        """Above 1, the promise is broken."""
        return _largest_ratio(self.true, self.promised)

    @property
    def understatement(self):
        """Above 1, `error` is less than the true error."""
        return _largest_ratio(self.true, self.reported)

    @property
    def caution(self):
        """The reported error over the true one, where that comes nearest to the promise."""
        worst = np.argmax(np.divide(self.true, np.add(self.promised, 1e-300)))
        return self.reported[worst] / self.true[worst] if self.true[worst] else None

    @property
    def is_right(self):
        return self.excess <= 1 and self.understatement <= 1

    def check(self):
        assert self.excess <= 1, "the promise is broken"
        assert self.understatement <= 1, "the reported error is below the true one"


def judge(solution, model, rtol=1e-8, atol=0.0, points=None):
    verdict, t = Verdict(), solution.t
    points = sample_points(solution.eps) if points is None else points
    times = t * FRACTIONS[SAMPLED]
    found = solution.array(times, points)
    for j, point in enumerate(points):
        states = model.states(t, point)
        sizes = np.maximum.accumulate(norms(states))[SAMPLED]
        true = norms(found[:, j] - states[SAMPLED])
        verdict.add(true, solution.error(times, point), atol + rtol * sizes)
    return verdict


def assert_right(solution, model, rtol=1e-8, atol=0.0, points=None):
    verdict = judge(solution, model, rtol, atol, points)
    verdict.check()
    return verdict


def sample_points(eps):
    """The ends or the rim of the range, and points inside."""
    if isinstance(eps, list):
        along = [sample_points(part) for part in eps]
        return [*product(*(points[:2] for points in along)), tuple(p[2] for p in along)]
    if isinstance(eps, parkrylov.Disc):
        return [eps.centre + eps.radius * x for x in (1, -1, 0.3 - 0.2j, -0.6 + 0.8j)]
    lo, hi = eps
    return [lo, hi, lo + 0.37 * (hi - lo)]


def norms(rows):
    return np.sqrt((abs(rows * np.ones(1, np.longdouble)) ** 2).sum(axis=-1)).astype(float)


def _largest_ratio(above, below):
    pairs = zip(above, below, strict=True)
    return float(np.max([a / b if b else np.inf if a else 0.0 for a, b in pairs]))
