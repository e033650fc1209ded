"""A matrix or a vector that depends on ε through scalar coefficients."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._small.centring import monomial_in_x
from .._small.ranges import Domain, Powers


@dataclass(frozen=True, eq=False)
class AffineOperator(Mapping[Powers, Any]):
    """Σ θ_i(ε) A_i, as a mapping from the exponents of each monomial θ_i to its term A_i.

    A term is this rank's rows of a vector or of a sparse matrix, or a Mat that offers only
    products. With no terms the sum is zero. Nothing here is collective.
    """

    terms: dict[Powers, Any]

    def __getitem__(self, powers: Powers) -> Any:
        return self.terms[powers]

    def __iter__(self) -> Iterator[Powers]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def varies(self) -> bool:
        return any(map(any, self))

    @property
    def has_shells(self) -> bool:
        return any(isinstance(term, PETSc.Mat) for term in self.values())

    @property
    def is_missing(self) -> bool:
        """Whether a term is None, as that of a shell matrix is if a file could not hold it."""
        return any(term is None for term in self.values())

    def mapped(self, change: Callable[[Any], Any]) -> "AffineOperator":
        return AffineOperator({powers: change(term) for powers, term in self.items()})

    def parts_at(self, point: Any) -> list[Any]:
        """θ_i(ε) A_i for each i."""
        return [np.prod(np.power(point, powers)) * term for powers, term in self.items()]

    def centred(self, domain: Domain, factor: float = 1.0) -> "AffineOperator":
        """`factor` times this sum, in the variable x that maps `domain` to its unit set."""
        terms: dict[Powers, Any] = {}
        for powers, term in self.items():
            for lower, weight in monomial_in_x(domain, powers).items():
                part = term * (weight * factor)
                terms[lower] = terms[lower] + part if lower in terms else part
        return AffineOperator(terms)
