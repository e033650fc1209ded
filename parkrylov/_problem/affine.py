"""A matrix or a vector that depends on ε through scalar coefficients."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .._small.coefficients import Coefficient, Monomial

Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class AffineOperator(Mapping[Key, Any]):
    """Σ θ_i A_i, as a mapping from each θ_i to its term A_i.

    A key is a `Coefficient`, the exponents of a monomial, or a `Multiplier` in x. A term is this
    rank's rows of a vector or of a sparse matrix, or a Mat that offers only products. With no terms
    the sum is zero. Nothing here is collective.
    """

    terms: dict[Key, Any]

    def __getitem__(self, key: Key) -> Any:
        return self.terms[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def coefficients(self) -> list[Coefficient]:
        keys: list[Any] = list(self)
        return [key if isinstance(key, Coefficient) else Monomial(key) for key in keys]

    @property
    def varies(self) -> bool:
        return any(each.axes for each in self.coefficients)

    @property
    def is_polynomial(self) -> bool:
        """Whether every key is a tuple of exponents, as a `Monomial` is."""
        return all(isinstance(key, tuple) for key in self)

    @property
    def has_shells(self) -> bool:
        return any(isinstance(term, PETSc.Mat) for term in self.values())

    @property
    def is_missing(self) -> bool:
        """Whether a term is None, as that of a shell matrix is if a file could not hold it."""
        return any(term is None for term in self.values())

    def mapped(self, change: Callable[[Any], Any]) -> "AffineOperator[Key]":
        return AffineOperator({key: change(term) for key, term in self.items()})

    def parts_at(self, point: Any) -> list[Any]:
        """θ_i(ε) A_i for each i."""
        weights = (each.values(np.array([point]))[0] for each in self.coefficients)
        return [weight * term for weight, term in zip(weights, self.values(), strict=True)]


def bytes_of_term(term: Any) -> int:
    """A shell matrix is the caller's, and counts as nothing."""
    arrays = (term.data, term.indices, term.indptr) if sparse.issparse(term) else (term,)
    return sum(each.nbytes for each in arrays if isinstance(each, np.ndarray))
