"""The text that hypre prints: IJ matrices and vectors, ParVectors, and serial CSR matrices.

Each rank writes a file of its own, NAME.00000 or NAME.0 and so on. Any one stands for all.
"""

import os
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import InputError
from .contents import Contents, Entries, damaged, dense_batches, from_array
from .text import first_lines, number_blocks, open_text, trimmed, whole_numbers

_VALUE = r"[-+]?\d\.\d+[eE][-+]\d+"
_INTEGERS = re.compile(r"-?\d+(\s+-?\d+)*")


def read(path: str, start: str) -> Contents | None:
    """None if the file is not one of hypre's."""
    first, *rest = first_lines(start) or [""]
    if not _INTEGERS.fullmatch(first):
        return None
    head, parts = list(map(int, first.split())), _parts(path)
    # A rank may own no rows.
    is_empty = not rest and len(parts) > 1
    if len(head) == 4 and (is_empty or (rest and re.fullmatch(r"\d+\s+\d+\s+\S+", rest[0]))):
        return _ij(parts, 2)
    if len(head) == 2 and (is_empty or _is_ij_vector(head, rest, path)):
        return _ij(parts, 1)
    if len(head) == 1 and re.match(rf"(\d+)\s+\d+\n\1\s+{_VALUE}", "\n".join(rest[:2])):
        return _ij(parts, 1, total=head[0])
    if len(head) == 1 and (is_empty or _is_counted(head[0], rest)):
        return _counted(parts)
    return _compressed(path, head[0]) if len(head) == 1 and rest[:1] == ["1"] else None


def _is_ij_vector(head: list[int], rest: list[str], path: str) -> bool:
    """Its first line could be the first row of a table, but not with the same first number."""
    value = r"\S+" if re.search(r"\.\d{5}$", path) else _VALUE
    return bool(rest) and all(
        re.fullmatch(rf"{k}\s+{value}", text) for k, text in enumerate(rest[:9], head[0])
    )


def _is_counted(count: int, rest: list[str]) -> bool:
    """A count before the values. One that is wrong shows only beside hypre's own 14 decimals."""
    value = _VALUE if count == len(rest) or len(rest) > 19 else r"-?\d\.\d{14}e[-+]\d+"
    return count > 0 and bool(rest) and all(re.fullmatch(value, text) for text in rest[:19])


def _parts(path: str) -> list[str]:
    """The files of all ranks, in order."""
    folder, name = os.path.split(path)
    named = re.fullmatch(r"(.*\.)(\d+)(\.gz|\.bz2|\.xz|)", name)
    if not named:
        return [path]
    digits = r"(\d{5})" if len(named[2]) == 5 else r"(0|[1-9]\d*)"
    pattern = re.compile(re.escape(named[1]) + digits + re.escape(named[3]))
    found = {int(m[1]): m[0] for m in map(pattern.fullmatch, os.listdir(folder or ".")) if m}
    return [os.path.join(folder, found[rank]) for rank in sorted(found)] or [path]


def _head(path: str, count: int, skipped: int = 0) -> list[int]:
    with open_text(path) as text:
        first = next(islice(filter(None, map(trimmed, text)), skipped, None), "")
    if not _INTEGERS.fullmatch(first) or len(first.split()) != count:
        raise InputError(f"{path} is no part of the same object of hypre; move it away")
    return list(map(int, first.split()))


def _body(
    path: str, width: int, what: str, skipped: int = 0
) -> Iterator[tuple[list[int], NDArray[Any]]]:
    with open_text(path) as text:
        lines = ((k, found) for k, found in enumerate(text, 1) if trimmed(found))
        next(islice(lines, skipped, None))
        try:
            yield from number_blocks(lines, width, f"hypre's {what}")
        except InputError as error:
            raise InputError(f"in {os.path.basename(path)}, {error}") from error


