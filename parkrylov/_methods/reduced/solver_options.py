"""Which of PETSc's solvers to try for σM − A(ε)."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._parallel.collective import largest, on_root
from ..._parallel.petsc import SCALAR, pivoting_packages
from .system import System

# Up to this bandwidth and size, PETSc's own factorisation on one rank is several times quicker to
# solve with than MUMPS or SuperLU_DIST.
_NARROW, _SMALL = 500, 100_000
RESTART = 100
_ITERATIVE = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_gmres_restart": RESTART}


def options_to_try(system: System, prefix: str) -> list[dict[str, Any]]:
    """Defaults under the user's options: the quickest first, then those that pivot. Collective."""
    given = PETSc.Options(prefix or None)
    if not system.assembled:
        return [{**_ITERATIVE, "pc_type": "none"}]
    if given.hasName("pc_factor_mat_solver_type") or given.getString("pc_type", "") in (
        "lu",
        "cholesky",
    ):
        return [{"ksp_type": "preonly", "pc_type": "lu"}]
    if given.hasName("pc_type") or given.getString("ksp_type", "preonly") != "preonly":
        return [_ITERATIVE]
    symmetric = all(system.hermitian.values()) and SCALAR.kind != "c"
    kinds = ["cholesky", "lu"] if symmetric else ["lu"]
    ordering = "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd"
    own = [
        {
            "ksp_type": "preonly",
            "pc_type": kind,
            "pc_factor_mat_solver_type": "petsc",
            "pc_factor_mat_ordering_type": ordering,
        }
        for kind in kinds
    ]
    parallel: list[dict[str, Any]] = [
        {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
        | ({"mat_mumps_icntl_14": 60} if package == "mumps" else {})
        for package in pivoting_packages()
        for kind in (kinds if package == "mumps" else ["lu"])
    ]
    patched = own[-1] | _ITERATIVE | {"pc_factor_shift_type": "nonzero"}
    if parallel and not _is_small_and_narrow(system):
        return parallel
    return [*own, *parallel] if parallel else [*own, patched]


def _is_small_and_narrow(system: System) -> bool:
    if not _NARROW < system.layout.size <= _SMALL:
        return system.layout.size <= _NARROW
    pattern = sum(map(abs, system.rows), system.identity).astype(bool)
    if largest(system.comm, np.diff(pattern.indptr)) > 2 * _NARROW:
        return False
    whole = system.layout.collect(pattern, 0)
    return on_root(system.comm, lambda: _bandwidth(whole) <= _NARROW)


def needs_whole_matrix(options: dict[str, Any]) -> bool:
    """PETSc's own factorisations run on one rank only."""
    return options.get("pc_factor_mat_solver_type") == "petsc"


def _bandwidth(pattern: sparse.csr_matrix) -> int:
    place = np.argsort(reverse_cuthill_mckee(pattern))
    rows, columns = pattern.nonzero()
    return int(abs(place[rows] - place[columns]).max(initial=0))
