"""The numbers, lists, ranges and durations of the command line."""

import ast
import cmath
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from typing import Any

from .._errors import InputError
from .._small.names import in_order as by_name
from .._small.ranges import Disc, LogRange

_DEFAULT_COUNT, _LARGEST_COUNT = 11, 10**6
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def protected(text: str) -> str:
    """A value that argparse will not take for an option. `word` undoes this."""
    return f" {text}" if text.startswith("-") else text


def word(text: str) -> str:
    return text[1:] if text.startswith(" -") else text


def number(text: str) -> Any:
    """A float, or a complex number if it has an imaginary part."""
    try:
        value = complex(re.sub(r"i$", "j", text.strip()))
    except ValueError:
        raise ArgumentTypeError(f"{text.strip()!r} is not a number") from None
    if not cmath.isfinite(value):
        raise ArgumentTypeError(f"{text.strip()!r} is not a finite number")
    return value if value.imag else value.real


def real(text: str) -> float:
    if isinstance(value := number(text), complex):
        raise ArgumentTypeError(f"{text.strip()!r} is not a real number")
    return value


def numbers(text: str) -> list[Any]:
    """From a list of numbers and ranges, with commas between."""
    found: list[Any] = []
    for item in text.split(","):
        found += _spread(item)
        if len(found) > _LARGEST_COUNT:
            raise ArgumentTypeError(f"a list may hold up to {_LARGEST_COUNT} numbers")
    return found


def joined(lists: list[list[Any]] | None) -> list[Any]:
    return [value for values in lists or [] for value in values]


def orders(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+(,\d+)*", text):
        raise ArgumentTypeError(f"{text.strip()!r} is not a list of whole numbers such as 1,0")
    return tuple(map(int, text.split(",")))


def named(read: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    """A reader of `[NAME=]TEXT`, which gives the name or "", and what `read` makes of the text."""

    def split(text: str) -> tuple[str, Any]:
        match = re.fullmatch(r"([^\W\d]\w*(?:\[\d+\])?)=(.*)", text.strip(), re.DOTALL)
        return (match[1], read(match[2])) if match else ("", read(text))

    return split


def in_order(given: list[tuple[str, Any]], names: Sequence[str], flag: str, *default: Any) -> Any:
    """What a flag gave by name, in the order of `names`; or else as it was given."""
    if not any(name for name, _ in given):
        return [value for _, value in given]
    if "" in dict(given) or len(dict(given)) < len(given):
        raise InputError(f"give {flag} with a different name each time, or never with one")
    return by_name(dict(given), names, flag, *default)


def parameter_range(text: str) -> tuple[float, float] | LogRange | Disc:
    parts = text.split(":")
    if len(parts) == 3 and parts[2] == "log":
        return LogRange(real(parts[0]), real(parts[1]))
    if len(parts) == 3 and parts[0].lower() == "disc":
        return Disc(number(parts[1]), real(parts[2]))
    if len(parts) > 2 or "," in text:
        raise ArgumentTypeError(
            f"{text.strip()!r} is not LO:HI, LO:HI:log, one value, or disc:CENTRE:RADIUS; give "
            "--eps once for each parameter"
        )
    return real(parts[0]), real(parts[-1])


def seconds(text: str) -> float:
    """From 90, 90s, 1.5m, 2h, 1d, or H:MM:SS."""
    if clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    if span := re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)([smhd]?)", text):
        return float(span[1]) * _SECONDS[span[2]]
    raise ArgumentTypeError(f"{text.strip()!r} is not a length of time such as 90, 2h or 1:30:00")


def distributions(
    given: list[tuple[str, str]] | None, names: Sequence[str], flag: str = "--distribution"
) -> list[Any] | None:
    """Frozen distributions from calls such as norm(1, 0.1). A bare "uniform" is the default."""
    texts = in_order(given or [], names, flag, "uniform")
    return [None if text == "uniform" else _distribution(text, flag) for text in texts] or None


def _distribution(text: str, flag: str) -> Any:
    from scipy import stats

    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        family = getattr(stats, call.func.id)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise TypeError(f"{call.func.id} is no distribution of one variable")
        keywords = {item.arg: ast.literal_eval(item.value) for item in call.keywords}
        return family(*map(ast.literal_eval, call.args), **keywords)
    except (SyntaxError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"{flag} {text!r} is not understood; give a distribution of scipy.stats with "
            "its numbers, such as 'norm(1, 0.1)' or 'beta(2, 3, loc=0, scale=2)'"
        ) from error


def _spread(text: str) -> list[Any]:
    parts = text.split(":")
    if len(parts) == 1:
        return [number(text)]
    logarithmic = parts[-1] == "log"
    lo, hi, *rest = parts[:-1] if logarithmic and len(parts) > 2 else parts
    if len(rest) > 1 or not all(n.isdecimal() and 2 <= int(n) <= _LARGEST_COUNT for n in rest):
        raise ArgumentTypeError(
            f"{text.strip()!r} is not LO:HI:COUNT or LO:HI:COUNT:log, with a whole COUNT from 2 "
            f"to {_LARGEST_COUNT}"
        )
    steps = (int(rest[0]) if rest else _DEFAULT_COUNT) - 1
    first, last = number(lo), number(hi)
    if not logarithmic:
        return [first + (last - first) * k / steps for k in range(steps)] + [last]
    if not real(lo) or real(hi) / real(lo) <= 0:
        raise ArgumentTypeError(f"the logarithmic range {text.strip()!r} must not reach 0")
    return [first * (last / first) ** (k / steps) for k in range(steps)] + [last]
