"""Solve a stiff benchmark of model reduction, M u' = A(ε) u + b with u(0) = 0, and check it.

The thermal block and the anemometer are from the MORwiki, and the microthruster is from the
Oberwolfach collection. Their files are not part of this project.
"""

import argparse
from dataclasses import dataclass
from itertools import product
from math import comb, perm
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import io, sparse
from scipy.sparse.linalg import splu

import parkrylov

from . import arguments
from .ranks import say
from .reference import check_points
from .running import launch

NAMES = ("thermal_block", "microthruster", "anemometer")
# Shares of the end time at which a solution is checked.
CHECKED_TIMES = (1e-6, 1e-3, 0.05, 1.0)


@dataclass(frozen=True)
class System:
    """The arguments of `parkrylov.solve`, whole on every rank."""

    # A0, A1 for one parameter; keyed by exponents for several.
    matrices: Any
    mass: sparse.csr_matrix
    source: NDArray[Any]
    outputs: sparse.csr_matrix
    eps: Any
    t: float

    def matrix_at(self, eps: Any) -> sparse.csr_matrix:
        several = isinstance(self.matrices, dict)
        terms = self.matrices.items() if several else enumerate(self.matrices)
        return sum(np.prod(np.power(eps, powers)) * A for powers, A in terms)

    def solve(self, **options: Any) -> "parkrylov.Solution":
        """Collective."""
        parts = {"mass": self.mass, "source": self.source, "outputs": self.outputs}
        return parkrylov.solve(self.matrices, None, self.t, self.eps, **parts, **options)


def system(name: str, data: Path, several: bool = False) -> System:
    """The model in `data`/models/`name`. `several` gives each of its terms its own parameter."""
    folder = Path(data, "models", name)

    def read(*files: str) -> list[sparse.csr_matrix]:
        return [sparse.csr_matrix(io.mmread(str(folder / file))) for file in files]

    if name == "thermal_block":
        stored = io.loadmat(str(folder / "ABCE.mat"))
        keys = ("E", "B", "C", "A0", "A1", "A2", "A3", "A4")
        M, B, C, A0, *terms = (sparse.csr_matrix(stored[key]) for key in keys)
        weights, eps, t = [0.2, 0.4, 0.6, 0.8], (0.01, 100.0), 1.0
    elif name == "microthruster":
        M, B, C, A0 = read("E.mtx", "B.mtx", "C.mtx", "A.mtx")
        terms = [-A for A in read("Atop.mtx", "Abottom.mtx", "Aside.mtx")]
        weights, eps, t = [1.0, 1.0, 1.0], (1.0, 1e4), 1.0
    elif name == "anemometer":
        M, B, C, A0, flowing = read(*(f"p1_{k}.mtx.gz" for k in ("E", "B", "C", "A1", "A2")))
        terms, weights, eps, t = [flowing - A0], [1.0], (0.0, 1.0), 0.05
    else:
        raise ValueError(f"no model is called {name!r}; choose from {', '.join(NAMES)}")

    b = B.toarray().ravel()
    if not several:
        return System(
            [A0, sum(w * A for w, A in zip(weights, terms, strict=True))], M, b, C, eps, t
        )
    exponents = np.eye(len(terms) + 1, len(terms), -1, dtype=int).tolist()
    matrices = dict(zip(map(tuple, exponents), [A0, *terms], strict=True))
    return System(matrices, M, b, C, [eps] * len(terms), t)


def radau(system: System, t: float, eps: Any, steps: int = 16) -> NDArray[Any]:
    """u(t, ε) by equal steps of the Radau IIA method of order 11.

    A step adds h φ(hM⁻¹A) M⁻¹(Au + b), with φ(z) = (R(z) − 1)/z and R the (5, 6) Padé approximant
    of exp. The system is real, so φ's partial fractions need three complex factorisations.
    """
    top, bottom = (
        np.poly1d([sign**k * comb(degree, k) / perm(11, k) for k in range(degree, -1, -1)])
        for sign, degree in ((1, 5), (-1, 6))
    )
    poles = bottom.roots[bottom.roots.imag > 0]
    residues = top(poles) / bottom.deriv()(poles) / poles
    A, h, u = system.matrix_at(eps), t / steps, np.zeros_like(system.source)
    # The pattern is symmetric, which halves the fill.
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.01, "ColPerm": "MMD_AT_PLUS_A"}
    factors = [splu((h * A - pole * system.mass).tocsc(), options=options) for pole in poles]
    for _ in range(steps):
        slope = (A @ u + system.source).astype(complex)
        u += 2 * h * (residues @ [factor.solve(slope) for factor in factors]).real
    return u


