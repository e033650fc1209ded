"""The problems that the methods solve, of whose solutions that of the user's problem is a sum."""

from dataclasses import replace
from typing import Any

from .affine import AffineOperator
from .constraints import eliminated
from .problem import Problem


def superposed(problem: Problem) -> tuple[Problem, dict[str, Problem]]:
    """That of the free rows with the open inputs at zero, and of each one's step response by name.

    Only outputs come of a step response, so without them there is none. Collective.
    """
    free = eliminated(problem)
    zero: AffineOperator[Any] = AffineOperator({})
    rest = replace(free, initial=zero, velocity=zero, inputs=(), t_eval=())
    steps = {
        each.name: replace(rest, source=each.vector, rtol=problem.rtol, atol=problem.atol)
        for each in free.inputs
        if each.signal is None and problem.output_count
    }
    return replace(free, inputs=tuple(each for each in free.inputs if each.signal)), steps
