"""The tables that a command names: signals, values of ε, and measurements. Not collective."""

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._files.arrays.table import Table
from .._files.arrays.whole import read_columns
from .._results.outputs import Outputs
from .expressions import file_of
from .values import in_order

_TABLE_NAME = re.compile(r".*\.(csv|tsv|txt|dat|npy|npz|mat|mtx|gz|bz2|xz)(:[\w./{}]+)?", re.I)
_UNIT = re.compile(r".*?[(\[]([^\[\]]*)[)\]]\s*")


def signals_of(texts: list[str] | None, sol: Outputs) -> list[Any] | None:
    """The signal of each open input, from `[NAME=]SIGNAL`."""
    pairs = map(_split_signal, texts or [])
    given = [(name, read_signal(g) if names_a_table(g) else g) for name, g in pairs]
    return in_order(given, list(sol._step_tilings), "--signal", None) if texts else None


def signal_files(texts: list[str] | None) -> list[str | None]:
    """The file that each `[NAME=]SIGNAL` names, if it does."""
    return [file_of(signal) for _, signal in map(_split_signal, texts or [])]


def names_a_table(text: str) -> bool:
    """Whether a signal is the name of a file, and no expression."""
    return _TABLE_NAME.fullmatch(text.strip()) is not None


def read_signal(path: str, column: int | None = None) -> tuple[NDArray[Any], NDArray[Any]]:
    """The times, and the values in another column, from 1 on."""
    times, table = _timed(path, read_columns(path))
    width = table.values.shape[1]
    if not (width == 1 if column is None else 0 < column <= width):
        raise InputError(
            f"{path} has {width + 1} column(s); a signal needs two, of times and of values. In a "
            "problem file, column = 1 picks the first after the times"
        )
    return times, table.values[:, (column or 1) - 1]


def read_points(path: str, sol: Outputs) -> NDArray[Any]:
    """As points by parameters. A column is found by its name, or else by its place."""
    table, names, domain = read_columns(path), sol._parameter_names, sol._tiling.domain
    if "t" in (cell for row in table.headers for cell in row):
        raise InputError(f"{path} has a column t; remove it, and give the times with --t")
    places = [_place(path, table, sol, name) for name in names]
    if set(places) == {None} and table.values.shape[1] == len(names):
        _warn_of_order(path, table, names, bool(sol._names.parameters))
        return table.values
    lacking = [n for n, k, p in zip(names, places, domain, strict=True) if k is None and p.radius]
    if lacking:
        raise InputError(
            f"{path} has no column named {lacking[0]}; name a column for each of "
            f"{', '.join(names)}, or give just these in this order"
        )
    held = np.ones(len(table.values))
    pairs = zip(places, domain, strict=True)
    return np.transpose([p.centre * held if k is None else table.values[:, k] for k, p in pairs])


def read_measurements(
    path: str, sol: Outputs, chosen: list[int]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The times, and times by all outputs, with NaN where nothing was measured.

    A column is found by its name. Failing that, the columns are the `chosen` outputs, or all.
    """
    times, table = _timed(path, read_columns(path, gaps=True), sol)
    names, width = sol._output_names, table.values.shape[1]
    places = {k: _place(path, table, sol, names[k]) for k in chosen or range(len(names))}
    found = {k: place for k, place in places.items() if place is not None}
    if not found and width == len(places):
        _warn_of_order(
            path, table, [names[k] for k in places], bool(sol._names.outputs and not chosen)
        )
        found = dict(zip(places, range(width), strict=True))
    elif not found or (chosen and len(found) < len(chosen)):
        raise InputError(
            f"{path} has {width} column(s) after the times, which do not match the outputs; name "
            f"each column after its output ({', '.join(names[:8])}), or list them with --outputs"
        )
    elif not chosen and len(found) < min(width, len(names)):
        unused = table.without(found.values()).headers[-1]
        warnings.warn(
            f"{path}: no output is named {', '.join(unused)}, so that is not used", stacklevel=1
        )
    data = np.full((len(times), len(names)), np.nan, table.values.dtype)
    data[:, list(found)] = table.values[:, list(found.values())]
    return times, data


def chosen_outputs(sol: Outputs, given: str | None) -> list[int]:
    """From a list of names or numbers."""
    count, names = sol._tiling.output_count, sol._output_names
    numbers = {str(k): k for k in range(count)} | {name: k for k, name in enumerate(names)}
    words = [] if not given else [given] if given in numbers else given.split(",")
    for word in words:
        if word not in numbers:
            raise InputError(
                f"there is no output {word}; they are numbered 0 to {count - 1}, and named "
                f"{', '.join(names[:8])}{', …' * (count > 8)}"
            )
    if len(set(words)) < len(words):
        raise InputError("--outputs names an output twice; name each once")
    return [numbers[word] for word in words]


def _split_signal(text: str) -> tuple[str, str]:
    """A file's name may hold = too."""
    name, equals, signal = text.partition("=")
    return (name.strip(), signal) if equals and not file_of(text) else ("", text)


def _timed(path: str, table: Table, sol: Outputs | None = None) -> tuple[NDArray[Any], Table]:
    """The column named t or time, or else the first; and the other columns."""
    place = _place(path, table, sol, "t", "time", "times")
    if place is None and table.is_dated:
        raise InputError(
            f"{path} has dates or times of day; add a column t with the time since the start"
        )
    times = table.values[:, place or 0]
    if times.imag.any() or np.isnan(times).any():
        raise InputError(f"{path} has missing or complex times; put the times in its first column")
    return times.real, table.without([place or 0])


def _place(path: str, table: Table, sol: Outputs | None, name: str, *others: str) -> int | None:
    """The column with this name or with its label. A column in another unit is refused."""
    labels = sol._names.labels if sol else {}
    label = labels.get(name, "")
    place = table.place_of(name, *others)
    if place is None and label and list(labels.values()).count(label) == 1:
        place = table.place_of(label)
    if place is None:
        return None
    for row in table.headers:
        theirs, ours = (_UNIT.fullmatch(text) for text in (row[place], label))
        if theirs and ours and label not in row[place] and _plain(theirs[1]) != _plain(ours[1]):
            warnings.warn(
                f"{path} has the column {row[place]!r}, but the result has {label!r}; nothing is "
                "converted, so give the values in the unit of the result",
                stacklevel=1,
            )
    return place


def _plain(unit: str) -> str:
    return re.sub(r"[\s*.()^]", "", unit)


def _warn_of_order(path: str, table: Table, names: Any, are_named: bool) -> None:
    if table.headers and are_named and len(names) > 1:
        warnings.warn(
            f"{path}: the columns {', '.join(table.headers[-1])} are taken as {', '.join(names)}, "
            "in this order; give them those names to be sure",
            stacklevel=1,
        )
