"""Linear solves with σM − A(ε), by all ranks together or with one rank for each shift."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..._errors import InputError
from ..._linalg.mass import SINGULAR_MASS
from ..._linalg.options import needs_whole_matrix, options_for_sums
from ..._linalg.solver import SolveFailed
from ..._parallel.collective import collective, largest
from ..._parallel.layout import Layout
from ..._parallel.petsc import SCALAR, register_events
from ..._problem.problem import Settings
from ..piece import Stats
from .pool import Pool
from .system import Site, System

# Where the pencil is taken, and this rank's rows of some columns.
Job: TypeAlias = tuple[Site, NDArray[Any]]


class Solvers:
    """A solver that needs the whole matrix lives on the *host* of its shift, and hosts work at
    the same time. Other solvers span all ranks. All methods are collective.
    """

    def __init__(self, system: System, settings: Settings, stack: ExitStack) -> None:
        self._system, self._settings, self._stack = system, settings, stack
        terms = [system.identity, *system.rows] if system.assembled else None
        symmetric = all(system.hermitian) and SCALAR.kind != "c"
        self._choices = options_for_sums(system.layout, settings.options_prefix, terms, symmetric)
        self._has_hosts = system.comm.size > 1 and needs_whole_matrix(self._choices[0])
        self._hosts: dict[complex, int] = {}
        # So many of the first ranks have a copy of the whole system.
        self._copies = 0
        self._pool = None if self._has_hosts else self._pool_for(system, 0)
        self._has_diagonal_mass = False
        # -log_view needs the same events on every rank.
        register_events("StiffFactor", "StiffSolve")

    def groups(self, shifts: Sequence[float] | NDArray[Any]) -> list[list[float]]:
        """Shifts that can take turns step by step: none would push another out of its pool."""
        if not self._has_hosts:
            return [[shift] for shift in shifts]
        hosts = [self._host_of(shift) for shift in shifts]
        turns = np.array([hosts[:k].count(host) for k, host in enumerate(hosts)])
        return [list(np.compress(turns == turn, shifts)) for turn in np.unique(turns)]

    def solve(self, jobs: Sequence[Job]) -> list[NDArray[Any]]:
        results = self._work(Pool.solve, jobs)
        if not self._has_hosts:
            return results
        layout = self._system.layout
        return [
            layout.spread(whole, self._host_of(site.shift))
            for (site, _), whole in zip(jobs, results, strict=True)
        ]

    def amplifications(self, jobs: Sequence[Job]) -> list[tuple[float, float]]:
        """See `Pool.amplification`."""
        results = self._work(Pool.amplification, jobs)
        if not self._has_hosts:
            return results
        by_rank = self._system.comm.allgather(results)
        return [by_rank[self._host_of(site.shift)][k] for k, (site, _) in enumerate(jobs)]

    def tally(self) -> int:
        """Add the hosts' counts to the run's, and return the solvers' bytes on the fullest rank."""
        system, pool = self._system, self._pool
        if not self._has_hosts:
            return pool.bytes if pool else 0
        own = pool.system.stats if pool else Stats()
        for name in ("factorizations", "solves", "products"):
            setattr(system.stats, name, system.stats[name] + system.comm.allreduce(own[name]))
            setattr(own, name, 0)
        return int(largest(system.comm, pool.bytes + pool.system.bytes if pool else 0))

    def _work(self, action: Callable[..., Any], jobs: Sequence[Job]) -> list[Any]:
        """`action` for each job. With hosts, each rank has None for the jobs of the others."""
        if not self._has_hosts:
            return [action(self._pool, *job) for job in jobs]
        layout = self._system.layout
        wholes = [(at, layout.collect(block, self._host_of(at.shift))) for at, block in jobs]
        with collective(layout.comm):
            return [
                None if block is None else action(self._pool, at, block) for at, block in wholes
            ]

    def _host_of(self, shift: Any) -> int:
        layout, comm = self._system.layout, self._system.comm
        host = self._hosts.setdefault(shift, len(self._hosts) % comm.size)
        if host == self._copies:
            self._copies += 1
            problem = replace(self._system.problem, outputs_transposed=None)
            problem = problem.moved(layout.on_ranks(host, host + 1))
            with collective(comm):
                if comm.rank == host:
                    alone = replace(problem, layout=Layout.even(MPI.COMM_SELF, layout.size))
                    whole = System(alone, Stats(), self._stack)
                    self._pool = self._pool_for(whole, whole.bytes)
        return host

    def _pool_for(self, system: System, taken: int) -> Pool:
        prefix, room = self._settings.options_prefix, self._settings.memory // 2 - taken
        return Pool(system, prefix, self._choices, room, self._stack)

    def check_mass(self, point: NDArray[Any]) -> None:
        """Refuse a singular M. Call this before `solve_mass`."""
        system, probe, cause = self._system, self._system.random(), ""
        masses = np.flatnonzero(system.terms.groups == system.order)
        if system.assembled:
            images = ((system.product(k, probe), system.diagonals[k, :, None]) for k in masses)
            gaps = (
                abs(image - diagonal * probe) > 1e-15 * abs(image) for image, diagonal in images
            )
            self._has_diagonal_mass = not any(map(system.peak, gaps))
        try:
            image = system.applied(system.pencil(Site(np.inf, point)), probe)
            regular = system.peak(self.solve_mass(point, image) - probe) <= 1e-3
        except SolveFailed as error:
            is_direct = self._choices[0]["ksp_type"] == "preonly"
            regular, cause = False, "" if is_direct else f"; or {error}"
        if not regular:
            raise InputError(SINGULAR_MASS + cause)

    def solve_mass(self, point: NDArray[Any], block: NDArray[Any]) -> NDArray[Any]:
        system, site = self._system, Site(np.inf, point)
        if not system.problem.mass or not block.shape[1]:
            return block
        if self._has_diagonal_mass:
            return block / (system.pencil(site) @ system.diagonals)[:, None]
        return self.solve([(site, block)])[0]

    def free_all(self) -> None:
        self._hosts.clear()
        if self._pool:
            self._pool.free_all()
