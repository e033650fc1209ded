"""Which of PETSc's solvers to try, the quickest first.

These are defaults: whatever the user has put in PETSc's database under the prefix overrides them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from petsc4py import PETSc

from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR

Options: TypeAlias = dict[str, Any]

# A mass matrix is well conditioned, so past the second size iterating beats factorising.
_SMALL_MASS, _LARGEST_FACTORISED_MASS = 20_000, 200_000
ITERATIVE: Options = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_gmres_restart": 100}
_TO_ROUNDING: Options = {"ksp_rtol": 1e-14, "ksp_atol": 0, "ksp_max_it": 2000}


def options_for_mass(layout: Layout, prefix: str, shell: bool) -> list[Options]:
    """For M, whose solves must be accurate to rounding."""
    choices = [{"ksp_type": "gmres", "pc_type": "none" if shell else "jacobi"}]
    if not shell and layout.size <= _LARGEST_FACTORISED_MASS:
        own = _direct("lu" if layout.comm.size == 1 else "redundant")
        choices = [own] * (layout.size <= _SMALL_MASS) + (_pivoting(["lu"])[:1] or choices)
    method = {"ksp_type": "gmres"} if _kind_asked_for(prefix) == "iterative" else {}
    return [choice | method | _TO_ROUNDING for choice in choices]


def direct_options(
    symmetric: bool, *, alone: bool, narrow: bool, saddle_point: bool
) -> list[Options]:
    """For a matrix on one rank `alone` or on several. A saddle point needs pivots."""
    kinds = ["cholesky", "lu"] if symmetric else ["lu"]
    has_suitesparse = PETSc.Sys.hasExternalPackage("suitesparse")
    ordering = {"pc_factor_mat_ordering_type": "amd" if has_suitesparse else "nd"}
    own = [_direct(kind, "petsc") | ordering for kind in kinds]
    if not (parallel := _pivoting(kinds)):
        return [*own, own[-1] | ITERATIVE | {"pc_factor_shift_type": "nonzero"}] * alone
    if not alone or saddle_point:
        return parallel
    # Supernodes pay only on far wider fronts than CHOLMOD thinks, once solves count too.
    cholmod = _direct("cholesky", "cholmod") | {"mat_cholmod_supernodal_switch": 150}
    return [cholmod] * (symmetric and has_suitesparse) + own * narrow + parallel


def multigrid_options(symmetric: bool) -> list[Options]:
    """For a matrix whose factors do not fit."""
    methods = [{"ksp_type": "cg"}] * symmetric + [{"ksp_gmres_restart": 30}]
    hypre = {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    # One sweep each way and a quick first coarsening halve the cost of a digit, and of the set-up.
    hypre |= {"relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel"}
    hypre |= {"no_CF": True, "agg_nl": 1}
    kinds: list[Options] = [{"pc_type": "gamg"}]
    if PETSc.Sys.hasExternalPackage("hypre") and SCALAR.kind != "c":
        tuning = {f"pc_hypre_boomeramg_{name}": value for name, value in hypre.items()}
        kinds.insert(0, {"pc_type": "hypre"} | tuning)
    return [ITERATIVE | {"ksp_max_it": 500} | method | kind for kind in kinds for method in methods]


def jacobi_options(symmetric: bool) -> Options:
    """For a matrix that is as well conditioned as the mass matrix of finite elements."""
    method = {"ksp_type": "cg"} if symmetric else {"ksp_gmres_restart": 30}
    return ITERATIVE | method | {"pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_max_it": 200}


def given_options(prefix: str) -> list[Options]:
    """What completes the solver that the user has chosen, if there is one."""
    kind = _kind_asked_for(prefix)
    return [_direct("lu") if kind == "direct" else ITERATIVE] if kind else []


def has_parallel_factors() -> bool:
    return bool(_pivoting(["lu"]))


@contextmanager
def default_options(prefix: str, defaults: Options) -> Iterator[None]:
    """Put into PETSc's database, for the length of the block, the options that it lacks."""
    options = PETSc.Options(prefix or None)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)


def names_a_solver(prefix: str) -> bool:
    """Whether the user has chosen one in PETSc's options."""
    return _kind_asked_for(prefix) is not None


def needs_own_communicator(prefix: str, ranks: int) -> bool:
    """Whether the database names SuperLU_DIST, or lets PETSc take it.

    In PETSc 3.18, two of its solvers on one communicator share a process grid, and free it twice.
    """
    given = PETSc.Options(prefix or None)
    package = given.getString("pc_factor_mat_solver_type", "superlu_dist" if ranks > 1 else "")
    return package == "superlu_dist" and given.getString("pc_type", "") == "lu"


def _kind_asked_for(prefix: str) -> str | None:
    """Whether the user's options name a "direct" or an "iterative" solver."""
    given = PETSc.Options(prefix or None)
    preconditioner = given.getString("pc_type", "")
    if given.hasName("pc_factor_mat_solver_type") or preconditioner in ("lu", "cholesky"):
        return "direct"
    if preconditioner or given.getString("ksp_type", "preonly") != "preonly":
        return "iterative"
    return None


def _direct(kind: str, package: str | None = None) -> Options:
    options = {"ksp_type": "preonly", "pc_type": kind}
    return options | ({"pc_factor_mat_solver_type": package} if package else {})


def _pivoting(kinds: list[str]) -> list[Options]:
    """The parallel direct solvers of this PETSc, the best first. Its own do not pivot."""
    mumps = [_direct(kind, "mumps") | {"mat_mumps_icntl_14": 60} for kind in kinds]
    return [
        options
        for options in [*mumps, _direct("lu", "superlu_dist")]
        if PETSc.Sys.hasExternalPackage(options["pc_factor_mat_solver_type"])
    ]
