"""Put smooth signals into a Newton basis, so that they cost no basis of their own.

If step j adds γ_j b to L q_j, then Q y(s) solves c' = L c + b Σ γ_j y_j(s). So the γ_j are a least
squares fit of the signal by the coordinates y_j. Many fits are as good. The one taken also keeps
the last vector small, on a model in which L is any one of the shifts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.fft import dct

from .._small.exponential import orbit_at
from .._small.signals import Signal, chebyshev_nodes
from .newton import MOST_STEPS, Newton
from .residual import ROUNDOFF

# They resolve every y_j three times over. The weights integrate over a span of 1.
_NODES = (1 - chebyshev_nodes(2 * MOST_STEPS)) / 2
_WEIGHTS = np.sqrt(_NODES * (1 - _NODES)) * np.pi / len(_NODES)
_BETWEEN_NODES = 1.5
_NOTHING = np.broadcast_to(0.0, (MOST_STEPS, len(_NODES)))
# The steps that are tried, over those that the segment needs with no signal.
_MORE_STEPS = (1.04, 1.15, 1.3, 1.5)


@dataclass(frozen=True)
class Injection:
    """For loads of given sizes, on a span. Errors are sums over the loads."""

    span: float
    # The γ_j, as steps by loads.
    weights: NDArray[Any]
    # The steps that the segment is expected to take.
    steps: int
    # Up to each node: the error of the fits, and by steps, that of leaving out the later γ_j.
    misfit: NDArray[Any]
    left_out: NDArray[Any]
    # The largest norm that a vector is expected to have.
    largest: float = 1.0

    @classmethod
    def of_source(cls, loads: int) -> "Injection":
        """The first shift is 0, so y_0 = 1."""
        return cls(1.0, np.ones((1, loads)), 0, _NOTHING[0], _NOTHING)

    def errors(self, spans: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The misfit up to each span, and as steps by spans, what later steps would mend."""
        places = np.searchsorted(self.span * _NODES, spans).clip(0, len(_NODES) - 1)
        return self.misfit[places] * (spans > 0), self.left_out[:, places] * (spans > 0)


