"""Rows keep their values and their order in any layout."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_array_equal
from petsc4py import PETSc
from scipy import sparse

from parkrylov._parallel.exchange import Halo
from parkrylov._parallel.layout import Layout
from parkrylov._parallel.noise import noise


@pytest.mark.parametrize("size", [1, 7])
def test_even_is_petscs_split(comm, size):
    owned = Layout.even(comm, size).owned
    assert (owned.start, owned.stop) == PETSc.Vec().createMPI(size).getOwnershipRange()


@pytest.mark.parametrize("size", [1, 7])
def test_rows_move_and_are_gathered(comm, size):
    even = Layout.even(comm, size)
    last = Layout.of_local_size(comm, size * (comm.rank == comm.size - 1))
    whole = np.arange(3.0 * size).reshape(size, 3)
    for source, target in [(even, last), (last, even)]:
        rows = whole[source.owned]
        assert_array_equal(source.move(rows, target), whole[target.owned])
        moved = source.move(sparse.csr_matrix(rows), target)
        assert_array_equal(moved.toarray(), whole[target.owned])
        assert_array_equal(source.gather(rows[:, 1]), whole[:, 1])
        collected = source.collect(rows, comm.size // 2)
        assert (collected is None) == (comm.rank != comm.size // 2)
        assert_array_equal(target.spread(collected, comm.size // 2), whole[target.owned])


@pytest.mark.parametrize("columns", [1, 3])
def test_noise_does_not_depend_on_the_ranks(comm, columns):
    layout, whole = Layout.even(comm, 1001), noise(Layout.even(MPI.COMM_SELF, 1001), columns)
    assert_array_equal(noise(layout, columns), whole[layout.owned])
    assert abs(whole.mean()) < 0.1 and abs(whole.var() - 1) < 0.1


def test_sorting_a_localised_matrix_leaves_its_source_as_it_was(comm):
    layout, whole = Layout.even(comm, 7), np.arange(1.0, 50).reshape(7, 7)
    rows, x = sparse.csr_matrix(whole[layout.owned]), np.arange(7.0)
    with Halo(layout, [rows]) as halo:
        local = halo.localised(rows)
        local.sort_indices()
        assert_array_equal(local @ halo.extend(x[layout.owned]), (whole @ x)[layout.owned])
    assert_array_equal(rows.toarray(), whole[layout.owned])