def _ij(parts: list[str], axes: int, total: int | None = None) -> Contents:
    """Each part starts with its first and last row, and for a matrix its first and last column.

    In an older form of a vector, its `total` length comes before its first row and its end.
    """
    skipped = int(total is not None)
    heads = np.array([_head(part, 2 * axes, skipped) for part in parts])
    heads[:, 1] -= skipped
    owning = heads[heads[:, 1] >= heads[:, 0]]
    first, last = heads[:, ::2].min(axis=0), heads[:, 1::2].max(axis=0)
    if first[0] not in (0, 1) or np.any(owning[1:, 0] != owning[:-1, 1] + 1):
        raise _incomplete("their rows do not follow each other from the first on")

    if total not in (None, last[0] - first[0] + 1):
        raise _incomplete(f"they do not hold all {total} rows")

    def batches() -> Iterator[Entries]:
        for part, head in zip(parts, heads, strict=True):
            count = 0
            for lines, table in _body(
                part, axes + 1, "row, " + "column, " * (axes - 1) + "value", skipped
            ):
                if axes == 2 and table[:, 1].max() > last[1]:
                    raise _incomplete(f"a column lies past the last one, {last[1]}")
                limits = [head[0], *first[1:]], [head[1], *last[1:]]
                rows, *columns = whole_numbers(table[:, :-1], lines, *limits) - first[:, None]
                yield Entries(rows, columns[0] if columns else 0 * rows, table[:, -1])
                count += len(rows)
            if axes == 1 and count != head[1] - head[0] + 1:
                raise damaged(f"{part} has {count} values for the rows {head[0]} to {head[1]}")

    rows, *columns = (last - first + 1).tolist()
    return Contents((rows, columns[0] if columns else 1), batches(), triangles=("upper", "lower"))


def _counted(parts: list[str]) -> Contents:
    counts = [_head(part, 1)[0] for part in parts]
    stem, _, rank = parts[-1].rpartition(".")
    if rank.isdecimal() and len(parts) > 1 and int(rank) != len(parts) - 1:
        raise _incomplete("that of some rank is missing")
    if os.path.isfile(info := f"{stem}.INFO.{rank}") and _head(info, 1)[0] != sum(counts):
        raise _incomplete(f"they hold {sum(counts)} values, and {info} tells of more or fewer")

    def runs() -> Iterator[NDArray[Any]]:
        for part, count in zip(parts, counts, strict=True):
            left = count
            for _, table in _body(part, 1, "value"):
                if (left := left - len(table)) < 0:
                    break
                yield table[:, 0]
            if left:
                raise InputError(
                    f"{part} starts with the count {count}, as hypre writes it, but "
                    f"{'fewer' if left > 0 else 'more'} values follow; copy it again, or if that "
                    f"number is a value, read it as {part}:table"
                )

    return Contents((sum(counts), 1), dense_batches((sum(counts), 1), "C", runs()))


def _compressed(path: str, size: int) -> Contents | None:
    """A number of rows, their starts, the columns and the values, one on a line and from 1."""
    try:
        numbers = np.concatenate([table[:, 0] for _, table in _body(path, 1, "number")])
    except InputError:
        return None
    starts, rest = np.split(numbers, [max(size, 0) + 1])
    columns, values = np.array_split(rest, 2)
    is_valid = size > 1 and len(values) == len(columns) == starts[-1] - 1 >= size
    if not is_valid or np.any(np.diff(starts) < 0) or np.any(columns % 1) or columns.min() < 1:
        return None
    if len(_parts(path)) > 1:
        raise InputError(
            "this is one rank's block from hypre's ParCSRMatrixPrint; write the matrix with "
            "HYPRE_IJMatrixPrint or hypre_ParCSRMatrixPrintIJ"
        )
    shape = size, max(size, int(columns.max()))
    return from_array(sparse.csr_matrix((values, columns.astype(int) - 1, starts - 1), shape))


def _incomplete(cause: str) -> InputError:
    return InputError(
        f"hypre writes one file for each rank, and those here are not one whole set: {cause}; put "
        "all of them in this folder, and no older ones"
    )
