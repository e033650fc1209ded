"""Harwell-Boeing and Rutherford-Boeing files, also as ANSYS writes them.

After the header come the start of each column, the row of each entry, the values, and perhaps
right-hand sides. Each part is read through a stream of its own.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .contents import (
    BATCH,
    SYMMETRIES,
    Contents,
    Entries,
    Kind,
    damaged,
    dense_batches,
    rows_of_entries,
)
from .fortran import Fields, Format
from .text import at_line, open_text, trimmed

# A title, the counts of lines, and the type with the sizes.
HEADER = re.compile(r"(?i)(?:.*\n+)?(?:[ \t]*\d+\b){3,5}\s*\n *[rcpiq][suhzr][ae]\s+\d+\s+\d+\s+\d")

_TYPE = re.compile(r"(?i)([rcpiq][suhzr][ae])\s+(\d+)\s+(\d+)\s+(\d+)")
_FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_SYMMETRY = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


def read(path: str, name: str | None, wanted: Kind, files: ExitStack) -> Contents:
    """The matrix. Where a vector is wanted or `name` is a number, a right-hand side."""

    def lines_after(line: int) -> Iterator[tuple[int, str]]:
        lines = islice(enumerate(files.enter_context(open_text(path)), 1), line, None)
        return ((k, text) for k, text in lines if trimmed(text))

    top = [(k, trimmed(text)) for k, text in islice(lines_after(0), 6)] + [(0, "")] * 3
    at, found = next((at, m) for at in (2, 1) if (m := _TYPE.match(top[at][1])))
    field, symmetry, assembly = list(found[1].lower())
    rows, columns, count = map(int, found.groups()[1:])
    if assembly == "e" or field == "q":
        raise InputError(
            f"this Harwell-Boeing file of type {found[1]} holds "
            f"{'element matrices' if assembly == 'e' else 'no values'}; write the assembled "
            "matrix with its values, as type RUA or RSA or as Matrix Market"
        )
    if symmetry in _SYMMETRY and rows != columns:
        raise at_line(top[at][0], f"a {rows}×{columns} matrix has no symmetry; mark it {field}ra")
    parts = {"p": 0, "c": 2}.get(field, 1)
    formats = list(map(Format.of, _FORMAT.findall(top[at + 1][1])))
    if len(formats) < 2 + bool(parts):
        raise at_line(
            top[at][0] + 1,
            "expected the Fortran formats of the pointers, the indices and the values; write "
            "them as in (10I8) (10I8) (4E20.12)",
        )
    sides = re.match(r"(?i)([fm])[a-z ]{0,2}\s+(\d+)", top[at + 2][1])
    last_line = top[at + 1 + bool(sides)][0]
    counts = [columns + 1, count, count * parts]

    def section(number: int, form: Format, length: int) -> Fields:
        before = sum(map(Format.lines_for, formats[:number], counts))
        return Fields(islice(lines_after(last_line), before, None), form, length)

    if name is not None or (wanted == "vector" and min(rows, columns) > 1):
        total = int(sides[2]) if sides else 0
        chosen = _chosen_side(path, name, total, sides[1].upper() if sides else "")
        fields = section(3, formats[-1], total * rows * max(parts, 1))
        runs = _side(fields, rows, chosen, max(parts, 1))
        return Contents((rows, 1), dense_batches((rows, 1), "C", runs))

    def batches() -> Iterator[Entries]:
        pointers, indices = (section(k, formats[k], counts[k]) for k in (0, 1))
        values = section(2, formats[2], counts[2]) if parts else None
        for places in rows_of_entries(_lengths(pointers, columns), count):
            own = indices.take(places.size)
            if np.any((own < 1) | (own > rows) | (own % 1 != 0)):
                raise damaged(f"a row index is not a whole number from 1 to {rows}")
            taken = _scalars(values, places.size, parts) if values else np.ones(places.size)
            yield Entries(own.astype(np.int64) - 1, places, taken)

    return Contents((rows, columns), batches(), count, SYMMETRIES.get(_SYMMETRY.get(symmetry, "")))


def _chosen_side(path: str, name: str | None, total: int, storage: str) -> int:
    if not total or storage != "F":
        raise InputError(
            f"this Harwell-Boeing file holds a matrix and {'sparse' if total else 'no'} right-hand "
            "sides; write it with a full one (in ANSYS, Rhs = YES in HBMAT), or save the vector "
            "as a column of numbers"
        )
    name = "1" if total == 1 and name in (None, "rhs") else name
    if not (name and name.isdecimal() and 1 <= int(name) <= total):
        raise InputError(f"the file holds {total} right-hand side(s); name one, as in {path}:1")
    return int(name) - 1


def _side(fields: Fields, rows: int, chosen: int, parts: int) -> Iterator[NDArray[Any]]:
    for side in range(chosen + 1):
        for start in range(0, rows, BATCH):
            run = _scalars(fields, min(BATCH, rows - start), parts)
            if side == chosen:
                yield run


def _scalars(fields: Fields, count: int, parts: int) -> NDArray[Any]:
    taken = fields.take(count * parts)
    return taken if parts == 1 else taken[::2] + 1j * taken[1::2]


def _lengths(pointers: Fields, columns: int) -> Iterator[NDArray[Any]]:
    last = pointers.take(1)
    if last[0] != 1:
        raise damaged(f"its first column starts at {last[0]:g}, and not at 1")
    for start in range(0, columns, BATCH):
        run = pointers.take(min(BATCH, columns - start))
        yield np.diff(run, prepend=last).clip(-1, 2.0**62).astype(np.int64)
        last = run[-1:]
