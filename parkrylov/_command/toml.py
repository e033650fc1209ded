"""The entries of a TOML file, each of which knows its line. Nothing here is collective."""

import difflib
import re
import sys
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from .._errors import InputError
from .._files.arrays.text import encoding_of

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_MOST_BYTES = 1 << 20
# Each try at a key's line parses the file up to there.
_MOST_TRIES = 200


@dataclass(frozen=True)
class Entry:
    """The value at a path of keys and positions."""

    file: str
    text: str
    path: tuple[str | int, ...]
    value: Any

    @classmethod
    def read(cls, file: str) -> "Entry":
        """The whole file."""
        try:
            with open(file, "rb") as stream:
                data = stream.read(_MOST_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot read {file}: {error.strerror}") from error
        if len(data) > _MOST_BYTES:
            raise InputError(f"{file} is over 1 MB; put its arrays in files of their own")
        try:
            text = re.sub(r"\r\n?", "\n", data.decode(encoding_of(data[:256])))
            text = text.lstrip("\ufeff").rstrip("\x1a")
            return cls(file, text, (), tomllib.loads(text))
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{file}, line {line}: this is not UTF-8; save it as that") from error
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{file} is not valid TOML: {error}; put file names, expressions and keys such as "
                '"1/Z" in straight quotes, write / for \\, and write numbers as 0.5 or 1e-6'
            ) from error

    @property
    def key(self) -> str:
        return next((key for key in reversed(self.path) if isinstance(key, str)), "")

    def children(self) -> list["Entry"]:
        """Of a table or an array."""
        pairs = self.value.items() if isinstance(self.value, dict) else enumerate(self.value)
        return [replace(self, path=(*self.path, key), value=value) for key, value in pairs]

    def of_type(self, kind: Any, what: str) -> Any:
        if not isinstance(self.value, kind) or isinstance(self.value, bool) != (kind is bool):
            raise self.refusal(f"{self.key} must be {what}, not {self.value!r:.60}")
        return self.value

    def fields(
        self, known: Sequence[str], aliases: Mapping[str, str], sections: Sequence[str] = ()
    ) -> dict[str, "Entry"]:
        """The entries of a table by their known keys. Those of `sections` count as its own."""
        self.of_type(dict, f"a table with the keys {', '.join(known)}")
        found: dict[str, Entry] = {}
        for child in self.children():
            is_section = child.key in sections and isinstance(child.value, dict)
            for entry in child.children() if is_section else [child]:
                key = entry.key.replace("-", "_")
                key = aliases.get(key, key)
                if key not in known:
                    raise entry._unknown({name: name for name in known} | dict(aliases))
                if key in found:
                    raise entry.refusal(f"{entry.key} repeats {found[key].key}; give one of them")
                found[key] = entry
        return found

    def refusal(self, message: str) -> InputError:
        line = self._line()
        return InputError(f"{self.file}{f', line {line}' * bool(line)}: {message}")

    @contextmanager
    def blamed(self, advice: str = "") -> Iterator[None]:
        """Name this entry's line in a refusal from the block."""
        try:
            yield
        except InputError as error:
            raise self.refusal(f"{error}{advice}") from error

    def _unknown(self, spellings: dict[str, str]) -> InputError:
        lower = {spelling.lower(): key for spelling, key in spellings.items()}
        (nearest,) = difflib.get_close_matches(self.key.lower(), lower, 1, cutoff=0)
        return self.refusal(
            f"unknown key {self.key!r:.60}; the nearest known key is {lower[nearest]!r}"
            + ". A key belongs to the last [table] above it" * (len(self.path) > 1)
        )

    def _line(self) -> int:
        """The first line that names the key, and with whose statement the file holds the entry."""
        lines = self.text.split("\n")
        starts = (k for k, line in enumerate(lines) if self.key and self.key in line)
        for start in islice(starts, _MOST_TRIES):
            if lines[start].lstrip().startswith("#"):
                continue
            for stop in range(start + 1, min(start + _MOST_TRIES, len(lines)) + 1):
                try:
                    node = tomllib.loads("\n".join(lines[:stop]))
                except ValueError:
                    continue
                with suppress(LookupError):
                    for key in self.path:
                        node = node[key]  # type: ignore[index]
                    return start + 1
                break
        return 0


def option_in(entry: Entry, kind: Any, what: str, read: Callable[[str], Any]) -> Any:
    """A value of this kind, or what `read` makes of text."""
    if not isinstance(entry.value, str) or kind is bool:
        return entry.of_type(kind, what or "a number")
    try:
        return read(entry.value)
    except (ArgumentTypeError, ValueError) as error:
        raise entry.refusal(f"{entry.key}: {error}") from error


def tables_in(entry: Entry, prefix: str) -> dict[str, Entry]:
    """Tables by name: [key.NAME], or [[key]] with a name or else a number, or a single [key]."""
    if isinstance(entry.value, dict):
        is_single = prefix and not all(isinstance(each, dict) for each in entry.value.values())
        if not is_single:
            return {child.key: child for child in entry.children()}
    tables = [entry] if isinstance(entry.value, dict) else None
    found: dict[str, Entry] = {}
    for k, table in enumerate(tables or (entry.of_type(list, "tables") and entry.children())):
        name = table.of_type(dict, "a table").get("name", f"{prefix}{k}")
        if not isinstance(name, str) or name in found:
            raise table.refusal(f"each of {entry.key} needs a name of its own, in quotes")
        found[name] = table
    return found


def is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, kind) for x in value)


def array_in(entry: Entry) -> Any:
    entry.of_type(list, "a file name or an array of numbers")
    try:
        array = np.array(entry.value, object)
        if array.size and all(type(x) in (int, float) for x in array.flat):
            return array.astype(float)
    except (ValueError, OverflowError):
        pass
    raise entry.refusal(f"{entry.key} must hold numbers only, in rows of one length")
