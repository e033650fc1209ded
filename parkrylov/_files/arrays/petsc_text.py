"""What MatView and VecView print: the default form, and ascii_matlab, ascii_dense and ascii_index.

The default form states no sizes, so the file is read twice.
"""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .contents import BATCH, SYMMETRIES, Contents, Entries, Kind, damaged, dense_batches
from .text import at_line, number, number_blocks, open_text, quoted, trimmed, whole_numbers

HEADER = re.compile(r"(?m)^[% \t]*(Mat|Vec)(rix|tor)? Object:|\A\s*(row 0:|Process \[0\]$)")

_OBJECT = re.compile(r"%?\s*(\w+)[\w ]* Object:")
_REMARK = re.compile(r"%|type ?[:=]|Process \[\d+\]|.*= *(zeros\(|\[$|spconvert)|\];")
_PAIR = re.compile(r"\((\d+),([^()]*)\)")
# The blanks inside a complex number, such as 1. - 2. i.
_INSIDE = re.compile(r"(?<=[\d.]) ([-+]) +(\S+?) ?i\b")
_CURE = "write it with the binary viewer, as in -mat_view binary:A.petsc"

Lines = Iterator[tuple[int, str]]


def read(path: str, wanted: Kind) -> Contents:
    """The first object of the wanted kind, or else the first of the other kind."""
    kinds = _objects(path)
    start = next((k for k in kinds if kinds[k] == wanted), next(iter(kinds)))
    top = "\n".join(text for _, text in islice(_lines(path, start), 12))

    def body() -> Lines:
        return ((k, text) for k, text in _lines(path, start) if not _REMARK.match(text))

    first = next(body(), (0, ""))[1]
    if re.search(r"(?m)= *\[$", top) and not any(t[:1] == "]" for _, t in _lines(path, start)):
        raise damaged("PETSc's closing bracket is missing")
    if first.startswith("row "):
        contents = _by_rows(body)
    elif "zzz" in top and (size := re.search(r"Size = (\d+) (\d+)", top)):
        contents = _triplets(body(), (int(size[1]), int(size[2])), len(first.split()))
    elif not re.match(r"[-+.\d]", first) or re.search(r"rows=\d|length=\d", top):
        raise InputError(f"this output of PETSc's viewer holds no values that can be read; {_CURE}")
    else:
        contents = _dense(body, kinds[start])
    is_symmetric = re.search(r"type ?[:=] ?\w*sbaij", top)
    return Contents(*contents, 0, SYMMETRIES["symmetric"] if is_symmetric else None, ("upper",))


def _objects(path: str) -> dict[int, Kind]:
    """The kind of each matrix and vector, by the line of its heading."""
    with open_text(path) as file:
        headings = ((k, _OBJECT.match(trimmed(t))) for k, t in enumerate(file, 1) if "Object:" in t)
        names = {
            k: found[1][:3] for k, found in headings if found and found[1][:3] in ("Mat", "Vec")
        }
    if not names:
        return {0: "matrix" if next(_lines(path, 0))[1].startswith("row") else "vector"}
    return {k: "matrix" if name == "Mat" else "vector" for k, name in names.items()}


def _lines(path: str, start: int) -> Lines:
    with open_text(path) as file:
        for line, text in islice(enumerate(file, 1), start, None):
            if "Object:" in text:
                return
            if trimmed(text):
                if not text.endswith(("\n", ")", ") ", ";")):
                    raise at_line(line, "the file is cut off inside this line; write it again")
                yield line, trimmed(text)


def _numbers(text: str, line: int) -> list[Any]:
    text = _INSIDE.sub(r"\1\2i", text) if "i" in text else text
    return [number(word, line) for word in re.sub(r" i\b", "i", text).split()]


def _by_rows(body: Any) -> tuple[tuple[int, int], Iterator[Entries]]:
    """Lines such as `row 0: (0, -2.)  (1, 1.)`. The matrix is square unless a column says more."""
    rows = columns = 0
    for line, text in body():
        label, _, rest = text.partition(":")
        if label != f"row {rows}" or _PAIR.sub("", rest).strip():
            raise at_line(line, f"expected PETSc's row {rows}, but found {quoted(text)}; {_CURE}")
        rows += 1
        columns = max([columns, *(int(column) + 1 for column, _ in _PAIR.findall(rest))])

    def entries() -> Iterator[tuple[int, int, Any]]:
        for row, (line, text) in enumerate(body()):
            for column, value in _PAIR.findall(text):
                yield row, int(column), number(value.replace(" ", ""), line)

    def batches() -> Iterator[Entries]:
        found = entries()
        while batch := list(islice(found, BATCH // 4)):
            yield Entries(*map(np.array, zip(*batch, strict=True)))

    return (rows, max(rows, columns)), batches()


def _triplets(
    lines: Lines, shape: tuple[int, int], width: int
) -> tuple[tuple[int, int], Iterator[Entries]]:
    def batches() -> Iterator[Entries]:
        ended = ((k, text + "\n") for k, text in lines)
        for numbers, table in number_blocks(ended, 3 + (width == 4), "row, column and value"):
            rows, columns = whole_numbers(table[:, :2], numbers, 1, shape) - 1
            yield Entries(rows, columns, table[:, 2:] @ [1, 1j][: table.shape[1] - 2])

    return shape, batches()


def _dense(body: Any, kind: Kind) -> tuple[tuple[int, int], Iterator[Entries]]:
    def rows() -> Iterator[list[Any]]:
        for count, (line, text) in enumerate(body()):
            row = _numbers(text.removeprefix(f"{count}:"), line)
            if len(row) != width:
                raise at_line(line, f"expected {width} value(s), but found {quoted(text)}; {_CURE}")
            yield row

    def runs() -> Iterator[NDArray[Any]]:
        found = rows()
        while batch := list(islice(found, BATCH // (4 * width) + 1)):
            yield np.ravel(batch)

    line, text = next(body())
    width, count = len(_numbers(text, line)) if kind == "matrix" else 1, sum(1 for _ in body())
    shape = (count, width) if kind == "matrix" else (1, count)
    return shape, dense_batches(shape, "C", runs())
