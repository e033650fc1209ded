import os
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from parkrylov import InputError, read_matrix, read_vector
from parkrylov._files.arrays import distribute, matrix_market, petsc_binary
from tests.files.reading import assert_reads, assert_refused, petsc_bytes, vector_in, written


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (7, 2)])
def test_rows_and_columns_are_split_as_petsc_splits_them(shared_path, shape):
    mat = read_matrix(written(shared_path / "A", petsc_bytes(np.ones(shape))))
    rows, columns = (PETSc.Vec().createMPI(size) for size in shape)
    assert mat.getType().endswith("aij")
    assert mat.getOwnershipRange() == rows.getOwnershipRange()
    assert mat.getOwnershipRangeColumn() == columns.getOwnershipRange()
    for each in (mat, rows, columns):
        each.destroy()


def test_each_part_of_a_split_communicator_reads_its_own_file(comm, shared_path):
    paths = [written(shared_path / f"{k}.txt", f"{k + 1}\n" * 3) for k in range(2)]
    part = comm.Split(comm.rank % 2)
    vec = read_vector(paths[comm.rank % 2], comm=part)
    assert (vec.comm.size, vec.sum()) == (part.size, 3 * (comm.rank % 2 + 1))
    vec.destroy()
    part.Free()
    if comm.size > 1:
        with pytest.raises(InputError, match="different files"):
            read_vector(paths[comm.rank % 2])


def test_a_colon_may_be_part_of_the_name(shared_path):
    assert_reads(written(shared_path / "12:30.txt", "1\n2\n"), [1, 2])
    assert_refused(f"{shared_path}/12:30.txt:u0", "no column 'u0'")


def test_what_is_no_file(shared_path):
    assert_refused(shared_path / "A.mtx", "no such file")
    assert_refused(f"{shared_path}/model.mat:A", "no such file")
    assert_refused(shared_path, "a folder")
    assert_refused(written(shared_path / "pipe", os.mkfifo), "a pipe")
    with pytest.raises(InputError, match="path must be"):
        read_matrix(np.eye(2))


def _tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("A.mtx"))


def _zip_of(member):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, "")

    return write


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (np.arange(9.0).tobytes(), "no format that is known"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("<!DOCTYPE html>\n404\n", "HTML"),
        ("# Created by Octave 8\n# type: sparse matrix\n1 1 5\n", "Octave"),
        (_tar, "tar archive"),
        (_zip_of("A.mtx"), "unpack"),
        (_zip_of("[Content_Types].xml"), "save it as CSV"),
    ],
)
def test_a_foreign_file_is_named(shared_path, content, cause):
    assert_refused(written(shared_path / "A", content), cause)


def test_a_size_that_fits_the_indices_but_not_the_memory(shared_path, monkeypatch):
    monkeypatch.setattr(distribute, "budget", lambda comm: 2**30)
    text = "%%MatrixMarket vector coordinate real general\n2000000000 0\n"
    assert_refused(written(shared_path / "u0", text), "memory on each rank", vector_in)


@pytest.mark.parametrize("form", ["market", "petsc"])
def test_rank_0_does_not_hold_the_rows_of_others(comm, shared_path, monkeypatch, form):
    if comm.size == 1:
        pytest.skip("one rank owns every row")
    monkeypatch.setattr(matrix_market, "BATCH", 512)
    monkeypatch.setattr(petsc_binary, "BATCH", 2048)
    monkeypatch.setattr("parkrylov._files.arrays.contents.BATCH", 2048)
    array = np.zeros((3 * comm.size, 20_000))
    array[-3:] = 1 / 3
    if form == "petsc":
        content = petsc_bytes(array)
    else:
        lines = (f"{i + 1} {j + 1} 0.33\n" for i, j in np.argwhere(array).tolist())
        content = f"%%MatrixMarket matrix coordinate real general\n{len(array)} 20000 60000\n"
        content += "".join(lines)
    path = written(shared_path / "A", content)
    if comm.rank == 0:
        tracemalloc.start()
    mat = read_matrix(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] == 60_000
    mat.destroy()
    assert comm.allreduce(peak, MPI.MAX) < 60_000 * 8
