"""Rows of numbers as plain text or CSV, as people and spreadsheets write them.

Where a file has two readings, it is refused. docs/input-files.md states the rules.
"""

import csv
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .contents import Contents, Kind, from_array
from .text import (
    at_line,
    number,
    open_text,
    parse,
    plain_numbers,
    quoted,
    require_whole_ending,
    trimmed,
    without_comment,
)

_PADDING = " \t,;|\"'"
# A row of a single column, not a blank line.
_EMPTY_CELL = '""'
_SEPARATORS = re.compile(r"[\s,;|\"']+")
_MISSING = re.compile(r"(?i)n/?a|nan|null|none|missing|inf|infinity|true|false|#.*")
_COMMA_NUMBER = re.compile(r"[-+\u2212]?\d+(?:,\d+)?(?:[eEdD][-+]?\d+)?")
# Nobody writes two whole numbers like this: 3,05 or -0,5 or 0,3333333333.
_ONLY_DECIMAL = re.compile(r",0\d|[-\u2212]0,|,\d{10}")
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2},\d{3}")
# Not a no-break space, which groups digits.
_BLANKS = re.compile(r"[ \t]+")


class _Line(NamedTuple):
    number: int
    text: str


def read(path: str, wanted: Kind) -> Contents:
    with open_text(path) as file:
        texts = file.readlines()
    require_whole_ending(texts, len(texts))
    table = plain_numbers(texts) if not any(map(_has_gap, texts)) else None
    return from_array(_interpret(texts, wanted) if table is None else table)


def _has_gap(text: str) -> bool:
    """Whether splitting at any white space could hide an empty cell or split a number."""
    return "\t" in text or not text.isascii()


def _interpret(texts: list[str], wanted: Kind) -> NDArray[Any]:
    lines = [
        _Line(k, text.rstrip("\n").strip("\ufeff\x1a"))
        for k, text in enumerate(map(without_comment, texts), 1)
        if trimmed(text).strip(_PADDING) or trimmed(text) == _EMPTY_CELL
    ]
    start = _first_row(lines)
    if start == len(lines):
        raise InputError(
            "no line starts with a number; give a column, row or table of numbers without row "
            "labels, or a Matrix Market, PETSc binary, MATLAB, .npy or .npz file"
        )
    headings, lines = lines[:start], lines[start:]
    if headings:
        _require_no_stray_row(headings[-1])
    declared = (re.fullmatch(r'"?sep=(.)"?', line.text) for line in headings)
    delimiter = next((match[1] for match in declared if match), None) or _delimiter(lines, wanted)
    if _has_index_column(headings, lines, delimiter):
        lines = [_Line(k, text.partition(delimiter)[2]) for k, text in lines]
        lines = lines if headings else lines[1:]
    if delimiter != " " or not any(_has_gap(line.text) for line in lines):
        table = plain_numbers([line.text for line in lines], delimiter.strip(" ") or None)
        if table is not None:
            return table
    rows = _rectangle(lines, delimiter, _cells(headings[-1], delimiter) if headings else [])
    if any("," in cell for row in rows for cell in row):
        rows = _with_decimal_points(rows, lines, delimiter)
    return np.array(
        [[number(cell, line.number) for cell in row] for row, line in zip(rows, lines, strict=True)]
    )


def _first_row(lines: list[_Line]) -> int:
    """Where the headings end. An empty cell is one of them only if another follows it."""
    start = 0
    for k, line in enumerate(lines):
        if trimmed(line.text) != _EMPTY_CELL:
            if not _is_heading(line.text):
                break
            start = k + 1
    return start


def _is_heading(text: str) -> bool:
    """A title or column names. A number with a slip in it must not pass for one."""
    first = _SEPARATORS.split(trimmed(text).lstrip(_PADDING))[0]
    if not first or _MISSING.fullmatch(first) or parse(first) is not None:
        return False
    if re.match(r"\W*\d", first):  # "3D wave" is a title, and "1.5x" is not.
        return re.match(r"\W*[123][dD] [^\W\d]", text) is not None
    return any(letter.isalpha() for letter in text) or not any(map(str.isdigit, text))


def _require_no_stray_row(heading: _Line) -> None:
    """Numbers with one word before them, just above the data, may well belong to the data."""
    words = _SEPARATORS.split(trimmed(heading.text).strip(_PADDING))
    if len(words) > 1 and all(parse(word) is not None for word in words[1:]):
        raise at_line(
            heading.number,
            f"{quoted(heading.text)} is ambiguous: a heading, or the first row; start it with # "
            f"if it is a heading, or else remove {quoted(words[0])}",
        )


