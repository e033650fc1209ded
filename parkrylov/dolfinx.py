"""State a problem in DOLFINx's forms, and get Functions and files for ParaView back.

All is collective over the mesh's communicator. docs/dolfinx.md describes it.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from ._dolfinx.assembly import Assembler
from ._dolfinx.fields import Fields
from ._dolfinx.probes import Probe
from ._solution.solution import Solution
from ._solve import api, second_order

__all__ = ["Fields", "Probe", "solve", "solve_second_order"]


def solve(
    A: Any, u0: Any = None, t: float | None = None, eps: Any = None, **keywords: Any
) -> Solution:
    """`parkrylov.solve` for M u' = A u + f, with a UFL form in the place of each matrix and vector.

    Args:
        A, mass: Bilinear forms, alone or as terms such as {"-k": form}.
        u0: A Function, a UFL expression, a callable of x or a constant, alone or as terms.
        source, inputs: Their vectors are linear forms or points, alone or as terms.
        bcs: In the place of `fixed`, a list of DirichletBC. Each may be terms of them, or a pair
            of that and a signal. Where two meet, the later one holds.
        outputs: A dictionary from each output's name to a linear form or a point, or to terms of
            those. A point is its coordinates, or a `Probe`.
    """
    with ExitStack() as objects:
        assembler = Assembler.of(A, objects)
        mass = assembler.matrices(keywords.pop("mass", None))
        stated = assembler.matrices(A), assembler.states(u0), t, eps
        return api.solve(*stated, mass=mass, **_translated(assembler, keywords))


def solve_second_order(
    mass: Any,
    damping: Any,
    stiffness: Any,
    u0: Any = None,
    t: float | None = None,
    eps: Any = None,
    v0: Any = None,
    **keywords: Any,
) -> Solution:
    """`parkrylov.solve_second_order` for M u'' + C u' + K u = f, stated as for `solve` here."""
    with ExitStack() as objects:
        assembler = Assembler.of(stiffness, objects)
        M, C, K = map(assembler.matrices, (mass, damping, stiffness))
        u0, v0 = map(assembler.states, (u0, v0))
        keywords = _translated(assembler, keywords)
        return second_order.solve_second_order(M, C, K, u0, t, eps, v0, **keywords)


def _translated(assembler: Assembler, keywords: dict[str, Any]) -> dict[str, Any]:
    def driven(pair: Any) -> Any:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        return (assembler.loads(pair[0]), pair[1]) if is_pair else pair

    found = {"comm": assembler.comm, "coordinates": assembler.coordinates()} | keywords
    found["source"] = assembler.loads(keywords.get("source"))
    if isinstance(inputs := keywords.get("inputs"), Mapping):
        found["inputs"] = {name: driven(pair) for name, pair in inputs.items()}
    elif isinstance(inputs, list | tuple):
        found["inputs"] = list(map(driven, inputs))
    if keywords.get("outputs") is not None:
        found["outputs"], names = assembler.outputs(keywords["outputs"])
        found.setdefault("output_names", names)
    if walls := assembler.walls(found.pop("bcs", ()), keywords.get("fixed")):
        found["fixed"] = walls
    return found
