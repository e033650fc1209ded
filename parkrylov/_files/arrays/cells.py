"""Split the lines of a table into cells, and tell a comma between two from a decimal comma."""

import csv
import re

from .contents import Kind
from .headings import Line, is_text
from .text import at_line, parse, quoted, trimmed

_COMMA_NUMBER = re.compile(r"[-+\u2212]?\d+(?:,\d+)?(?:[eEdD][-+]?\d+)?")
# Nobody writes two whole numbers like this: 3,05 or -0,5 or 0,3333333333.
_ONLY_DECIMAL = re.compile(r",0\d|[-\u2212]0,|,\d{10}")
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2},\d{3}")
# Not a no-break space, which groups digits.
_CELL = re.compile(r'"[^"]*"(?![^ \t])|[^ \t]+')


def delimiter_of(lines: list[Line], wanted: Kind) -> str:
    """What stands between the cells; " " is any run of blanks."""
    body = "\n".join(trimmed(line.text) for line in lines)
    if '"' in body:
        body = re.sub(r'"[^"\n]*"', lambda cell: "x" if is_text(cell[0][1:-1]) else cell[0], body)
    # Between tabs, text may hold any sign.
    if "\t" in body and any(map(_has_words, lines[:9])) and all("\t" in x.text for x in lines):
        return "\t"
    for delimiter in ";|":
        if delimiter in body:
            return delimiter
    # Where a tab alone separates two values, a comma is part of a number.
    has_tabs = re.search(r"[^\s,]\t+[^\s,]", body)
    if "," in body and not has_tabs and not _commas_are_decimal(lines, wanted):
        return ","
    return "\t" if "\t" in body and not re.search(r"\S +\S", body) else " "


def _has_words(line: Line) -> bool:
    return any(is_text(trimmed(cell)) for cell in line.text.split("\t"))


def _commas_are_decimal(lines: list[Line], wanted: Kind) -> bool:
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


def cells_of(line: Line, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in _CELL.findall(trimmed(line.text))] or [""]
    if '"' not in line.text:
        return [trimmed(cell) for cell in line.text.split(delimiter)]
    cells = next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True))
    return [trimmed(cell) for cell in cells]


def with_decimal_points(
    rows: list[list[str]], lines: list[Line], delimiter: str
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
