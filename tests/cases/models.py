"""The matrices of each kind of random model, for a run that lasts one unit of time.

The equation is M u' + K u = f, or M u'' + C u' + K u = f. Each matrix is a list: its constant
part, and then parts that get a coefficient of at most 1.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from tests.conftest import COMPLEX


@dataclass
class Model:
    stiffness: list
    # The fastest rate. Polynomials in the matrix need steps in proportion.
    rate: float
    # The coupling of each unknown to its like in the next layer, or None if there are no layers.
    across: np.ndarray | None
    mass: list = field(default_factory=list)
    damping: list = field(default_factory=list)
    order: int = 1
    # About how much a relative change of the entries changes the solution.
    condition: float = 1.0
    oscillates: bool = False
    # Whether the coefficients may be negative or complex.
    is_signed: bool = False


def decades(rng, lo, hi, size=None):
    return 10 ** rng.uniform(lo, hi, size)


def normal(rng, *shape):
    real, imaginary = rng.normal(size=(2, *shape))
    return (real + 1j * imaginary) / np.sqrt(2) if COMPLEX else real


def dense(rng, n):
    """No sparsity: general, growing, decaying, non-normal or skew."""

    def matrix(kind):
        G = normal(rng, n, n) / np.sqrt(n)
        Q = np.linalg.qr(G)[0] if rng.random() < 0.5 else np.eye(n)
        upper = decades(rng, -0.5, 0.7) * np.triu(G, 1) + np.diag(rng.uniform(0.05, 1, n))
        return [
            G / 2 + 0.3 * np.eye(n),
            G / 4 - np.diag(rng.uniform(0, 0.4, n)),
            G @ G.conj().T / 3,
            Q @ upper @ Q.conj().T,
            (G - G.conj().T) / 2,
        ][kind]

    kind, rate = rng.integers(5), decades(rng, -0.5, 1.7)
    share = min(decades(rng, -1, 0.7), rate)
    K = [rate * matrix(kind), *(share * matrix(rng.choice([kind, 2])) / 2 for _ in range(3))]
    lumped = [np.diag(rng.uniform(lo, 3, n)) for lo in (0.7, 0)]
    mass = [[], lumped[:1], [lumped[0] + matrix(2)], [lumped[0], matrix(2) / 10]][rng.integers(4)]
    condition = rate * (1e3 if kind in (0, 1, 3) else 1)
    across = decades(rng, -1, 0.7) * np.eye(n)
    return Model(K, rate, across, mass, condition=condition, oscillates=kind == 4, is_signed=True)


def heat(rng, n):
    """A graded rod that is insulated or cooled, with a wind, a reaction or massless nodes."""
    rate = decades(rng, 0.5, 2.5) if rng.random() < 0.5 else decades(rng, 3, 8)
    mass, springs, patches = _rod(rng, n, rate)
    weak = np.where(patches[0], decades(rng, -3, 0), 1)
    K = [springs(weak), springs(patches[0]), np.diag(np.eye(n)[-1]) * rate * decades(rng, -3, -1)]
    K[0][0, 0] *= rng.choice([1, 2])
    model = Model(K, rate, rate * decades(rng, -2, -1) * _lumped(mass[0]), mass, condition=rate)
    draw = rng.random()
    if draw < 0.25:
        wind = (np.eye(n, k=1) - np.eye(n, k=-1)) / 2
        K.append(wind * min(decades(rng, 0, 1.3) * np.sqrt(1 + rate / 300), rate / 4))
    elif draw < 0.45:
        K.append(-_lumped(mass[0]) * patches[1] * rng.uniform(1, 15))
        model.condition += 1e4
    elif draw < 0.55:
        kept = np.arange(n) % 3 != 1
        model.mass, model.rate = [_lumped(M) * kept for M in mass], np.inf
    return model


def reactions(rng, n):
    """A Markov generator, whose rates span up to six decades."""
    top = rng.choice([1.0, 1.5, 5.0])

    def generator(top):
        rates = decades(rng, -1, top, (n, n)) * (rng.random((n, n)) < 2 / n)
        return np.diag(rates.sum(axis=0)) - rates

    K = [generator(top), generator(top - 0.5), generator(0.5)]
    return Model(K, 4 * 10**top, decades(rng, -1, 1) * np.eye(n), condition=10**top)


def chain(rng, n):
    """Each member decays into the next, at rates that span up to twenty decades."""
    rates = decades(rng, -3, rng.uniform(2, 17), n)
    K = np.diag(rates) - np.diag(rates[:-1], -1)
    losses = [np.diag(decades(rng, -1, 2, n) * (rng.random(n) < 0.4)) for _ in range(2)]
    return Model([K, *losses], max(rates.max(), 100), None, condition=100)


def hump(rng, n):
    """A cascade of amplifiers. The norm rises by up to 1e7, and falls again."""
    n = min(n, 8)
    rates = decades(rng, 1, 1.6) * rng.uniform(0.8, 1.2, n)
    gain = rates.mean() * decades(rng, 1, 7) ** (1 / (n - 1))
    above = gain * np.eye(n, k=1)
    K = [np.diag(rates) - above, np.diag(rng.uniform(0, 5, n)), above * rng.uniform(0, 0.3)]
    return Model(K, rates.max(), decades(rng, -1, 0.5) * np.eye(n), condition=1e3)


def wave(rng, n):
    """A string that is held or free, with a damper, an elastic bed or a varying medium."""
    rate = decades(rng, 0.5, 2.2)
    mass, springs, patches = _rod(rng, n, rate**2)
    # The phase that a parameter may move.
    share = min(decades(rng, 0, 1.3) / rate, 0.5)
    K, lumped = [springs(1)], _lumped(mass[0])
    K[0][0, 0] *= rng.choice([1, 2])
    K += [share * springs(patches[0]), lumped * decades(rng, 0, 2.5)][rng.integers(2) :]
    wall = np.diag(np.eye(n)[-1]) * lumped * rate / 2
    C = [
        [],
        [0 * wall, wall],
        [lumped * decades(rng, -1, 0.5)],
        [0 * wall, K[0] / rate * decades(rng, -3, -0.5)],
    ][rng.integers(4)]
    mass = [mass[0], *(share * M for M in mass[1:])]
    across = rate**2 * decades(rng, -1.5, -0.8) * lumped
    return Model(K, rate, across, mass, C, 2, condition=rate**2, oscillates=True)


def beam(rng, n):
    """A cantilever of cubic elements with Rayleigh damping, over a few of its slowest periods."""
    count = max(n // 2, 2)
    k = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * count + 2, 2 * count + 2))
    for first in range(0, 2 * count, 2):
        K[first : first + 4, first : first + 4] += k
        M[first : first + 4, first : first + 4] += np.divide(m, 420)
    K, M = K[2:, 2:], M[2:, 2:]
    squares, slowest = linalg.eigvalsh(K, M), decades(rng, 0, 1.5)
    K, rate = K * slowest**2 / squares[0], slowest * np.sqrt(squares[-1] / squares[0])
    viscous = K / slowest * decades(rng, -4, -1.5)
    spring = np.diag(np.eye(len(K))[-2]) * slowest**2 * count / 4
    C = [viscous / 100, viscous]
    return Model([K, spring], max(rate, 1e4), None, [M], C, 2, rate**2 / slowest, oscillates=True)


def rotation(rng, n):
    """Lightly damped oscillators with phases up to 1e9. Parameters damp and detune them."""
    count, order = min(n // 2, 4), int(rng.choice([1, 2], p=[0.7, 0.3]))
    rate = decades(rng, 3, 9)
    rates = rate * decades(rng, -rng.choice([0.3, 4]), 0, count)
    if rng.random() < 0.3:
        rates = 2 * np.pi * np.ceil(rates / 1000) * 100
    slow = [np.diag(decades(rng, -1, 0.8, count)) for _ in range(3)]
    if order == 2:
        K = [np.diag(rates**2), rates * slow[2]]
        return Model(K, rate, None, [np.eye(count)], slow[:2], 2, rate, oscillates=True)
    one, turn = np.eye(2), np.array([[0, 1], [-1, 0]])
    K = [
        np.kron(np.diag(rates), turn) + np.kron(slow[0], one),
        *map(np.kron, slow[1:], (one, turn)),
    ]
    Q = np.linalg.qr(normal(rng, 2 * count, 2 * count))[0]
    K = [Q @ part @ Q.conj().T for part in K] if rng.random() < 0.5 else K
    return Model(K, rate, None, condition=rate, oscillates=True)


def _rod(rng, n, rate):
    """Linear elements: the mass, the stiffness for given conductivities, and two stretches."""
    widths = decades(rng, -rng.uniform(0, 0.7), 0, n - 1)
    D = np.diff(np.eye(n), axis=0)
    patches = [abs(np.linspace(0, 1, n) - rng.random()) < 0.25 for _ in range(2)]
    M = abs(D).T @ np.diag(widths) @ abs(D)
    M = (M + np.diag(M.diagonal())) / 6
    M = M if rng.random() < 0.4 else _lumped(M)
    fastest = linalg.eigvalsh(D.T @ (D / widths[:, None]), M)[-1]

    def springs(conductivity):
        return D.T @ np.diag((conductivity * np.ones(n))[1:] / widths * rate / fastest) @ D

    return [M, _lumped(M) * patches[1]][: rng.choice([1, 2], p=[0.8, 0.2])], springs, patches


def _lumped(M):
    return np.diag(M.sum(axis=1))


KINDS = {
    dense: 0.22,
    heat: 0.26,
    wave: 0.26,
    reactions: 0.07,
    rotation: 0.08,
    chain: 0.04,
    hump: 0.04,
    beam: 0.03,
}
