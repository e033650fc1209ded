"""Random equations from a seed: coefficients, mass, inputs, fixed rows and the order in time."""

import math

import numpy as np

from parkrylov import LogRange
from tests.conftest import COMPLEX
from tests.solve.equations import ONE, Equation, called, duty, sine, table
from tests.solve.models import as_shell
from tests.solve.random_cases import Case

# Each lies between 0.1 and 4 for k from 0.25 to 4 and c from -1 to 1.
COEFFICIENTS = {
    "k": ["k", "1/k", "sqrt(k)", "k/(1 + k)", "log(1 + k)", lambda k: k**0.7],
    "c": ["2 + c", "cos(c)", "exp(-c)", "1 + c**2", lambda c: 1 / (2 + math.sin(c))],
}


def random_equation(seed):
    rng = np.random.default_rng([seed, 3])
    n, order = int(rng.integers(4, 13)), int(rng.choice([1, 2], p=[0.6, 0.4]))
    t = float(10 ** rng.uniform(-3, 3) * rng.choice([1, -1], p=[0.85, 0.15]))
    eps = {"k": LogRange(0.25, 4) if rng.random() < 0.5 else (0.5, 2), "c": (-1, 1)}
    eps = {name: eps[name] for name in rng.choice(["k", "c", "kc"], p=[0.5, 0.25, 0.25])}
    keys = [key for name in eps for key in COEFFICIENTS[name]]
    keys += ["sqrt(k)*cos(c)", lambda k, c: 1 / (k + 2 + c)] * (len(eps) == 2)
    unit, rate = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(0, 1) / abs(t)

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if COMPLEX else 0)

    def definite():
        G = normal(n, n)
        return G @ G.conj().T / (4 * n) + 0.2 * np.eye(n)

    def terms(make, scale, varying=0.4):
        chosen = rng.permutation(len(keys))[: rng.integers(1, 3) * (rng.random() < varying)]
        names = ["1"] * (not len(chosen) or rng.random() < 0.7) + [keys[k] for k in chosen]
        return {name: scale * make() for name in names}

    def vector(scale):
        return terms(lambda: normal(n), scale)

    def sometimes(chance, value):
        return value if rng.random() < chance else None

    def signal(continuous=False):
        times = t * np.r_[0, np.sort(rng.random(rng.integers(1, 12))), 1]
        jumping = np.insert(times, 1, times[1])
        choices = [
            sine(float(rng.uniform(1, 20) / t), float(rng.random())),
            table(times, rng.normal(size=len(times))),
            duty(float(abs(t) * rng.uniform(0.15, 0.9)), float(rng.uniform(0.2, 0.8)), t),
            table(jumping, rng.normal(size=len(jumping))),
        ]
        kind = rng.integers(2 if continuous else 4)
        return called(choices[kind]) if kind % 2 == 0 and rng.random() < 0.3 else choices[kind]

    def operator():
        return np.sign(t) * (rng.choice([0, 0.5]) * normal(n, n) / np.sqrt(n) - definite())

    lumped = rng.random() < 0.4
    mass = terms(lambda: np.diag(rng.uniform(0.5, 2, n)) if lumped else definite(), unit)
    mass = sometimes(0.7, mass)
    unit = unit if mass else 1.0
    force = unit * rate**order
    model = Equation(terms(operator if order == 1 else definite, force, 1), t, eps, order=order)
    model.mass, model.source = mass, sometimes(0.3, vector(force))
    model.inputs = [(vector(force), signal()) for _ in range(rng.choice(3, p=[0.3, 0.5, 0.2]))]
    model.opened = tuple(k for k in range(len(model.inputs)) if rng.random() < 0.35)
    model.u0 = sometimes(0.5 if model.inputs else 1, vector(1))
    model.outputs = sometimes(1 if model.opened else 0.6, terms(lambda: normal(2, n), 1))
    if order == 2:
        model.damping = sometimes(0.7, terms(definite, 0.3 * unit * rate * np.sign(t)))
        model.v0 = sometimes(0.5, vector(rate))
    for rows in np.split(rng.permutation(n)[:3], [2])[: rng.choice(3, p=[0.5, 0.35, 0.15])]:
        values = terms(lambda rows=rows: normal(len(rows)), 1)
        g = signal(continuous=order == 2 and bool(mass) and not lumped)
        model.walls.append((rows, values, sometimes(0.6, g) or ONE))
    options = {
        "rtol": float(10 ** rng.uniform(-8, -3)),
        "method": ("krylov", "stiff")[seed % 2],
        "pieces": int(rng.choice([1, 2], p=[0.85, 0.15])),
    }
    words = (
        f"seed {seed}: order {order}, {n} unknowns, {len(model.inputs)} input(s), "
        f"{len(model.opened)} open, {len(model.walls)} wall(s), {eps}, {options}"
    )
    return Case(words, model, t, eps, options)


def as_if_large(seed):
    """For the Krylov method, with any of its steps and back ends."""
    case, rng = random_equation(10_000 + seed), np.random.default_rng([seed, 4])
    more = {
        "method": "krylov",
        "orthogonalization": str(rng.choice(["none", "auto", "window"], p=[0.6, 0.25, 0.15])),
        "tuned": bool(rng.random() < 0.8),
        "t_eval": np.sort(case.t * rng.random(rng.choice([0, 2, 9]))).tolist(),
    }
    shells = {"convert": as_shell} if rng.random() < 0.2 and len(case.eps) == 1 else {}
    words = f"{case.words}, {more}{', shells' * bool(shells)}"
    return Case(words, case.model, case.t, case.eps, case.options | more | shells)
