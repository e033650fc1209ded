"""Check the numbers and names that describe a run. Nothing here is collective."""

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from .._errors import InputError
from .._parallel.petsc import as_scalars
from .._small.ranges import Disc, Domain, Interval, LogInterval, LogRange, Range

ORTHOGONALIZATIONS = "auto", "none", "window", "full"
# A result cannot be trusted to more digits than a few sums keep.
SMALLEST_RTOL = 1e-14
MAX_PARAMETERS, _MOST_DISCS = 16, 2
_MOST_PIECES, MOST_TIMES = 10_000, 100_000


def checked_number(value: Any, name: str) -> float:
    array = np.asarray(value if np.isscalar(value) or isinstance(value, np.ndarray) else None)
    if array.shape or array.dtype.kind not in "iuf" or not np.isfinite(array):
        raise InputError(f"{name} must be one finite real number, not {value!r}")
    return float(array)


def checked_end(t: Any) -> float:
    if isinstance(t, list | tuple) or np.ndim(t):
        raise InputError("t is the end time, one number; name further times in t_eval")
    return checked_number(t, "t")


def checked_t_eval(t_eval: Any, t_end: float) -> tuple[float, ...]:
    """The times without repeats, from 0 towards the end."""
    try:
        given = [] if t_eval is None else list(islice(t_eval, MOST_TIMES + 1))
    except TypeError:
        given = [t_eval]
    if len(given) > MOST_TIMES:
        raise InputError(
            f"t_eval holds more than {MOST_TIMES:,} times, and each costs a state; name fewer, "
            "since outputs and states can be had at any time without it"
        )
    times = {checked_number(t, "each time in t_eval") for t in given}
    lo, hi = sorted((0.0, t_end))
    # A computed end of a list, as from logspace, may miss t by rounding.
    slack = 8 * np.finfo(float).eps * abs(t_end)
    for t in times:
        if not lo - slack <= t <= hi + slack:
            raise InputError(f"t_eval holds {t:.12g}, which is not between 0 and t = {t_end:.12g}")
    return tuple(sorted({min(max(t, lo), hi) for t in times}, key=abs))


def checked_earliest(earliest: Any, t_end: float, t_eval: tuple[float, ...]) -> float:
    earliest = checked_number(0.0 if earliest is None else earliest, "earliest")
    if not min(0.0, t_end) <= earliest <= max(0.0, t_end):
        raise InputError(f"earliest = {earliest:.12g} is not between 0 and t = {t_end:.12g}")
    if skipped := [t for t in t_eval if 0 < abs(t) < abs(earliest) * (1 - 1e-15)]:
        raise InputError(
            f"t_eval holds {skipped[0]:.12g}, which comes before earliest = {earliest:.12g}; "
            "leave it out, or solve with a smaller earliest"
        )
    return earliest


def checked_tolerances(rtol: Any, atol: Any) -> tuple[float, float]:
    rtol, atol = checked_number(rtol, "rtol"), checked_number(atol, "atol")
    if rtol < 0 or atol < 0:
        raise InputError(f"rtol and atol cannot be negative, but are {rtol:g} and {atol:g}")
    if rtol >= 1:
        raise InputError(f"rtol={rtol:g} would allow any answer; give a small number, such as 1e-8")
    if rtol < SMALLEST_RTOL and atol == 0:
        raise InputError(
            f"rtol={rtol:g} is a tolerance below the rounding errors of double precision; use "
            f"{SMALLEST_RTOL:g} or more (most problems allow 1e-11), or give atol"
        )
    return rtol, atol


def checked_domain(eps: Any) -> Domain:
    if isinstance(eps, np.ndarray):
        eps = eps.tolist()
    several = isinstance(eps, list | tuple) and any(map(_is_range, eps))
    named = isinstance(eps, Mapping) and eps
    domain = tuple(map(_checked_range, eps.values() if named else eps if several else [eps]))
    if len(domain) > MAX_PARAMETERS:
        raise InputError(
            f"eps has {len(domain)} parameters, but the limit is {MAX_PARAMETERS}, past which the "
            "work grows out of reach; fix some of them, and add their terms to the constant one"
        )
    if sum(isinstance(part, Disc) for part in domain) > _MOST_DISCS:
        raise InputError(
            f"at most {_MOST_DISCS} parameters can range over a Disc, since the error is checked "
            "on a grid of all of them; give the others as (lo, hi)"
        )
    return domain


def checked_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def checked_seconds(value: Any, name: str, checkpoint: Any) -> float:
    if value is None:
        return np.inf
    if checked_number(value, name) < 0:
        raise InputError(f"{name} must be a number of seconds, not {value!r}")
    if checkpoint is None:
        raise InputError(f"{name} needs a file to save to; give checkpoint=")
    return float(value)


def checked_pieces(pieces: Any) -> int:
    if not isinstance(pieces, Integral) or not 1 <= int(pieces) <= _MOST_PIECES:
        raise InputError(f"pieces must be a positive integer up to {_MOST_PIECES}, not {pieces!r}")
    return int(pieces)


def check_hooks(progress: Any, options_prefix: Any) -> None:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (fraction, words), not {progress!r}")
    if not isinstance(options_prefix, str) or not re.fullmatch(r"([A-Za-z]\w*)?", options_prefix):
        raise InputError(f"options_prefix must be a word such as 'heat_', not {options_prefix!r}")


def _is_range(item: Any) -> bool:
    return isinstance(item, Disc | LogRange | list | tuple | np.ndarray)


def _checked_range(given: Any) -> Range:
    if isinstance(given, Disc):
        radius = checked_number(given.radius, "the radius of a Disc")
        centre = np.asarray(given.centre)
        if radius < 0 or centre.shape or centre.dtype.kind not in "iufc" or not np.isfinite(centre):
            raise InputError(f"{given!r} needs a finite centre and a radius that is not negative")
        return Disc(as_scalars(centre, "the centre of the Disc").item(), radius)
    if isinstance(given, LogRange):
        ends = _checked_range((given.lo, given.hi))
        assert isinstance(ends, Interval)
        if ends.lo <= 0:
            raise InputError(f"{given!r} must be positive; give a range that holds 0 as (lo, hi)")
        return LogInterval(ends.lo, ends.hi)
    if not _is_range(given) or len(given) != 2:
        raise InputError(
            f"eps must be a range, (lo, hi), a LogRange or a Disc, or a list or a dictionary with "
            f"one for each parameter, not {given!r}; for a single value give (value, value)"
        )
    lo, hi = (
        checked_number(end, "each end of eps (use a Disc for complex values)") for end in given
    )
    if lo > hi:
        raise InputError(f"the range of eps is reversed: give ({hi:.12g}, {lo:.12g})")
    return Interval(lo, hi)
