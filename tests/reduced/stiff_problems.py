"""Stiff test problems, and their solutions by a dense exponential."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy import linalg, sparse

import parkrylov


@dataclass
class Problem:
    """The arguments of `solve`, with every polynomial keyed by its exponents."""

    A: dict
    u0: dict
    t: float
    eps: list
    mass: object = None
    source: dict = field(default_factory=dict)

    def solve(self, **options):
        options = {"method": "stiff", "rtol": 1e-6, "mass": self.mass, **options}
        A, source = options.pop("A", self.A), self.source or None
        return parkrylov.solve(A, self.u0 or None, self.t, self.eps, source=source, **options)

    @property
    def size(self):
        return next(iter(self.A.values())).shape[0]

    def generator(self, eps):
        """G and v such that u(t) is exp(tG) v without its last entry."""
        A, b, u0 = (_value(each, eps) for each in (self.A, self.source, self.u0))
        rows = np.column_stack([_dense(A), b + np.zeros(self.size)])
        if self.mass is not None:
            rows = np.linalg.solve(_dense(self.mass), rows)
        # A source far larger than A would spoil the scaling and squaring.
        unit = abs(rows[:, -1]).max() * abs(self.t) or 1.0
        rows[:, -1] /= unit
        return np.pad(rows, ((0, 1), (0, 0))), np.append(u0 + np.zeros(self.size), unit)

    def exact(self, t, eps):
        G, v = self.generator(eps)
        return (linalg.expm(t * G) @ v)[:-1]

    def corners(self):
        return list(product(*self.eps))


def _value(polynomial, eps):
    return sum(np.prod(np.power(eps, powers)) * term for powers, term in polynomial.items())


def _dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def shares(problem, solution, points, times, rtol=1e-6, atol=0.0):
    """The largest true error over the promised one, and over the reported one."""
    promised = reported = 0.0
    for eps in points:
        G, v = problem.generator(eps)
        peak, rate = np.linalg.norm(v[:-1]), np.linalg.norm(G, 1)
        for t in sorted(times, key=abs):
            exact = (linalg.expm(t * G) @ v)[:-1]
            peak = max(peak, np.linalg.norm(exact))
            # Less the reference's own rounding.
            error = np.linalg.norm(solution.array(t, eps) - exact)
            error -= 2e-16 * (abs(t) * rate + 50) * peak
            if not error <= 0:
                promised = np.maximum(promised, error / (atol + rtol * peak))
                reported = np.maximum(reported, error / solution.error(t, eps))
    return promised, reported


def assert_promise(problem, solution, points=None, rtol=1e-6, atol=0.0):
    """At early and late times, and by default at the corners and one point within."""
    inner = tuple(0.83 * lo + 0.17 * hi for lo, hi in ([] if points else problem.eps))
    points = points or [*problem.corners(), inner]
    times = problem.t * np.array([1e-7, 3e-4, 0.04, 1])
    assert max(shares(problem, solution, points, times, rtol, atol)) <= 1


def assert_close(solution, times, eps, exact, rtol, start=0.0):
    """To the rows of `exact`, by the promise and by the reported error. `start` is ‖u0‖."""
    errors = np.linalg.norm(solution.array(times, eps) - exact, axis=1)
    peaks = np.maximum(np.maximum.accumulate(np.linalg.norm(exact, axis=1)), start)
    assert np.all(errors <= rtol * peaks)
    assert np.all(errors <= solution.error(times, eps) + 1e-11 * peaks)


def by_modes(M, K, b, u0, times):
    """The solution of M u' + K u = b for symmetric matrices, as a row for each time."""
    rates, modes = linalg.eigh(_dense(K), _dense(M))
    z = -np.outer(times, rates)
    return (np.exp(z) * (u0 @ M @ modes) - np.expm1(z) / rates * (b @ modes)) @ modes.T


def diffusion(conductivity, widths):
    """Linear elements on a rod whose right end is held at zero."""
    n = len(widths)
    gradient = sparse.diags([-np.ones(n), np.ones(n - 1)], [0, 1], (n, n))
    return (-gradient.T @ sparse.diags(conductivity / widths) @ gradient).tocsr()


def consistent_mass(widths):
    diagonal = (widths + np.append(0, widths[:-1])) / 3
    return sparse.diags([widths[:-1] / 6, diagonal, widths[:-1] / 6], [-1, 0, 1], format="csr")


