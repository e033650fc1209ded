"""Rows of numbers as plain text or CSV, as people and spreadsheets write them.

Where a file has two readings, it is refused. docs/input-files.md states the rules.
"""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .cells import cells_of, delimiter_of, with_decimal_points
from .contents import Kind
from .headings import (
    DATE,
    EMPTY_CELL,
    MISSING,
    PADDING,
    Line,
    first_labelled_row,
    first_row,
    is_text,
)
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

# A name with its unit, and with the time that COMSOL adds.
_NAME = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?(?: @ \S+)?')
# What stands for a value that was not measured, where that is allowed.
_GAP = "\0"


class Table(NamedTuple):
    """The columns of numbers."""

    values: NDArray[Any]
    # Each line above them that has a cell for each.
    headers: Sequence[list[str]] = ()
    # The rows as they are written.
    lines: Sequence[str] = ()
    # Whether a column of dates or of times of day was left out.
    is_dated: bool = False

    def place_of(self, *names: str) -> int | None:
        """The column with one of these names. A unit may follow it, and its case may differ."""
        for spelled in (str, _bare, _caseless):
            wanted = set(map(spelled, names))
            places = {k for row in self.headers for k, c in enumerate(row) if spelled(c) in wanted}
            if len(places) > 1:
                raise InputError(f"several columns are named {names[0]!r}; rename all but one")
            if places:
                return places.pop()
        return None

    def without(self, columns: Iterable[int]) -> "Table":
        kept = sorted(set(range(self.values.shape[1])) - set(columns))
        headers = [[row[k] for k in kept] for row in self.headers]
        return self._replace(values=self.values[:, kept], headers=headers)


def read_table(path: str, wanted: Kind, is_literal: bool = False, gaps: bool = False) -> Table:
    """If it `is_literal`, a first row of numbers is a row. With `gaps`, a missing value is NaN."""
    with open_text(path) as file:
        texts = file.readlines()
    require_whole_ending(texts, len(texts))
    values = plain_numbers(texts) if not any(map(_has_gap, texts)) else None
    if values is None:
        table = _interpret(texts, wanted, gaps)
    else:
        table = Table(values, (), list(filter(str.strip, texts)))
    if not is_literal and not table.headers:
        _require_no_numeric_heading(table, path)
    return table


def _bare(name: str) -> str:
    return re.sub(r"^'|\s*(\[.*\]|\(.*\)| in \S+| / \S+)?( @ .*)?$", "", name.strip())


def _caseless(name: str) -> str:
    """T is mostly a temperature, and not the time."""
    return "T" if _bare(name) == "T" else _bare(name).casefold()


def _has_gap(text: str) -> bool:
    """Whether splitting at any white space could hide an empty cell or split a number."""
    return "\t" in text or not text.isascii()


def _interpret(texts: list[str], wanted: Kind, gaps: bool) -> Table:
    lines = _filled(texts)
    start = first_row(lines)
    if lines and start == len(lines):
        start = first_labelled_row(
            lines, partial(cells_of, delimiter=delimiter_of(lines[-2:], wanted))
        )
    if start == len(lines):
        raise InputError(
            "no line starts with a number, or is a row of labels and numbers; give a table, or a "
            "Matrix Market, PETSc binary, MATLAB, .npy or .npz file"
        )
    headings, lines = lines[:start], lines[start:]
    declared = (re.fullmatch(r'"?sep=(.)"?', line.text) for line in headings)
    delimiter = next((match[1] for match in declared if match), "")
    if not delimiter and wanted == "matrix" and len(lines) == 1 and headings:
        # One row cannot tell two columns from a decimal comma, but two names above it can.
        both = f"{headings[-1].text}\n{lines[0].text}"
        delimiter = "," * bool(re.fullmatch(r"[^,;|\t]+,[^,;|\s][^,;|\t]*\n-?\d+,\d+", both))
    delimiter = delimiter or delimiter_of(lines, wanted)
    has_index = _has_index_column(headings, lines, delimiter)
    lines = lines[1:] if has_index and not headings else lines
    written = [line.text for line in lines]
    above = [trimmed(text) for text in texts[: lines[0].number - 1][-9:] if trimmed(text)]
    # numpy and COMSOL write the names as a last comment.
    above = [text for text in above[:-1] if text[0] not in "#%"] + above[-1:]
    width, values, dropped = len(cells_of(lines[0], delimiter)), None, {0} if has_index else set()
    if not has_index and (delimiter != " " or not any(map(_has_gap, written))):
        values = plain_numbers(written, delimiter.strip(" ") or None)
    kept, is_dated = list(range(width)), False
    if values is None:
        rows = [cells_of(line, delimiter) for line in lines]
        names = cells_of(headings[-1], delimiter) if headings else []
        dropped |= _text_columns(rows, names, delimiter, lines[0].number)
        is_dated = any(DATE.fullmatch(cell) for k, cell in enumerate(rows[0]) if k in dropped)
        kept, rows = _rectangle(rows, lines, names, dropped, gaps)
        if any("," in cell for row in rows for cell in row):
            rows = with_decimal_points(rows, lines, delimiter)
        values = np.array(
            [
                [np.nan if cell == _GAP else number(cell, line.number) for cell in row]
                for row, line in zip(rows, lines, strict=True)
            ]
        )
    return Table(values, _headers(above, delimiter, width, kept), written, is_dated)


