"""Linear solves with σM − A(ε): the choice of solver, and a pool of factorisations."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._blocks.mass import SINGULAR_MASS
from ..._errors import ComputationError, InputError
from ..._parallel.collective import largest, on_root
from ..._parallel.petsc import SCALAR, logged, pivoting_packages
from ..problem import Settings
from .system import System

# Up to this bandwidth and size, PETSc's own factorisation, repeated on each rank, is several
# times quicker to solve with than MUMPS or SuperLU_DIST.
_NARROW, _SMALL = 500, 100_000
# A factorisation serves another ε while no diagonal entry differs by more than this factor.
_MISMATCH = 12.0
_MOST_KEPT = 40
_UNSET = np.zeros(1)
_RESTART = 100
_ITERATIVE = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_gmres_restart": _RESTART}


class SolveFailed(ComputationError):
    """A factorisation or an iterative solve failed."""


class Solver:
    """A KSP for one weighted sum of the operators. New weights reuse its symbolic work."""

    def __init__(self, system: System, prefix: str) -> None:
        self.system, self.matrix, self.prefix = system, system.sums.new(), prefix
        self.ksp = PETSc.KSP()
        self.options: dict[str, Any] = {}
        self.weights = _UNSET

    def destroy(self) -> None:
        self.ksp.destroy()

    def set_up(self, weights: NDArray[Any], options: dict[str, Any]) -> None:
        system, self.weights = self.system, weights
        system.sums.set(self.matrix, weights)
        system.stats.factorizations += system.assembled
        with logged("StiffFactor"), _default_options(self.prefix, options):
            if options != self.options:
                self.ksp.destroy()
                self.ksp = PETSc.KSP().create(system.comm)
                self.ksp.setOptionsPrefix(self.prefix or None)
                self.ksp.setOperators(self.matrix)
                self.options = options
                self.ksp.setFromOptions()
            self.options = {}
            self.ksp.setUp()
            # Some preconditioners read their options only in the first solve.
            self._verify()
            self.options = options

    def _verify(self) -> None:
        """A factorisation without pivoting can be wrong without a word."""
        right = self.system.map_columns(self.matrix.mult, self.system.random())
        back = self.system.map_columns(self.matrix.mult, self.solve(right))
        limit = 1e-8 if self.ksp.getType() == "preonly" else 0.1
        if not self.system.peak(back - right) <= limit * self.system.peak(right):
            raise SolveFailed(self._complaint("left a large residual"))

    def solve(self, block: NDArray[Any]) -> NDArray[Any]:
        reasons = []

        def one(right: PETSc.Vec, solution: PETSc.Vec) -> None:
            self.ksp.solve(right, solution)
            reasons.append(self.ksp.getConvergedReason())

        with logged("StiffSolve"):
            result = self.system.map_columns(one, block)
        self.system.stats.solves += block.shape[1]
        worst = -int(largest(self.system.comm, -min(reasons, default=0) * 1.0))
        if worst < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()
                     if isinstance(code, int)}  # fmt: skip
            raise SolveFailed(self._complaint(f"stopped with {names.get(worst, worst)}"))
        return result

    def _complaint(self, what: str) -> str:
        return (
            f"the linear solver for σM − A(ε) ({self.ksp.getType()} with "
            f"{self.ksp.getPC().getType()}) {what}; choose another with -{self.prefix}ksp_type "
            f"and -{self.prefix}pc_type, or raise -{self.prefix}ksp_max_it"
        )


class Solvers:
    """The solvers that are set up, the least recently used first. All methods are collective."""

    def __init__(self, system: System, settings: Settings, stack: ExitStack) -> None:
        self.system, self.prefix, self._stack = system, settings.options_prefix, stack
        self._kept: list[Solver] = []
        self._room, self._each = settings.memory // 2, 0
        self._choices = self._options_to_try()

    @property
    def bytes(self) -> int:
        return self._each * len(self._kept)

    def exact(self, weights: NDArray[Any]) -> Solver:
        """A solver for just these weights."""
        for solver in self._kept:
            if np.array_equal(solver.weights, weights):
                return self._used(solver)
        solver = self._used(self._preconditioner(weights) or self._free_solver())
        while True:
            try:
                solver.set_up(weights, self._choices[0])
                break
            except (SolveFailed, PETSc.Error) as error:
                solver.weights = _UNSET
                if len(self._choices) > 1:
                    del self._choices[0]
                elif isinstance(error, SolveFailed):
                    raise
                else:
                    raise ComputationError(
                        f"PETSc could not set up the solver for σM − A(ε); check -{self.prefix}"
                        f"ksp_type and -{self.prefix}pc_type (a shell matrix cannot be "
                        f"factorised): {error}"
                    ) from error
        self._each = self._each or self._measure(solver)
        return solver

    def amplification(self, weights: NDArray[Any], block: NDArray[Any]) -> tuple[float, float]:
        """What a solve does to these columns, roughly, by a solver for similar weights.

        Returns their largest norm after it, and σ / (σ + λ) for the rate λ at which they decay.
        """
        system, near = self.system, self._preconditioner(weights)
        solver = self._used(near) if near else self.exact(weights)
        solved = solver.solve(block)
        again = solver.solve(weights[0] * system.product(0, solved[:, :1]))
        sizes = system.norms(solved)
        slowness = np.fmin(system.norms(again)[0] / sizes[0], 1)
        if not np.array_equal(solver.weights, weights):
            # A stiffer matrix gives too small a solution, and its energy shows by how much.
            pairs = np.array([block, system.combination(weights, solved)]) * solved.conj()
            held, wanted = abs(system.summed(pairs.sum(axis=1)))
            sizes *= np.fmin(np.fmax(held / wanted, 1), _MISMATCH)
        return float(sizes.max()), float(slowness)

    def _preconditioner(self, weights: NDArray[Any]) -> Solver | None:
        """The nearest solver with the same shift, if its diagonal is near enough."""
        system = self.system
        same_shift = [each for each in self._kept if each.weights[0] == weights[0]]
        if not same_shift or not system.assembled:
            return None
        others = np.array([each.weights for each in same_shift])
        gaps = abs(others - weights) / (abs(others) + abs(weights) + np.finfo(float).tiny)
        nearest = same_shift[gaps.sum(axis=1).argmin()]
        wanted, held = (abs(w @ system.diagonals) for w in (weights, nearest.weights))
        apart = np.maximum(wanted, held) > _MISMATCH * np.minimum(wanted, held)
        return None if system.peak(apart) else nearest

    def _used(self, solver: Solver) -> Solver:
        if solver in self._kept:
            self._kept.remove(solver)
        self._kept.append(solver)
        return solver

    def _free_solver(self) -> Solver:
        for solver in self._kept:
            if solver.weights is _UNSET:
                return solver
        if self._kept and (len(self._kept) == _MOST_KEPT or self.bytes + self._each > self._room):
            return self._kept[0]
        solver = Solver(self.system, self.prefix)
        self._stack.callback(solver.destroy)
        return solver

    def _measure(self, solver: Solver) -> int:
        """The bytes of one solver on the fullest rank, roughly."""
        system, pc = self.system, solver.ksp.getPC()
        entries = float(_RESTART * system.layout.local_size)
        if pc.getType() in ("lu", "cholesky"):
            total = pc.getFactorMatrix().getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            entries = largest(system.comm, total) / system.comm.size
        elif pc.getType() == "redundant":
            # PETSc does not tell; this is the fill of nested dissection on a plane mesh.
            entries = 8 * system.layout.size * np.log2(system.layout.size + 1)
        if system.assembled:
            entries += solver.matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        return int(largest(system.comm, entries * (SCALAR.itemsize + 4.0))) + 1

    def _options_to_try(self) -> list[dict[str, Any]]:
        """Defaults under the user's options: the quickest first, then those that pivot."""
        system, given = self.system, PETSc.Options(self.prefix or None)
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
        inner = "redundant_" if system.comm.size > 1 else ""
        ordering = "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd"
        own = [
            {
                "ksp_type": "preonly",
                "pc_type": "redundant",
                f"{inner}pc_type": kind,
                f"{inner}pc_factor_mat_solver_type": "petsc",
                f"{inner}pc_factor_mat_ordering_type": ordering,
            }
            for kind in kinds
        ]
        parallel: list[dict[str, Any]] = [
            {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
            | ({"mat_mumps_icntl_14": 60} if package == "mumps" else {})
            for package in pivoting_packages()
            for kind in (kinds if package == "mumps" else ["lu"])
        ]
        patched = own[-1] | _ITERATIVE | {f"{inner}pc_factor_shift_type": "nonzero"}
        if parallel and not self._is_small_and_narrow():
            return parallel
        return [*own, *parallel] if parallel else [*own, patched]

    def _is_small_and_narrow(self) -> bool:
        system = self.system
        if not _NARROW < system.layout.size <= _SMALL:
            return system.layout.size <= _NARROW
        pattern = sum(map(abs, system.rows), system.identity).astype(bool)
        if largest(system.comm, np.diff(pattern.indptr)) > 2 * _NARROW:
            return False
        parts = system.comm.gather(pattern)
        return on_root(system.comm, lambda: _bandwidth(sparse.vstack(parts, "csr")) <= _NARROW)

    @contextmanager
    def mass_inverse(self) -> Iterator[Callable[[NDArray[Any]], NDArray[Any]]]:
        """A function that applies M⁻¹, for the length of the block. Refuses a singular M."""
        system, probe = self.system, self.system.random()
        image, cause = system.product(0, probe), ""
        diagonal = system.diagonals[0][:, None] if system.assembled else np.ones_like(probe)
        choices, solve = list(self._choices), lambda block: block / diagonal
        try:
            if system.peak(abs(image - diagonal * probe) > 1e-15 * abs(image)):
                solve = self.exact(np.eye(len(system.mats))[0]).solve
            regular = system.peak(solve(image) - probe) <= 1e-3
        except SolveFailed as error:
            regular, cause = False, "" if choices[0]["ksp_type"] == "preonly" else f"; or {error}"
        if not regular:
            raise InputError(SINGULAR_MASS + cause)
        yield solve
        for solver in self._kept:
            solver.weights = _UNSET


def _bandwidth(pattern: sparse.csr_matrix) -> int:
    place = np.argsort(reverse_cuthill_mckee(pattern))
    rows, columns = pattern.nonzero()
    return int(abs(place[rows] - place[columns]).max(initial=0))


@contextmanager
def _default_options(prefix: str, defaults: dict[str, Any]) -> Iterator[None]:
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
