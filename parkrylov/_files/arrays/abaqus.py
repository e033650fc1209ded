"""The .mtx files of Abaqus's *MATRIX OUTPUT.

A file lists only the unknowns that it touches, so all files of a model are numbered together:
by node, and within a node by degree of freedom.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .contents import SYMMETRIES, Contents, Entries, Kind
from .streams import open_bytes
from .text import at_line, decoded, first_lines, number_blocks, open_text, trimmed, whole_numbers

_MTX = re.compile(r"(?i)\.mtx(\.\w+)?$")
_OF_JOB = re.compile(r"(?i)(.*)_(STIF|MASS|DMPV|DMPS|LOAD)\d+\.mtx(\.\w+)?")
_ENTRY = re.compile(r"(?i)((?:-?\d+[\s,]+){1,5})[-+]?(?=.*[.ed])[\d.]+(?:[ed]?[-+]?\d+)?,?")
# A node and a degree of freedom make one integer, the label of an unknown.
_DOFS, _LARGEST = 1 << 10, 2**31 - 1
# Reading a smaller file again costs nothing.
_WORTH_KEEPING = 1 << 20
_CURE = "write it with *MATRIX GENERATE and *MATRIX OUTPUT, FORMAT=MATRIX INPUT"


class Form(NamedTuple):
    is_matrix: bool
    # Otherwise by the numbers of the equations, which Abaqus calls the coordinate format.
    by_node: bool
    # Of the integers before the value.
    indices: int


class _Survey(NamedTuple):
    labels: NDArray[Any]
    entries: int
    is_triangle: bool


def form_of(path: str, start: str, wanted: Kind) -> Form | None:
    """What the file holds, if it is one of Abaqus's."""
    lines = first_lines(start)
    keywords = [text.upper() for text in lines if re.match(r"\*[A-Za-z]", text)]
    if any(re.match(r"\*(USER ELEMENT|MATRIX *,)", text) for text in keywords):
        raise InputError(f"this holds Abaqus's element or substructure matrices; {_CURE}")
    if any(re.match(r"\*(HEADING|NODE|PART)\b", text) for text in keywords):
        raise InputError(f"this is an input deck of Abaqus, and not a matrix; {_CURE}")
    is_load = any(text.startswith("*CLOAD") for text in keywords)
    data = [text for text in lines if not text.startswith("*")]
    if not data or not (first := _ENTRY.fullmatch(data[0])):
        return Form(False, True, 2) if is_load else None
    indices = list(map(int, first[1].replace(",", " ").split()))
    if is_load:
        return Form(False, len(indices) > 1, min(len(indices), 2))
    if not _MTX.search(path):
        # A dense table may have five columns too.
        is_alike = len(data) != 5 and all(map(_ENTRY.fullmatch, data[:-1]))
        is_diagonal = len(indices) == 4 and indices[:2] == indices[2:] and indices[1] > 0
        return Form(True, True, 4) if is_alike and is_diagonal else None
    if len(indices) == 5:
        raise InputError(
            f"this holds Abaqus's matrices element by element; {_CURE}, without ELEMENT BY ELEMENT"
        )
    if len(indices) == 4:
        return Form(True, True, 4)
    job = _OF_JOB.fullmatch(os.path.basename(path))
    if job[2].upper() == "LOAD" if job else wanted == "vector":
        return Form(False, len(indices) == 2 and "," in data[0], len(indices))
    return Form(True, False, 2) if len(indices) == 2 and min(indices) > 0 else None


def read(path: str, form: Form, model: Sequence[str], files: ExitStack) -> Contents:
    """`model` names more files, of any format. Those of the same job are found by their names."""
    own = _surveyed(path, form) if form.is_matrix else None
    surveys = [own] if own else []
    for other in _relatives(path, model):
        with open_bytes(other) as stream:
            start = decoded(stream.read(1 << 16))
        with suppress(InputError):  # It is refused when it is read itself.
            theirs = form_of(other, start, "matrix")
            if theirs and theirs.is_matrix and theirs.by_node == form.by_node:
                surveys.append(_surveyed(other, theirs))
    if not surveys:
        raise InputError(
            "this load of Abaqus lists only some unknowns; keep it beside the matrices of its job "
            "under Abaqus's names (JOB_LOAD1.mtx, JOB_STIF1.mtx), or name those as model=[…]"
        )
    labels = np.unique(np.concatenate([each.labels for each in surveys]))
    size = len(labels) if form.by_node else int(labels[-1])

    def rows_of(given: NDArray[Any], lines: list[int]) -> NDArray[Any]:
        rows = np.searchsorted(labels, given) if form.by_node else given - 1
        known = labels[rows.clip(max=size - 1)] == given if form.by_node else rows < size
        if not known.all():
            raise at_line(
                lines[np.argmin(known)],
                "no matrix of the model has this unknown; correct the line, or name all the "
                "matrices as model=[…]",
            )
        return rows

    def batches() -> Iterator[Entries]:
        for lines, found in _blocks(files.enter_context(open_text(path)), form):
            columns = rows_of(found.columns, lines) if own else 0 * found.rows
            yield Entries(rows_of(found.rows, lines), columns, found.values)

    if not own:
        return Contents((size, 1), batches())
    # Other programs write a row, a column and a value too.
    is_sure = form.by_node or _OF_JOB.fullmatch(os.path.basename(path))
    symmetry = SYMMETRIES["symmetric"] if own.is_triangle and is_sure else None
    return Contents((size, size), batches(), own.entries, symmetry, ("upper", "lower"))


