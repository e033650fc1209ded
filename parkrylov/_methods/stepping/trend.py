"""Even out a solution that grows far faster at some ε than at others.

One polynomial in ε is accurate only relative to its largest value. So a run without loads may step
v = exp(−t σ(ε)) u, for which M v' = (A − σM) v. The *trend* σ is a polynomial fit of the growth
rates that an earlier run has seen.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._parallel.petsc import SCALAR
from ..._problem.affine import AffineOperator
from ..._problem.problem import Problem
from ..._results.stepping.result import SteppingResult
from ..._small.cells import sample_cells
from ..._small.coefficients import Fitted, constant
from ..._small.expansion import Expansion
from ..._small.polynomials import Polynomial

# Logarithms of the ratio between the growth at two ε: that from which on the rates are judged, the
# most that a polynomial bears at any tolerance, and what a fit may leave of it.
_TELLING, _BEARABLE, _LEFT = 5.0, 12.0, 3.0
# About the relative rounding of a run.
_ROUNDING = 1e-12
# Growth is exponential if its rate keeps this share as the time doubles. That of a hump halves.
_STEADY = 0.8
# By the number of parameters. A degree needs more cells than that along each.
_HIGHEST_DEGREE = {1: 10, 2: 4, 3: 2}
_REFITS = 3


@dataclass
class Uneven(Exception):
    """The run should start again with this trend, and leave room for v to fall by `fall`."""

    trend: Fitted
    fall: float


def without_trend(problem: Problem, trend: Fitted) -> Problem:
    """The first-order problem for v."""
    layout, sigma = problem.layout, trend.polynomial
    identity = sparse.eye(layout.local_size, layout.size, layout.owned.start, SCALAR, "csr")
    mass = problem.mass or AffineOperator({constant(len(problem.domain)): identity})
    negative = replace(sigma, coefficients=tuple(-c for c in sigma.coefficients))
    keys = (replace(trend, polynomial=negative).times(key) for key in mass.coefficients)
    terms = dict(zip(keys, mass.values(), strict=True))
    return replace(problem, matrices=AffineOperator(dict(problem.matrices) | terms))


def greatest_rates(trend: Fitted, time_unit: float) -> NDArray[Any]:
    """On each cell, per unit of τ."""
    sigma = trend.polynomial
    x = sample_cells(sigma.families, tuple(32 * degree for degree in sigma.degrees))
    rates = time_unit * sigma.at(x.reshape(-1, x.shape[-1])).real
    return rates.reshape(x.shape[:2]).max(axis=1)


def unevenness(result: SteppingResult, end: float, rtol: float) -> Uneven | None:
    """If the run's growth so far will soon be too uneven, and a new trend would mend that."""
    tau = result.marks[-1].tau
    logs = result.errors.log_sizes(tau * np.array([0, 0.25, 0.5, 1]))
    _, before, rates = np.diff(logs, axis=0) / (tau * np.array([[0.25], [0.25], [0.5]]))
    grown, bearable = logs[-1] - logs[0], min(np.log(max(rtol / _ROUNDING, 1)), _BEARABLE)
    if np.ptp(grown) < _TELLING or np.ptp(grown + rates * (end - tau)) < bearable:
        return None
    terms, left = _fitted(result, rates, _LEFT / end)
    if np.ptp(rates) < max(_STEADY * np.ptp(before), 2 * np.ptp(left)):
        return None
    earlier = result.trend.polynomial if result.trend else {}
    total = {
        k: earlier.get(k, 0.0) + terms.get(k, 0.0) / result.time_unit for k in terms | {**earlier}
    }
    sigma = Polynomial(result.families, tuple(total), tuple(total.values()))
    fall = np.max((rates - left) * tau - grown, initial=0)
    return Uneven(Fitted(result.variables, sigma, 0, 0.0, "trend"), np.exp(min(fall, _BEARABLE)))


def _fitted(
    result: SteppingResult, rates: NDArray[Any], allowed: float
) -> tuple[dict[Any, float], NDArray[Any]]:
    """The terms of the lowest degree that leave so little, and what they leave, which is ≥ 0."""
    families = result.families
    x = sample_cells(families, (0,) * len(families))
    for degree in range(1, _HIGHEST_DEGREE.get(len(families), 1) + 1):
        powers = (k for k in product(range(degree + 1), repeat=len(families)) if sum(k) <= degree)
        basis = Expansion.spanning(families, powers)
        values = basis.values(x.reshape(-1, len(families))).real.reshape(*x.shape[:2], -1)
        table = values.mean(axis=1)
        for _ in range(_REFITS):
            weights = np.linalg.lstsq(table, rates, rcond=None)[0]
            left = rates - table @ weights
            # A cell's size is the least on it.
            table = values[np.arange(len(values)), (values @ weights).argmin(axis=1)]
        if np.ptp(left) <= allowed:
            break
    weights[0] += left.min()
    return dict(zip(basis.indices, weights.tolist(), strict=True)), left - left.min()
