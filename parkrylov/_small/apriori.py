"""A priori bounds for the infinite Arnoldi method in the Taylor basis. None is collective.

Products are taken as sums of logarithms, so a bound is inf only if its own value overflows.

Source: Koskela, Jarlebring and Hochstenbach, Krylov approximation of ODEs with polynomial
parameterization, section 3 and the appendices. docs/paper.md lists the corrections.
"""

from dataclasses import dataclass
from math import expm1, inf, isfinite, lgamma, log
from numbers import Complex, Integral, Real

import numpy as np

from .._errors import InputError


@dataclass(frozen=True)
class Norms:
    """All that the bounds know of a problem: ‖A_0‖, …, ‖A_N‖, then μ(A_0), then ‖u0‖."""

    matrices: tuple[float, ...]
    log_norm: float
    initial: float = 1.0

    def __post_init__(self) -> None:
        if len(self.matrices) == 0:
            raise InputError("Norms needs the norm of A0 at least")
        for norm in (*self.matrices, self.initial):
            _check_size("a norm", norm)
        if not (isinstance(self.log_norm, Real) and isfinite(self.log_norm)):
            raise InputError(f"log_norm must be a finite real number, not {self.log_norm!r}")

    @property
    def degree(self) -> int:
        return len(self.matrices) - 1


def operator_norm(norms: Norms, *, scale: float = 1.0) -> float:
    """α ≥ ‖L_m‖ for every m, where L_m is made of A_ℓ / `scale`^ℓ."""
    check_scale(scale)
    return norms.matrices[0] + _perturbation(norms, -log(scale))


def operator_log_norm(norms: Norms, *, scale: float = 1.0) -> float:
    """β ≥ μ(L_m) for every m, where L_m is made of A_ℓ / `scale`^ℓ."""
    check_scale(scale)
    return norms.log_norm + _perturbation(norms, -log(scale))


def krylov_coefficients(norms: Norms, t: float, steps: int, *, scale: float = 1.0) -> float:
    """A bound on the 2-norm of the errors of all c_ℓ(t) / `scale`^ℓ together."""
    return _exp(_log_krylov(norms, t, steps, scale))


def krylov(norms: Norms, t: float, eps: complex, steps: int, *, scale: float = 1.0) -> float:
    """A bound on what those errors add to u(t, ε), in the 1 + N(steps − 1) terms computed."""
    in_coefficients = _log_krylov(norms, t, steps, scale)
    terms = term_count(norms.degree, steps)
    # The sum of |γε|^(2ℓ) over the terms: the largest, times a series with a ratio up to 1.
    ratio = 2 * (_log_modulus(eps) + log(scale))
    series = expm1(-terms * abs(ratio)) / expm1(-abs(ratio)) if ratio else terms
    return _exp(in_coefficients + ((terms - 1) * max(ratio, 0) + log(series)) / 2)


def coefficient(norms: Norms, t: float, index: int) -> float:
    """A bound on ‖c_index(t)‖."""
    _check_time(t)
    check_count("index", index, 0)
    if index == 0:
        return _exp(_log(norms.initial), t * norms.log_norm)
    if norms.degree == 0:
        return 0.0
    rate, k = _log_rate(norms, t), -(-index // norms.degree)
    return _exp(_log(norms.initial), t * norms.log_norm, _exp(rate) - 1, k * rate, -lgamma(k))


def remainder(norms: Norms, t: float, eps: complex, terms: int) -> float:
    """A bound on what the first `terms` terms of the Taylor series miss of u(t, ε)."""
    _check_time(t)
    check_count("terms", terms, 1)
    degree, radius, rate = norms.degree, _log_modulus(eps), _log_rate(norms, t)
    if -inf in (radius, rate):
        return 0.0
    unperturbed = _log(norms.initial), t * norms.log_norm
    if terms < degree:
        # The printed sum has (−1)! here. This is e^y − 1 ≤ y e^y for all terms but the first.
        y = _perturbation(norms, radius, t)
        return _exp(*unperturbed, y, min(_log(y), 0))
    log_c2, first = degree * radius + rate, terms // degree
    series = np.logaddexp.reduce([k * log_c2 - lgamma(k) for k in range(first, first + degree)])
    return _exp(*unperturbed, abs(radius), _exp(rate), _exp(log_c2) - 1, series)


def remainder_linear(norms: Norms, t: float, eps: complex, terms: int) -> float:
    """A far smaller bound on the same remainder, for N = 1."""
    _check_time(t)
    check_count("terms", terms, 1)
    if norms.degree != 1:
        raise InputError(f"this bound is for N = 1, but N is {norms.degree}; use bounds.remainder")
    size = _log_modulus(eps) + _log(t) + _log(norms.matrices[1])
    return _exp(
        _log(norms.initial), t * norms.log_norm, _exp(size), terms * size, -lgamma(terms + 1)
    )


def total(norms: Norms, t: float, eps: complex, steps: int, *, scale: float = 1.0) -> float:
    """A bound on the error of u(t, ε) after this many steps: `krylov` plus `remainder`."""
    from_krylov = krylov(norms, t, eps, steps, scale=scale)
    return from_krylov + remainder(norms, t, eps, term_count(norms.degree, steps))


def term_count(degree: int, steps: int) -> int:
    """The number of Taylor coefficients that this many steps give."""
    return 1 + degree * max(steps - 1, 0)


def check_count(name: str, count: object, least: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {count!r}")


def check_scale(scale: object) -> None:
    if not (isinstance(scale, Real) and 0 < float(scale) < inf):
        raise InputError(f"scale must be a positive, finite number, not {scale!r}")


def _log_krylov(norms: Norms, t: float, steps: int, scale: float) -> float:
    _check_time(t)
    check_count("steps", steps, 1)
    alpha, beta = operator_norm(norms, scale=scale), operator_log_norm(norms, scale=scale)
    if 0 in (t, alpha, norms.initial):
        return -inf
    power = steps * (log(t) + log(alpha)) - lgamma(steps + 1)
    return log(2) + power + t * max(1, beta) + log(norms.initial)


def _perturbation(norms: Norms, log_radius: float, t: float = 1.0) -> float:
    """t Σ radius^ℓ ‖A_ℓ‖ over ℓ ≥ 1."""
    higher = enumerate(norms.matrices[1:], 1)
    return sum(_exp(log(t), power * log_radius, _log(norm)) for power, norm in higher)


def _log_rate(norms: Norms, t: float) -> float:
    """Of e N t a, where a is the largest of ‖A_1‖, …, ‖A_N‖."""
    return 1 + _log(norms.degree) + _log(t) + _log(max(norms.matrices[1:], default=0))


def _log_modulus(eps: complex) -> float:
    if not (isinstance(eps, Complex) and np.isfinite(complex(eps))):
        raise InputError(f"eps must be a finite number, not {eps!r}")
    return _log(abs(eps))


def _log(value: float) -> float:
    return log(value) if value else -inf


def _exp(*logarithms: float) -> float:
    """The product of the numbers with these logarithms. A zero outweighs an overflow."""
    if -inf in logarithms:
        return 0.0
    with np.errstate(over="ignore", under="ignore"):
        return float(np.exp(sum(logarithms)))


def _check_time(t: float) -> None:
    _check_size("t", t, "; for a negative time, negate it and every matrix")


def _check_size(name: str, value: object, cure: str = "") -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < inf):
        raise InputError(f"{name} must be a finite number from 0 up, not {value!r}{cure}")
