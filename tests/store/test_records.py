import errno
import os
import sys
import zlib

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from parkrylov import ComputationError, InputError
from parkrylov._parallel.collective import on_root
from parkrylov._parallel.layout import Layout
from parkrylov._parallel.record import Rows
from parkrylov._store import shared
from parkrylov._store.atomic import check_writable
from parkrylov._store.outline import map_leaves, read_outline
from parkrylov._store.records import read_rows, write_record

SIZE = 7


def sample(layout, seed=0):
    rng = np.random.default_rng(seed)
    mine = layout.owned
    complex_in_one_row = np.ones(SIZE, complex)
    complex_in_one_row[-1] = 2j
    return {
        "words": "ε ≤ 1",
        "nothing": "",
        "numbers": {"int": 3, "float": 0.1, "complex": 1 - 2j, "bool": True, "inf": np.inf},
        "small": rng.normal(size=(2, 3)),
        "small_empty": np.zeros((0, 2), int),
        "no_items": [],
        "items": [{"k": k} for k in range(11)],
        "vector": Rows(complex_in_one_row[mine]),
        "fortran": Rows(np.asfortranarray(rng.normal(size=(SIZE, 3))[mine])),
        "no_columns": Rows(np.zeros((SIZE, 0))[mine]),
        "matrix": Rows(sparse.random(SIZE, 5, 0.4, "csr", random_state=seed)[mine]),
        "zero_matrix": Rows(sparse.csr_matrix((SIZE, SIZE))[mine]),
    }


def read(path, layout):
    return read_rows(path, on_root(layout.comm, lambda: read_outline(path)), layout)


def flat(record):
    def plain(leaf):
        leaf = leaf.local if isinstance(leaf, Rows) else leaf
        return leaf.toarray() if sparse.issparse(leaf) else leaf

    leaves = {}
    map_leaves(record, lambda name, leaf: leaves.update({name: plain(leaf)}))
    return leaves


def assert_holds(path, layout, seed=0):
    found = read(path, layout)
    np.testing.assert_equal(flat(found), flat(sample(layout, seed)))
    assert found["no_items"] == []


def layouts(comm):
    return [
        Layout.even(comm, SIZE),
        Layout(comm, (0,) * comm.size + (SIZE,)),
        Layout(comm, (0,) + (SIZE,) * comm.size),
    ]


@pytest.fixture
def saved(comm, shared_path):
    write_record(shared_path / "run.h5", sample(Layout.even(comm, SIZE)), comm)
    return shared_path / "run.h5"


def test_any_layout_reads_what_any_other_wrote(comm, shared_path):
    path, contents = shared_path / "run.h5", set()
    for writer in layouts(comm):
        write_record(path, sample(writer), comm)
        for reader in [*layouts(comm), Layout.even(MPI.COMM_SELF, SIZE)]:
            assert_holds(path, reader)
        contents.add(repr(read_outline(path)))
    assert len(contents) == 1


def test_the_file_is_plain_hdf5_with_standard_checksums(saved):
    whole = sample(Layout.even(MPI.COMM_SELF, SIZE))
    with open(saved, "rb") as raw, h5py.File(raw) as file:
        assert file.attrs["@version"] == 2
        for name in ("vector", "fortran"):
            np.testing.assert_array_equal(file[name], whole[name].local)
            assert file[name].attrs["@crc32"] == zlib.crc32(whole[name].local.tobytes())
        np.testing.assert_array_equal(file["matrix/indptr"], whole["matrix"].local.indptr)


def test_a_changed_byte_is_refused_or_harmless(comm, saved):
    original, copy = saved.read_bytes(), saved.with_name("copy.h5")
    refused = 0
    for position in np.random.default_rng(0).integers(len(original), size=30):
        changed = bytearray(original)
        changed[position] ^= 0x10
        on_root(comm, lambda changed=changed: copy.write_bytes(changed))
        try:
            assert_holds(copy, Layout.even(comm, SIZE))
        except InputError:
            refused += 1
    assert refused >= 10


READER = """
import re, sys
from pathlib import Path
from parkrylov import InputError
from parkrylov._store.outline import read_outline

path = Path(sys.argv[1])
original = path.read_bytes()
for structure in re.finditer(b"FRHP|FHDB|BTHD|BTLF|OHDR|OCHK", original):
    changed = bytearray(original)
    changed[structure.end() + 2] ^= 0x10
    path.write_bytes(changed)
    try:
        read_outline(path)
    except InputError:
        print(structure[0].decode())
"""


