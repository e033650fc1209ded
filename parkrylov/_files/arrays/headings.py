"""Tell the words in a table from its numbers: titles, column names, and columns of text.

A value that went wrong must never pass for words, since its row or column would then vanish.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .text import at_line, parse, quoted, trimmed

PADDING = " \t,;|\"'"
# A row of a single column, not a blank line.
EMPTY_CELL = '""'
MISSING = re.compile(
    r"(?i)[-+<]?(n/?a|n\.a\.|nan[qs]?(\(\w*\))?|nat|null|none|missing|undefined|overflow|inf"
    r"|infinity|true|false|err:\d+)>?|#.*|\*+|-{1,2}|\?+|\.|[\u2013\u2014]"
)
DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?")

_SEPARATORS = re.compile(r"[\s,;|\"']+")
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average):?")


class Line(NamedTuple):
    number: int
    text: str


def is_text(cell: str) -> bool:
    """Words or a date. "3D wave" is text, and "1.5x" is not."""
    if MISSING.fullmatch(cell) or parse(cell) is not None:
        return False
    if re.match(r"\W*\d", cell):
        return bool(re.match(r"\W*[123][dD] [^\W\d]", cell) or DATE.fullmatch(cell))
    return any(map(str.isalpha, cell))


def first_row(lines: Sequence[Line]) -> int:
    """Where the headings end, if the rows start with a number or a date."""
    start = 0
    for k, line in enumerate(lines):
        # An empty cell is one of the headings only if another follows it.
        if trimmed(line.text) != EMPTY_CELL:
            if not (_is_heading(lines, k) or _is_title(lines, k)):
                break
            start = k + 1
    if 0 < start < len(lines) and not _is_set_off(lines, start - 1):
        _require_no_stray_row(lines[start - 1])
    return start


def first_labelled_row(lines: Sequence[Line], cells: Callable[[Line], list[str]]) -> int:
    """The same where they start with text. The rows have their numbers where the last one does."""

    def numeric(line: Line) -> list[int]:
        return [k for k, c in enumerate(cells(line)) if parse(c.replace(",", ".")) is not None]

    places = numeric(lines[-1])
    if not places:
        return len(lines)
    if _SUMMARY.fullmatch(label := cells(lines[-1])[0]):
        raise at_line(lines[-1].number, f"the row {quoted(label)} looks like a summary; remove it")

    def is_row(line: Line) -> bool:
        own = cells(line)
        return len(own) > places[-1] and not all(is_text(own[k]) for k in places)

    start = len(lines) - 1
    while start and is_row(lines[start - 1]):
        if _is_set_off(lines, start - 1) and (start == 1 or numeric(lines[start - 1]) != places):
            break
        start -= 1
    for k, line in enumerate(lines[:start]):
        is_last = k == start - 1 and not _is_set_off(lines, k)
        if numeric(line) == places or (is_last and numeric(line)):
            raise _ambiguous(line, "make the rows below it alike")
    return start


def _words(line: Line) -> list[str]:
    return _SEPARATORS.split(trimmed(line.text).strip(PADDING))


def _is_heading(lines: Sequence[Line], k: int) -> bool:
    text, first = trimmed(lines[k].text), _words(lines[k])[0]
    if not any(map(str.isalnum, text)):
        # A rule under a heading, or a frame around one. Fortran prints stars for a large number.
        first_near = max(k - 20, 0)
        is_frame = sum(trimmed(other.text) == text for other in lines[first_near : k + 9]) > 1
        has_words = any(is_text(_words(other)[0]) for other in lines[first_near : k + 9 * is_frame])
        if set(text) <= set("-=_~+|: \t") and len(first) > 2:
            return has_words
        return (is_frame and has_words) or set(text) <= set("[]()")
    return not DATE.fullmatch(first) and (is_text(first) or bool(re.match(r"\W*[123][dD] ", text)))


def _is_title(lines: Sequence[Line], k: int) -> bool:
    """One that starts with a number, such as "2024 heating test", with an empty row below it."""
    words = _words(lines[k])
    has_words = any(len(word) > 3 and is_text(word) for word in words)
    is_one_cell = not re.search(r"[;|\t]|,\S", trimmed(lines[k].text).strip(PADDING))
    return has_words and is_one_cell and _is_set_off(lines, k)


def _is_set_off(lines: Sequence[Line], k: int) -> bool:
    """Whether an empty row follows this line, in a file that is not spaced so throughout."""
    steps = [
        b.number - a.number for a, b in zip(lines[k : k + 2], lines[k + 1 : k + 3], strict=False)
    ]
    return len(steps) == 2 and steps[0] > steps[1]


def _require_no_stray_row(heading: Line) -> None:
    """Numbers with one word before them, just above the data, may well belong to the data."""
    words = _words(heading)
    if len(words) > 1 and all(parse(word) is not None for word in words[1:]):
        raise _ambiguous(heading, f"remove {quoted(words[0])}")


def _ambiguous(line: Line, cure: str) -> Exception:
    return at_line(
        line.number,
        f"{quoted(line.text)} is ambiguous: a heading, or the first row; start it with # if it is "
        f"a heading, or else {cure}",
    )