def transport(n):
    return sparse.diags([np.ones(n - 1), -np.ones(n - 1)], [-1, 1], format="csr") / 2


def rod(n=120, parameters=1, eps=(0.01, 100.0)):
    """A rod heated at its left end. Each parameter is the conductivity of one stretch."""
    widths, stretch = np.full(n, 1 / n), np.arange(n) * (2 * parameters + 1) // n
    A = {(0,) * parameters: diffusion(stretch % 2 == 0, widths)}
    for k, powers in enumerate(np.eye(parameters, dtype=int).tolist()):
        A[tuple(powers)] = diffusion(stretch == 2 * k + 1, widths)
    source = {(0,) * parameters: np.eye(1, n)[0]}
    return Problem(A, {}, 1.0, [eps] * parameters, consistent_mass(widths), source)


KINDS = ("conduction", "transport", "reactions", "damped wave", "non-normal", "growth")


def random_problem(seed, largest=160):
    """A problem and its rtol, of random kind, size, degree, range and data."""
    rng = np.random.default_rng(seed)
    kind, n = KINDS[seed % len(KINDS)], 2 * int(rng.integers(2, largest // 2))
    widths = 10 ** rng.uniform(-rng.uniform(0, 1), 0, n)
    widths /= widths.sum()
    x = np.cumsum(widths)
    hi = 10 ** rng.uniform(-1, 2)
    lo = hi * rng.choice([0, 1e-4, 1e-2, 0.5])
    patch = abs(x - rng.random()) < 0.2
    mass = [consistent_mass(widths), sparse.diags(widths, format="csr")][rng.integers(2)]
    A = [diffusion(np.where(patch, 0.01, 1), widths), diffusion(patch, widths)]
    if kind == "transport":
        A = [diffusion(1.0, widths), rng.uniform(1, 60) / hi * transport(n)]
    elif kind == "reactions":
        mass, A = None, [_reactions(rng, n), _reactions(rng, n) / hi]
    elif kind == "damped wave":
        K, one = diffusion(1.0, np.full(n // 2, 2 / n)) * n / 2, sparse.eye(n // 2)
        damping = 10 ** rng.uniform(-2, 0) * K
        mass = None
        A = [
            sparse.bmat([[None, one], [K, damping]]),
            sparse.block_diag([0 * one, -10 / hi * one]),
        ]
    elif kind == "non-normal":
        rates = np.sort(10 ** rng.uniform(0, 6, n))
        above = sparse.diags(rates[:-1] * rng.uniform(-1, 1, n - 1), 1, (n, n))
        mass, A = None, [-sparse.diags(rates) + above * rng.uniform(0, 1), above * 0.5 / hi]
    elif kind == "growth":
        A = [diffusion(1.0, widths), sparse.diags(widths * patch) * rng.uniform(1, 25) / hi]
    if rng.random() < 0.3:
        A.append(A[1] * 0.3 / hi)

    def vector():
        return [rng.standard_normal(n), np.sin(3 * x), np.eye(n)[rng.integers(n)]][rng.integers(3)]

    counts = [(1, 0), (0, 1), (1, 1), (2, 2)][rng.integers(4)]
    u0, source = ({(k,): vector() / hi**k for k in range(count)} for count in counts)
    matrices = {(k,): sparse.csr_matrix(term) for k, term in enumerate(A)}
    problem = Problem(matrices, u0, 10 ** rng.uniform(-2, 0.3), [(lo, hi)], mass, source)
    return problem, 10 ** rng.uniform(-8, -3)


def _reactions(rng, n):
    """First-order reactions, which conserve the sum, at rates that span six decades."""
    places = rng.integers(n, size=(2, 2 * n))
    rates = sparse.csr_matrix((10 ** rng.uniform(-1, 5, 2 * n), places), (n, n))
    return rates - sparse.diags(np.asarray(rates.sum(axis=0)).ravel())


def random_shares(seed, largest=160):
    """`shares` for a random problem, at the ends of its range and at random points and times."""
    problem, rtol = random_problem(seed, largest)
    rng, ((lo, hi),) = np.random.default_rng(seed), problem.eps
    inner = lo + (hi - lo) * np.array([rng.random(), 10 ** rng.uniform(-5, 0)])
    times = problem.t * np.array([*10 ** rng.uniform([-9, -5, -3, -1], [-5, -3, -1, 0]), 1])
    points = [lo, hi, *inner]
    return shares(problem, problem.solve(rtol=rtol), points, times, rtol)
