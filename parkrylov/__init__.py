"""Solve u' = (A0 + ε A1 + … + ε^N A_N) u for every time and every ε in one parallel run."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import ComputationError, InputError, Interrupted, ParkrylovError

if TYPE_CHECKING:
    from . import bounds
    from ._files.arrays.read import read_matrix, read_vector
    from ._files.outputs import load_outputs
    from ._files.results import load
    from ._small.ranges import Disc, LogRange
    from ._solution.solution import Solution
    from ._solve.api import resume, solve
    from ._solve.paper import infinite_arnoldi
    from ._solve.second_order import solve_second_order

__version__ = "0.2.0"

__all__ = [
    "ComputationError",
    "Disc",
    "InputError",
    "Interrupted",
    "LogRange",
    "ParkrylovError",
    "Solution",
    "bounds",
    "infinite_arnoldi",
    "load",
    "load_outputs",
    "read_matrix",
    "read_vector",
    "resume",
    "solve",
    "solve_second_order",
]

# Imported on first use, so that a program can still pass its arguments to petsc4py.init,
# and so that `load_outputs` and `parkrylov doctor` run where PETSc is absent or broken.
_HOMES = {
    "Disc": "._small.ranges",
    "LogRange": "._small.ranges",
    "Solution": "._solution.solution",
    "infinite_arnoldi": "._solve.paper",
    "load": "._files.results",
    "load_outputs": "._files.outputs",
    "read_matrix": "._files.arrays.read",
    "read_vector": "._files.arrays.read",
    "resume": "._solve.api",
    "solve": "._solve.api",
    "solve_second_order": "._solve.second_order",
}


def __getattr__(name: str) -> Any:
    try:
        if name in ("bounds", "dolfinx"):
            return import_module(f".{name}", __name__)
        if name in _HOMES:
            return getattr(import_module(_HOMES[name], __name__), name)
    except ModuleNotFoundError as error:
        if error.name not in ("mpi4py", "petsc4py", "slepc4py"):
            raise
        raise ModuleNotFoundError(
            f"parkrylov.{name} needs PETSc, SLEPc and MPI ({error}); install them with `make "
            "install` or as the extra parkrylov[solve]. load_outputs works without them",
            name=error.name,
        ) from error
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
