"""Check the times, parameter values and orders that a solution is asked for. Not collective."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import InputError
from .._small.names import in_order, parameter_names
from .._small.ranges import Disc, Domain, Powers, Range

Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
Order: TypeAlias = int | Sequence[int] | Mapping[str, int]

# The ends of a range are often computed, so a value may miss them by a few roundings.
_ULPS = 4 * float(np.finfo(float).eps)
_LEAST_RTOL = 1e-13
# A derivative is a Taylor coefficient times a factorial, and the next factorial overflows.
_HIGHEST_ORDER = 170


def slack(part: Range) -> float:
    """How far outside its range a value may lie."""
    return _ULPS * abs(part.centre) + _ULPS * part.radius


def checked_times(
    t: ArrayLike, t_reached: float, t_end: float, earliest: float = 0.0
) -> NDArray[Any]:
    """`t` as an array of the same shape, which holds 0 and times from `earliest` to `t_reached`."""
    times = _real(_numbers(t, "t"), "t must be real")
    lo, hi = sorted((0.0, t_reached))
    margin = _ULPS * abs(t_reached)
    outside = (times < lo - margin) | (times > hi + margin)
    if outside.any():
        cure = (
            "solve or resume to a time that covers it"
            if t_reached == t_end
            else f"the run was stopped on its way to t = {t_end:.12g}, so resume it"
        )
        raise InputError(
            f"t = {float(times[outside][0])!r} is outside the solved span "
            f"[{lo:.12g}, {hi:.12g}]; {cure}"
        )
    times = np.asarray(np.clip(times, lo, hi))
    early = (times != 0) & (abs(times) < abs(earliest))
    if (skipped := early & (abs(times) < abs(earliest) * (1 - _ULPS))).any():
        raise InputError(
            f"t = {float(times[skipped][0])!r} comes before earliest = {earliest:.12g}, so this "
            "result does not serve it; solve with a smaller earliest"
        )
    return np.where(early, earliest, times)


def checked_points(eps: Values, domain: Domain, names: Sequence[str] = ()) -> NDArray[Any]:
    """`eps` as an array inside `domain`, whose last axis runs over the parameters.

    The arrays in a dictionary by name are broadcast against each other.
    """
    names = parameter_names(len(domain), names)
    table: Any = eps
    # A table whose columns have these names, as one of pandas, may hold them in any order.
    if len(names) > 1 and hasattr(table, "keys") and set(table.keys()) == set(names):
        eps = {name: table[name] for name in names}
    if isinstance(eps, Mapping):
        points = _broadcast(list(map(_numbers, in_order(eps, names, "eps"), names)))
    else:
        points = _numbers(eps, "eps")
        points = points[..., None] if len(domain) == 1 else points
    if points.shape[-1:] != (len(domain),):
        raise InputError(
            f"the solution has {len(domain)} parameters, so eps must hold {len(domain)} values, "
            f"or be an array with that many columns; its shape is {points.shape}"
        )
    columns = [_inside(points[..., axis], part, names[axis]) for axis, part in enumerate(domain)]
    return np.stack(columns, axis=-1)


def checked_order(order: Order, domain: Domain, names: Sequence[str] = ()) -> Powers:
    """One order of derivative for each parameter. A bare 0, or a name left out, stands for none."""
    names = parameter_names(len(domain), names)
    order = in_order(order, names, "order", 0) if isinstance(order, Mapping) else order
    order = order.tolist() if isinstance(order, np.ndarray) else order
    orders: list[Any] = list(order) if isinstance(order, Sequence) else [order]
    if not all(isinstance(k, Integral) and int(k) >= 0 for k in orders):
        raise InputError(f"order must be made of whole numbers from 0 up, not {order!r}")
    if sum(orders) > _HIGHEST_ORDER:
        raise InputError(f"double precision has no derivatives past the order {_HIGHEST_ORDER}")
    if isinstance(order, Integral) and order == 0:
        return (0,) * len(domain)
    if len(orders) != len(domain):
        example = (1, *[0] * (len(domain) - 1))
        raise InputError(
            f"order needs one entry for each parameter, such as {example}, not {order!r}"
        )
    for axis, (part, k) in enumerate(zip(domain, orders, strict=True)):
        if k and part.radius == 0:
            raise InputError(
                f"{names[axis]} was solved at the single value "
                f"{part.centre:.12g}, so derivatives along it are unknown; solve on a range "
                "around that value"
            )
    return tuple(int(k) for k in orders)


def checked_time_order(time_order: Any) -> int:
    if not isinstance(time_order, Integral) or time_order not in (0, 1, 2):
        raise InputError(f"time_order must be 0, 1 or 2, not {time_order!r}")
    return int(time_order)


def checked_levels(q: ArrayLike) -> NDArray[Any]:
    levels = _real(_numbers(q, "q"), "q must be real")
    if levels.size == 0 or np.any((levels <= 0) | (levels >= 1)):
        raise InputError(f"a quantile's q must lie strictly between 0 and 1, not {q!r}")
    return levels


def checked_rtol(rtol: float | None, default: float) -> float:
    """The tolerance of a statistic."""
    if rtol is None:
        return max(default, _LEAST_RTOL)
    if not (isinstance(rtol, Real) and _LEAST_RTOL <= float(rtol) < 1):
        raise InputError(f"rtol must be a number from {_LEAST_RTOL:g} to below 1, not {rtol!r}")
    return float(rtol)


def as_numbers(given: Any, name: str) -> NDArray[Any]:
    """Real or complex doubles, with NaN for a masked entry."""
    try:
        values = np.asarray(given)
        if values.dtype.kind in "SUb":
            raise TypeError
        values = values.astype(complex if values.dtype.kind == "c" else float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or an array of numbers, not {given!r:.200}"
        ) from None
    return np.where(given.mask, np.nan, values) if np.ma.is_masked(given) else values


def clipped(points: NDArray[Any], domain: Domain) -> NDArray[Any]:
    """The points, moved in where they lie a rounding outside an interval."""
    columns = [
        column if isinstance(part, Disc) else column.real.clip(part.lo, part.hi)
        for column, part in zip(points.T, domain, strict=True)
    ]
    return np.stack(columns, axis=1)


def by_tile(tiles: Sequence[Domain], points: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
    """Each tile that holds some of the points, with the numbers of those points."""
    if len(tiles) == 1 and len(points):
        yield 0, np.arange(len(points))
        return
    distances = [
        np.max([_beyond(points[:, axis], part) for axis, part in enumerate(tile)], axis=0)
        for tile in tiles
    ]
    nearest = np.argmin(distances, axis=0)
    for tile in np.unique(nearest):
        yield int(tile), np.flatnonzero(nearest == tile)


def _beyond(values: NDArray[Any], part: Range) -> NDArray[Any]:
    if isinstance(part, Disc):
        return np.maximum(abs(values - part.centre) - part.radius, 0)
    return np.maximum(np.maximum(part.lo - values.real, values.real - part.hi), 0)


def _inside(values: NDArray[Any], part: Range, name: str) -> NDArray[Any]:
    if not isinstance(part, Disc):
        cure = "for complex values, solve on a parkrylov.Disc"
        values = _real(values, f"{name} was solved on the real range {part}; {cure}")
    outside = _beyond(values, part) > slack(part)
    if outside.any():
        raise InputError(
            f"{name} = {values[outside][0].item()!r} is outside the solved range, {part}; "
            "solve again on a range that covers it"
        )
    return values if isinstance(part, Disc) else np.clip(values, part.lo, part.hi)


def _broadcast(columns: list[NDArray[Any]]) -> NDArray[Any]:
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    except ValueError:
        raise InputError(
            f"the arrays in eps have the shapes {', '.join(str(each.shape) for each in columns)}, "
            "which do not broadcast; for every combination, give them axes of their own, as "
            "numpy.ix_ does"
        ) from None


def _numbers(given: ArrayLike, name: str) -> NDArray[Any]:
    values = as_numbers(given, name)
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite, but holds NaN, Inf, None or a masked entry")
    return values


def _real(values: NDArray[Any], complaint: str) -> NDArray[Any]:
    if np.any(values.imag):
        raise InputError(complaint)
    return values.real
