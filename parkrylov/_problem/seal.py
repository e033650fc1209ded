"""Notice when the caller changes a shell matrix, which cannot be copied.

PETSc's count of changes misses those inside a shell's own context, so products are compared.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._errors import InputError
from .._parallel.collective import largest
from .._parallel.layout import Layout
from .._parallel.noise import noise
from .._parallel.petsc import multiplier, product
from .affine import AffineOperator

# A product may differ by this share of its row, or by so many times what a repetition does.
_ROUNDING, _JITTER = 1e-13, 100.0


@dataclass(frozen=True)
class Seal:
    """This rank's rows of a product with noise, and of how far another may be from it."""

    layout: Layout
    mat: PETSc.Mat
    image: NDArray[Any]
    slack: NDArray[Any]

    @classmethod
    def of(cls, layout: Layout, mat: PETSc.Mat) -> "Seal":
        """Collective."""
        first, second = noise(layout, 2).T
        with multiplier(layout, mat) as multiply, np.errstate(all="ignore"):
            image, other, again = map(multiply, (first, second, first))
            jitter = largest(layout.comm, abs(image - again))
            return cls(layout, mat, image, _ROUNDING * (abs(image) + abs(other)) + _JITTER * jitter)

    def check(self) -> None:
        """Collective."""
        image = product(self.layout, self.mat, noise(self.layout, 2)[:, 0])
        with np.errstate(all="ignore"):
            is_off = np.isfinite(self.slack) & ~(abs(image - self.image) <= self.slack)
        if largest(self.layout.comm, is_off) > 0:
            raise InputError(
                f"a Mat of the type {self.mat.getType()} has changed since it was given, and this "
                "call needs it as it was; undo the change, or give an AIJ Mat, which is copied. "
                "The outputs and the times in t_eval need no matrix"
            )


def seals_of(layout: Layout, *sums: AffineOperator[Any]) -> tuple[Seal, ...]:
    """One for each shell matrix. Collective."""
    terms = (term for each in sums for term in each.values())
    return tuple(Seal.of(layout, term) for term in terms if isinstance(term, PETSc.Mat))


def check_unchanged(seals: Iterable[Seal]) -> None:
    """Collective."""
    for seal in seals:
        seal.check()