def _filled(texts: list[str]) -> list[Line]:
    """The lines with a cell. A spreadsheet shows ### for a wide number; comments have frames."""

    def is_comment(k: int) -> bool:
        return 0 <= k < len(texts) and re.match(r"#+[^#\n]|#$", trimmed(texts[k])) is not None

    lines = []
    for k, text in enumerate(texts):
        is_cell = "###" in text and set(trimmed(text)) == {"#"}
        if not is_cell or is_comment(k - 1) or is_comment(k + 1):
            text = without_comment(text)
        if trimmed(text).strip(PADDING) or trimmed(text) == EMPTY_CELL:
            lines.append(Line(k + 1, text.rstrip("\n").strip("\ufeff\x1a")))
    return lines


def _headers(above: list[str], delimiter: str, width: int, kept: list[int]) -> list[list[str]]:
    found = []
    for line in (Line(0, text.lstrip("#% ")) for text in above):
        ways = [cells_of(line, delimiter)]
        if delimiter in " \t":
            ways += [re.split(r"\s{2,}|\t", line.text), _NAME.findall(line.text)]
        # The line has lost a first cell that was empty, if a tab followed it.
        ways += [["", *ways[0]]] * (delimiter == "\t" and kept[0] > 0)
        for cells in ways:
            is_wide = len(cells) == width or (delimiter != " " and not any(cells[width:]))
            if is_wide and len(cells) > kept[-1] and all(cells[k] for k in kept):
                found.append([cells[k].strip('"') for k in kept])
                break
    return found


def _require_no_numeric_heading(table: Table, path: str) -> None:
    """pandas names its columns 0, 1, …, and some programs write a count before the values."""
    (count, width), first = table.values.shape, table.values[0].tolist()
    if first != list(range(width)) and first != [count - 1]:
        return
    top, *rest = (re.split(r"[\s,;|]+", trimmed(text).strip(PADDING)) for text in table.lines)
    are_decimal = all(re.search(r"[.eE]", cell) for row in rest for cell in row)
    if count > 2 and len(top) == width and all(map(str.isdecimal, top)) and are_decimal:
        what = "a count of the values" if first[0] else "the column names that pandas writes"
        raise InputError(
            f"its first row, {quoted(trimmed(table.lines[0]))}, is ambiguous: {what}, or values; "
            f"start it with # if it is a heading, or else read the file as {path}:table"
        )


def _text_columns(rows: list[list[str]], names: list[str], delimiter: str, line: int) -> set[int]:
    """Those that hold only words. After a blank, a word may be the unit of the number before it."""
    found: set[int] = set()
    for k in range(max(len(rows[0]), len(names)) if len(rows) > 1 or names else 0):
        cells = (row[k] for row in rows if k < len(row) and row[k])
        first = next(cells, "")
        if is_text(first) and all(map(is_text, cells)):
            found.add(k)
            is_unit = re.fullmatch(r"(?i)units?", "".join(names[k : k + 1]))
            if is_unit and len({tuple(row[k : k + 1]) for row in rows}) > 1:
                raise at_line(line, "the rows have different units; convert them to one")
        elif delimiter == " ":
            break
    return found


def _has_index_column(headings: list[Line], lines: list[Line], delimiter: str) -> bool:
    """pandas and R number the rows in a first column, and leave its heading empty."""
    top, *rest = [*headings[-1:], *lines]
    if delimiter == " " or not rest or cells_of(top, delimiter)[0]:
        return False
    labels = [text.partition(delimiter)[0].strip(' "') for _, text in rest]
    if not headings and cells_of(top, delimiter)[1:] != _counting(0, top.text.count(delimiter)):
        return False
    return labels in (_counting(0, len(rest)), _counting(1, len(rest)))


def _counting(first: int, count: int) -> list[str]:
    return [str(first + k) for k in range(count)]


def _rectangle(
    rows: list[list[str]], lines: list[Line], names: list[str], dropped: set[int], gaps: bool
) -> tuple[list[int], list[list[str]]]:
    """The columns to keep, and their cells. Those at a side with no name and no value go too."""
    all_named = len(names) == len(rows[0]) and all(
        n for k, n in enumerate(names) if k not in dropped
    )
    # A single row cannot show whether its empty first cell is a margin or a gap.
    has_margin = not all_named and (len(rows) > 1 or bool(names))
    left = min(next((k for k, c in enumerate(row) if c), 0) for row in rows) if has_margin else 0

    def places(row: list[str]) -> list[int]:
        end = len(row)
        while end > (len(names) if all_named else left + 1) and not row[end - 1]:
            end -= 1
        return [k for k in range(left, end) if k not in dropped]

    first = 0 if not gaps and places(rows[0]) else int(np.argmax([len(places(r)) for r in rows]))
    kept = places(rows[first])
    if not kept:
        raise at_line(lines[0].number, "the table has no column of numbers; add one")
    for row, line in zip(rows, lines, strict=True):
        own = kept if gaps and len(row) > kept[-1] else places(row)
        row[:] = [
            _GAP if gaps and (not row[k] or MISSING.fullmatch(row[k])) else row[k] for k in own
        ]
        if "" in row:
            raise at_line(
                line.number, f"column {own[row.index('')] + 1} is empty; write 0 if it is zero"
            )
        if len(row) != len(kept):
            raise at_line(
                line.number,
                f"the row {quoted(line.text)} has length {len(row)}, but that on line "
                f"{lines[first].number} has {len(kept)}; give each row a number in each column "
                "and start any remark with #, or save the matrix as Matrix Market",
            )
    return kept, rows
