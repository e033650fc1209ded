"""The distribution of one parameter, as fine quadrature rules with positive weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray

from .._errors import ComputationError, InputError
from .._small.names import in_order, parameter_names
from .._small.ranges import Disc, Domain, LogInterval, Range
from .arguments import checked_points, slack

# Nodes, and their probabilities.
Rule: TypeAlias = tuple[NDArray[Any], NDArray[Any]]

# Tails lighter than this are not integrated over.
_TAIL = 1e-18
# Mass outside the range is dropped up to the solution's tolerance, or up to this.
_HARMLESS_MASS = 1e-9
_MOST_NODES = 200_000
_PANELS, _NODES_PER_PANEL = 32, 16


@dataclass(frozen=True)
class Atoms:
    """Finitely many values, in ascending order."""

    values: NDArray[Any]
    masses: NDArray[Any]

    @property
    def support(self) -> tuple[float, float]:
        return np.nextafter(self.values[0], -np.inf), self.values[-1]

    def rule(self, edges: NDArray[Any]) -> Rule:
        inside = (self.values > edges[0]) & (self.values <= edges[-1])
        return self.values[inside], self.masses[inside]

    def quantile(self, levels: NDArray[Any]) -> NDArray[Any]:
        return self.values[np.searchsorted(np.cumsum(self.masses)[:-1], levels)]


@dataclass(frozen=True)
class Density:
    """A continuous distribution, which may be narrow, singular or not smooth."""

    law: "Law"
    support: tuple[float, float]
    accuracy: float

    def rule(self, edges: NDArray[Any]) -> Rule:
        """Gauss rules between the edges, on panels halved until they agree with the cdf."""
        x, w = leggauss(_NODES_PER_PANEL)
        left, right = edges[:-1], edges[1:]
        nodes, weights = [], []
        while len(left):
            half, mass = (right - left) / 2, self.law.mass(left, right)
            at = (left + half)[:, None] + half[:, None] * x
            found = np.nan_to_num(self.law.density(at), posinf=0) * w * half[:, None]
            total = found.sum(axis=1)
            # Each panel gets its exact mass, so the error is in where that lies within it.
            panel = np.searchsorted(edges, left, "right")
            misplaced = abs(total - mass) * half / (edges[panel] - edges[panel - 1])
            done = (misplaced <= self.accuracy) | (half <= 4 * np.spacing(abs(left)))
            found[total == 0] = w
            nodes.append(at[done])
            weights.append((found * (mass / found.sum(axis=1))[:, None])[done])
            left, middle, right = left[~done], (left + half)[~done], right[~done]
            left, right = np.r_[left, middle], np.r_[middle, right]
            if sum(part.size for part in nodes) + len(left) * len(x) > _MOST_NODES:
                raise ComputationError(
                    "the distribution cannot be integrated to the tolerance: its pdf and its cdf "
                    "disagree; give a larger rtol"
                )
        return np.concatenate(nodes).ravel(), np.concatenate(weights).ravel()

    def quantile(self, levels: NDArray[Any]) -> NDArray[Any]:
        below, above = self.law.cdf(np.array(self.support))
        return np.clip(self.law.ppf(below + levels * (above - below)), *self.support)


@dataclass(frozen=True)
class Area:
    """Uniform on a disc."""

    disc: Disc

    def rule(self, degree: int) -> Rule:
        """Exact for the product of a polynomial of this degree with the conjugate of another."""
        if self.disc.radius == 0:
            return np.array([self.disc.centre]), np.ones(1)
        x, w = leggauss(degree // 2 + 1)
        circle = np.exp(2j * np.pi * np.arange(degree + 1) / (degree + 1))
        nodes = self.disc.centre + self.disc.radius * np.outer(np.sqrt((x + 1) / 2), circle)
        return nodes.ravel(), np.repeat(w / 2 / len(circle), len(circle))


Marginal: TypeAlias = Atoms | Density | Area


def marginals(
    distribution: Any, domain: Domain, rtol: float, names: Sequence[str] = ()
) -> list[Marginal]:
    """One for each parameter, from what the user gave. Not collective."""
    names = parameter_names(len(domain), names)
    distribution = one_for_each(distribution, names, "distribution")
    if sum(map(_is_array, distribution)) > 1:
        raise InputError(
            "samples of several parameters cannot stand beside the law of another; draw that one "
            "too, and give samples of all"
        )
    with np.errstate(all="ignore"):
        return [
            _marginal(given, part, rtol, name)
            for given, part, name in zip(distribution, domain, names, strict=True)
        ]


def one_for_each(given: Any, names: Sequence[str], what: str) -> Sequence[Any]:
    """The law of each parameter as the user gave it, or None."""
    if given is None or isinstance(given, Mapping):
        given = in_order(given or {}, names, what, None)
    elif not isinstance(given, list | tuple):
        given = [given]
    if len(given) != len(names):
        raise InputError(
            f"give one {what} for each of the {len(names)} parameters, as a list in which "
            "None means uniform"
        )
    return given


def joint_samples(given: Any, domain: Domain, names: Sequence[str]) -> NDArray[Any] | None:
    """As samples by parameters, if a distribution is an array of them or has one for each name."""
    if isinstance(given, Mapping):
        if len(given) != len(domain) or not all(map(_is_array, given.values())):
            return None
    elif not _is_array(given):
        return None
    points = checked_points(given, domain, names)
    if not points.size or points.size != len(domain) * len(points) * (points.ndim > 1):
        raise InputError(
            f"samples need a row each, and a column for each of the {len(domain)} parameter(s); "
            f"their shape is {points.shape[: -1 if len(domain) == 1 else None]}"
        )
    parts = given.values() if isinstance(given, Mapping) else [given]
    if len(points) == 2 and any(isinstance(part, list | tuple) for part in parts):
        raise InputError(
            "a pair of numbers could be a range, a mean with its deviation, or two samples; give "
            "a law from scipy.stats, such as scipy.stats.norm(1, 0.1), or a numpy array of samples"
        )
    return points.reshape(-1, len(domain))


def _is_array(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and all(map(_is_array, (given[0], given[-1], *given[:64])))
    return isinstance(given, Number) or hasattr(given, "__array__")


def panel_edges() -> NDArray[Any]:
    """Edges on [0, 1], dense at the ends as the zeros of polynomials are."""
    return np.sin(np.linspace(0, np.pi / 2, _PANELS + 1)) ** 2


def _marginal(given: Any, part: Range, rtol: float, name: str) -> Marginal:
    if _is_array(given) and (samples := joint_samples(given, (part,), [name])) is not None:
        if samples.imag.any():
            raise InputError(
                f"the samples of {name} are complex, and cannot stand beside the law of another "
                "parameter; draw that one too, and give samples of all"
            )
        values, counts = np.unique(samples.real, return_counts=True)
        return Atoms(values, counts / counts.sum())
    if isinstance(part, Disc):
        if given is None:
            return Area(part)
        chord = np.sqrt(max(part.radius**2 - part.centre.imag**2, 0))
        if abs(part.centre.imag) > part.radius:
            raise InputError(f"a distribution of {name} is real, but {part} holds no real value")
        lo, hi = part.centre.real - chord, part.centre.real + chord
    else:
        lo, hi = part.lo, part.hi
    if given is None and lo == hi:
        return Atoms(np.array([lo], float), np.ones(1))
    if given is None:
        from scipy.stats import loguniform, uniform  # here, as it takes a while to import

        given = loguniform(lo, hi) if isinstance(part, LogInterval) else uniform(lo, hi - lo)
    law = Law(given, name)
    lo, hi = np.nextafter(lo - slack(part), -np.inf), hi + slack(part)
    outside = 1 - (atoms := law.atoms(lo, hi))[1].sum() if law.discrete else law.outside(lo, hi)
    if not outside <= max(rtol, _HARMLESS_MASS):
        raise InputError(
            f"the distribution of {name} has a mass of {outside:.3g} outside the solved range, "
            f"{part}; truncate it, as scipy.stats.truncnorm does, or solve on a wider range"
        )
    if law.discrete:
        return Atoms(atoms[0], atoms[1] / atoms[1].sum())
    return Density(law, law.trimmed(lo, hi), max(1e-3 * rtol, 1e-15))


class Law:
    """One face for the frozen distributions of scipy.stats and for its newer classes."""

    def __init__(self, given: Any, name: str) -> None:
        try:
            self.cdf = given.cdf
            self.sf, self.ppf, self.isf = (
                (given.sf, given.ppf, given.isf)
                if hasattr(given, "ppf")
                else (given.ccdf, given.icdf, given.iccdf)
            )
            self._median = float(self.ppf(0.5))
        except (AttributeError, TypeError) as error:
            raise InputError(
                f"the distribution of {name} must be a frozen distribution of one variable from "
                f"scipy.stats, such as scipy.stats.beta(2, 3), not {given!r}"
            ) from error
        if np.isnan(self._median):
            raise InputError(f"the distribution of {name} has invalid arguments")
        self._given, self._name = given, name
        self.discrete = hasattr(given, "pmf") and bool(given.pmf(self._median) > 0)
        self.discrete |= hasattr(given, "pmf") and not hasattr(given, "pdf")

    def density(self, x: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            return self._given.pdf(x)

    def mass(self, left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
        upper = self.sf(left) - self.sf(right)
        return np.maximum(np.where(left > self._median, upper, self.cdf(right) - self.cdf(left)), 0)

    def outside(self, lo: float, hi: float) -> float:
        return float(self.cdf(lo) + self.sf(hi))

    def trimmed(self, lo: float, hi: float) -> tuple[float, float]:
        """The part of the range that has mass. Quantiles this far out may be wrong, so check."""
        first = np.nextafter(self.ppf(_TAIL), -np.inf)
        last = np.nextafter(self.isf(_TAIL), np.inf)
        return (
            float(first) if first > lo and self.cdf(first) < 1e3 * _TAIL else lo,
            float(last) if last < hi and self.sf(last) < 1e3 * _TAIL else hi,
        )

    def atoms(self, lo: float, hi: float) -> Rule:
        """The values in range and their masses."""
        family = getattr(self._given, "dist", self._given)
        if hasattr(family, "xk"):
            values, masses = family.xk + (self._given.support()[0] - family.xk[0]), family.pk
        else:
            first, last = self.trimmed(lo, hi)
            if last - first > _MOST_NODES:
                raise InputError(
                    f"the distribution of {self._name} takes over {_MOST_NODES} values; use a "
                    "continuous one"
                )
            steps = np.arange(np.floor(first - self._median), np.ceil(last - self._median) + 1)
            values = self._median + steps
            masses = self.mass(values - 0.5, values + 0.5)
        kept = (values > lo) & (values <= hi) & (masses > 0)
        return values[kept].astype(float), masses[kept]
