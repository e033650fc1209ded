"""What every format hands over: a shape, and the entries a batch at a time.

Formats run on rank 0 alone and never communicate. Their errors leave out the file's name,
which `blamed_on` puts in front.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._errors import InputError

# Entries that rank 0 holds on behalf of the others.
BATCH = 1 << 17

OFFICE_DOCUMENT = "this is a spreadsheet or another office document; save it as CSV"

Kind = Literal["matrix", "vector"]


class Entries(NamedTuple):
    """Rows and columns count from 0. Entries at the same place add up."""

    rows: NDArray[Any]
    columns: NDArray[Any]
    values: NDArray[Any]


@dataclass(frozen=True)
class Symmetry:
    """How the entries that a file leaves out follow from those it lists."""

    name: str
    mirror: Callable[[NDArray[Any]], NDArray[Any]]
    # Where an entry is listed, if the format can tell.
    line_of: Callable[[int, int], int] | None = None


SYMMETRIES = {
    "symmetric": Symmetry("symmetric", np.positive),
    "skew-symmetric": Symmetry("skew-symmetric", np.negative),
    "hermitian": Symmetry("hermitian", np.conjugate),
}


@dataclass(frozen=True)
class Contents:
    """`count` is the number of entries that a sparse file announces."""

    shape: tuple[int, int]
    batches: Iterator[Entries]
    count: int = 0
    symmetry: Symmetry | None = None
    # Of "upper" and "lower", those that the format lists alone, unmarked, for a symmetric matrix.
    triangles: tuple[str, ...] = ()


def differ(values: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
    """Where two listings of the same entries are further apart than rounding explains."""
    return abs(values / 2 - others / 2) > 1e-12 * abs(values)


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """An array with one axis is a row, so that it can serve as an output matrix."""
    if len(shape) > 2:
        raise InputError(
            f"the array has {len(shape)} dimensions ({'×'.join(map(str, shape))}); "
            "save one matrix or vector of it"
        )
    rows, columns = (1, 1, *shape)[-2:]
    return int(rows), int(columns)


def require_numbers(dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise InputError(
            "the array holds pickled Python objects, which are never loaded; save numbers with "
            "numpy.save, or a sparse matrix with scipy.sparse.save_npz"
        )
    if dtype.kind not in "biufc":
        raise InputError(f"the array holds {dtype}, not numbers; save a numeric array")


def dense_batches(
    shape: tuple[int, int], order: Literal["C", "F"], runs: Iterable[NDArray[Any]]
) -> Iterator[Entries]:
    """The nonzero entries of a dense matrix whose values come in consecutive runs."""
    start = 0
    for run in runs:
        kept = np.flatnonzero(run)
        rows, columns = np.unravel_index(start + kept, shape, order)
        yield Entries(rows, columns, run[kept])
        start += run.size


def rows_of_entries(lengths: Iterator[NDArray[Any]], count: int) -> Iterator[NDArray[Any]]:
    """The row of each entry of a compressed format, a batch at a time however long the rows are."""
    first_row = 0
    for run in lengths:
        ends = np.cumsum(run, dtype=np.int64)
        if run.min() < 0 or max(run.max(), ends[-1]) > count:
            break
        for start in range(0, ends[-1], BATCH):
            entries = np.arange(start, min(start + BATCH, ends[-1]))
            yield first_row + np.searchsorted(ends, entries, side="right")
        first_row, count = first_row + run.size, count - int(ends[-1])
    else:
        if count == 0:
            return
    raise damaged("the lengths of its rows or columns do not add up to its number of entries")


def damaged(cause: str) -> InputError:
    return InputError(f"the file is cut off or damaged: {cause}; copy or write it again")


@contextmanager
def blamed_on(source: str) -> Iterator[None]:
    """Put the file's name in front of the block's errors."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__


def finite(batch: Entries) -> Entries:
    """With real or complex doubles as its values."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = batch.values.astype(complex if np.iscomplexobj(batch.values) else float)
    if (wrong := np.flatnonzero(~np.isfinite(values))).size:
        row, column, value = (part[wrong[0]] for part in batch)
        raise InputError(
            f"the entry in row {row + 1}, column {column + 1} (counting from 1) is {value}; "
            "every entry must be finite, not NaN or Inf"
        )
    return batch._replace(values=values)


def disagreement(symmetry: Symmetry, row: int, column: int) -> InputError:
    pair = f"({row + 1}, {column + 1}) and ({column + 1}, {row + 1})"
    if symmetry.line_of is None:
        return InputError(
            f"the matrix is read as {symmetry.name}, but it lists the entries {pair}, which "
            "disagree; end its name with :general to take the entries as they are listed"
        )
    return InputError(
        f"line {symmetry.line_of(row, column)} and line {symmetry.line_of(column, row)}: the file "
        f"is marked {symmetry.name} and lists both triangles, but its entries {pair} disagree; "
        "mark it general, or list one triangle"
    )


def from_array(array: Any) -> Contents:
    """The contents of a numpy array or scipy matrix that is already in memory."""
    require_numbers(array.dtype)
    shape = matrix_shape(array.shape)
    if not sparse.issparse(array):
        runs = (array.flat[k : k + BATCH] for k in range(0, array.size, BATCH))
        return Contents(shape, dense_batches(shape, "C", runs))
    if hasattr(array, "check_format"):
        # scipy's conversions trust the indices, and crash on those of a damaged file.
        array.check_format(full_check=True)
    listed = array.tocoo()
    parts = (slice(k, k + BATCH) for k in range(0, listed.nnz, BATCH))
    rows, columns = listed.row, listed.col
    return Contents(shape, (Entries(rows[p], columns[p], listed.data[p]) for p in parts))


def choose(names: Collection[str], name: str | None, path: str) -> str:
    """The array that the user means, in a file that holds these."""
    if not names:
        raise InputError("the file holds no numeric array; save a matrix or vector in it")
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None or name not in names:
        cause = "holds several arrays" if name is None else f"has no numeric array {name!r}"
        listed = sorted(names)
        shown = ", ".join(listed[:30]) + (", …" if len(listed) > 30 else "")
        raise InputError(f"the file {cause}; name one of {shown}, as in {path}:{listed[0]}")
    return name
