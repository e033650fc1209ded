"""Random sparse problems that are large enough for every fast path, with many features at once."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import parkrylov
from tests.conftest import COMPLEX
from tests.solve.models import as_shell, laplacian
from tests.solve.truth import sample_points

FORMS = ["flow", "wave", "wave with coupled damping", "wave in a varying medium"]


@dataclass
class LargeCase:
    A: dict
    u0: np.ndarray
    source: np.ndarray | None
    mass: sparse.spmatrix | None
    eps: list
    options: dict
    has_shells: bool

    def solve(self):
        A = {k: as_shell(term) for k, term in self.A.items()} if self.has_shells else self.A
        given = {"source": self.source, "mass": self.mass, "method": "krylov"}
        return parkrylov.solve(A, self.u0, 1.0, self.eps, **given, **self.options)

    def exact(self, point, times):
        A = sum(np.prod(np.power(point, k)) * term for k, term in self.A.items())
        b = 0 if self.source is None else self.source
        divide = np.asarray if self.mass is None else splu(self.mass.astype(self.u0.dtype)).solve
        options = {"t_eval": times, "rtol": 1e-13, "atol": 1e-14}
        return solve_ivp(lambda t, u: divide(A @ u + b), (0, 1), self.u0, "DOP853", **options).y.T

    def check(self):
        sol, rtol, C = self.solve(), self.options["rtol"], self.options.get("outputs")
        asked = [0.613, *self.options["t_eval"], 1.0]
        times = np.union1d(asked, np.linspace(0, 1, 41))
        chosen = np.searchsorted(times, asked)
        for point in sample_points(self.eps)[-2:]:
            exact = self.exact(point, times)
            sizes = np.maximum.accumulate(np.linalg.norm(exact, axis=1))
            point = point if len(point) > 1 else point[0]
            true = np.linalg.norm(sol.array(asked, point) - exact[chosen], axis=1)
            reported = sol.error(times, point) + 1e-11 * sizes
            assert np.all(true <= rtol * sizes[chosen]), "the promise is broken"
            assert np.all(true <= reported[chosen]), "the reported error is below the true one"
            if C is not None:
                errors = abs(sol.outputs(times, point) - exact @ C.T)
                assert np.all(errors <= np.outer(reported, np.linalg.norm(C, axis=1)))
        return sol


def large_case(seed):
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    side = int(rng.integers(40, 44) if form == "flow" else rng.integers(28, 32))
    x, y = np.indices((side, side)).reshape(2, -1) / (side - 1)
    bump = np.exp(-rng.uniform(15, 60) * ((x - 0.4) ** 2 + (y - rng.random()) ** 2))
    parameters = int(rng.choice([1, 2], p=[0.65, 0.35]))
    terms = (_flow if form == "flow" else _wave)(rng, form, side, x, y)[: 1 + parameters]
    u0 = np.pad(bump, (0, terms[0].shape[0] - side**2)) * (np.exp(0.3j) if COMPLEX else 1)
    size, kind = len(u0), rng.choice(["none", "lumped", "consistent"], p=[0.45, 0.4, 0.15])
    mass = {
        "none": None,
        "lumped": sparse.diags(rng.uniform(1, 2, size)),
        "consistent": sparse.eye(size) + laplacian(size) / 8,
    }[kind]
    source = np.roll(u0, side**2) * rng.normal() if rng.random() < 0.4 else None
    order = rng.permutation(size) if rng.random() < 0.6 else np.arange(size)

    def shuffled(matrix):
        matrix = matrix.tocsr()[order][:, order]
        matrix.eliminate_zeros()
        return matrix.tocsc()

    powers = np.eye(1 + parameters, parameters, -1, int).tolist()
    A = {
        tuple(k): shuffled(A if mass is None else mass @ A)
        for k, A in zip(powers, terms, strict=True)
    }
    options = {
        "rtol": 10 ** rng.uniform(-9, -5),
        "t_eval": np.sort(rng.random(rng.choice([0, 2, 20]))).tolist(),
        "pieces": int(rng.choice([1, 2], p=[0.75, 0.25])),
        "tuned": bool(rng.random() < 0.85),
        "orthogonalization": rng.choice(
            ["auto", "none", "window", "full"], p=[0.5, 0.3, 0.15, 0.05]
        ),
        "outputs": rng.normal(size=(2, size)) * (rng.random(size) < 0.01)
        if rng.random() < 0.6
        else None,
    }
    mass, source = (
        mass if mass is None else shuffled(mass),
        source if source is None else source[order],
    )
    return LargeCase(A, u0[order], source, mass, [(0, 1)] * parameters, options, rng.random() < 0.1)


def _flow(rng, form, side, x, y):
    line, slope = laplacian(side), sparse.diags([-1.0, 1.0], [-1, 1], (side, side))
    one = sparse.eye(side)
    winds = [rng.uniform(1, 4) * sparse.kron(*pair) for pair in ((slope, one), (one, slope))]
    return [rng.uniform(1, 6) * sparse.kronsum(line, line), winds[0] + winds[1] / 2, winds[1]]


def _wave(rng, form, side, x, y):
    speed, one = rng.uniform(5, 12), sparse.eye(side**2)
    K = speed**2 * sparse.kronsum(laplacian(side), laplacian(side))
    walls = [sparse.diags(-speed * (z == 0)) for z in (x, y)]
    damping = 1e-3 * K * ("coupled" in form)
    medium = 0.2 * sparse.diags(x) @ K * ("varying" in form)
    rows = [(one, K, damping), (0 * one, medium, walls[0]), (0 * one, 0 * K, walls[1])]
    return [sparse.bmat([[None, rate], [stiffness, C]]) for rate, stiffness, C in rows]
