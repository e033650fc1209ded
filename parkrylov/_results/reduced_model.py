"""The stiff method's small model at one value of ε, in the user's units. Nothing is collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from .._errors import InputError
from .lift import LiftedResult
from .reduced.result import ReducedResult
from .tiling import Tiling

_CONSTANT = "1"


def reduced_model(tiling: Tiling, steps: dict[str, Tiling], eps: Any) -> dict[str, NDArray[Any]]:
    """See `Outputs.reduced_model`. Each open input has a small model of its own, side by side."""
    _, points, _ = tiling.checked(tiling.t_reached, eps, 0)
    if points.size != len(tiling.domain):
        raise InputError("reduced_model takes one value of eps")
    point = points.ravel()
    own, *others = (
        next(each.results[tile] for tile, _ in each.by_tile(point[None]))
        for each in (tiling, *steps.values())
    )
    results = [own.free if isinstance(own, LiftedResult) else own, *others]
    reduced = [each for each in results if isinstance(each, ReducedResult)]
    if len(reduced) < len(results):
        raise InputError('only the stiff method has a reduced model; solve with method="stiff"')
    if tiling.t_reached != tiling.t_end:
        raise InputError("the run was stopped, so its reduced model is unfinished; resume it")
    operators, loads, initial = zip(*(each.matrices(point) for each in reduced), strict=True)

    names = [_CONSTANT, *reduced[0].input_sizes, *steps]
    terms = (
        zip(own.weights.walls, own.weights.terms, strict=True)
        if isinstance(own, LiftedResult)
        else ()
    )
    walls = [name if signal else _CONSTANT for name, (_, signal) in terms]
    names += [name for name in dict.fromkeys(walls) if name not in names]
    B = block_diag(*loads)
    B = np.pad(B, ((0, 0), (0, len(names) - B.shape[1])))
    C = np.hstack([each.observed for each in reduced])
    D = np.zeros((len(C), len(names)), C.dtype)
    if isinstance(own, LiftedResult):
        weights = own.weights.in_eps(point[None], (0,) * len(point))[0]
        D = (own.observed.T * weights) @ (np.array(walls)[:, None] == names)
    if tiling.coefficients:
        weights = np.array([each.values(point[None])[0] for each in tiling.coefficients])
        C, D = (np.tensordot(weights, np.split(each, len(weights)), 1) for each in (C, D))

    found = _first_order([block_diag(*each) for each in zip(*operators, strict=True)], B, C)
    found |= {"D": D, "x0": np.hstack(initial).ravel()}
    return {name: tiling.typed(each) for name, each in found.items()} | {"inputs": np.array(names)}


def _first_order(
    operators: Sequence[NDArray[Any]], B: NDArray[Any], C: NDArray[Any]
) -> dict[str, NDArray[Any]]:
    if len(operators) == 2:
        return {"E": operators[1], "A": -operators[0], "B": B, "C": C}
    stiffness, damping, mass = operators
    one = np.eye(len(mass))
    return {
        "E": block_diag(one, mass),
        "A": np.block([[0 * one, one], [-stiffness, -damping]]),
        "B": np.vstack([0 * B, B]),
        "C": np.hstack([C, 0 * C]),
        "mass": mass,
        "damping": damping,
        "stiffness": stiffness,
    }
