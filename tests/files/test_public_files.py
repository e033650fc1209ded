"""Files that other programs wrote, against readers that share no code with ours."""

import gzip
import io

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.io import loadmat, mmread

from parkrylov import read_matrix
from tests.files.reading import COMPLEX, assert_reads, assert_refused, vector_in


@pytest.fixture
def formats(data):
    return data / "formats"


def dense(array):
    return array.toarray() if sparse.issparse(array) else array


def tidied_mmread(path):
    lines = [line.strip() for line in path.read_text().splitlines() if line.strip()]
    return dense(mmread(io.BytesIO("\n".join([*lines, ""]).encode())))


@pytest.mark.filterwarnings("ignore:.*the diagonal is read as it is written")
def test_matrix_market(formats):
    paths = sorted((formats / "matrix_market").rglob("*.mtx*"))
    assert len(paths) > 40
    for path in paths:
        if path.name.startswith("vector"):
            assert_reads(path, [101, 202, 0, 404])
            continue
        plain = path if path.suffix == ".mtx" else path.with_suffix("")
        written_out = plain.with_name(f"{plain.stem}_general.mtx")
        assert_reads(path, tidied_mmread(written_out if written_out.exists() else plain))


def petsc_objects(path, index, scalar):
    """The matrix and the vector after it, with the types given instead of inferred."""
    with open(path, "rb") as file:
        _, rows, columns, count = np.fromfile(file, index, 4)
        starts = np.cumsum([0, *np.fromfile(file, index, rows)])
        places = np.fromfile(file, index, count).astype(int)
        values = np.fromfile(file, scalar, count).astype(complex)
        header = np.fromfile(file, index, 2)
        vector = np.fromfile(file, scalar, header[1]) if header.size else None
    return sparse.csr_matrix((values, places, starts), (rows, columns)).toarray(), vector


def test_petsc(formats):
    paths = sorted((formats / "petsc").iterdir())
    assert len(paths) > 20
    for path in paths:
        if path.name == "tiny_system_x0":
            assert_reads(path, np.ones(4))
            continue
        width = 4 if "float32" in path.name else 8
        scalar = f">c{2 * width}" if "complex" in path.name else f">f{width}"
        matrix, vector = petsc_objects(path, ">i8" if "int64" in path.name else ">i4", scalar)
        assert_reads(path, matrix)
        if vector is None:
            assert_refused(path, "not a vector", vector_in)
        else:
            assert_reads(path, vector)


def test_petsc_agrees_with_mat_load(formats):
    index = 8 * np.dtype(PETSc.IntType).itemsize
    path = formats / "petsc" / f"{'nh-complex' if COMPLEX else 'ns-real'}-int{index}-float64"
    viewer = PETSc.Viewer().createBinary(str(path), "r")
    theirs, ours = PETSc.Mat().load(viewer), read_matrix(path)
    assert ours.equal(theirs)
    for each in (viewer, theirs, ours):
        each.destroy()


def test_matlab(formats):
    """scipy cannot read version 7.3, but each such file has a twin."""
    paths = sorted((formats / "matlab").glob("[ms]*.mat"))
    assert len(paths) == 15
    for path in paths:
        variables = loadmat(path.with_name(path.name.replace("v7.3", "v7")))
        for name in (name for name in variables if not name.startswith("__")):
            array, source = dense(variables[name]), f"{path}:{name}"
            if array.dtype.kind == "U":
                assert_refused(source, "no numeric array")
            elif array.ndim > 2:
                assert_refused(source, "3 dimensions")
            elif not array.size:
                assert_refused(source, "empty")
            else:
                assert_reads(source, array)


def test_matlab_73_from_petsc(formats):
    matrix, vector = petsc_objects(formats / "petsc/tiny_system", ">i4", ">f8")
    for suffix, factor in (("", 1), ("_complex", 1 + 1j)):
        path = formats / f"matlab/petsc_tiny_system_with_x0{suffix}.mat"
        assert_reads(f"{path}:A", factor * matrix)
        assert_reads(f"{path}:b", factor * vector)
        assert_reads(f"{path}:x0", np.ones(4))


@pytest.mark.once
@pytest.mark.parametrize("model", ["synthetic", "thermal_block", "microthruster", "anemometer"])
def test_models(data, model):
    expected = {}
    for path in sorted((data / "models" / model).iterdir()):
        if path.suffix == ".mat":
            expected |= {f"{path}:{k}": v for k, v in loadmat(path).items() if k[0] != "_"}
        else:
            with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
                expected[path] = mmread(io.BytesIO(file.read()))
    assert len(expected) >= 4
    for source, array in expected.items():
        mat = read_matrix(source)
        found = sparse.csr_matrix(mat.getValuesCSR()[::-1], mat.getSize())
        mat.destroy()
        assert found.shape == array.shape
        assert (found != sparse.csr_matrix(array)).nnz == 0
        if min(array.shape) == 1:
            assert_reads(source, dense(array).ravel())
