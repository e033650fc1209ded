"""Other programs' exports. Each writer here follows its format's description."""

import gzip
import re
import warnings

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import io, sparse

from parkrylov import read_matrix
from tests.files.reading import (
    COMPLEX,
    assert_reads,
    assert_refused,
    matrix_in,
    petsc_bytes,
    vector_in,
    written,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

K = np.array([[4, -1.5, 0, 0.25], [-1.5, 4, -1, 0], [0, -1, 4.5, -2], [0.25, 0, -2, 3]])
G = K + np.diag([0.5, 0, 1], 1)
B = np.array([1.5, 0, -20, 0.25])


@pytest.fixture
def file(shared_path):
    return lambda name, content: written(shared_path / name, content)


def warned(read, path):
    """What is read, and the warnings of rank 0."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = read(path)
    return found, MPI.COMM_WORLD.bcast(" ".join(str(each.message) for each in said))


def entries(matrix, form, first=1):
    places = np.argwhere(matrix)
    return "".join(form.format(i + first, j + first, matrix[i, j]) + "\n" for i, j in places)


def harwell_boeing(matrix, kind, formats, fields, sides=(), rutherford=False):
    """`fields` has the count on a line and the way to print each, for indices and for values."""
    stored = sparse.csc_matrix(np.tril(matrix) if kind[1].upper() in "SHZ" else matrix)
    values = stored.data.view(float) if kind[0].upper() != "P" else []
    parts = stored.indptr + 1, stored.indices + 1, values, np.ravel(sides)
    cards = [
        ["".join(map(show, part[k : k + count])) for k in range(0, len(part), count)]
        for part, (count, show) in zip(parts, np.repeat(fields, 2, axis=0), strict=True)
    ]
    counts = [sum(map(len, cards)), *map(len, cards)][: 5 - rutherford]
    head = [
        f"{'1 A title with numbers, 2 3':72}KEY1",
        "".join(f"{k:14}" for k in counts),
        f"{kind:14}" + "".join(f"{k:14}" for k in (*matrix.shape, stored.nnz, 0)),
        f"{formats[0]:16}" * 2 + f"{formats[1]:20}" * (1 + bool(len(sides))),
    ] + [f"{'F':14}{len(sides):14}{len(matrix):14}"] * bool(len(sides))
    return "\n".join(head + sum(cards, [])) + "\n"


PLAIN = ("(3I5)", "(3E20.12)"), [(3, "{:5}".format), (3, "{:20.12E}".format)]
TOUCHING = ("(9I1)", "(1P,5D10.3)"), [(9, str), (5, lambda x: f"{x:10.3E}".replace("E", "D"))]
ANSYS = ("(I14)", "(d25.15)"), [(1, "{:14}".format), (1, lambda x: f"{x:25.15E}".replace("E", "D"))]
IMPLIED = ("(2(I4))", "(4F6.2)"), [(2, "{:4}".format), (4, lambda x: f"{round(100 * x):6}")]
SCALED = ("(16I5)", "(2P4F9.1)"), [(16, "{:5}".format), (4, lambda x: f"{100 * x:9.1f}")]


@pytest.mark.parametrize("style", [PLAIN, TOUCHING, ANSYS, IMPLIED, SCALED])
def test_harwell_boeing_in_each_fortran_format(file, style):
    path = file("K.matrix", harwell_boeing(np.triu(np.tril(K, 1), -1), "RSA", *style, sides=[B]))
    assert_reads(path, np.triu(np.tril(K, 1), -1))
    assert_reads(path, B)


@pytest.mark.parametrize(
    ("kind", "matrix"),
    [
        ("rua", G),
        ("RRA", G[:2]),
        ("rza", np.tril(K, -1) - np.triu(K, 1)),
        ("psa", 1.0 * (K != 0)),
        ("CHA", K + 1j * (np.tril(K, -1) - np.triu(K, 1))),
    ],
)
def test_each_type_of_harwell_and_rutherford_boeing(file, kind, matrix):
    text = harwell_boeing(matrix, kind, *PLAIN, rutherford=kind.islower())
    assert_reads(file("A.rb.gz", gzip.compress(text.replace("\n", "\r\n").encode())), matrix)


def test_harwell_boeing_from_scipy_in_several_batches(file, monkeypatch):
    monkeypatch.setattr("parkrylov._files.arrays.fortran.BATCH", 7)
    matrix = sparse.random(30, 30, 0.2, "csc", random_state=1)
    assert_reads(file("A.hb", lambda path: io.hb_write(path, matrix)), matrix.toarray())


def test_what_harwell_boeing_cannot_give_is_named(file):
    text = harwell_boeing(G, "RUA", *PLAIN, sides=[B, 2 * B])
    assert_reads(f"{file('A.rua', text)}:2", 2 * B)
    assert_refused(file("A.rua", text), "2 right-hand side", vector_in)
    text = harwell_boeing(G, "RUA", *PLAIN)
    assert_refused(file("A.rua", text), "no right-hand", vector_in)
    assert_refused(file("A.rua", text.replace("RUA", "RSE")), "element matrices")
    assert_refused(file("A.rua", text.replace("(3E20.12)", "(3A20)")), "Fortran format")
    assert_refused(file("A.rua", text.replace("  4.000000000000E+00", "*" * 20)), "wider")
    for cut in (2, 15, 30, 70, 300):
        assert_refused(file("A.rua", text[:-cut]), "cut off|expected")


LABELS = [(-1, 1), (3, 1), (3, 6), (12, 2)]


def abaqus(matrix, order=range(4)):
    """The lower triangle, with the unknowns in this order."""
    pairs = [(i, j) for k, i in enumerate(order) for j in order[: k + 1] if matrix[i, j]]
    return "".join(
        "{},{}, {},{}, {:23.15e}\n".format(*LABELS[i], *LABELS[j], matrix[i, j]) for i, j in pairs
    )


def test_the_files_of_an_abaqus_job_share_one_numbering(file):
    mass = np.diag([0, 2.0, 0, 3])
    file("beam_STIF1.mtx", abaqus(K, [1, 2, 3, 0]))
    file("other_STIF1.mtx", "99,1, 99,1, 1.0e+00\n")
    load = "** Assembled nodal loads\n*CLOAD, REAL\n12, 2, 2.5e-01\n3, 1, -1.\n"
    assert_reads(file("beam_LOAD1.mtx", load), [0, -1, 0, 0.25])
    path = file("beam_MASS2.mtx", abaqus(mass))
    assert_reads(path, mass)
    assert_reads(path.with_name("beam_STIF1.mtx"), K)
    assert_refused(file("beam_LOAD1.mtx", load + "4, 1, 1.\n"), "line 5: no matrix", vector_in)
    assert_refused(file("beam_LOAD1.mtx", load * 2), "second load case", vector_in)
    assert_refused(file("lone.mtx", load), "model=", vector_in)


def test_renamed_abaqus_files_are_numbered_together_when_named(file):
    paths = file("K.txt", abaqus(K)), file("M.mtx", abaqus(np.diag([0, 2.0, 0, 3])))
    assert_reads(paths[0], K)
    mat = read_matrix(paths[1], model=paths)
    diagonal = mat.getDiagonal()
    assert np.concatenate(MPI.COMM_WORLD.allgather(diagonal.array)).tolist() == [0, 2, 0, 3]
    diagonal.destroy()
    mat.destroy()


def test_abaqus_without_symmetry_and_by_coordinates(file):
    assert_reads(file("a_STIF1.mtx", entries(G, "{},1,{},1,{:.15e}")), G)
    assert_reads(file("b_STIF1.mtx", entries(G, "{} {}  {:.15e}")), G)
    assert_reads(
        file("b_DMPV1.mtx", entries(np.tril(K)[:2], "{} {} {:e}")), np.pad(K[:2, :2], (0, 2))
    )
    assert_reads(file("b_LOAD1.mtx", "2 1.5e+00\n"), [0, 1.5, 0, 0])
    assert_refused(file("K.mtx", "1, 1,1, 1,1, 2.5e0\n"), "element by element")
    assert_refused(file("K.mtx", "**\n*USER ELEMENT, NODES=2, LINEAR\n1, 2\n"), "substructure")
    assert_refused(file("K.mtx", abaqus(K)[:-9]), "cut off")
    assert_refused(file("K.mtx", abaqus(K) + "3,1, 3\n"), "line 9: expected Abaqus's node")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (entries(G, "{} {} {}"), G),
        (entries(G, "{},{},{}", 0), G),
        (entries(G, "{:e}\t{:e}\t{:e}"), G),
        (entries(np.round(K), "{} {} {:g}"), np.round(K)),
        ("row;col;value\n" + entries(G[:1], "{};{};{}").replace(".", ","), G[:1]),
        ("5 5 12\n" + entries(G, "{} {} {}"), np.pad(G, (0, 1))),
        (entries(G, "{} {} {}") + "1 1 0.5\n5 5 0\n", np.pad(G + np.diag([0.5, 0, 0, 0]), (0, 1))),
        (entries(G, "{0} {1} {2} {2}"), G + 1j * G),
        ("1 2 3\n4 5 6\n7 8 9\n", np.arange(1, 10).reshape(3, 3)),
        ("1 0 0\n0 1 0\n0 0 1\n1 1 0\n", np.vstack([np.eye(3), [1, 1, 0]])),
    ],
)
def test_triplets_and_the_dense_tables_like_them(file, text, expected):
    assert_reads(file("A.dat", text), expected)


def test_a_table_that_may_be_triplets_is_read_as_the_user_says(file):
    path = file("A.dat", "1 1 2.5\n2 2 0.5\n3 3 1.5\n")
    assert_refused(path, "ambiguous.*:table.*:triplets")
    assert_reads(f"{path}:triplets", np.diag([2.5, 0.5, 1.5]))
    assert_reads(f"{path}:table", [[1, 1, 2.5], [2, 2, 0.5], [3, 3, 1.5]])


@pytest.mark.parametrize(
    ("content", "part"),
    [(petsc_bytes(np.triu(K)), np.triu(K)), (entries(np.tril(K), "{} {} {}"), np.tril(K))],
)
def test_one_triangle_gets_a_warning_and_is_mirrored_on_request(file, content, part):
    path = file("K.dat", content)
    found, said = warned(matrix_in, path)
    assert np.array_equal(found, part) and f"{path}:symmetric" in said
    assert_reads(f"{path}:symmetric", K)
    assert_reads(f"{path}:general", part)
    assert_refused(f"{file('G.dat', petsc_bytes(G))}:symmetric", "disagree")


def viewed(path, thing, form):
    is_binary = form == "binary"
    create = PETSc.Viewer().createBinary if is_binary else PETSc.Viewer().createASCII
    viewer = create(str(path), "w", comm=MPI.COMM_WORLD)
    viewer.pushFormat(getattr(PETSc.Viewer.Format, "DEFAULT" if is_binary else form))
    thing.view(viewer)
    viewer.destroy()
    thing.destroy()
    MPI.COMM_WORLD.barrier()
    return path


def petsc_mat(matrix, kind, block=1):
    mat = PETSc.Mat().create(MPI.COMM_WORLD)
    mat.setSizes(matrix.shape, bsize=block)
    mat.setType(kind)
    mat.setUp()
    if kind == "sbaij":
        mat.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    for i in range(*mat.getOwnershipRange()):
        columns = np.flatnonzero(matrix[i]).astype(PETSc.IntType)
        mat.setValues(i, columns, matrix[i, columns])
    mat.assemble()
    return mat


@pytest.mark.parametrize("form", ["DEFAULT", "ASCII_MATLAB", "ASCII_DENSE", "ASCII_INDEX"])
def test_what_petsc_prints(shared_path, form):
    factor = 1 - 0.5j if COMPLEX else 1
    for kind in ("aij", "dense"):
        assert_reads(viewed(shared_path / kind, petsc_mat(factor * G, kind), form), factor * G)
    vec = PETSc.Vec().createMPI(4, comm=MPI.COMM_WORLD)
    vec.array[:] = (factor * B)[slice(*vec.getOwnershipRange())]
    assert_reads(viewed(shared_path / "b.txt", vec, form), factor * B)


@pytest.mark.parametrize("block", [1, 2])
def test_petscs_symmetric_storage(shared_path, block):
    assert_reads(viewed(shared_path / "K.txt", petsc_mat(K, "sbaij", block), "DEFAULT"), K)
    path = viewed(shared_path / "K.bin", petsc_mat(K, "sbaij", block), "binary")
    assert ":symmetric" in warned(matrix_in, path)[1]
    assert_reads(f"{path}:symmetric", K)
    assert_refused(viewed(shared_path / "i", petsc_mat(K, "aij"), "ASCII_INFO"), "no values")


def test_what_hypre_prints_on_several_ranks(file):
    lines = entries(G, "{} {} {:.14e}", 0).splitlines(keepends=True)
    path = file("A.00000", "0 1 0 1\n" + "".join(lines[:6]))
    assert_refused(path, "one file for each rank")
    file("A.00001", "2 1 2 1\n")
    assert_reads(file("A.00002", "2 3 2 3\n" + "".join(lines[6:])), G)
    assert_reads(path, G)
    path = file("b.00001", "2 3\n2 -2.00000000000000e+01\n3 2.50000000000000e-01\n")
    assert_refused(path, "one file for each rank", vector_in)
    assert_reads(file("b.00000", "0 1\n0 1.50000000000000e+00\n1 0.00000000000000e+00\n"), B)
    file("x.INFO.0", "4\n0\n3\n")
    path = file("x.0", "3\n" + "".join(f"{x:.14e}\n" for x in B[:3]))
    assert_refused(path, "one file for each rank", vector_in)
    file("x.1", "1\n2.50000000000000e-01\n")
    assert_reads(path, B)


def test_what_hypre_prints_on_one_rank(file):
    assert_reads(file("u.txt", "3\n1.5e+00\n2.5e+00\n-1.0e+00\n"), [1.5, 2.5, -1])
    assert_refused(file("u.txt", "3\n1.50000000000000e+00\n"), "fewer values", vector_in)
    assert_reads(file("u.00000", "2\n1 3\n1 1.5e+00\n2 2.5e+00\n"), [1.5, 2.5])
    rows = sparse.csr_matrix(G)
    numbers = [4, *rows.indptr + 1, *rows.indices + 1, *(f"{x:.14e}" for x in rows.data)]
    assert_reads(file("A.csr", "".join(f"{x}\n" for x in numbers)), G)


COMSOL = "% Model:   rod.mph\n% Version: COMSOL 6.1\n% Dimension: 2\n% Nodes:   3\n"
PLACES, T = "0   0\n0.5 0\n1   1\n", [293.15, 300.5, 310]


@pytest.mark.parametrize(
    "text",
    [
        COMSOL + "% x   y    T (K) @ t=0\n0  0  293.15\n0.5  0  300.5\n1  1  310\n",
        COMSOL.replace(": ", ",").replace(" 3", "3")
        + "% x,y,T (K)\n0,0,293.15\n.5,0,300.5\n1,1,310\n",
        COMSOL + f"% Elements: 1\n% Coordinates\n{PLACES}% Elements (triangles)\n1 2 3\n"
        "% Data (T (K))\n293.15\n300.5\n310\n",
        COMSOL + "% Grid\n0 0.5 1\n0\n% Data\n% T (K)\n293.15 300.5 310\n",
    ],
)
def test_comsols_values_come_without_their_coordinates(file, text):
    assert_reads(path := file("T.txt", text), T)
    assert_reads(f"{path}:T", T)
    assert_refused(file("T.txt", re.sub(r"(Nodes\W+)3", r"\g<1>4", text)), "4 nodes")


def test_one_of_comsols_expressions_must_be_picked(file):
    path = file(
        "T.txt", f"{COMSOL}% Coordinates\n{PLACES}% Data (T)\n1\n2\n3\n% Data (V)\n4\n5\n6\n"
    )
    assert_refused(path, r"pick one .*\(T, V\)", vector_in)
    assert_reads(f"{path}:V", [4, 5, 6])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (np.array([100, 0, 4, -1], "<i4").tobytes(), "ANSYS.*HBMAT"),
        ("$ punch\nDMIG    KAAX           0       6       2       0\n", "Nastran's DMIG"),
        ("       4       4       6       2KAA     1P,3E23.16\n", "Nastran's OP4"),
        ("2 2\n1 1 1.5\n2 2 2.5\n", "triplets .* under a line of sizes"),
        ("*Heading\n*Node\n1, 0., 0.\n", "input deck of Abaqus"),
        ("# Created by COMSOL Multiphysics.\n\n# Major & minor version\n0 1\n", "mesh"),
    ],
)
def test_what_is_not_read_is_refused_by_its_name(file, content, name):
    assert_refused(file("model", content), name)
