"""An error on one rank is raised on all, and our messages stay apart from the caller's."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from parkrylov import ComputationError, InputError
from parkrylov._parallel.collective import collective, largest, on_root, private_comm, summed


def test_our_errors_keep_their_kind(comm):
    with pytest.raises(InputError, match="^on the last rank$"), collective(comm):
        if comm.rank == comm.size - 1:
            raise InputError("on the last rank")


def test_other_errors_name_the_first_rank_that_failed(comm):
    first = min(1, comm.size - 1)
    words = f"rank {first} raised KeyError: {first}"
    with pytest.raises(ComputationError, match=words), collective(comm):
        if comm.rank >= first:
            raise KeyError(comm.rank)


def test_a_rank_that_exits_does_not_strand_the_others(comm):
    with pytest.raises(ComputationError if comm.rank else SystemExit), collective(comm):
        if comm.rank == 0:
            raise SystemExit(3)


def test_rank_0_decides_for_all(comm):
    assert on_root(comm, lambda: 7 + comm.rank) == 7
    with pytest.raises(ComputationError, match="ZeroDivisionError"):
        on_root(comm, lambda: 1 / 0)


def test_reductions_with_ranks_that_hold_nothing(comm):
    assert largest(comm, np.array([-3.0] if comm.rank == 0 else [])) == -3
    assert largest(comm, np.array([])) == -np.inf
    ones = np.ones((2, 3)).T
    assert (summed(comm, ones) == comm.size).all() and (ones == 1).all()


def test_one_private_communicator_for_each_group(comm):
    private, duplicate = private_comm(), comm.Dup()
    assert MPI.Comm.Compare(private, comm) == MPI.CONGRUENT
    assert private_comm(duplicate) is private_comm(PETSc.COMM_WORLD) is private
    assert private_comm(MPI.COMM_SELF).size == 1
    duplicate.Free()
    with pytest.raises(InputError, match="holds this rank"):
        private_comm(MPI.COMM_NULL)
