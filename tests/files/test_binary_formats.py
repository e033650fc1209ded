import gzip
import io
import pickle

import h5py
import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.io import savemat

from parkrylov import read_matrix, read_vector
from tests.files.reading import assert_reads, assert_refused, petsc_bytes, vector_in, written

A = np.array([[2.0, -1, 0], [0, 0, 0], [0.1, 0, 3]])
B = np.array([1.0, 0.3, -2, 5])


@pytest.fixture
def file(shared_path):
    return lambda content, name="data": written(shared_path / name, content)


def test_what_petsc_itself_writes(file, shared_path):
    mat, vec = read_matrix(file(petsc_bytes(A))), read_vector(file(petsc_bytes(B)))
    dense = mat.convert("dense", PETSc.Mat())
    numbering = PETSc.IS().createStride(2)
    for name, objects in {"sparse": (numbering, vec, mat), "dense": (dense, vec)}.items():
        viewer = PETSc.Viewer().createBinary(str(shared_path / name), "w")
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE if name == "dense" else 0)
        for each in objects:
            each.view(viewer)
        viewer.destroy()
        assert_reads(shared_path / name, A)
        assert_reads(shared_path / name, B)
    for each in (mat, vec, dense, numbering):
        each.destroy()


def test_petsc_gives_the_first_object_of_the_kind_or_else_of_the_other(file):
    path = file(b"".join(petsc_bytes(each) for each in (A, B, 2 * A, 2 * B)))
    assert_reads(path, A)
    assert_reads(path, B)
    assert_reads(file(petsc_bytes(B)), B[None])
    assert_reads(file(petsc_bytes(B[:, None])), B)


def test_a_vector_after_a_matrix_is_not_taken_for_its_imaginary_parts(file):
    vector = B[:3]  # With its header, exactly as long as the values of A.
    assert_reads(file(petsc_bytes(A) + petsc_bytes(vector)), A)


def test_petsc_single_precision_is_never_guessed_wrong(file):
    values = (np.arange(1, 11) * (1 + 0.3j)).astype(np.complex64)
    path = file(petsc_bytes(values, scalar=">c8"))
    assert_refused(path, "complex64", vector_in)
    assert_reads(f"{path}:complex64", values)
    assert_refused(f"{path}:float32", "8 bytes each", vector_in)
    assert_refused(f"{path}:A", "have no names", vector_in)
    assert_reads(file(petsc_bytes(B, scalar=">f4")), B.astype(np.float32))
    for doubles in (np.ones(8), np.full(8, 0.01), np.sqrt(np.arange(2, 40))):
        half = petsc_bytes(doubles)[: 8 + 4 * doubles.size]
        assert_refused(file(half), "cut off", vector_in)


@pytest.mark.parametrize(
    ("word", "value", "cause"),
    [
        (1, 10**12, f"claims {10**12} rows"),
        (2, 10**12, f"{10**12} columns"),
        (2, -3, "negative size"),
        (4, 1, "do not add up"),
        (4, 3, "do not add up"),
        (5, -1, "do not add up"),
        (7, 3, "column index"),
        (7, -1, "column index"),
    ],
)
def test_a_damaged_petsc_file(file, word, value, cause):
    words = np.frombuffer(petsc_bytes(A, ">i8"), ">i8").copy()
    words[word] = value
    assert_refused(file(words.tobytes()), cause)


def test_names_in_an_npz(file):
    path = file(lambda p: np.savez(p, A=A, b=B), "model.npz")
    assert_reads(f"{path}:A", A)
    assert_reads(f"{path}:b", B)
    assert_refused(path, "several arrays; name one of A, b")
    assert_refused(f"{path}:C", "no numeric array 'C'; name one of A, b")


def test_names_inside_matlab_structs_and_cells(file):
    cell = np.empty(2, object)
    cell[:] = [A, sparse.csc_matrix(2 * A)]
    path = file(lambda p: savemat(p, {"sys": {"A": cell, "b": B}, "title": "rod"}), "model.mat")
    assert_reads(f"{path}:sys.A{{2}}", 2 * A)
    assert_reads(f"{path}:sys.b", B)
    assert_refused(f"{path}:title", r"no numeric array 'title'; name one of sys.A\{1\}, ")


