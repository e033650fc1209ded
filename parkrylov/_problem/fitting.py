"""Write the coefficients of a problem as polynomials in the variable x of the unit set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI
from scipy import sparse

from .._parallel.collective import on_root
from .._small.coefficients import Coefficient, Monomial, constant
from .._small.families import Family
from .._small.fits import fit
from .._small.monomials import monomial_in_x
from .._small.multipliers import Multiplier, in_multipliers
from .._small.variables import Variables
from .affine import AffineOperator


@dataclass(frozen=True)
class Fit:
    """θ is within `error` of Σ weight · multiplier, on the whole unit set."""

    weights: dict[Multiplier, complex]
    error: float = 0.0

    @property
    def size(self) -> float:
        return float(sum(map(abs, self.weights.values())))


@dataclass(frozen=True)
class Fits:
    """Every call is collective. Rank 0 finds each fit, since another CPU might find another."""

    comm: MPI.Intracomm
    variables: Variables
    names: Sequence[str] = ()
    _known: dict[tuple[Coefficient, float], Fit] = field(default_factory=dict)

    @property
    def families(self) -> tuple[Family, ...]:
        return tuple(each.family for each in self.variables)

    @property
    def one(self) -> Multiplier:
        return Multiplier.monomial(self.families, constant(len(self.variables)))

    def of(self, coefficient: Coefficient, accuracy: float = 0.0) -> Fit:
        """To `accuracy` times its size, or as near as rounding allows."""
        if isinstance(coefficient, Monomial) and self._are_linear(coefficient.axes):
            terms = monomial_in_x(tuple(each.range for each in self.variables), coefficient)
            return Fit({Multiplier.monomial(self.families, k): w for k, w in terms.items()})
        if (coefficient, accuracy) not in self._known:
            found = on_root(self.comm, lambda: self._fitted(coefficient, accuracy))
            self._known[coefficient, accuracy] = found
        return self._known[coefficient, accuracy]

    def greatest_misfit(self, operator: AffineOperator[Any], accuracy: float = 0.0) -> float:
        """Among its coefficients, each relative to its own size."""
        found = (self.of(coefficient, accuracy) for coefficient in operator.coefficients)
        return max((fit.error / fit.size for fit in found if fit.size), default=0.0)

    def centred(
        self, operator: AffineOperator[Any], factor: float = 1.0, accuracy: float = 0.0
    ) -> AffineOperator[Multiplier]:
        """`factor` times the operator, with the terms of each multiplier added up."""
        terms: dict[Multiplier, Any] = {}
        for coefficient, term in zip(operator.coefficients, operator.values(), strict=True):
            for key, weight in self.of(coefficient, accuracy).weights.items():
                part = _times(term, weight * factor)
                terms[key] = terms[key] + part if key in terms else part
        return AffineOperator(terms)

    def _are_linear(self, axes: Iterable[int]) -> bool:
        return all(self.variables[axis].scale == "linear" for axis in axes)

    def _fitted(self, coefficient: Coefficient, accuracy: float) -> Fit:
        polynomial = fit(coefficient, self.variables, accuracy, self.names)
        return Fit(in_multipliers(polynomial), polynomial.error)


def _times(term: Any, factor: complex) -> Any:
    """A matrix shares its pattern with the result."""
    if not sparse.issparse(term):
        return term * factor
    return sparse.csr_matrix((term.data * factor, term.indices, term.indptr), term.shape)