@dataclass
class Injector:
    """It keeps what segments of one length have in common."""

    newton: Newton
    _recent: tuple[float, NDArray[Any] | None] = (0.0, None)

    def fitted(
        self,
        signals: Sequence[Signal | None],
        sizes: NDArray[Any],
        span: float,
        rates: tuple[float, float],
    ) -> Injection | None:
        """For signals on the span from 0, or None for the constant 1.

        `rates` are the errors per unit of time that the misfit and the Krylov residual may have.
        None if no fit keeps to them.
        """
        for_misfit, for_residual = rates
        samples = [_sampled(signal, span) for signal in signals]
        values, missed = np.transpose([v for v, _ in samples]), sizes @ [m for _, m in samples]
        fewest = int(self.newton.steps(span, for_residual))
        if not missed <= for_misfit / 2 or fewest > MOST_STEPS:
            return None
        # A signal that is nearly zero or constant needs no more than y_0.
        slight, means = for_misfit / (4 * len(signals)), _WEIGHTS @ values / _WEIGHTS.sum()
        means *= sizes * (_WEIGHTS @ abs(values)) > slight
        varies = sizes * (_WEIGHTS @ abs(values - means)) > slight
        if not varies.any():
            misfit = _integral(_BETWEEN_NODES * abs(values - means) @ sizes + missed, span)
            return Injection(span, means[None], fewest, misfit, _NOTHING)
        y, residuals = self._coordinates(span), self.newton.residuals(span) / span
        for steps in sorted({min(2 * round(fewest * k / 2), MOST_STEPS - 2) for k in _MORE_STEPS}):
            weights = np.eye(steps, 1) * means
            weights[:, varies] = self._least_squares(y, values[:, varies], span, steps)
            misfits = _BETWEEN_NODES * abs(y[:, :steps] @ weights - values) @ sizes + missed
            vectors = 1 + _on_shifts(self.newton.H, self._shifts, weights) @ sizes
            rounding = self.newton.rounding(span, np.append(1, vectors[:-1]), 0.0) / span
            residual = max(residuals[steps - 1] * vectors[-1], rounding)
            if residual <= 2 * for_residual and _WEIGHTS @ misfits <= for_misfit:
                terms = y.T[steps - 1 : 0 : -1, :, None] * weights[:0:-1, None]
                later = _BETWEEN_NODES * abs(np.cumsum(terms, axis=0))[::-1] @ sizes
                left_out = _integral(np.vstack([later, _NOTHING[steps - 1 :]]), span)
                misfit = _integral(misfits, span)
                return Injection(span, weights, steps, misfit, left_out, vectors.max())
        return None

    @cached_property
    def _shifts(self) -> NDArray[Any]:
        """One of each conjugate pair. The second shift may lie far outside the enclosure."""
        H = self.newton.H
        pairs = [H[j : j + 2, j : j + 2] for j in range(2, MOST_STEPS, 2)]
        shifts = np.append(0j, np.linalg.eigvals(pairs))
        return shifts[shifts.imag >= 0]

    def _coordinates(self, span: float) -> NDArray[Any]:
        """Nodes by steps. Spans that differ only by rounding share them."""
        known, y = self._recent
        if y is None or abs(span - known) > 64 * ROUNDOFF * span:
            self._recent = span, (y := orbit_at(self.newton.H[:-1], span * _NODES).T)
        return y

    def _least_squares(
        self, y: NDArray[Any], values: NDArray[Any], span: float, steps: int
    ) -> NDArray[Any]:
        H, z, root = self.newton.H, self._shifts, np.sqrt(_WEIGHTS)[:, None]
        # Row j becomes the part of the last vector that comes of a unit change in q_j.
        parts = np.zeros((steps + 2, len(z)), complex)
        parts[steps] = self.newton.residuals(span)[steps - 1] / span / np.sqrt(len(z))
        for j in range(steps - 1, 0, -1):
            parts[j] = parts[j + 1] * (z - H[j, j]) / H[j + 1, j]
            parts[j] -= parts[j + 2] * H[j, j + 1] / H[j + 2, j + 1]
        residual = parts[1 : steps + 1].T / H.diagonal(-1)[:steps]
        rounding = np.diag(8 * ROUNDOFF * self.newton.weights(span)[:steps] / span + 1e-100)
        rows = np.vstack([root * y[:, :steps], residual.real, residual.imag, rounding])
        Q, R = np.linalg.qr(rows)
        return scipy.linalg.solve_triangular(R, Q[: len(y)].T @ (root * values))


def _sampled(signal: Signal | None, span: float) -> tuple[NDArray[Any], float]:
    """The values at the nodes, and the mean distance from the polynomial through them."""
    if signal is None:
        return np.ones(len(_NODES)), 0.0
    values = signal.values(np.minimum(span * _NODES, signal.end))
    if signal.impulses.any():
        return values, np.inf
    series = dct(values) / len(values)
    series[0] /= 2
    # Each of the signal's own pieces is looked at, however short.
    shares, widths = (1 + chebyshev_nodes(signal.degree + 2)) / 2, np.diff(signal.edges)
    times = signal.edges[:-1, None] + np.outer(widths, shares)
    found = np.polynomial.chebyshev.chebval(1 - 2 * times / span, series)
    return values, float(abs(found - signal.values(times)).max(axis=1) @ widths / span)


def _on_shifts(H: NDArray[Any], shifts: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """The largest |q_{j+1}| that each load causes, as steps by loads."""
    before = latest = np.zeros((len(shifts), weights.shape[1]), complex)
    sizes = np.empty(weights.shape)
    for j, row in enumerate(weights):
        following = (shifts[:, None] - H[j, j]) * latest + row - H[max(j - 1, 0), j] * before
        before, latest = latest, following / H[j + 1, j]
        sizes[j] = abs(latest).max(axis=0)
    return sizes


def _integral(values: NDArray[Any], span: float) -> NDArray[Any]:
    return span * np.cumsum(values * _WEIGHTS, axis=-1)
