"""All that a run leaves behind. It serves evaluation, and is the checkpoint as well."""

from dataclasses import dataclass

import numpy as np

from ..._linalg.bounds import Weighting
from ..._parallel.petsc import SCALAR
from ..._parallel.record import Record
from ..._problem.problem import Problem
from ..._results.stepping.result import OutputSegment, SteppingResult
from ..._small.expansion import Expansion
from .budget import Budget
from .context import Context
from .controller import Controller
from .growth_estimator import GrowthEstimator
from .state import State, blocks_of


@dataclass
class History:
    result: SteppingResult
    # In order of time.
    states: list[State]
    budget: Budget
    # The kind of norm that the budget is in, and the user's choice of steps.
    weighting: Weighting
    orthogonalization: str
    estimator: GrowthEstimator | None = None
    # What the steps have learnt. Files leave it out.
    controller: Controller | None = None

    @classmethod
    def starting(cls, context: Context, problem: Problem, orthogonalization: str) -> "History":
        """At τ = 0. Collective."""
        initial, source = (
            part.centred(problem.domain) for part in (problem.initial, problem.source)
        )
        expansion = Expansion.spanning(context.families, [*initial, *source])
        blocks, scale = blocks_of(context.layout, initial, expansion)
        blocks = np.pad(blocks, ((0, 0), (0, len(expansion) - blocks.shape[1])))
        state = State.of(0.0, expansion, blocks, scale)
        budget = Budget.opened(context, problem, state)
        result = SteppingResult(problem.domain, context.time_unit, budget.errors, [state.mark])
        if problem.outputs_transposed is not None:
            outputs = scale * context.backend.reduce((problem.outputs_transposed.T @ blocks).T)
            result.segments.append(
                OutputSegment(0.0, expansion, np.zeros((1, 1), SCALAR), outputs[None])
            )
        return cls(result, [state], budget, context.backend.bounds.weighting, orthogonalization)

    def forget_steps(self) -> None:
        """Their small matrices take some megabytes, which a finished run has no use for."""
        self.controller = None
        if self.estimator:
            self.estimator.controller = None

    def record(self) -> Record:
        estimator = {"estimator": self.estimator.record()} if self.estimator else {}
        return {
            "result": self.result.record(),
            "states": [state.record() for state in self.states],
            "resume": {
                "weighting": self.weighting.name.lower(),
                "orthogonalization": self.orthogonalization,
                "caution": self.budget.caution,
                "excess": self.budget.excess,
                **estimator,
            },
        }

    @classmethod
    def from_record(cls, record: Record, problem: Problem) -> "History":
        result, resume = (
            SteppingResult.from_record(record["result"], problem.domain),
            record["resume"],
        )
        estimator = resume.get("estimator")
        return cls(
            result,
            [State.from_record(state, result.families) for state in record["states"]],
            Budget(problem.rtol, problem.atol, result.errors, resume["caution"], resume["excess"]),
            Weighting[resume["weighting"].upper()],
            resume["orthogonalization"],
            estimator and GrowthEstimator.from_record(estimator, result.families),
        )