def _relatives(path: str, model: Sequence[str]) -> list[str]:
    named = [os.path.expanduser(name) for name in model]
    # A name may go on with a word such as :general.
    named = [name if os.path.exists(name) else name.rpartition(":")[0] or name for name in named]
    if missing := [name for name in named if not os.path.isfile(name) and _MTX.search(name)]:
        raise InputError(f"the model's file {missing[0]} does not exist; check its path")
    found = set(filter(os.path.isfile, named))
    for folder, name in map(os.path.split, [path, *found]):
        if job := _OF_JOB.fullmatch(name):
            others = filter(None, map(_OF_JOB.fullmatch, os.listdir(folder or ".")))
            found |= {os.path.join(folder, each[0]) for each in others if each[1] == job[1]}
    return sorted(set(map(os.path.realpath, found)) - {os.path.realpath(path)})


def _surveyed(path: str, form: Form) -> _Survey:
    status = os.stat(path)
    survey = _survey if status.st_size > _WORTH_KEEPING else _survey.__wrapped__
    return survey(os.path.realpath(path), form, (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=8)
def _survey(path: str, form: Form, version: tuple[int, int]) -> _Survey:
    """A file is one triangle if no image of its first entries is listed, in whatever order."""
    labels, images, count, is_triangle = [], np.zeros(0, complex), 0, True
    with open_text(path) as text:
        for _, (rows, columns, values) in _blocks(text, form):
            labels.append(np.union1d(rows, columns))
            count += len(values)
            rows, columns = rows[rows != columns], columns[rows != columns]
            images = images if images.size else columns + 1j * rows
            is_triangle = is_triangle and not np.isin(rows + 1j * columns, images).any()
    return _Survey(np.unique(np.concatenate(labels)), count, is_triangle)


def _blocks(text: IO[str], form: Form) -> Iterator[tuple[list[int], Entries]]:
    """The entries with the labels of their unknowns."""
    # The lines from which on the values of a load are real, and imaginary.
    starts = {"REAL": 0, "IMAGINARY": 0}

    def data() -> Iterator[tuple[int, str]]:
        for line, found in enumerate(text, 1):
            if "*" not in found or not re.match(r"\*(?!\*{3}\**(\s*$|,))", trimmed(found)):
                yield line, found
            elif trimmed(found).upper().startswith("*CLOAD"):
                part = "IMAGINARY" if "IMAG" in found.upper() else "REAL"
                if starts[part]:
                    raise at_line(line, "a second load case starts here; keep one in each file")
                starts[part] = line

    place = ["node", "degree of freedom"] if form.by_node else ["index"]
    names = ", ".join(place * (form.indices // len(place)))
    lo, hi = ([-_LARGEST, 1], [_LARGEST, _DOFS - 1]) if form.by_node else ([1], [_LARGEST])
    for lines, table in number_blocks(data(), form.indices + 1, f"Abaqus's {names} and value"):
        limits = [np.resize(end, form.indices) for end in (lo, hi)]
        if not (form.is_matrix or form.by_node):
            limits[1][1:] = 1  # A second column would be another load case.
        indices, values = whole_numbers(table[:, :-1], lines, *limits), table[:, -1]
        labels = indices[::2] * _DOFS + indices[1::2] if form.by_node else indices
        if first := starts["IMAGINARY"]:
            last = starts["REAL"] if starts["REAL"] > first else np.inf
            values = values * np.where(np.greater(lines, first) & np.less(lines, last), 1j, 1)
        yield lines, Entries(labels[0], labels[-1], values)
