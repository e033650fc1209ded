"""A problem file: the arguments of `solve` or `solve_second_order` in TOML. Not collective.

docs/command.md states its keys. File names are relative to it, and nothing in it is executed.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from .._files.arrays.whole import read_whole
from .._small.expressions import parse
from .._small.names import parameter_names
from .._small.ranges import Disc, LogRange
from .._solve.naming import checked_parameters
from .._solve.options import checked_domain
from . import values
from .expressions import parse_sum, within
from .operands import Files, Uniform
from .small_files import names_a_table, read_signal
from .toml import Entry, array_in, is_list_of, option_in, tables_in

_MATRICES, _VECTORS = ("A", "mass", "damping", "stiffness"), ("u0", "v0", "source")
# The type of each option in the file, and what reads it if it is text, as on the command line.
_OPTIONS: dict[str, tuple[Any, str, Callable[[str], Any]]] = {
    **dict.fromkeys(["t", "earliest", "rtol", "atol"], (Real, "a number", values.real)),
    **dict.fromkeys(["wall_time", "checkpoint_every"], (Real, "seconds", values.seconds)),
    **dict.fromkeys(["method", "orthogonalization", "options_prefix"], (str, "a word", str)),
    "checkpoint": (str, "a file name", str),
    "t_eval": (list, "a list of times", values.numbers),
    "memory": (int, 'bytes, or a size such as "4G"', str),
    "pieces": (int, "a whole number", int),
    "tuned": (bool, "true or false", str),
}
_KEYS = (
    *(*_MATRICES, *_VECTORS, *_OPTIONS),
    *("eps", "order", "inputs", "fixed", "outputs", "output_names", "labels"),
)
_ALIASES = {
    **{"matrices": "A", "M": "mass", "K": "stiffness", "b": "source", "initial": "u0"},
    **{"parameters": "eps", "t_end": "t", "result": "checkpoint"},
}
_SECTIONS = "problem", "equation", "solve", "options", "run"
_WORDS = "label", "unit"
_SPELLINGS = {
    **{"units": "unit", "b": "vector", "g": "signal", "expression": "signal", "table": "signal"},
    **{"value": "values", "min": "lo", "max": "hi", "center": "centre", "row": "rows"},
}


@dataclass
class Statement:
    """A problem as `solve` takes it, with stand-ins for the files, and the options of its run."""

    # With "order" 2, "A" is the stiffness.
    problem: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    # The files that have been read already.
    read: list[str] = field(default_factory=list)


def read_problem(path: str) -> Statement:
    return _Reader(path).statement(Entry.read(path))


class _Reader:
    def __init__(self, path: str) -> None:
        self._folder, self._read = os.path.dirname(path), [path]
        self._labels: dict[str, str] = {}
        self._names: tuple[str, ...] = ("eps",)

    def statement(self, root: Entry) -> Statement:
        given = root.fields(_KEYS, _ALIASES, _SECTIONS)
        options = {key: option_in(given[key], *_OPTIONS[key]) for key in _OPTIONS if key in given}
        if "checkpoint" in options:
            options["checkpoint"] = within(self._folder, options["checkpoint"])
        if "eps" in given:
            options["eps"] = self._parameters(given["eps"])
        problem: dict[str, Any] = {"order": _order(root, given)}
        for key in (key for key in _MATRICES + _VECTORS if key in given):
            problem["A" if key == "stiffness" else key] = self._terms(given[key], key in _VECTORS)
        if "outputs" in given:
            problem |= self._outputs(given["outputs"])
        if "output_names" in given:
            problem["output_names"] = given["output_names"].of_type(list, "a list of names")
        if "inputs" in given:
            named = tables_in(given["inputs"], "g")
            problem["inputs"] = {name: self._input(name, each) for name, each in named.items()}
        if "fixed" in given:
            problem["fixed"] = list(map(self._wall, tables_in(given["fixed"], "fixed").values()))
        if "labels" in given:
            self._labels |= given["labels"].of_type(dict, "a table of words by name")
        return Statement(problem | {"labels": self._labels}, options, self._read)

    def _parameters(self, entry: Entry) -> Any:
        value = entry.value
        if (isinstance(value, dict) and "range" not in value) or is_list_of(value, dict):
            eps: Any = {
                name: self._range(name, each) for name, each in tables_in(entry, "").items()
            }
        elif is_list_of(value, list):
            eps = [self._range("", each) for each in entry.children()]
        else:
            eps = self._range("eps", entry)
        with entry.blamed():
            self._names = parameter_names(len(checked_domain(eps)), checked_parameters(eps))
        return eps

    def _range(self, name: str, entry: Entry) -> Any:
        found = entry.value
        if name in _KEYS and name != "eps" and isinstance(found, Real) and len(name) > 2:
            raise entry.refusal(f"{name} is an option; move it above the first [table]")
        if isinstance(found, dict):
            known = "range", "lo", "hi", "values", "log", "scale", "centre", "radius"
            parts = self._fields(name, entry, *known)
            log = "log" in parts and parts.pop("log").of_type(bool, "true or false")
            if scale := parts.pop("scale", None):
                if scale.value not in ("linear", "log", "logarithmic"):
                    raise scale.refusal('scale must be "linear" or "log"')
                log = log or scale.value != "linear"
            given = {key: part.value for key, part in parts.items()}
            if set(given) == {"centre", "radius"} and not log:
                return Disc(option_in(parts["centre"], Real, "", values.number), given["radius"])
            if set(given) not in ({"range"}, {"values"}, {"lo", "hi"}):
                raise entry.refusal(f"{name} needs range = [lo, hi], or a centre and a radius")
            found = [given["lo"], given["hi"]] if "lo" in given else given.popitem()[1]
            found = LogRange(*found) if log and np.shape(found) == (2,) else found
        elif isinstance(found, str):
            found = option_in(entry, str, "", values.parameter_range)
        found = (found, found) if isinstance(found, Real) else found
        with entry.blamed():
            checked_domain([found] if isinstance(found, list) else found)
        return found

    def _terms(self, entry: Entry, is_vector: bool, rows: int = -1) -> Any:
        """`rows` is the number of fixed rows, if these are their values."""
        if isinstance(entry.value, dict):
            for term in entry.children():
                if isinstance(term.value, dict):
                    raise term.refusal('put a coefficient in quotes, as in "0.5*k" = "A.mtx"')
                moved = "; move options above the first [table]" * (term.key in _KEYS)
                with term.blamed(moved):
                    parse(term.key, self._names)
            return {term.key: self._term(term, is_vector, rows) for term in entry.children()}
        if is_list_of(entry.value, str):
            return [self._term(term, is_vector, rows) for term in entry.children()]
        return self._term(entry, is_vector, rows)

    def _term(self, entry: Entry, is_vector: bool, rows: int) -> Any:
        if isinstance(entry.value, str):
            return Files(parse_sum(entry.value, self._folder), is_vector, rows)
        if is_vector and not isinstance(entry.value, list):
            number = entry.of_type(Real, "a file name, a number or an array of numbers")
            return Uniform(number) if rows < 0 else number
        return array_in(entry)

    def _outputs(self, entry: Entry) -> dict[str, Any]:
        """C as terms, or a table for each output with its name and its row."""
        tables = entry.value.values() if isinstance(entry.value, dict) else entry.value
        if not is_list_of(list(tables) if isinstance(entry.value, dict) else tables, dict):
            return {"outputs": self._terms(entry, is_vector=False)}
        named, rows = tables_in(entry, "y"), []
        for name, each in named.items():
            parts = self._fields(name, each, "vector", needs="vector")
            terms = self._terms(parts["vector"], is_vector=True)
            if isinstance(terms, list):
                raise parts["vector"].refusal("give one file, or terms by their coefficients")
            rows.append(terms if isinstance(terms, dict) else {"1": terms})
        keys = dict.fromkeys(key for terms in rows for key in terms)
        outputs = {key: [terms.get(key, Uniform(0.0)) for terms in rows] for key in keys}
        return {"outputs": outputs, "output_names": list(named)}

    def _input(self, name: str, entry: Entry) -> tuple[Any, Any]:
        parts = self._fields(name, entry, "vector", "signal", "column", "open", needs="vector")
        is_open = "signal" not in parts or parts["signal"].value == "open"
        if "open" in parts and parts["open"].of_type(bool, "true or false") != is_open:
            raise parts["open"].refusal("an input is open just if it has no signal")
        return self._terms(parts["vector"], True), None if is_open else self._signal(parts)

    def _wall(self, entry: Entry) -> tuple[Any, ...]:
        parts = self._fields("", entry, "rows", "values", "signal", "column", needs="rows values")
        with parts["rows"].blamed():
            is_file = isinstance(parts["rows"].value, str)
            rows = read_whole(self._file(parts["rows"].value), "vector") if is_file else None
        rows = array_in(parts["rows"]) if rows is None else rows
        if np.any(rows != rows.real.clip(-(2.0**53), 2.0**53).round()):
            raise parts["rows"].refusal("rows must be whole numbers, counted from 0")
        signal = self._signal(parts) if "signal" in parts else None
        return rows.real.astype(np.int64), self._terms(parts["values"], True, rows.size), signal

    def _signal(self, parts: dict[str, Entry]) -> Any:
        entry, column = parts["signal"], parts.get("column")
        if isinstance(entry.value, dict):
            both = self._fields("", entry, "times", "values", needs="times values")
            return array_in(both["times"]), array_in(both["values"])
        text = str(entry.of_type(str | Real, "an expression, a file, or {times, values}"))
        number = column.of_type(int, "a whole number") if column else None
        with entry.blamed():
            if entry.key == "table" or column or names_a_table(text):
                return read_signal(self._file(text), number)
            parse(text, ["t"], signal=True)
        return text

    def _fields(self, name: str, entry: Entry, *known: str, needs: str = "") -> dict[str, Entry]:
        """The entries of a table. If it has a name, its label and its unit are noted."""
        spellings = _SPELLINGS | ({"file": "vector", "row": "vector"} if "vector" in known else {})
        known += ("name", *_WORDS) if name else ("name",)
        parts = entry.fields(known, {a: key for a, key in spellings.items() if key in known})
        if missing := [key for key in needs.split() if key not in parts]:
            raise entry.refusal(f"{entry.key} lacks {' and '.join(missing)}")
        parts.pop("name", None)
        label, unit = (key in parts and parts.pop(key).of_type(str, "text") for key in _WORDS)
        if label or unit:
            self._labels[name] = (label or name) + f" ({unit})" * bool(unit)
        return parts

    def _file(self, name: str) -> str:
        self._read.append(within(self._folder, name))
        return self._read[-1]


def _order(root: Entry, given: dict[str, Entry]) -> int:
    order = 2 if "stiffness" in given else 1
    if "A" not in given and order == 1:
        raise root.refusal("give the matrices: A, or for the second order, stiffness")
    for key in ("A",) if order == 2 else ("damping", "v0"):
        if key in given:
            raise given[key].refusal(
                f"{key} does not belong to an equation of order {order}; M u' = A u + f takes A, "
                "and M u'' + C u' + K u = f takes stiffness, damping and v0"
            )
    if "order" in given and given["order"].value != order:
        raise given["order"].refusal("order must be 1 with A, and 2 with stiffness")
    return order
