"""Three stiff benchmarks of model reduction, M u' = A(ε) u + b with u(0) = 0, and a reference.

The thermal block and the anemometer are from the MORwiki, and the microthruster is from the
Oberwolfach collection. Their files are not part of this project. Nothing here is collective.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import io, sparse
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


def contour(system: System, t: float, eps: Any, points: int = 24) -> NDArray[Any]:
    """u(t, ε) for t > 0, by inverting its Laplace transform (zM − A)⁻¹b / z.

    The trapezoidal rule runs on Talbot's contour, with Weideman's constants. The system is real,
    so the upper half of the contour is enough.
    """
    angle = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    inner = 0.6407 * angle
    nodes = points / t * (0.5017 * angle / np.tan(inner) - 0.6122 + 0.2645j * angle)
    slopes = points / t * (0.5017 * (1 / np.tan(inner) - inner / np.sin(inner) ** 2) + 0.2645j)
    A, b = system.matrix_at(eps), system.source.astype(complex)
    total = np.zeros_like(b)
    for z, slope in zip(nodes, slopes, strict=True):
        total += slope * np.exp(z * t) / z * splu((z * system.mass - A).tocsc()).solve(b)
    return 2 / points * total.imag
