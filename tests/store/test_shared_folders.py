"""Files on a cluster: other nodes write beside our bytes, and checkpoints land during a read."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parkrylov import ComputationError, load, load_outputs, solve
from parkrylov._files import outputs, results
from parkrylov._parallel.collective import on_root
from parkrylov._parallel.layout import Layout
from parkrylov._parallel.record import Rows
from parkrylov._store import records, shared
from parkrylov._store.outline import read_outline

WHOLE = np.arange(1.0, 50_001)


def lose_bytes(monkeypatch, comm, path, times):
    """As on NFS without locks: the last rank's first page lands with zeros before its stretch."""
    write, check, offsets = shared.Writer.write, shared._are_kept, []

    def noted(self, offset, *rest):
        offsets.append(offset)
        write(self, offset, *rest)

    def late(ends, draft, *rest):
        if comm.rank == comm.size - 1 and len(offsets) > 0 and next(left, None):
            with open(draft, "r+b") as file:
                file.seek(offsets[0] // 4096 * 4096)
                file.write(bytes(offsets[0] % 4096))
        comm.barrier()
        return check(ends, draft, *rest)

    left = iter([True] * times)
    monkeypatch.setattr(shared.Writer, "write", noted)
    monkeypatch.setattr(shared, "_are_kept", late)


def test_bytes_that_a_neighbour_overwrites_are_written_again(comm, shared_path, monkeypatch):
    path, layout = shared_path / "run.h5", Layout.even(comm, len(WHOLE))
    lose_bytes(monkeypatch, comm, path, times=1)
    records.write_record(path, {"rows": Rows(WHOLE[layout.owned])}, comm)
    found = records.read_rows(path, read_outline(path), layout)
    assert_array_equal(found["rows"].local, WHOLE[layout.owned])


def test_a_folder_that_keeps_losing_bytes_is_refused(comm, shared_path, monkeypatch):
    if comm.size == 1:
        pytest.skip("one rank has no neighbour")
    path, layout = shared_path / "run.h5", Layout.even(comm, len(WHOLE))
    on_root(comm, lambda: path.write_text("earlier"))
    lose_bytes(monkeypatch, comm, path, times=2)
    with pytest.raises(ComputationError, match="loses what several nodes write"):
        records.write_record(path, {"rows": Rows(WHOLE[layout.owned])}, comm)
    assert path.read_text() == "earlier"


@pytest.fixture
def two_runs(shared_path):
    """Of u' = -u from 1 and from 2."""
    paths = shared_path / "run.h5", shared_path / "next.h5"
    for u0, path in enumerate(paths, start=1):
        solve([-np.eye(3), 0 * np.eye(3)], [u0] * 3, 1, (0, 1), outputs=[1, 0, 0]).save(path)
    return paths


def then_replace(monkeypatch, module, name, source, target):
    function = getattr(module, name)

    def replacing(*arguments):
        found = function(*arguments)
        if source.exists():
            os.replace(source, target)
        return found

    monkeypatch.setattr(module, name, replacing)


def test_a_checkpoint_that_lands_during_load_does_no_harm(two_runs, monkeypatch):
    path, later = two_runs
    then_replace(monkeypatch, results, "read_outline", later, path)
    assert_allclose(load(path).array(1, 0), np.exp(-1))
    assert_allclose(load(path).array(1, 0), 2 * np.exp(-1))


def test_ranks_that_open_different_checkpoints_agree_on_the_later(comm, two_runs, monkeypatch):
    path, later = two_runs
    held, names = records.held, iter([path] if comm.rank == 0 else [])
    monkeypatch.setattr(records, "held", lambda _: held(next(names, later)))
    assert_allclose(load(path).array(1, 0), min(comm.size, 2) * np.exp(-1))


@pytest.mark.once
def test_outputs_come_from_one_file_whatever_takes_its_name(two_runs, monkeypatch):
    path, later = two_runs
    later.write_text("no result")
    then_replace(monkeypatch, outputs, "read_outline", later, path)
    assert_allclose(load_outputs(path).outputs(1, 0), np.exp(-1))