def _delimiter(lines: list[_Line], wanted: Kind) -> str:
    """What stands between the cells; " " is any run of blanks."""
    body = "\n".join(trimmed(line.text) for line in lines)
    for delimiter in ";|":
        if delimiter in body:
            return delimiter
    # Where a tab alone separates two values, a comma is part of a number.
    has_tabs = re.search(r"[^\s,]\t+[^\s,]", body)
    if "," in body and not has_tabs and not _commas_are_decimal(lines, wanted):
        return ","
    return "\t" if "\t" in body and not re.search(r"\S +\S", body) else " "


def _commas_are_decimal(lines: list[_Line], wanted: Kind) -> bool:
    if not all(_COMMA_NUMBER.fullmatch(w.strip('"')) for _, text in lines for w in text.split()):
        return False
    marked = [line for line in lines if "," in line.text]
    if any(len(t.split()) > 1 or '"' in t or _ONLY_DECIMAL.search(t) for _, t in marked):
        return True
    if wanted == "matrix" and len(lines) > 1:
        return False
    if len(marked) < len(lines):
        return True
    line, text = marked[0].number, marked[0].text.strip()
    raise at_line(
        line,
        f"{quoted(text)} is ambiguous: one number with a decimal comma, or two columns; write "
        f"{text.replace(',', '.')} for one number, or {text.replace(',', ', ')} for two",
    )


def _has_index_column(headings: list[_Line], lines: list[_Line], delimiter: str) -> bool:
    """pandas and R number the rows in a first column, and leave its heading empty."""
    top, *rest = [*headings[-1:], *lines]
    if delimiter == " " or not rest or _cells(top, delimiter)[0]:
        return False
    labels = [text.partition(delimiter)[0].strip(' "') for _, text in rest]
    if not headings and _cells(top, delimiter)[1:] != _counting(0, top.text.count(delimiter)):
        return False
    return labels in (_counting(0, len(rest)), _counting(1, len(rest)))


def _counting(first: int, count: int) -> list[str]:
    return [str(first + k) for k in range(count)]


def _cells(line: _Line, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in _BLANKS.split(trimmed(line.text))]
    if '"' not in line.text:
        return [trimmed(cell) for cell in line.text.split(delimiter)]
    cells = next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True))
    return [trimmed(cell) for cell in cells]


def _rectangle(lines: list[_Line], delimiter: str, names: list[str]) -> list[list[str]]:
    """The cells, without the columns on either side that have neither a name nor a value."""
    rows = [_cells(line, delimiter) for line in lines]
    all_named = len(names) == len(rows[0]) and all(names)
    # A single row cannot show whether its empty first cell is a margin or a gap.
    has_margin = not all_named and (len(rows) > 1 or bool(names))
    left = min(next((k for k, c in enumerate(row) if c), 0) for row in rows) if has_margin else 0
    for row, line in zip(rows, lines, strict=True):
        del row[:left]
        while len(row) > (len(names) if all_named else 1) and not row[-1]:
            row.pop()
        if "" in row:
            raise at_line(
                line.number, f"column {left + row.index('') + 1} is empty; write 0 if it is zero"
            )
        if len(row) != len(rows[0]):
            raise at_line(
                line.number,
                f"the row {quoted(line.text)} has length {len(row)}, but that on line "
                f"{lines[0].number} has {len(rows[0])}; make the rows equally long, and start any "
                "remark with #",
            )
    return rows


def _with_decimal_points(
    rows: list[list[str]], lines: list[_Line], delimiter: str
) -> list[list[str]]:
    cells = [(line.number, cell) for row, line in zip(rows, lines, strict=True) for cell in row]
    marked = [(k, cell) for k, cell in cells if "," in cell]
    line, example = marked[0]
    if dotted := next(((k, cell) for k, cell in cells if "." in cell), None):
        raise at_line(
            line,
            f"{quoted(example)} is ambiguous, since {quoted(dotted[1])} on line {dotted[0]} has a "
            "point; use one decimal mark throughout, and no separator of thousands",
        )
    # Spreadsheets put semicolons between cells just where the comma is the decimal mark.
    if delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
        raise at_line(
            line,
            f"{quoted(example)} is ambiguous: the comma may mark decimals or thousands; write "
            f"{example.replace(',', '.')} or {example.replace(',', '')}",
        )
    return [[_pointed(cell) for cell in row] for row in rows]


def _pointed(cell: str) -> str:
    """What is no number either way stays as it is, for the message."""
    pointed = cell.replace(",", ".")
    return cell if parse(pointed) is None else pointed
