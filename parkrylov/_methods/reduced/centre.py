"""Rational Arnoldi about one value of ε, on a basis of its own. All is collective."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from ..._krylov.rational import RationalArnoldi
from .basis import Basis
from .context import Context
from .pool import Job
from .system import Site, System

# The share of the allowed error that one iterative solve may cause, and its loosest tolerance.
_INEXACT, _ROUGHEST = 1e-2, 1e-2


class Centre:
    """A `degree` needs a lone parameter, and counts it in units of `step`."""

    def __init__(
        self, context: Context, point: NDArray[Any], shared: Basis, degree: int = 0, step: float = 1
    ) -> None:
        self.point, self._degree = point, degree
        self._pencil = _Pencil(context.system, point, degree, step)
        self.basis, drives = context.local_basis(shared), context.drives(point)
        self._loads = [k for k, drive in enumerate(drives) if self.basis.append(drive).any()]
        self._arnoldi: dict[float, RationalArnoldi] = {}

    def arnoldi(self, shift: float) -> RationalArnoldi:
        if shift not in self._arnoldi:
            parts = self._pencil, self.basis, shift, self._loads, self._degree
            self._arnoldi[shift] = RationalArnoldi(*parts)
        return self._arnoldi[shift]


class _Pencil:
    """Implements `Pencil`."""

    def __init__(self, system: System, point: NDArray[Any], degree: int, step: float) -> None:
        self._system, self.point, self._step, self.order = system, point, step, system.order
        self._weights = [
            system.weights(point, self._powers(k)) * step**k for k in range(degree + 1)
        ]
        self.reach = max((k for k, each in enumerate(self._weights) if each.any()), default=0)

    def start(self, degree: int) -> NDArray[Any]:
        initial = self._system.initial
        return initial.sums(self.order, self.point, self._powers(degree)) * self._step**degree

    def loads(self, degree: int) -> NDArray[Any]:
        loads, count = self._system.loads, len(self._system.forcing) + 1
        return loads.sums(count, self.point, self._powers(degree)) * self._step**degree

    def product(self, degree: int, blocks: Sequence[Any]) -> Any:
        columns = [None if each is None else each[:, None] for each in blocks]
        return self._system.combination(self._weights[degree], columns)[:, 0]

    def _powers(self, degree: int) -> tuple[int, ...]:
        return (degree,) + (0,) * (len(self.point) - 1)


def advance(
    context: Context, centres: Sequence[Centre], shifts: Sequence[float], share: float = 1.0
) -> None:
    """One round at each centre. Groups of ranks share out the centres and the shifts.

    The new vectors will carry at most this `share` of the solution.
    """
    pairs = [(Site(shift, each.point), each.arnoldi(shift)) for each in centres for shift in shifts]
    # The projection is exact on any vectors, so a rough solve only limits how far they reach.
    rtol = min(_INEXACT * context.relative / share, _ROUGHEST)
    jobs = [Job(site, arnoldi.right_sides(), rtol) for site, arnoldi in pairs]
    solutions = context.pool.solve(jobs)
    for (_, arnoldi), block in zip(pairs, solutions, strict=True):
        arnoldi.accept(block)
    context.system.stats.steps += len(pairs)
