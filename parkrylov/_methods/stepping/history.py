"""All that a run leaves behind. It serves evaluation, and is the checkpoint as well."""

from dataclasses import dataclass

import numpy as np

from ..._linalg.bounds import Weighting
from ..._parallel.petsc import SCALAR
from ..._parallel.record import Record
from ..._problem.problem import Problem
from ..._results.stepping.result import OutputSegment, SteppingResult
from .budget import Budget
from .context import Context
from .controller import Controller
from .frame import Frame
from .growth_estimator import GrowthEstimator
from .loads import expanded, size_of
from .state import State


@dataclass
class History:
    result: SteppingResult
    # In order of time.
    states: list[State]
    budget: Budget
    frame: Frame
    # The user's choice of steps.
    orthogonalization: str
    estimator: GrowthEstimator | None = None
    # What the steps have learnt. Files leave it out.
    controller: Controller | None = None

    @classmethod
    def starting(cls, context: Context, orthogonalization: str) -> "History":
        """At τ = 0. Collective."""
        backend, problem, frame = context.backend, context.problem, context.frame
        state, error = expanded(backend, context.fits, problem.initial)
        budget = Budget.opened(context, state, error and error * size_of(backend, state))
        result = SteppingResult(frame.variables, frame.time_unit, budget.errors, [state.mark])
        result.trend = frame.trend
        if problem.outputs_transposed is not None:
            outputs = state.scale * backend.reduce((problem.outputs_transposed.T @ state.array).T)
            H = np.zeros((1, 1), SCALAR)
            result.segments.append(OutputSegment(0.0, state.expansion, H, outputs[None]))
        return cls(result, [state], budget, frame, orthogonalization)

    def forget_steps(self) -> None:
        """Their small matrices take some megabytes, which a finished run has no use for."""
        self.controller = None
        if self.estimator:
            self.estimator.controller = None

    def record(self) -> Record:
        frame, fields = self.frame, 2 if self.frame.velocity_unit else 1
        estimator = {"estimator": self.estimator.record(fields)} if self.estimator else {}
        return {
            "result": self.result.record(),
            "states": [state.record(fields) for state in self.states],
            "velocity_unit": frame.velocity_unit,
            "resume": {
                "weighting": frame.weighting.name.lower(),
                "orthogonalization": self.orthogonalization,
                "caution": self.budget.caution,
                "excess": self.budget.excess,
                "trends": frame.trends,
                **estimator,
            },
        }

    @classmethod
    def from_record(cls, record: Record, problem: Problem) -> "History":
        result = SteppingResult.from_record(record["result"], problem.domain)
        resume, shape = record["resume"], (result.families, problem.order)
        estimator, weighting = resume.get("estimator"), Weighting[resume["weighting"].upper()]
        units = record.get("velocity_unit", 0.0), result.trend
        return cls(
            result,
            [State.from_record(state, *shape) for state in record["states"]],
            Budget(problem.rtol, problem.atol, result.errors, resume["caution"], resume["excess"]),
            Frame(result.variables, result.time_unit, weighting, *units, resume.get("trends", 0)),
            resume["orthogonalization"],
            estimator and GrowthEstimator.from_record(estimator, *shape),
        )
