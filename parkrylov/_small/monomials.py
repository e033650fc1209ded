"""A coefficient as monomials in ε, where that loses few digits, and such a monomial in x."""

from functools import reduce
from itertools import product
from math import comb, prod
from typing import TypeAlias

import numpy as np

from .coefficients import Coefficient, Formula, Monomial, constant
from .expressions import Tree
from .ranges import Domain, Powers, largest_moduli
from .variables import scattered

# Centring a monomial of a higher degree on its range leaves no digit.
HIGHEST_DEGREE = 64
_MOST_TERMS = 64
# The monomials may exceed their sum by this factor, as those of (T − 300)² do near T = 300.
_MOST_CANCELLATION = 32.0

Weights: TypeAlias = dict[Coefficient, complex]


class _NoPolynomial(Exception):
    pass


@np.errstate(all="ignore")
def expanded(coefficient: Coefficient, domain: Domain) -> Weights:
    """The weight of each monomial, or else the coefficient itself with the weight 1."""
    try:
        if isinstance(coefficient, Formula):
            terms = _expand(coefficient.tree, constant(len(domain)))
            reach = np.array([largest_moduli(domain)])
            size = sum(abs(weight) * key.values(reach)[0] for key, weight in terms.items())
            peak = abs(coefficient.values(scattered(domain, 64))).max()
            if np.isfinite(size) and (len(terms) == 1 or size <= _MOST_CANCELLATION * peak):
                return terms
    except _NoPolynomial:
        pass
    return {coefficient: 1.0}


def monomial_in_x(domain: Domain, powers: Powers) -> dict[Powers, complex]:
    """The nonzero coefficients of ε^powers in the x of ε = centre + radius · x."""
    coefficients = {
        lower: prod(
            comb(p, k) * part.centre ** (p - k) * part.radius**k
            for part, p, k in zip(domain, powers, lower, strict=True)
        )
        for lower in product(*(range(p + 1) for p in powers))
    }
    return {lower: value for lower, value in coefficients.items() if value != 0}


def _expand(tree: Tree, one: Monomial) -> Weights:
    if not isinstance(tree, tuple):
        return {one: tree}
    name, first, last = tree[0], tree[1], tree[-1]
    if name == "variable":
        return {Monomial(int(axis == first) for axis in range(len(one))): 1.0}
    if name == "negative":
        return _product(_expand(first, one), {one: -1.0})
    if name in ("+", "-"):
        right = _product(_expand(last, one), {one: 1.0 if name == "+" else -1.0})
        return _sum([*_expand(first, one).items(), *right.items()])
    if name == "*":
        return _product(_expand(first, one), _expand(last, one))
    if name == "/" and not isinstance(last, tuple):
        return {key: weight / last for key, weight in _expand(first, one).items()}
    if name == "**" and isinstance(last, float) and last in range(HIGHEST_DEGREE + 1):
        unit: Weights = {one: 1.0}
        return reduce(_product, [_expand(first, one)] * int(last), unit)
    raise _NoPolynomial


def _product(a: Weights, b: Weights) -> Weights:
    return _sum([(j.times(k), a[j] * b[k]) for j, k in product(a, b)])


def _sum(pairs: list[tuple[Coefficient, complex]]) -> Weights:
    terms: Weights = {}
    for key, weight in pairs:
        terms[key] = terms.get(key, 0.0) + weight
    degree = max(sum(key) for key in terms if isinstance(key, Monomial))
    if len(terms) > _MOST_TERMS or degree > HIGHEST_DEGREE:
        raise _NoPolynomial
    return {key: weight for key, weight in terms.items() if weight} or {min(terms, key=repr): 0.0}
