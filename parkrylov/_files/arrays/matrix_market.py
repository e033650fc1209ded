"""Matrix Market files, as a stream in which every line is checked.

scipy's reader holds the whole file, and takes 1.5D+02 for 1.5 and 1,5 for 1 without a word.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .contents import BATCH, SYMMETRIES, Contents, Entries, Symmetry, differ
from .text import (
    at_line,
    number,
    open_text,
    plain_numbers,
    quoted,
    require_whole_ending,
    trimmed,
    without_comment,
)

BANNER = re.compile(r"(?im)^[^\w\n]*%(%MatrixMarket| ?Matrix ?Market[ \t]+(matrix|vector))")

_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER_WORDS = (
    ("matrix", "vector"),
    ("coordinate", "array"),
    tuple(_VALUES),
    ("general", *SYMMETRIES),
)


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    count: int
    indices: int  # On each line: none in an array, one in a vector, two in a matrix.
    field: str
    symmetry: str
    last_line: int


@dataclass(frozen=True)
class _Block:
    """Consecutive lines of the file."""

    lines: list[str]
    first: int

    def filled(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the words of each line that holds an entry."""
        for line, text in enumerate(self.lines, self.first):
            if words := _words(text):
                yield line, words

    def line_of(self, entry: Any) -> int:
        return next(islice(self.filled(), int(entry), None))[0]


def read(path: str, files: ExitStack) -> Contents:
    text = files.enter_context(open_text(path))
    header = _read_header(text)
    symmetry = None
    batches: Iterator[Entries] = (entries for _, entries in _blocks(text, header))
    if not header.indices:
        batches = (Entries(*(part[batch.values != 0] for part in batch)) for batch in batches)
    if header.symmetry != "general":
        symmetry = replace(SYMMETRIES[header.symmetry], line_of=partial(_line_of, path))
        batches = _watching_diagonal(batches, symmetry, path)
    count = header.count if header.indices else 0
    return Contents(header.shape, batches, count, symmetry)


def _words(line: str) -> list[str]:
    return trimmed(without_comment(line)).split()


def _read_header(text: IO[str]) -> _Header:
    lines = enumerate(iter(text.readline, ""), 1)
    line, banner = next((k, trimmed(found)) for k, found in lines if BANNER.match(found))
    kinds = banner.lower().partition("market")[2].split()
    if len(kinds) != len(_BANNER_WORDS):
        raise at_line(
            line,
            f"the header {quoted(banner)} needs four words after its first; write, say, "
            "'%%MatrixMarket matrix coordinate real general'",
        )
    for word, known in zip(kinds, _BANNER_WORDS, strict=True):
        if word not in known:
            raise at_line(line, f"the header says {quoted(word)}; write {' or '.join(known)}")
    kind, layout, field, symmetry = kinds
    if (layout, field) == ("array", "pattern"):
        raise at_line(line, "an array cannot be a pattern; write coordinate, or real")

    names = ["rows", "columns"] if kind == "matrix" else ["length"]
    axes = len(names)
    if layout == "coordinate":
        names.append("entries")
    line, words = next(((k, _words(found)) for k, found in lines if _words(found)), (0, []))
    if not words:
        raise InputError("the file is cut off before its line of sizes; copy or write it again")
    sizes = [number(word, line) for word in words]
    if len(sizes) != len(names) or any(s.imag or s.real < 0 or s.real % 1 for s in sizes):
        raise at_line(
            line,
            f"expected the sizes as whole numbers ({', '.join(names)}), but found "
            f"{quoted(' '.join(words))}; correct this line or the header",
        )
    rows, columns = (1, *(int(size.real) for size in sizes[:axes]))[-2:]
    if symmetry != "general" and rows != columns:
        raise at_line(line, f"a {rows}×{columns} matrix cannot be {symmetry}; mark it general")
    if layout == "coordinate":
        return _Header((rows, columns), int(sizes[-1].real), axes, field, symmetry, line)
    side = _triangle_side(rows, symmetry)
    count = rows * columns if symmetry == "general" else side * (side + 1) // 2
    return _Header((rows, columns), count, 0, field, symmetry, line)


def _triangle_side(rows: int, symmetry: str) -> int:
    return rows - 1 if symmetry == "skew-symmetric" else rows


