"""Numbers in fields of fixed width, as a Fortran format such as (1P,4D20.12) describes them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .contents import BATCH
from .text import at_line, number, plain_numbers, quoted, require_whole_ending

_REAL = re.compile(r"([-+]?)(\d*)(?:\.(\d*))?(?:(?:[EDQ]|(?=[-+]))([-+]?\d+))?")


@dataclass(frozen=True)
class Format:
    per_line: int
    width: int
    # Those that a field with no point implies, and the power of ten for one with no exponent.
    decimals: int
    scale: int

    @classmethod
    def of(cls, text: str) -> "Format":
        plain = re.sub(r"\s|(?<=\.\d)E\d|(?<=\.\d\d)E\d", "", text.upper())[1:-1]
        outer = re.fullmatch(r"(?:([-+]?\d+)P,?)?(\d*)\((.*)\)", plain)
        scale, repeat, plain = outer.groups() if outer else (None, "", plain)
        found = re.fullmatch(
            r"(?:([-+]?\d+)P,?)?(\d*)(?:(\d+)X,)?(I|E[SN]?|[DFG])(\d+)(?:\.(\d+))?", plain
        )
        if not found or not int(found[5]) * int(found[2] or 1) * int(repeat or 1):
            raise InputError(
                f"the Fortran format {quoted(text)} is not read; write the file with one such as "
                "(10I8) or (4E20.12)"
            )
        per_line, width = int(repeat or 1) * int(found[2] or 1), int(found[5]) + int(found[3] or 0)
        if found[4] == "I":
            return cls(per_line, width, 0, 0)
        return cls(per_line, width, int(found[6] or 0), int(found[1] or scale or 0))

    def lines_for(self, count: int) -> int:
        return -(-count // self.per_line)


class Fields:
    """The next `count` numbers of some numbered lines, handed out in runs of any length."""

    def __init__(self, lines: Iterator[tuple[int, str]], form: Format, count: int) -> None:
        self._lines, self._form, self._left = lines, form, count
        self._ready = np.zeros(0)

    def take(self, count: int) -> NDArray[Any]:
        while len(self._ready) < count:
            self._ready = np.concatenate([self._ready, self._block()])
        taken, self._ready = np.split(self._ready, [count])
        return taken

    def _block(self) -> NDArray[Any]:
        form = self._form
        count = min(self._left, form.per_line * (BATCH // form.per_line + 1))
        block = list(islice(self._lines, form.lines_for(count)))
        if not count or len(block) < form.lines_for(count):
            raise InputError(
                "the file is cut off before all the numbers that its header announces; copy or "
                "write it again"
            )
        self._left -= count
        text = " ".join(text for _, text in block).replace("\n", " ")
        words = text.split()
        # Some programs keep to the format's count but not to its width, so blanks come first.
        has_points = not form.decimals or text.count(".") == count
        has_exponents = not form.scale or sum(map(text.count, "eEdD")) == count
        is_plain = len(words) == count and has_points and has_exponents
        table = plain_numbers([" ".join(words)]) if is_plain else None
        if not block[-1][1].endswith("\n"):
            require_whole_ending([word + "\n" for word in words[-4:-1]] + words[-1:], block[-1][0])
        if table is not None:
            return table[0]
        counts = (min(form.per_line, count - k * form.per_line) for k in range(len(block)))
        return np.concatenate([self._by_width(*at) for at in zip(block, counts, strict=True)])

    def _by_width(self, numbered: tuple[int, str], count: int) -> list[float]:
        (line, text), form = numbered, self._form
        fields = text.split()
        if len(fields) != count or not all(_REAL.fullmatch(each.upper()) for each in fields):
            # Columns past the last field may number the card.
            if (count - 1) * form.width >= len(text.rstrip()) or text[
                count * form.width : 72
            ].strip():
                raise at_line(
                    line,
                    f"expected {count} number(s) of {form.width} characters, but found "
                    f"{quoted(text.strip())}; correct the header, or copy or write the file again",
                )
            fields = [text[k * form.width : (k + 1) * form.width] for k in range(count)]
        return [self._value(field, line) for field in fields]

    def _value(self, field: str, line: int) -> float:
        found = _REAL.fullmatch(re.sub(r"(?<=[EDQ]) ", "+", field.strip().upper()))
        if not found or not (found[2] or found[3]):
            number(field.strip(), line)
            raise at_line(line, f"{quoted(field)} is not a real number; write one such as -1.5e3")
        sign, whole, fraction, exponent = found.groups()
        power = int(exponent or -self._form.scale) - self._form.decimals * (fraction is None)
        return number(f"{sign}{whole}.{fraction or 0}e{power}", line).real
