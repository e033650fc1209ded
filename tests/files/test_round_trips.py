"""Seeded random arrays, written by other libraries, come back to the bit; cut short, they fail."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from parkrylov._files.arrays import contents, matrix_market, petsc_binary, streams
from tests.files.reading import assert_reads, assert_refused, petsc_bytes, written


def _petsc(index):
    return lambda s, a: s.write(petsc_bytes(a, index, ">c16" if np.iscomplexobj(a) else ">f8"))


def _text(delimiter):
    return lambda s, a: np.savetxt(s, a, delimiter=delimiter, header="values", comments="")


WRITERS = {
    "market array": lambda s, a: mmwrite(s, a, precision=17, symmetry="general"),
    "market sparse": lambda s, a: mmwrite(s, sparse.coo_matrix(a), precision=17),
    "petsc 32": _petsc(">i4"),
    "petsc 64": _petsc(">i8"),
    "npy": np.save,
    "npy by columns": lambda s, a: np.save(s, a.astype(a.dtype.newbyteorder(), order="F")),
    "npz": lambda s, a: np.savez_compressed(s, a),
    "npz csr": lambda s, a: sparse.save_npz(s, sparse.csr_matrix(a)),
    "npz dia": lambda s, a: sparse.save_npz(s, sparse.dia_matrix(a)),
    "matlab 4": lambda s, a: savemat(s, {"A": a}, format="4"),
    "matlab 4 sparse": lambda s, a: savemat(s, {"A": sparse.csc_matrix(a)}, format="4"),
    "matlab 6": lambda s, a: savemat(s, {"A": a}),
    "matlab 7 sparse": lambda s, a: savemat(s, {"A": sparse.csc_matrix(a)}, do_compression=True),
    "text": _text(" "),
    "csv": _text(","),
}
PACKERS = [bytes, gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    for module in (contents, matrix_market, petsc_binary, streams):
        monkeypatch.setattr(module, "BATCH", 7)


def random_array(rng, shape, is_complex):
    def part():
        return rng.standard_normal(shape) * 10.0 ** rng.integers(-300, 300, shape)

    values = part() + 1j * part() if is_complex else part()
    return np.where(rng.random(shape) < rng.choice([0.2, 0.6, 1]), values, 0)


def as_bytes(write, array):
    stream = io.BytesIO()
    write(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize("form", WRITERS)
def test_matrices_and_vectors_come_back(shared_path, form):
    rng = np.random.default_rng(list(form.encode()))
    for case in range(8):
        shape = rng.integers(1, 8, 2)
        if is_vector := case % 3 == 0:
            shape[case % 2] = 1
        array = random_array(rng, tuple(shape), is_complex=case >= 5)
        path = written(shared_path / "data", PACKERS[case % 4](as_bytes(WRITERS[form], array)))
        assert_reads(path, array.ravel() if is_vector else array)


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("listing", ["array", "lower", "upper", "both", "mixed"])
def test_every_listing_of_a_symmetry_gives_the_same_matrix(shared_path, symmetry, listing):
    rng = np.random.default_rng(list((symmetry + listing).encode()))
    n = rng.integers(4, 9)
    lower = np.tril(random_array(rng, (n, n), symmetry == "hermitian"))
    full = lower + (-lower.T if symmetry == "skew-symmetric" else lower.conj().T)
    places = [(i, j) for j in range(n) for i in range(j + (symmetry == "skew-symmetric"), n)]
    if listing == "upper":
        places = [(j, i) for i, j in places]
    elif listing == "both":
        places += [(j, i) for i, j in places if i != j]
    elif listing == "mixed":
        places = [rng.permutation(place) for place in rng.permutation(places)]
    if listing == "array":
        text = f"%%MatrixMarket matrix array complex {symmetry}\n{n} {n}\n"
    else:
        text = f"%%MatrixMarket matrix coordinate complex {symmetry}\n{n} {n} {len(places)}\n"
    for i, j in places:
        text += "" if listing == "array" else f"{i + 1} {j + 1} "
        text += f"{full[i, j].real:.17g} {full[i, j].imag:.17g}\n"
    assert_reads(written(shared_path / "A", text), full)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint16, np.int64, np.float16, np.float32])
def test_narrow_types_read_as_doubles(shared_path, dtype):
    array = np.random.default_rng(1).uniform(0, 120, (3, 4)).astype(dtype)
    assert_reads(written(shared_path / "A", as_bytes(np.save, array)), array.astype(float))


@pytest.mark.parametrize("form", [form for form in WRITERS if form not in ("text", "csv")])
def test_a_file_that_is_cut_off_is_refused(shared_path, form):
    rng = np.random.default_rng(list(form.encode()))
    whole = as_bytes(WRITERS[form], rng.standard_normal((4, 3)))
    for pack in PACKERS[:2]:
        data = pack(whole)
        for share in (*rng.uniform(0.1, 1, 3), 0.98):
            assert_refused(
                written(shared_path / "A", data[: int(share * len(data))]), "cut off|damaged"
            )
