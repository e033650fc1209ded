"""The states of an equation in layers, by dense exponentials in double or extended precision.

The unknowns are z = M u in the free rows, then in the second order z' + C u, then the constant 1
and each signal with its slope. So there is no lift, and no impulse.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg

from tests.solve.equations import ONE, total

# The series starts from a norm of 2⁻⁴, so its remainder is below 1e-23.
_HALVINGS, _TERMS = 4, 11


def states(small, layers, times, eps, real, with_open=False):
    """As times by layers by unknowns. `real` is the type to compute in."""
    eps = {name: value * real(1) for name, value in eps.items()}
    shapes, stiffnesses = (part.astype(real) for part in layers.modes())
    start, drive = ((profile @ shapes)[:, None, None] for profile in (layers.start, layers.drive))
    A = total(small.A, eps) + stiffnesses[:, None, None] * layers.across
    n, T = A.shape[-1], real(small.t)

    def given(terms, default):
        return default * real(1) if terms is None else total(terms, eps)

    M, C = given(small.mass, np.eye(n)), given(small.damping, np.zeros((n, n)))
    u0, v0, b = (given(terms, np.zeros(n)) for terms in (small.u0, small.v0, small.source))
    inputs = [pair for k, pair in enumerate(small.inputs) if with_open or k not in small.opened]
    loads = [(b, ONE), *((total(terms, eps), g) for terms, g in inputs)]
    lifts = [(np.eye(n)[:, rows] @ total(values, eps), g) for rows, values, g in small.walls]
    signals = [g for _, g in loads + lifts]
    is_held = np.isin(np.arange(n), [row for rows, *_ in small.walls for row in rows])
    moving = ~is_held & M.any(axis=1)
    count = moving.sum()
    inner = small.order * count
    one = np.eye(inner + 2 * len(signals), dtype=real)
    columns = [np.outer(v, one[inner + 2 * k]) for k, (v, _) in enumerate(loads + lifts)]
    F, held = drive * sum(columns[: len(loads)]), drive * sum(columns[len(loads) :], 0 * columns[0])

    # Each row of u follows from its z, from its wall, or from a balance of forces.
    left = np.where(moving[:, None], M, np.where(is_held[:, None], np.eye(n), A))
    own = np.eye(n)[:, moving] @ one[:count]
    U = _solve(left, np.where(moving[:, None], own, np.where(is_held[:, None], held, -F)))
    if small.order == 1:
        slopes = [(A @ U + F)[:, moving]]
    else:
        slopes = [one[count:inner] - (C @ U)[:, moving], (F - A @ U)[:, moving]]
    turns = linalg.block_diag(*([[0, 1], [-(real(g.rate) ** 2), 0]] for g in signals))
    G = T * np.concatenate([*slopes, np.tile(turns @ one[inner:], (len(A), 1, 1))], axis=1)
    advance = _flow(G, inner, max(abs(g.rate * small.t) for g in signals))

    breaks = sorted({s for g in signals for s in g.breaks if 1e-12 < s / T < 1 - 1e-12}, key=abs)
    x, found = np.zeros((len(A), len(one), 1), np.result_type(G, u0, v0)), []
    for first, last in pairwise([0.0, *breaks, small.t]):
        x[:, inner:, 0] = np.ravel([_line(g, real(first), real(last)) for g in signals])
        if not first:
            u = start * (u0 * ~is_held)[:, None] + held @ x
            v = start * (v0 * ~is_held)[:, None] + held @ np.roll(x, -1, axis=1)
            momenta = [(M @ u)[:, moving], (M @ v + C @ u)[:, moving]]
            x[:, :inner] = np.concatenate(momenta[: small.order], axis=1)
            found.append(np.repeat(u, np.sum(times == 0), axis=2))
        within = times[(abs(times) > abs(first)) & (abs(times) <= abs(last))]
        x = advance(x, (np.append(within, last).astype(real) - first) / T)
        found.append(U @ x[..., :-1])
        x = x[..., -1:]
    return np.tensordot(shapes, np.concatenate(found, axis=2), 1).transpose(2, 0, 1)


def _line(g, first, last):
    """A signal's value and slope just after the first time."""
    if g.rate:
        return g.at(first), g.rate * np.cos(g.rate * first + g.phase)
    a, b = (float(first + share * (last - first)) for share in (0.25, 0.75))
    slope = (g.at(b) - g.at(a)) / (b - a) if a != b else 0
    return g.at(a) - slope * (a - first), slope


def _solve(left, right):
    """By iterative refinement, since LAPACK has no extended precision."""
    scale = abs(left).max(axis=2, keepdims=True)
    inverse = np.linalg.inv((left / scale).astype(complex if np.iscomplexobj(left) else float))
    found = inverse @ (right / scale)
    for _ in range(2):
        found = found + inverse @ ((right - left @ found) / scale)
    return found


def _flow(G, inner, phase):
    """x, s → exp(s G) x for an array of s in 0…1, from the binary digits of each."""
    sizes = abs(G[:, :inner, :inner]).max(axis=0).astype(float)
    norm = linalg.matrix_balance(sizes, permute=False)[0].sum(axis=0).max()
    halvings = int(np.ceil(np.log2(norm + phase + 1))) + _HALVINGS
    X = G / 2.0**halvings

    def series(x, share=1):
        """(exp(share · X) − I) x, which keeps its digits while X is small."""
        found = x
        for k in range(_TERMS, 1, -1):
            found = x + X @ found * share / k
        return X @ found * share

    ladder = [series(np.eye(G.shape[1], dtype=G.dtype))]
    for _ in range(halvings):
        ladder.append(2 * ladder[-1] + ladder[-1] @ ladder[-1])

    def advance(x, spans):
        rest, whole = np.modf(spans * 2.0**halvings)
        x = x + series(np.repeat(x, len(spans), axis=2), rest)
        for E in ladder:
            whole, digits = np.divmod(whole, 2)
            if digits.any():
                x = x + E @ x * digits
        return x

    return advance
