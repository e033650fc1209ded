"""pyMOR's reduced basis method for a symmetric public model, on one rank.

The basis is the POD of implicit Euler trajectories, which is quicker here than pyMOR's greedy with
its error estimator. The reduced model is integrated exactly, which spares it Euler's error.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymor.algorithms.pod import pod
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional as Expression
from scipy.linalg import eigh

from drivers import public_models
from parkrylov import ComputationError

from .. import systems
from ..cases import Case, Setting
from ..measuring import timed
from ..references import Reference
from ..systems import Problem
from .implicit import without_fixed_columns

_TRAINING_VALUES = (4, 6, 8, 11, 16)
# Each trajectory has so many steps, and one runs to each of these fractions of the end time.
_TIME_STEPS = 24
_SPANS = (0.03, 1.0)
_MODES = range(10, 300, 10)


def search(case: Case) -> Setting:
    """The fewest training values and modes that meet the error."""
    problem = systems.load(case)
    system, reference = without_fixed_columns(problem.system), Reference(problem)
    for count in _TRAINING_VALUES:
        basis = _basis(system, problem, count)
        if _error(system, reference, basis) <= case.rtol:
            modes = next(k for k in _MODES if _error(system, reference, basis[:, :k]) <= case.rtol)
            return {"training values": count, "modes": modes}
    raise ComputationError(f"pyMOR misses the error with {count} training values")


def measure(case: Case, setting: Setting) -> dict[str, Any]:
    """The seconds for the basis and for the states at all the values, in a warm process."""
    problem = systems.load(case)
    system = without_fixed_columns(problem.system)

    def work() -> NDArray[Any]:
        basis = _basis(system, problem, setting["training values"])[:, : setting["modes"]]
        states = _integrator(system, basis, problem.times)
        for eps in problem.values:
            states(eps)
        return basis

    work()
    seconds, basis = timed(work)
    if (error := _error(system, Reference(problem), basis)) > case.rtol:
        raise ComputationError(f"pyMOR is off by {error:.1e} with {setting}")
    return {"values": seconds, "setting": setting, "error": error}


def _error(system: public_models.System, reference: Reference, basis: NDArray[Any]) -> float:
    problem = reference.problem
    states = _integrator(system, basis, problem.times)
    return max(reference.error(k, states(eps)) for k, eps in enumerate(problem.samples))


def _basis(system: public_models.System, problem: Problem, count: int) -> NDArray[Any]:
    set_log_levels({"pymor": "ERROR"})
    A0, A1 = (NumpyMatrixOperator(-A.tocsc()) for A in system.matrices)
    mass = NumpyMatrixOperator(system.mass.tocsc())
    model = InstationaryModel(
        system.t,
        mass.source.zeros(),
        LincombOperator([A0, A1], [1.0, Expression("eps[0]", {"eps": 1})]),
        NumpyMatrixOperator(system.source[:, None]),
        mass,
        ImplicitEulerTimeStepper(_TIME_STEPS),
    )
    snapshots = mass.source.empty()
    for eps, span in product(problem.eps_at(np.linspace(-1, 1, count)), _SPANS):
        snapshots.append(model.with_(T=span * system.t).solve(eps)[1:])
    snapshots.scal(1 / snapshots.norm())
    columns = pod(snapshots, rtol=1e-8, orth_tol=np.inf)[0].to_numpy()
    # Before 2025, pyMOR gave the vectors as rows.
    return np.linalg.qr(columns if len(columns) == len(system.source) else columns.T)[0]


def _integrator(system: public_models.System, basis: NDArray[Any], times: list[float]) -> Any:
    M, A0, A1 = (basis.T @ (A @ basis) for A in (system.mass, *system.matrices))
    b = basis.T @ system.source

    def states(eps: float) -> NDArray[Any]:
        rates, modes = eigh(A0 + eps * A1, M)
        return (np.expm1(np.outer(times, rates)) / rates * (b @ modes)) @ modes.T @ basis.T

    return states