@pytest.mark.once
def test_damage_to_the_structures_of_hdf5_does_not_end_the_process(saved, launch):
    # glibc then fills new memory with rubbish, so that a stray use of it crashes every time.
    env = {"GLIBC_TUNABLES": "glibc.malloc.perturb=165:glibc.malloc.tcache_count=0"}
    job = launch(None, sys.executable, "-c", READER, saved, env=env)
    assert job.returncode == 0, job.stderr
    assert {"FRHP", "FHDB", "BTHD", "BTLF", "OHDR"} <= set(job.stdout.split())


@pytest.mark.parametrize("name", ["fortran", "small", "matrix/indptr", "matrix/indices"])
def test_a_changed_value_is_refused(comm, saved, name):
    def change():
        with open(saved, "r+b") as raw, h5py.File(raw, "r+") as file:
            file[name][1] += 1

    on_root(comm, change)
    with pytest.raises(InputError, match="damaged"):
        read(saved, Layout.even(comm, SIZE))


@pytest.mark.parametrize("kept", [0, 0.5, 0.999])
def test_a_cut_off_file_is_refused(comm, saved, kept):
    on_root(comm, lambda: os.truncate(saved, int(kept * saved.stat().st_size)))
    with pytest.raises(InputError, match="damaged"):
        read(saved, Layout.even(comm, SIZE))


@pytest.mark.parametrize(
    ("key", "value", "complaint"),
    [("@version", 3, "format version 3.*upgrade"), ("@format", 0, "not a result of parkrylov")],
)
def test_another_format_is_refused_by_name(comm, saved, key, value, complaint):
    def change():
        with open(saved, "r+b") as raw, h5py.File(raw, "r+") as file:
            file.attrs[key] = value

    on_root(comm, change)
    with pytest.raises(InputError, match=complaint):
        read(saved, Layout.even(comm, SIZE))


def test_a_write_that_fails_on_one_rank_leaves_the_old_file(comm, saved, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if comm.rank == comm.size - 1:
        monkeypatch.setattr(shared.Writer, "write", full)
    layout = Layout.even(comm, SIZE)
    with pytest.raises(ComputationError, match="No space left"):
        write_record(saved, sample(layout, seed=1), comm)
    assert_holds(saved, layout)
    assert os.listdir(saved.parent) == ["run.h5"]


def test_unwritable_paths_are_found_and_nothing_is_left(comm, shared_path):
    on_root(comm, lambda: os.mkfifo(shared_path / "pipe"))
    for path, complaint in [
        (shared_path / "absent" / "run.h5", "no folder"),
        (shared_path, "a folder"),
        (shared_path / "pipe", "not a regular file"),
        (shared_path / ("x" * 300), "too long"),
        (None, "name of a file"),
    ]:
        with pytest.raises(InputError, match=complaint):
            check_writable(path, comm)
    check_writable(shared_path / "run[1].h5", comm)
    assert on_root(comm, lambda: os.listdir(shared_path)) == ["pipe"]


def test_a_link_and_the_permissions_survive(comm, saved):
    link = saved.with_name("link.h5")
    on_root(comm, lambda: (link.symlink_to(saved), saved.chmod(0o640)))
    layout = Layout.even(comm, SIZE)
    write_record(link, sample(layout, seed=1), comm)
    assert_holds(saved, layout, seed=1)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o640


WRITER = """
import os, resource, signal, sys
import numpy as np
from mpi4py import MPI
from parkrylov import ComputationError
from parkrylov._parallel.record import Rows
from parkrylov._store import records, shared

path, fault = sys.argv[1:]
record = {"rows": Rows(np.ones(100_000)), "small": np.ones(1000)}
if fault == "kill":
    write = shared.Writer.write
    shared.Writer.write = lambda *a: (write(*a), os.kill(os.getpid(), signal.SIGKILL))
    records.write_record(path, record, MPI.COMM_WORLD)
# The system refuses to grow a file past the limit, as on a full disk.
for rank, limit in [(0, 100), (0, 5000), (0, 500_000), (1, 1_000_000)]:
    limit = limit if rank == MPI.COMM_WORLD.rank else resource.RLIM_INFINITY
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        records.write_record(path, record, MPI.COMM_WORLD)
    except ComputationError as error:
        print(error)
"""


@pytest.mark.once
def test_kill_in_mid_write_and_a_full_disk_leave_the_old_file(comm, saved, launch):
    before = saved.read_bytes()
    assert launch(None, sys.executable, "-c", WRITER, saved, "kill").returncode == -9
    assert saved.read_bytes() == before
    assert len(os.listdir(saved.parent)) == 2

    job = launch(2, sys.executable, "-c", WRITER, saved, "full")
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("File too large") == 2 * 4
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == ["run.h5"]
