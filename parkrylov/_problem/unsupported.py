"""Refuse the forms of the equation that a method cannot solve."""

from .._errors import InputError
from .._small.names import parameter_names
from .problem import Problem


def refuse_forms(problem: Problem, method: str, *forms: str) -> None:
    """Each of `forms` is "coefficients", "mass", "inputs" or "order". Not collective."""
    names = parameter_names(len(problem.domain), problem.names.parameters)
    general = [each.text(names) for each in problem.coefficients if not isinstance(each, tuple)]
    cures = {
        "order": problem.order == 2 and "a second-order equation; write it for [u; u']",
        "inputs": problem.inputs and "inputs in time; give a constant one as source=",
        "mass": problem.mass.varies and "a mass matrix that depends on eps; give a constant one",
        "coefficients": general
        and f"the coefficient {general[0]}; make it a parameter, or give a polynomial",
    }
    for form in forms:
        if cures[form]:
            raise InputError(f"the {method} method cannot yet solve a problem with {cures[form]}")
