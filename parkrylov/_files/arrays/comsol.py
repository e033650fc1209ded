"""COMSOL's data exports: the spreadsheet, sectionwise and grid formats."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from . import table_forms
from .contents import Contents, Kind, damaged, from_array
from .table import Table, read_table
from .text import number, open_text, trimmed

_SECTION = re.compile(r'(?m)^"?% *(Coordinates|Elements|Grid|Data)\b(?![:,] *\d)(.*)')


def is_comsol(start: str) -> bool:
    return _has_sections(start) or None not in (
        _stated("Nodes", start),
        _stated("Dimension", start),
    )


def read(path: str, start: str, name: str | None, wanted: Kind) -> Contents:
    """The values without their coordinates. A spreadsheet as a matrix keeps all its columns."""
    if _has_sections(start):
        table = _sections(path)
    else:
        table = read_table(path, "matrix", is_literal=True)
        if wanted == "vector" and name is None:
            table = table.without(range(_stated("Dimension", start) or 0))
    if (nodes := _stated("Nodes", start)) not in (None, len(table.values)):
        raise damaged(f"COMSOL's header announces {nodes} nodes, but {len(table.values)} follow")
    if name is None and (wanted == "matrix" or table.values.shape[1] == 1):
        return from_array(table.values)
    if name is None and not _has_sections(start):
        table = read_table(path, "matrix", is_literal=True)
    return from_array(table_forms.column(table, name, path))


def _has_sections(start: str) -> bool:
    return re.search(r'(?m)^"?% *(Coordinates|Grid)[",\s]*$', start) is not None


def _stated(key: str, start: str) -> int | None:
    found = re.search(rf'(?m)^"?% *{key}"?[:,][ \t]*(\d+)', start)
    return int(found[1]) if found else None


def _sections(path: str) -> Table:
    """A column for each section of data."""
    names: list[str] = []
    parts: list[list[Any]] = []
    current: list[Any] | None = None
    # In the grid format, the name of an expression stands on a line of its own.
    with open_text(path) as file:
        for line, text in enumerate(map(trimmed, file), 1):
            if section := _SECTION.match(text):
                current = [] if section[1] == "Data" else None
                if current is not None:
                    parts.append(current)
                    names.append(re.sub(r"^\((.*)\)$", r"\1", section[2].strip(' ",')))
            elif text.lstrip('"').startswith("%"):
                if current == [] and not names[-1]:
                    names[-1] = text.strip('"% ')
            elif current is not None:
                current += [number(word, line) for word in re.split(r"[\s,;]+", text) if word]
    if not parts:
        raise InputError("this export of COMSOL has no section of data; export an expression")
    if len(set(map(len, parts))) > 1:
        raise damaged("its sections of data are not equally long")
    values: NDArray[Any] = np.transpose(parts)
    return Table(values, [names])
