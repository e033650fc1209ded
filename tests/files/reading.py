"""Write a file once for all ranks, and see what the readers make of it."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from parkrylov import InputError, read_matrix, read_vector

COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"


def written(path, content):
    """`content` is text, bytes, or a function that writes to the path. Collective."""
    MPI.COMM_WORLD.barrier()
    if MPI.COMM_WORLD.rank == 0:
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    MPI.COMM_WORLD.barrier()
    return path


def matrix_in(path):
    """The whole matrix, dense, on every rank."""
    mat = read_matrix(path)
    starts, columns, values = mat.getValuesCSR()
    rows = np.zeros((len(starts) - 1, mat.getSize()[1]), values.dtype)
    rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
    mat.destroy()
    return np.vstack(MPI.COMM_WORLD.allgather(rows))


def vector_in(path):
    vec = read_vector(path)
    rows = vec.array.copy()
    vec.destroy()
    return np.concatenate(MPI.COMM_WORLD.allgather(rows))


def assert_reads(path, expected):
    """Exactly these values, or else a refusal that names the complex build."""
    expected = np.asarray(expected)
    read = vector_in if expected.ndim == 1 else matrix_in
    if np.any(np.imag(expected)) and not COMPLEX:
        assert_refused(path, "complex build", read)
        return
    found = read(path)
    assert found.shape == expected.shape
    np.testing.assert_array_equal(found, expected)


def assert_refused(path, cause, read=matrix_in):
    """The message names the file, the cause and, after a semicolon, a cure."""
    with pytest.raises(InputError, match=cause) as caught:
        read(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert "; " in str(caught.value)


def petsc_bytes(array, index=">i4", scalar=">f8"):
    """A Vec or a sparse Mat, as a PETSc with these types writes it."""
    array = np.asarray(array)
    if array.ndim == 1:
        return np.array([1211214, array.size], index).tobytes() + array.astype(scalar).tobytes()
    rows, columns = np.nonzero(array)
    words = [1211216, *array.shape, rows.size, *np.count_nonzero(array, axis=1), *columns]
    return np.array(words, index).tobytes() + array[rows, columns].astype(scalar).tobytes()
