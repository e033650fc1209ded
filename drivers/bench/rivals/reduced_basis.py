"""pyMOR's reduced basis method for a symmetric public model, on one rank.

The basis comes from its POD-greedy with its error estimator, on implicit Euler trajectories. The
reduced model is then integrated exactly, which spares it the error of Euler's method.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymor.algorithms.greedy import rb_greedy
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional as Expression
from pymor.reductors.parabolic import ParabolicRBReductor
from scipy.linalg import eigh

from drivers import public_models

from ..cases import Case
from ..measuring import WORLD, timed
from ..models import assemble, without_fixed_columns
from ..references import Reference

_TRAINING_VALUES = 20
_TIME_STEPS = 50
_MODES_A_ROUND = 10
_MOST_ROUNDS = 16


def measure(reference: Reference, which: str) -> dict[str, Any]:
    """The fewest greedy rounds that meet the error at a set of times, or else the most allowed."""
    set_log_levels({"pymor": "ERROR"})
    case = reference.case
    assert case.data is not None
    system = without_fixed_columns(public_models.system(case.name, case.data))
    times = case.times(which)

    def sweep(rounds: int) -> NDArray[Any]:
        basis = _basis(system, case, rounds)
        states = _integrator(system, basis, times)
        for eps in case.values():
            states(eps)
        return basis

    with assemble(case, WORLD) as model:

        def error(basis: NDArray[Any]) -> float:
            states = _integrator(system, basis, times)
            return max(
                reference.error(model, sample, which, states(eps).__getitem__)
                for sample, eps in enumerate(case.samples)
            )

        # The greedy bases are nested, so one long run shows how many rounds are needed.
        largest = _basis(system, case, _MOST_ROUNDS)
        enough = (
            rounds
            for rounds in range(1, _MOST_ROUNDS)
            if error(largest[:, : rounds * _MODES_A_ROUND]) <= case.rtol
        )
        rounds = next(enough, _MOST_ROUNDS)
        seconds, basis = timed(partial(sweep, rounds))
        return {"seconds": seconds, "size": basis.shape[1], "error": error(basis)}


def _basis(system: public_models.System, case: Case, rounds: int) -> NDArray[Any]:
    A0, A1 = (NumpyMatrixOperator(-A.tocsc()) for A in system.matrices)
    mass = NumpyMatrixOperator(system.mass.tocsc())
    energy = NumpyMatrixOperator(-system.matrix_at(1.0).tocsc())
    model = InstationaryModel(
        case.t,
        mass.source.zeros(),
        LincombOperator([A0, A1], [1.0, Expression("eps[0]", {"eps": 1})]),
        NumpyMatrixOperator(system.source[:, None]),
        mass,
        ImplicitEulerTimeStepper(_TIME_STEPS),
        products={"l2": mass},
    )
    coercivity = Expression("min([eps[0], 1.0])", {"eps": 1})
    reductor = ParabolicRBReductor(model, product=energy, coercivity_estimator=coercivity)
    training = [model.parameters.parse(eps) for eps in case.values(_TRAINING_VALUES)]
    extension = {"method": "pod", "pod_modes": _MODES_A_ROUND}
    rb_greedy(model, reductor, training, max_extensions=rounds, extension_params=extension)
    columns = reductor.bases["RB"].to_numpy()
    # Before 2025, pyMOR gave the vectors as rows.
    return columns if len(columns) == len(system.source) else columns.T


def _integrator(system: public_models.System, basis: NDArray[Any], times: list[float]) -> Any:
    M, A0, A1 = (basis.T @ (A @ basis) for A in (system.mass, *system.matrices))
    b = basis.T @ system.source

    def states(eps: float) -> NDArray[Any]:
        rates, modes = eigh(A0 + eps * A1, M)
        return (np.expm1(np.outer(times, rates)) / rates * (b @ modes)) @ modes.T @ basis.T

    return states
