"""Decode text as editors and spreadsheets save it, and read numbers as programs spell them."""

import cmath
import codecs
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .contents import BATCH
from .streams import open_bytes

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")
_COMMENT = re.compile(
    r"""(?:^|(?<=[\s\ufeff]))
    (?!\#N/A | \#NV\b | \#[A-Z/0]+[!?] | \#+\s*[,;])  # a spreadsheet's failed cell
    (?!(?<=\d\s)%(?:\s*$ | \s*[,;|"] | \s+[-+.,\d]+(?:\s|%|$)))  # 50 %
    [%\#].*""",
    re.VERBOSE,
)
_COMPLEX = re.compile(r"\(?([-+0-9.eE ]*[0-9.])[ij]\)?")


def encoding_of(start: bytes) -> str:
    """The encoding of a text that begins with these bytes."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if 0 not in low and 2 * high.count(0) > len(high):
            return encoding
    # Numbers are ASCII in every code page, so there is no need to guess which one it is.
    return "utf-8-sig"


def decoded(start: bytes) -> str:
    """The first bytes of a file as text, in which every line ends in a line feed."""
    text = start.decode(encoding_of(start[:256]), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def first_lines(start: str) -> list[str]:
    """The lines of that text that are not blank, but for the last of many, which may be cut."""
    lines = [text for text in map(trimmed, start.split("\n")) if text]
    return lines[:-1] if len(lines) > 20 or len(start) > 16_000 else lines


def open_text(path: str) -> IO[str]:
    """The file as text in which every line ends in a line feed."""
    with open_bytes(path) as stream:
        encoding = encoding_of(stream.read(256))
    return io.TextIOWrapper(open_bytes(path), encoding, errors="replace")


def trimmed(line: str) -> str:
    """Without the blanks around it, stray byte-order marks and DOS's end-of-file mark."""
    return line.strip().strip("\ufeff\u200b\x1a").strip()


def without_comment(line: str) -> str:
    """Up to a % or # that starts a word. A spreadsheet's #N/A or #DIV/0! stands for a value."""
    if "#" not in line and "%" not in line:
        return line
    found = _COMMENT.search(re.sub(r'"[^"]*"', lambda text: "x" * len(text[0]), line))
    return line[: found.start()] + line[found.end() :] if found else line


def at_line(number: int, message: str) -> InputError:
    return InputError(f"line {number}: {message}")


def quoted(text: str) -> str:
    """A piece of the file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:60] + "…")


def plain_numbers(lines: Sequence[str], delimiter: str | None = None) -> NDArray[Any] | None:
    """The lines as a table, at C speed, if they hold nothing but equally many finite numbers.

    Otherwise None, and the caller goes through them with `number`.
    """
    if not any(map(str.strip, lines)):
        return None
    for spelling in (lines, map(_respelled, lines)):
        try:
            table = np.loadtxt(spelling, comments=None, delimiter=delimiter, ndmin=2)
        except ValueError:
            continue
        return table if np.isfinite(table).all() else None
    return None


def number_blocks(
    lines: Iterable[tuple[int, str]], width: int, what: str
) -> Iterator[tuple[list[int], NDArray[Any]]]:
    """Numbered lines of so many real numbers, as tables with their lines' numbers.

    Blanks or commas stand between the numbers, and `what` names them for a message.
    """
    filled = ((k, text) for k, text in lines if trimmed(text))
    ending: list[str] = []
    while block := list(islice(filled, BATCH // 2)):
        numbers, texts = [k for k, _ in block], [text.replace(",", " ") for _, text in block]
        table = plain_numbers(texts)
        if table is None or table.shape != (len(block), width):
            table = np.array([_row(k, text, width, what) for k, text in block])
        yield numbers, table
        ending = (ending + texts[-4:])[-4:]
    if ending:
        require_whole_ending(ending, numbers[-1])


def _row(line: int, text: str, width: int, what: str) -> list[Any]:
    row = [number(word, line) for word in trimmed(text).replace(",", " ").split()]
    if len(row) != width or any(isinstance(value, complex) for value in row):
        raise at_line(
            line,
            f"expected {what}, but found {quoted(trimmed(text))}; correct the line, or copy or "
            "write the file again if it is cut off",
        )
    return row


def whole_numbers(table: NDArray[Any], lines: Sequence[int], lo: Any, hi: Any) -> NDArray[Any]:
    """The columns of a table of indices, as rows. Each lies from its `lo` to its `hi`."""
    wrong = (table < lo) | (table > hi) | (table != np.rint(table))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        least, most = (np.broadcast_to(end, table.shape)[row, column] for end in (lo, hi))
        raise at_line(
            lines[row],
            f"the index {table[row, column]:.15g} is not a whole number from {least} to {most}; "
            "correct it, or write the file again",
        )
    return table.T.astype(np.int64)


def number(word: str, line: int) -> float | complex:
    """The finite number that all of `word` spells."""
    value = parse(word)
    if value is None:
        cure = "write a decimal point, and no commas" if "," in word else "write one such as -1.5e3"
        if word.endswith("%"):
            cure = "write a percentage as a fraction, such as 0.5, and start a remark with #"
        elif set(word) in ({"*"}, {"#"}):
            cure = "the value did not fit its column, so write the file again with a wider one"
        raise at_line(line, f"{quoted(word)} is not a number; {cure}")
    if not cmath.isfinite(value):
        raise at_line(
            line,
            f"{quoted(word)} is NaN or Inf in double precision; every entry must be finite",
        )
    return value


def parse(word: str) -> float | complex | None:
    """The number that all of `word` spells, or None."""
    word = _respelled(word)
    if "_" in word:  # Python would take it for a separator of digits.
        return None
    try:
        return float(word)
    except ValueError:
        pass
    if match := _BARE_EXPONENT.fullmatch(word):
        return float(f"{match[1]}e{match[2]}")
    if match := _COMPLEX.fullmatch(word):
        try:
            return complex(re.sub(r" *([+-]) *", r"\1", match[1].replace("+-", "-")) + "j")
        except ValueError:
            pass
    return None


def require_whole_ending(last_lines: Sequence[str], line: int) -> None:
    """Refuse a file that stops inside its last number, where the numbers before give it away.

    A missing line end alone proves nothing: many editors write none.
    """
    if len(last_lines) < 4 or last_lines[-1].endswith("\n"):
        return
    words = [re.split(r"[\s;,]", text.rstrip()[-100:])[-1] for text in last_lines[-4:]]
    *earlier, last = (re.sub(r"\d", "0", w.lstrip("+-").lower()).replace("-", "+") for w in words)
    form = earlier[0]
    if set(earlier) == {form} and "0e+0" in form and form[:-1].startswith(last) and last:
        raise at_line(
            line,
            f"the file seems cut off inside its last number, {quoted(words[-1])}; copy or write "
            "it again, or end the line if the number is whole",
        )


def _respelled(text: str) -> str:
    """With Fortran's exponent letter and the typographic minus replaced."""
    return text.replace("D", "e").replace("d", "e").replace("\u2212", "-")
