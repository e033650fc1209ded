"""A term as it is typed: `[EXPONENTS=] [FACTOR*]FILE + [FACTOR*]FILE - …`.

File names may hold any of these signs, so the files that exist decide how a term is read.
"""

import os
import re
from functools import cache
from typing import TypeAlias

from .._errors import InputError
from .._small.expressions import NUMBER
from .._small.ranges import Powers

Sum: TypeAlias = list[tuple[complex, str]]

_EXPONENTS = re.compile(r"(\d+(?:,\d+)*)=(.+)", re.DOTALL)
_FACTOR = re.compile(rf"\s*([-+]?)\s*(?:({NUMBER})\s*\*)?(.*)", re.DOTALL)


def names_files(text: str) -> bool:
    """Whether `text` is a term all of whose files exist."""
    return _existing_sum(_split_exponents(text)[1]) is not None


def parse_sum(text: str, folder: str = "") -> Sum:
    """The factor and the path of each file, whose name is relative to `folder`."""
    # Where a file is missing, guess its name, so that the reader can say which.
    found = _existing_sum(text, folder) or map(_summand, re.split(r"\s(?=[-+]\s)", text))
    return [(factor, within(folder, name)) for factor, name in found]


def within(folder: str, name: str) -> str:
    return os.path.join(folder, os.path.expanduser(name)) if folder else name


def parse_polynomial(texts: list[str], parameters: int, name: str) -> dict[Powers, Sum]:
    """The terms by their exponents. Those that name none take them from their order."""
    polynomial: dict[Powers, Sum] = {}
    position = 0
    for text in texts:
        powers, body = _split_exponents(text)
        if powers is None:
            if position > parameters > 1:
                raise InputError(
                    f"with {parameters} parameters, {name} takes a constant term and one for each "
                    f"parameter; give the exponents of {text}, as in "
                    f"{','.join('1' * parameters)}={text}"
                )
            linear = tuple(int(axis + 1 == position) for axis in range(parameters))
            powers = (position,) if parameters == 1 else linear
            position += 1
        if len(powers) != parameters:
            raise InputError(f"{text} needs {parameters} exponent(s), one for each --eps")
        if powers in polynomial:
            raise InputError(
                f"two terms of {name} have the exponents {','.join(map(str, powers))}; join them "
                "with +"
            )
        polynomial[powers] = parse_sum(body)
    return polynomial


def file_of(name: str) -> str | None:
    """The existing file that `file` or `file:variable` names."""
    path = os.path.expanduser(name)
    match = re.fullmatch(r"(.*?)(?::[\w./{}]+){1,2}", path, re.DOTALL)
    candidates = [path, path.rpartition(":")[0], match[1]] if match else [path]
    return next(filter(os.path.isfile, candidates), None)


def _split_exponents(text: str) -> tuple[Powers | None, str]:
    match = _EXPONENTS.fullmatch(text)
    if not match or file_of(text):
        return None, text
    return tuple(map(int, match[1].split(","))), match[2]


def _existing_sum(text: str, folder: str = "") -> Sum | None:
    @cache
    def from_position(start: int) -> Sum | None:
        if start == len(text):
            return []
        # The longest name first.
        for end in range(len(text), start, -1):
            if end == len(text) or text[end] in "+-":
                factor, name = _summand(text[start:end])
                if file_of(within(folder, name)) and (rest := from_position(end)) is not None:
                    return [(factor, name), *rest]
        return None

    return [(1, text)] if file_of(within(folder, text)) else from_position(0) or None


def _summand(text: str) -> tuple[complex, str]:
    sign, factor, name = _FACTOR.findall(text)[0]
    return complex(f"{sign}{factor or 1}"), name.strip()
