"""pyMOR's reduced basis method for a symmetric public model, on one rank.

The basis is the POD of implicit Euler trajectories, which is quicker here than pyMOR's greedy with
its error estimator. The reduced model is integrated exactly, which spares it Euler's error.
"""

from functools import partial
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

from ..cases import Case
from ..measuring import WORLD, timed
from ..models import assemble, without_fixed_columns
from ..references import Reference

_TRAINING_VALUES = (4, 6, 8, 11, 16)
# Each trajectory has so many steps, and one runs to each of these fractions of the end time.
_TIME_STEPS = 24
_SPANS = (0.03, 1.0)
_MODES = range(10, 300, 10)


def measure(reference: Reference, which: str) -> dict[str, Any]:
    """The fewest training values and modes that meet the error, or else the most allowed."""
    set_log_levels({"pymor": "ERROR"})
    case = reference.case
    assert case.data is not None
    system = without_fixed_columns(public_models.system(case.name, case.data))
    times = case.times(which)
    with assemble(case, WORLD) as model:

        def error(basis: NDArray[Any]) -> float:
            states = _integrator(system, basis, times)
            return max(
                reference.error(model, sample, which, states(eps).__getitem__)
                for sample, eps in enumerate(case.samples)
            )

        for count in _TRAINING_VALUES:
            seconds, basis = timed(partial(_basis, system, case, count))
            if error(basis) <= case.rtol:
                basis = next(basis[:, :k] for k in _MODES if error(basis[:, :k]) <= case.rtol)
                break
        states = _integrator(system, basis, times)
        seconds += timed(lambda: [states(eps).shape for eps in case.values()])[0]
        return {"seconds": seconds, "values": count, "size": basis.shape[1], "error": error(basis)}


def _basis(system: public_models.System, case: Case, count: int) -> NDArray[Any]:
    A0, A1 = (NumpyMatrixOperator(-A.tocsc()) for A in system.matrices)
    mass = NumpyMatrixOperator(system.mass.tocsc())
    model = InstationaryModel(
        case.t,
        mass.source.zeros(),
        LincombOperator([A0, A1], [1.0, Expression("eps[0]", {"eps": 1})]),
        NumpyMatrixOperator(system.source[:, None]),
        mass,
        ImplicitEulerTimeStepper(_TIME_STEPS),
    )
    snapshots = mass.source.empty()
    for eps, span in product(case.values(count), _SPANS):
        snapshots.append(model.with_(T=span * case.t).solve(eps)[1:])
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