def errors(system: System, solution: Any, points: list[Any]) -> NDArray[Any]:
    """The true and the reported error over ‖u‖, each as points by `CHECKED_TIMES`. Collective."""
    world, cases = MPI.COMM_WORLD, list(product(points, system.t * np.array(CHECKED_TIMES)))
    # The ranks share the references.
    mine = {}
    for number, (eps, t) in enumerate(cases):
        state = solution.array(t, eps)
        if number % world.size == world.rank:
            mine[number] = state
    table = np.zeros((2, len(cases)))
    for number, state in mine.items():
        eps, t = cases[number]
        exact = radau(system, t, eps)
        table[:, number] = np.linalg.norm(state - exact), solution.error(t, eps)
        table[:, number] /= np.linalg.norm(exact)
    return world.allreduce(table).reshape(2, len(points), -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("name", choices=NAMES)
    add("--data", type=Path, default=Path("../shared/data"), help="the folder that holds models/")
    add("--several", action="store_true", help="a parameter for each term; prints Sobol indices")
    add("--rtol", type=float, default=1e-6, help="the relative tolerance")
    add("--random", type=arguments.at_least(0), default=4, help="random values of ε to check")
    options = arguments.parse(parser)
    if not (options.data / "models" / options.name).is_dir():
        raise parkrylov.InputError(f"{options.data} has no models/{options.name}; give --data")
    model = system(options.name, options.data, options.several)
    solution = model.solve(rtol=options.rtol)
    stats = solution.stats
    say(
        f"{solution}\n{stats.blocks} basis vectors from {stats.factorizations} factorisations and "
        f"{stats.solves} solves, in {stats.seconds:.2f} s"
    )
    if options.several:
        _say_sobol(solution, model.t)
    points = check_points(model.eps, options.random, logarithmic=bool(np.min(model.eps) > 0))
    true, reported = errors(model, solution, points)
    say(f"true / reported error over ‖u‖ against Radau IIA, at t / {model.t:g} =")
    say(f"  {'ε':<36}" + "".join(f"{share:>19g}" for share in CHECKED_TIMES))
    for eps, *rows in zip(points, true, reported, strict=True):
        label = ", ".join(f"{value:.3g}" for value in np.atleast_1d(eps))
        say(f"  {label:<36}" + "".join(f"  {a:.1e} / {b:.1e}" for a, b in zip(*rows, strict=True)))
    if not np.all(true <= np.minimum(reported, options.rtol)):
        raise parkrylov.ComputationError("an error is above the tolerance or the reported one")
    say(f"check passed: the largest error is {true.max():.1e}, the tolerance {options.rtol:g}")


def _say_sobol(solution: Any, t: float) -> None:
    # Three digits are printed.
    statistics = solution.output_statistics(t, rtol=1e-3)
    say(f"outputs at t = {t:g} for uniform ε, with first-order / total Sobol indices")
    names = (f"ε{k + 1}" for k in range(len(solution.eps)))
    say(f"  {'':<4}{'mean':>11}{'std':>11}" + "".join(f"{name:>15}" for name in names))
    columns = (
        statistics.mean.real,
        statistics.std,
        statistics.sobol_first.T,
        statistics.sobol_total.T,
    )
    for k, (mean, std, *indices) in enumerate(zip(*columns, strict=True), start=1):
        cells = (f"  {first:.3f} / {total:.3f}" for first, total in zip(*indices, strict=True))
        say(f"  y{k:<3}{mean:>11.4g}{std:>11.3g}" + "".join(cells))


if __name__ == "__main__":
    launch(main)
