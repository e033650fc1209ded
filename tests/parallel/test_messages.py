"""Objects larger than MPI can send at once, played by a small limit."""

import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_equal

from parkrylov._parallel import messages
from parkrylov._parallel.collective import private_comm
from parkrylov._parallel.layout import Layout
from tests.solve.models import general
from tests.solve.truth import assert_right

LIMIT = 500


@contextmanager
def limited(comm):
    """Our communicator, on an MPI that refuses whatever is much above the limit."""

    def checked(data):
        assert len(data) <= LIMIT + 50
        return data

    def guarded(name):
        def call(self, buffer, rank):
            return getattr(MPI.Intracomm, name)(self, [checked(buffer[0]), buffer[1]], rank)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(messages, "CHUNK_BYTES", LIMIT)
        for name in ("Bcast", "Isend", "Irecv"):
            patch.setattr(messages.Intracomm, name, guarded(name))
        MPI.pickle.__init__(lambda obj, *_: checked(pickle.dumps(obj)), None)
        try:
            yield private_comm(comm)
        finally:
            MPI.pickle.__init__()


def item(source, target=0):
    """Small between some ranks, and large between others."""
    return {"from": source, "rows": np.arange([1000, 0, 333][(source + target) % 3]) + target}


def test_each_collective_delivers_large_and_small_objects(comm):
    rank, ranks = comm.rank, range(comm.size)
    with limited(comm) as ours:
        for root in ranks:
            assert_equal(ours.bcast(item(rank), root), item(root))
            assert_equal(ours.scatter([item(rank, r) for r in ranks], root), item(root, rank))
            gathered = [item(r) for r in ranks] if rank == root else None
            assert_equal(ours.gather(item(rank), root), gathered)
        assert_equal(ours.allgather(item(rank)), [item(r) for r in ranks])
        assert_equal(ours.alltoall([item(rank, r) for r in ranks]), [item(r, rank) for r in ranks])
        layout = Layout.even(ours, 1000)
        assert_equal(layout.gather(np.arange(1000.0)[layout.owned]), np.arange(1000.0))


@pytest.mark.parametrize("method", ["krylov", "stiff"])
def test_pieces_come_together(comm, method):
    model = general(12)
    with limited(comm):
        sol = model.solve(0.5, (0, 1), pieces=2, method=method)
    assert_right(sol, model, points=[0.2, 0.8])
