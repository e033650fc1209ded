"""Three stiff benchmarks of model reduction, M u' = A(ε) u + b with u(0) = 0, and a reference.

The thermal block and the anemometer are from the MORwiki, and the microthruster is from the
Oberwolfach collection. Their files are not part of this project. Nothing here is collective.
"""

from dataclasses import dataclass
from math import factorial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import io, sparse
from scipy.interpolate import pade
from scipy.sparse.linalg import splu

NAMES = ("thermal_block", "microthruster", "anemometer")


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


def system(name: str, data: Path, several: bool = False) -> System:
    """The model in `data`/models/`name`. `several` gives each of its terms its own parameter."""
    folder = Path(data, "models", name)

    def read(*files: str) -> list[sparse.csr_matrix]:
        return [sparse.csr_matrix(io.mmread(str(folder / file))) for file in files]

    if name == "thermal_block":
        stored = io.loadmat(str(folder / "ABCE.mat"))
        M, B, C, A0, *terms = (sparse.csr_matrix(stored[k]) for k in "E B C A0 A1 A2 A3 A4".split())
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


def radau(system: System, t: float, eps: Any, steps: int = 32) -> NDArray[Any]:
    """u(t, ε) by equal steps of the Radau IIA method of order 11.

    A step adds h φ(hM⁻¹A) M⁻¹(Au + b), with φ(z) = (R(z) − 1)/z and R the (5, 6) Padé approximant
    of exp. The system is real, so φ's partial fractions need three complex factorisations.
    """
    top, bottom = pade([1 / factorial(k) for k in range(12)], 6)
    poles = bottom.roots[bottom.roots.imag > 0]
    residues = top(poles) / bottom.deriv()(poles) / poles
    A, h, u = system.matrix_at(eps), t / steps, np.zeros_like(system.source)
    factors = [splu((h * A - pole * system.mass).tocsc()) for pole in poles]
    for _ in range(steps):
        slope = (A @ u + system.source).astype(complex)
        u += 2 * h * (residues @ [factor.solve(slope) for factor in factors]).real
    return u
