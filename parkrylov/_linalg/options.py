"""Which of PETSc's solvers to try, the quickest first.

These are defaults: whatever the user has put in PETSc's database under the prefix overrides them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._parallel.collective import largest, on_root
from .._parallel.layout import Layout

Options: TypeAlias = dict[str, Any]

# Up to this bandwidth and size, PETSc's own factorisation on one rank is several times quicker to
# solve with than MUMPS or SuperLU_DIST.
_NARROW, _SMALL = 500, 100_000
# A mass matrix is well conditioned, so past the second size iterating beats factorising.
_SMALL_MASS, _LARGEST_FACTORISED_MASS = 20_000, 200_000
RESTART = 100
_ITERATIVE: Options = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_gmres_restart": RESTART}
_TO_ROUNDING: Options = {"ksp_rtol": 1e-14, "ksp_atol": 0, "ksp_max_it": 2000}


def options_for_mass(layout: Layout, prefix: str, shell: bool) -> list[Options]:
    """For M, whose solves must be accurate to rounding."""
    choices = [{"ksp_type": "gmres", "pc_type": "none" if shell else "jacobi"}]
    if not shell and layout.size <= _LARGEST_FACTORISED_MASS:
        own = _direct("lu" if layout.comm.size == 1 else "redundant")
        choices = [own] * (layout.size <= _SMALL_MASS) + (_pivoting(["lu"])[:1] or choices)
    method = {"ksp_type": "gmres"} if _kind_asked_for(prefix) == "iterative" else {}
    return [choice | method | _TO_ROUNDING for choice in choices]


def options_for_sums(
    layout: Layout, prefix: str, terms: list[sparse.csr_matrix] | None, symmetric: bool
) -> list[Options]:
    """For weighted sums of `terms`, such as σM − A(ε). None stands for shells. Collective."""
    if terms is None:
        return [_ITERATIVE | {"pc_type": "none"}]
    if kind := _kind_asked_for(prefix):
        return [_direct("lu") if kind == "direct" else _ITERATIVE]
    kinds = ["cholesky", "lu"] if symmetric else ["lu"]
    ordering = "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd"
    own = [_direct(kind, "petsc") | {"pc_factor_mat_ordering_type": ordering} for kind in kinds]
    if not (parallel := _pivoting(kinds)):
        return [*own, own[-1] | _ITERATIVE | {"pc_factor_shift_type": "nonzero"}]
    return [*own, *parallel] if _is_small_and_narrow(layout, terms) else parallel


def needs_whole_matrix(options: Options) -> bool:
    """PETSc's own factorisations run on one rank only."""
    return options.get("pc_factor_mat_solver_type") == "petsc"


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


def _is_small_and_narrow(layout: Layout, terms: list[sparse.csr_matrix]) -> bool:
    if not _NARROW < layout.size <= _SMALL:
        return layout.size <= _NARROW
    pattern = sum(map(abs, terms[1:]), abs(terms[0])).astype(bool)
    if largest(layout.comm, np.diff(pattern.indptr)) > 2 * _NARROW:
        return False
    whole = layout.collect(pattern, 0)
    return on_root(layout.comm, lambda: _bandwidth(whole) <= _NARROW)


def _bandwidth(pattern: sparse.csr_matrix) -> int:
    place = np.argsort(reverse_cuthill_mckee(pattern))
    rows, columns = pattern.nonzero()
    return int(abs(place[rows] - place[columns]).max(initial=0))
