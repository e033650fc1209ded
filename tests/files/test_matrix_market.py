import gzip

import numpy as np
import pytest

from parkrylov._files.arrays import matrix_market
from tests.files.reading import assert_reads, assert_refused, written


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n{body}"


REAL = "coordinate real general"
SAMPLE = market(REAL, "% café\n2 3 3\n1 1 1.5\n2 3 -2e-3\n2 1 7\n")
SAMPLE_VALUES = [[1.5, 0, 0], [7, 0, -2e-3]]


@pytest.fixture(params=["one block", "many blocks"])
def file(request, shared_path, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(matrix_market, "BATCH", 1)
    return lambda content: written(shared_path / "model.A", content)


@pytest.mark.parametrize(
    ("word", "value"),
    [("1.5D+02", 150), ("1.5d-1", 0.15), ("0.15-299", 1.5e-300), ("+.5", 0.5), ("\u22122.", -2)],
)
def test_spellings_of_a_number(file, word, value):
    assert_reads(file(market(REAL, f"1 1 1\n1 1 {word}\n")), [[value]])


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        SAMPLE.encode("utf-16-be"),
        SAMPLE.encode("utf-32"),
        SAMPLE.encode("cp1252"),
        gzip.compress(SAMPLE.encode("utf-16"), mtime=0),
        SAMPLE.replace("\n", "\r"),
        SAMPLE.replace("\n", " \r\n\r\n") + "\x1a",
        SAMPLE.replace(" ", "\t").rstrip(),
        SAMPLE.replace("1.5\n", "1.5 % a remark\n% another\n"),
        "\n% exported today\n" + SAMPLE.upper(),
    ],
    ids=range(11),
)
def test_text_as_editors_save_it(file, content):
    assert_reads(file(content), SAMPLE_VALUES)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        (REAL, "2 2 3\n1 1 1\n2 1 5\n1 1 2\n", [[3, 0], [5, 0]]),
        (REAL, "2 2 0\n", [[0, 0], [0, 0]]),
        ("coordinate integer general", "1 1 1\n1.0 1 3e3\n", [[3000]]),
        ("coordinate real symmetric", "2 2 2\n1 2 5\n2 2 1\n", [[0, 5], [5, 1]]),
        ("coordinate real symmetric", "2 2 3\n1 2 5\n2 1 5\n2 2 1\n", [[0, 5], [5, 1]]),
        ("coordinate real symmetric", "2 2 3\n1 2 5\n2 1 2\n2 1 3\n", [[0, 5], [5, 0]]),
        ("coordinate pattern symmetric", "2 2 2\n1 2\n2 1\n", [[0, 1], [1, 0]]),
        ("coordinate real skew-symmetric", "2 2 2\n1 2 -5\n2 1 5\n", [[0, -5], [5, 0]]),
        ("coordinate complex hermitian", "2 2 2\n1 2 1 -2\n2 1 1 2\n", [[0, 1 - 2j], [1 + 2j, 0]]),
        ("array real skew-symmetric", "1 1\n", [[0]]),
    ],
)
def test_repeats_add_up_but_triangles_are_not_doubled(file, kind, body, expected):
    assert_reads(file(market(kind, body)), expected)


def test_an_impossible_diagonal_is_kept_with_a_warning(file, comm, recwarn):
    path = file(market("coordinate real skew-symmetric", "2 2 2\n2 1 5\n2 2 3\n"))
    assert_reads(path, [[0, -5], [5, 3]])
    assert sum("line 4" in str(warning.message) for warning in recwarn) == (comm.rank == 0)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("3 3 1,5", "'1,5' is not a number"),
        ("3 3 1.5x", "not a number"),
        ("3 3 1_5", "not a number"),
        ("3 3 5%", "not a number"),
        ("3 3 #N/A", "not a number"),
        ("3 3 nan", "NaN or Inf"),
        ("3 3 -Infinity", "NaN or Inf"),
        ("3 3 1e999", "NaN or Inf"),
        ("3 3", "expected one real entry"),
        ("3 3 1 2", "expected one real entry"),
        ("3 3 1+2i", "expected one real entry"),
        ("0 3 1", "the index 0 .* counts from 1"),
        ("3 4 1", "the index 4"),
        ("2.5 3 1", "the index 2.5"),
        ("3 3 1\n3 2 1", None),
    ],
)
def test_a_bad_entry_is_refused_with_its_line(file, entry, cause):
    path = file(market(REAL, f"3 3 4\n1 1 1.000\n\n2 2 1.000\n% remark\n2 1 1.000\n{entry}\n"))
    assert_refused(path, f"line 8: .*{cause}" if cause else "line 9: .*more than the 4 entries")


@pytest.mark.parametrize(
    ("kind", "body", "cause"),
    [
        ("coordinate integer general", "2 2 2\n1 1 1\n2 2 1.5\n", "line 4: 1.5 is not an integer"),
        ("coordinate real symmetric", "3 3 2\n3 2 5\n2 3 6\n", "line 4 and line 3: .*disagree"),
        ("coordinate real symmetric", "2 2 2\n2 1 5\n1 2 0\n", "both triangles"),
        ("coordinate real skew-symmetric", "2 2 2\n2 1 5\n1 2 5\n", "both triangles"),
        ("array real symmetric", "2 2\n1\n2\n2\n3\n", "line 6: .*both triangles"),
        ("coordinate real symmetric", "2 3 0\n", "line 2: .*cannot be symmetric"),
        ("coordinate real", "1 1 0\n", "line 1: .*four words"),
        ("coordinate real banded", "1 1 0\n", "line 1: .*'banded'"),
        ("array pattern general", "1 1\n", "line 1: .*pattern"),
        (REAL, "% nothing\n", "cut off"),
        (REAL, "2 2\n", "line 2: expected the sizes"),
        (REAL, "2 -2 0\n", "line 2: expected the sizes"),
        (REAL, "0 0 0\n", "empty"),
        (REAL, "2 2 2\n1 1 1\n", "line 3: .*cut off after 1 of the 2"),
        (REAL, "2 2 2\n1 1 1\n2 2", "line 4: .*cut off"),
        ("array real general", "4 1\n1.00e+00\n-2.00e-01\n3.00e+00\n4.0", "line 6: .*cut off"),
        (REAL, "3 3 2\n3 3 1e308\n3 3 1e308\n", "add up to Inf"),
        (REAL, f"{10**12} {10**12} 1\n1 1 1\n", f"claims {10**12} rows"),
        (REAL, f"2 {10**12} 1\n1 1 1\n", f"{10**12} columns"),
        (REAL, f"2 2 {10**12}\n1 1 1\n", f"{10**12} entries"),
        ("array real symmetric", "1000000 1000000\n1\n", "cut off"),
    ],
)
def test_a_file_at_odds_with_its_header_is_refused(file, kind, body, cause):
    assert_refused(file(market(kind, body)), cause)


def test_a_file_without_its_header_is_not_taken_for_a_table(shared_path):
    assert_refused(written(shared_path / "A.mtx", "3 3 2\n1 1 1\n2 2 1\n"), "header is missing")


def test_a_last_line_needs_no_line_end(file):
    text = market("array real general", "4 1\n1.0e+00\n2.0e+00\n3.0e+00\n-4.0e-01")
    assert_reads(file(text), np.array([1, 2, 3, -0.4]))
