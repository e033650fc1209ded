"""Exact solutions in the unit box, and the order at which the elements approach them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.optimize import brentq, newton

from ..model import Model
from ..ranks import say

BOX = Path(__file__).parents[2] / "meshes" / "box.msh"


def heated_slab(points: NDArray[Any], t: float, film: float) -> NDArray[Any]:
    """u' = Δu from zero, with a unit flux in at x = 0 and ∂u/∂n = −film u at x = 1.

    The steady state, less its series in cos(μx) over the roots of μ tan μ = film.
    """
    x = points[:, 0]
    u = 1 / film + 1 - x
    # Later terms are below exp(−40).
    for k in range(int(np.sqrt(40 / t) / np.pi) + 1):
        mu = brentq(lambda m: m * np.sin(m) - film * np.cos(m), k * np.pi, (k + 0.5) * np.pi)
        squared_norm = 1 / 2 + np.sin(2 * mu) / (4 * mu)
        u -= np.cos(mu * x) * np.exp(-(mu**2) * t) / (mu**2 * squared_norm)
    return u


def damped_mode(points: NDArray[Any], t: float, gamma1: float, gamma2: float) -> NDArray[Any]:
    """Columns u and u' of a wave with ∂u/∂n = −γ1 u' at x = 0 and −γ2 u' at x = 1.

    u is the real part of exp(λt) φ(x) cos(πy) cos(πz), where φ'' = κ²φ and κ² = λ² + 2π².
    """

    def profile(rate: complex, x: Any) -> tuple[Any, Any]:
        kappa = np.sqrt(rate**2 + 2 * np.pi**2)
        cosh, sinh = np.cosh(kappa * x), np.sinh(kappa * x)
        return cosh + gamma1 * rate * sinh / kappa, kappa * sinh + gamma1 * rate * cosh

    def mismatch(rate: complex) -> complex:
        value, slope = profile(rate, 1.0)
        return slope + gamma2 * rate * value

    rate = newton(mismatch, -0.1 + 4.4j, x1=-0.2 + 4.4j, tol=1e-13)
    x, y, z = points.T
    u = np.exp(rate * t) * profile(rate, x)[0] * np.cos(np.pi * y) * np.cos(np.pi * z)
    return np.column_stack([u.real, (rate * u).real])


def relative_error(model: Model, u: PETSc.Vec, exact: NDArray[Any]) -> float:
    """The L² distance of the first field of `u` from the nodal values `exact`, over their norm.

    Collective.
    """
    assert model.mass is not None
    first = slice(None, None, len(model.fields))
    field, weighted = u.duplicate(), u.duplicate()
    norms = []
    for values in (u.array_r[first] - exact, exact):
        field.zeroEntries()
        field.array[first] = values
        model.mass.mult(field, weighted)
        norms.append(np.sqrt(abs(field.dot(weighted))))
    field.destroy()
    weighted.destroy()
    return norms[0] / norms[1]


def print_orders(error_at: Callable[[int], tuple[int, float]], levels: int) -> None:
    """Tabulate the nodes and the error that `error_at` gives for each level of refinement."""
    say(f"{'level':>5} {'nodes':>8} {'L² error':>10} {'order':>6}")
    previous = None
    for level in range(levels):
        nodes, error = error_at(level)
        order = "" if previous is None else f"{np.log2(previous / error):6.2f}"
        say(f"{level:5} {nodes:8} {error:10.2e} {order}")
        previous = error
