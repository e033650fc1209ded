"""Random problems from a seed: size, degree, range, non-normality, tolerance and options."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

import parkrylov
from tests.conftest import COMPLEX
from tests.solve.truth import FRACTIONS, Model

ORTHOGONALIZATIONS = ("auto", "none", "window", "full")
KINDS = ("general", "growing", "decaying", "non-normal", "oscillating", "transport", "wave")


@dataclass
class Product:
    """The Kronecker sum of two models: a large sparse problem that they solve between them."""

    left: Model
    right: Model

    def solve(self, t, eps, **options):
        def spread(polynomial):
            return polynomial and {k: np.kron(v, self.right.u0) for k, v in polynomial.items()}

        A = {k: sparse.kronsum(self.right.A[k], a, "csr") for k, a in self.left.A.items()}
        u0, source = spread(self.left.u0), spread(self.left.source)
        return parkrylov.solve(A, u0, t, eps, source=source, **options)

    def states(self, t, eps):
        left, right = self.left.states(t, eps), self.right.states(t, eps)
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


@dataclass
class Case:
    words: str
    model: Model | Product
    t: float
    eps: object
    options: dict


def random_case(seed):
    """Odd seeds give more than 1,500 unknowns, past which the solver takes fewer precautions."""
    rng = np.random.default_rng(seed)
    large = seed % 2 == 1
    kind = "stiff" if rng.random() < 0.06 else rng.choice(KINDS)
    size = int(rng.integers(8, 25) if large else rng.integers(1, 25))
    t = float(rng.choice([1, -1], p=[0.85, 0.15]) * 10 ** rng.uniform(-2, 2))
    eps, powers = _random_range(rng, discs=kind != "stiff")
    reach = [_reach(part) for part in (eps if isinstance(eps, list) else [eps])]
    weights = {k: 1 / np.prod(np.power(reach, k)) for k in powers}

    def operator(kind, size, length):
        base = length * _matrix(rng, kind, size)
        # The share of the operator that ε changes.
        share = min(10 ** rng.uniform(-1, 0.7), length) / len(powers)
        terms = {}
        for k in powers:
            alike = kind in ("oscillating", "transport") or rng.random() < 0.5
            term = share * _matrix(rng, kind if alike else "decaying", size)
            if kind == "stiff":
                term = base * rng.uniform(-0.9, 0.9) / len(powers)
                term = term + np.diag(base.diagonal() * rng.random(size)) / 20 / size**2
            terms[k] = _short((term if any(k) else base) * weights[k] / t)
        return terms

    def vectors(count, scale):
        return {k: _short(scale * weights[k] * _normal(rng, size)) for k in powers[:count]}

    length = 10 ** (rng.uniform(4.5, 7) if kind == "stiff" else rng.uniform(-0.5, 1.7))
    forced = rng.random() < 0.2
    initial = vectors(rng.choice([1, 2], p=[0.8, 0.2]), 1)
    source = vectors(rng.integers(1, 3), 1 / t) if forced else None
    model = Model(operator(kind, size, length), initial, source)
    twist = "" if kind == "stiff" else _twist(np.random.default_rng([seed, 1]), model, t, large)
    if large:
        other = 1500 // size + 1
        inner = "transport" if kind in ("oscillating", "wave") else "diffusion"
        # With a source, the second factor must stand still.
        A = {k: 0 * a if forced else a for k, a in operator(inner, other, 3.0).items()}
        model = Product(model, Model(A, _short(_normal(rng, other).real)))
    options = {
        "rtol": 10 ** rng.uniform(-8 if kind == "stiff" else -11, -3),
        "orthogonalization": str(rng.choice(ORTHOGONALIZATIONS, p=[0.4, 0.3, 0.15, 0.15])),
        "tuned": rng.random() < 0.85,
    }
    words = f"seed {seed}: {kind}, t·‖A‖ ≈ {length:.2g}, {len(powers)} terms, {eps}, {options}"
    if np.random.default_rng([seed, 2]).random() < 0.3:
        options["t_eval"], words = t * FRACTIONS[15:], words + ", at 64 times"
    return Case(words + ", forced" * forced + twist, model, t, eps, options)


def _twist(rng, model, t, large):
    """Now and then, change the model in a way that hides how errors grow."""
    constant, draw = min(model.A), rng.random()
    size = len(model.A[constant])
    if draw < 0.12 and size > 1:
        # One unknown grows by up to e¹², from a tiny start and by a faint coupling.
        faint = 2.0 ** -rng.integers(8, 30)
        for array in (*model.A.values(), *model.u0.values(), *(model.source or {}).values()):
            array[-1] *= faint
        model.A[constant][-1, -1] = np.float32(rng.uniform(3, 12) / t)
        return ", with a hidden unstable mode"
    if draw < 0.24 and not large:
        coupling = rng.choice([0, 0.2]) * (np.eye(size, k=1) + np.eye(size, k=-1))
        model.mass = np.diag(rng.uniform(0.7, 5, size)) + coupling
        return ", with a mass matrix"
    return ""


def _random_range(rng, discs):
    """A range, and the exponents of a polynomial on it."""
    width = 10 ** rng.uniform(-3, 3)
    centre = width * rng.choice([0, 1, rng.normal(), 30 * rng.normal()])
    interval, draw = (float(centre - width), float(centre + width)), rng.random()
    if draw < 0.1:
        return [interval, (0.0, 1.0)], [(0, 0), (1, 0), (0, 1), (1, 1)][: rng.integers(3, 5)]
    powers = [(k,) for k in range(rng.choice(5, p=[0.05, 0.5, 0.25, 0.1, 0.1]) + 1)]
    if draw < 0.25 and discs:
        return parkrylov.Disc(centre * (np.exp(1j) if COMPLEX else 1), width), powers
    return interval, powers


def _reach(part):
    if isinstance(part, parkrylov.Disc):
        return abs(part.centre) + part.radius
    return max(map(abs, part))


def _matrix(rng, kind, size):
    """Of a norm near 1."""
    G, shift = _normal(rng, size, size) / np.sqrt(size), np.eye(size, k=1)
    if kind == "general":
        return G / 2 - 0.3 * np.eye(size)
    if kind == "growing":
        return G / 4 + np.diag(rng.uniform(0, 0.4, size))
    if kind == "decaying":
        return -G @ G.conj().T / 3
    if kind == "non-normal":
        Q = np.linalg.qr(G)[0] if rng.random() < 0.5 else np.eye(size)
        upper = 10 ** rng.uniform(-0.5, 0.7) * np.triu(_normal(rng, size, size), 1) / np.sqrt(size)
        return Q @ (upper - np.diag(rng.uniform(0.05, 1, size))) @ Q.conj().T
    if kind == "oscillating":
        return (G - G.conj().T) / 2
    if kind == "transport":
        return (shift - shift.T) / 2 + rng.choice([0, 0.1]) * (shift - np.eye(size))
    if kind == "wave":
        # Positions and velocities in units far apart.
        units = np.where(np.arange(size) % 2, 10 ** rng.uniform(0, 3), 1)
        return ((shift - shift.T) / 2 - np.diag(rng.random(size)) / 50) * units[:, None] / units
    conduction = np.diag(rng.uniform(0.1, 1, size)) ** (4 if kind == "stiff" else 1)
    difference = np.eye(size) - shift
    return -difference.T @ conduction @ difference / 2


def _normal(rng, *shape):
    real, imaginary = rng.normal(size=(2, *shape))
    return (real + 1j * imaginary) / np.sqrt(2) if COMPLEX else real


def _short(array):
    """Rounded to 24 bits, so that the sums and products in a `Product` round no further."""
    is_complex = np.iscomplexobj(array)
    return array.astype(np.complex64 if is_complex else np.float32).astype(array.dtype)