def _blocks(text: IO[str], header: _Header) -> Iterator[tuple[_Block, Entries]]:
    seen, line = 0, header.last_line + 1
    ending: list[str] = []
    while lines := text.readlines(16 * BATCH):
        block = _Block(lines, line)
        table = _table(block, header)
        if seen + len(table) > header.count:
            both = header.symmetry != "general" and not header.indices
            raise at_line(
                block.line_of(header.count - seen),
                f"there are more than the {header.count} entries that the header announces; "
                + (
                    f"a {header.symmetry} array lists one triangle, so mark it general if it "
                    "lists both triangles"
                    if both
                    else f"correct the sizes on line {header.last_line}"
                ),
            )
        rows, columns = _places(table, block, header, seen)
        values = _values(table[:, header.indices :], block, header.field)
        yield block, Entries(rows, columns, values)
        seen, line, ending = seen + len(table), line + len(lines), (ending + lines[-4:])[-4:]
    if seen < header.count:
        raise at_line(
            line - 1,
            f"the file is cut off after {seen} of the {header.count} entries that its header "
            f"announces; copy or write it again, or correct the sizes on line {header.last_line}",
        )
    require_whole_ending(ending, line - 1)


def _table(block: _Block, header: _Header) -> NDArray[Any]:
    """One row of numbers for each entry."""
    width = header.indices + _VALUES[header.field]
    table = plain_numbers(block.lines)
    if table is not None and table.shape[1] == width:
        return table
    rows = []
    for line, words in block.filled():
        if not block.lines[line - block.first].endswith("\n") and len(words) < width:
            raise at_line(line, "the file is cut off inside this line; copy or write it again")
        row = [number(word, line) for word in words]
        if len(row) != width or any(isinstance(value, complex) for value in row):
            values = [[], ["value"], ["real part", "imaginary part"]][_VALUES[header.field]]
            names = [[], ["index"], ["row", "column"]][header.indices] + values
            raise at_line(
                line,
                f"expected one {header.field} entry ({', '.join(names)}), but found "
                f"{quoted(' '.join(words))}; correct this line or the header",
            )
        rows.append(row)
    return np.array(rows, float).reshape(-1, width)


def _places(table: NDArray[Any], block: _Block, header: _Header, seen: int) -> Any:
    """The rows and the columns of these entries, of which `seen` came before."""
    if not header.indices:
        return _array_places(seen + np.arange(len(table)), header)
    indices = table[:, : header.indices]
    limits = header.shape[-header.indices :]
    wrong = (indices < 1) | (indices > limits) | (indices != np.rint(indices))
    if wrong.any():
        entry, axis = np.argwhere(wrong)[0]
        index = indices[entry, axis]
        cure = "Matrix Market counts from 1" if index == 0 else "correct it or the sizes"
        raise at_line(
            block.line_of(entry),
            f"the index {index:.15g} is not a whole number from 1 to {limits[axis]}; {cure}",
        )
    places = indices.T.astype(np.int64) - 1
    return places if header.indices == 2 else (np.zeros_like(places[0]), places[0])


def _array_places(position: NDArray[Any], header: _Header) -> Any:
    """An array lists its columns in turn; if it has a symmetry, only their lower parts."""
    rows = header.shape[0]
    if header.symmetry == "general":
        return np.divmod(position, rows)[::-1]
    # Seen from the end, the columns hold 1, 2, 3, … entries.
    from_end = float(header.count - 1) - position
    whole_columns = np.floor((np.sqrt(8 * from_end + 1) - 1) / 2)
    rise = from_end - whole_columns * (whole_columns + 1) / 2
    last_column = _triangle_side(rows, header.symmetry) - 1
    return np.array([rows - 1 - rise, last_column - whole_columns], np.int64)


def _values(table: NDArray[Any], block: _Block, field: str) -> NDArray[Any]:
    if field == "pattern":
        return np.ones(len(table))
    if field == "complex":
        return table[:, 0] + 1j * table[:, 1]
    values = table[:, 0]
    if field.endswith("integer") and (wrong := np.flatnonzero(values % 1)).size:
        raise at_line(
            block.line_of(wrong[0]),
            f"{values[wrong[0]]} is not an integer, but the header says {field}; write real there",
        )
    return values


def _watching_diagonal(
    batches: Iterator[Entries], symmetry: Symmetry, path: str
) -> Iterator[Entries]:
    """Warn of the first diagonal entry that is not its own mirror image."""
    for batch in batches:
        yield batch
        rows, _, values = (part[batch.rows == batch.columns] for part in batch)
        odd = rows[differ(values, symmetry.mirror(values))]
        if odd.size:
            warnings.warn(
                f"{path}: line {_line_of(path, odd[0], odd[0])}: a {symmetry.name} matrix cannot "
                "have this entry on its diagonal; the diagonal is read as it is written",
                stacklevel=1,
            )
            break
    yield from batches


def _line_of(path: str, row: int, column: int) -> int:
    """Where an entry is listed. It reads the file again, so that only a message pays for it."""
    with open_text(path) as text:
        for block, entries in _blocks(text, _read_header(text)):
            found = np.flatnonzero((entries.rows == row) & (entries.columns == column))
            if found.size:
                return block.line_of(found[0])
    raise InputError("the file changed while it was read; try again when it is complete")