def test_names_inside_matlab_73_structs_and_cells(file):
    def write(path):
        with h5py.File(path, "w", userblock_size=512) as hdf5:
            hdf5["#refs#/a"], hdf5["sys/b"] = A.T, B[None]
            hdf5["sys/A"] = np.array([[hdf5["#refs#/a"].ref]], h5py.ref_dtype)
            kinds = {"#refs#/a": "double", "sys": "struct", "sys/A": "cell", "sys/b": "double"}
            for name, kind in kinds.items():
                hdf5[name].attrs["MATLAB_class"] = np.bytes_(kind)
        with open(path, "r+b") as raw:
            raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    path = file(write)
    assert_reads(f"{path}:sys.A{{1}}", A)
    assert_reads(f"{path}:sys.b", B)


@pytest.mark.parametrize("length", [76, 78])
def test_a_damaged_shape_in_matlab_73(file, length):
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as hdf5:
        hdf5["b"], hdf5["next"] = np.ones((1, 77)), np.ones(9)
        hdf5["b"].attrs["MATLAB_class"] = np.bytes_("double")
    shape, wrong = (np.array([1, n], "<u8").tobytes() for n in (77, length))
    header = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
    assert_refused(file(header + stream.getvalue()[128:].replace(shape, wrong)), "damaged")


@pytest.mark.parametrize(("byte", "value"), [(176, 200), (176, 14), (145, 8), (144, 5)])
def test_damage_that_would_crash_scipy(file, byte, value):
    stream = io.BytesIO()
    savemat(stream, {"A": A, "b": B})
    content = bytearray(stream.getvalue())
    content[byte] = value
    assert_refused(f"{file(content)}:A", "damaged")


class Trap:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(file, shared_path):
    trap = np.array([Trap(shared_path / "sprung")])
    assert_refused(file(pickle.dumps(trap)), "pickle")
    assert_refused(file(lambda p: np.save(p, trap), "a.npy"), "pickle")
    assert_refused(file(lambda p: np.savez(p, A=trap), "a.npz"), "pickle")
    parts = {"format": "csr", "shape": (1, 1), "data": trap, "indices": [0], "indptr": [0, 1]}
    assert_refused(file(lambda p: np.savez(p, **parts), "a.npz"), "pickle")
    assert not (shared_path / "sprung").exists()


def test_a_sparse_npz_with_an_index_out_of_range(file):
    parts = {"format": "csr", "shape": (1, 1), "data": [1.0], "indices": [9], "indptr": [0, 1]}
    assert_refused(file(lambda p: np.savez(p, **parts), "a.npz"), "damaged")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((2, 2, 2)), "3 dimensions"),
        (np.ones((0, 3)), "empty"),
        (np.array(["1", "2"]), "not numbers"),
        (np.array([[1, 1], [1, 1], [1, np.nan]]), "row 3, column 2 .* is nan"),
        (np.array([[1, complex(0, np.inf)]]), "row 1, column 2 .* finite"),
    ],
)
def test_an_npy_with_no_usable_matrix(file, array, cause):
    assert_refused(file(lambda p: np.save(p, array), "a.npy"), cause)


def test_an_npy_that_claims_too_much(file):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, claim)
    assert_refused(file(header.getvalue()), f"claims {10**12} rows", vector_in)


@pytest.mark.parametrize(
    "write", [lambda s: np.save(s, A), lambda s: savemat(s, {"A": A}), lambda s: np.savetxt(s, A)]
)
def test_a_wrong_checksum_is_noticed(file, write):
    stream = io.BytesIO()
    write(stream)
    packed = gzip.compress(stream.getvalue(), compresslevel=0, mtime=0)
    assert_reads(file(packed), A)
    assert_refused(file(packed[:-8] + bytes(4) + packed[-4:]), "damaged")
