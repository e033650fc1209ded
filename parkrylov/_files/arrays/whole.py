"""Read a small array or a table of measurements whole, with neither PETSc nor MPI."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from .contents import Kind, blamed_on, differ, disagreement, finite
from .formats import failures_explained, first_bytes, is_plain_text, locate, open_contents
from .table import Table, read_table

_MOST_ENTRIES = 50_000_000


def read_whole(source: str, wanted: Kind, gaps: bool = False) -> NDArray[Any]:
    """A matrix, or a vector with one axis, from a file of any format. `gaps` allows NaN."""
    with blamed_on(source), ExitStack() as files:
        contents = open_contents(source, wanted, files)
        if not 0 < contents.shape[0] * contents.shape[1] <= _MOST_ENTRIES:
            raise InputError(
                f"the array is {contents.shape[0]}×{contents.shape[1]}; give one with 1 to "
                f"{_MOST_ENTRIES} entries"
            )
        whole: NDArray[Any] = np.zeros(contents.shape)
        for batch in contents.batches:
            finite(batch._replace(values=np.where(gaps & np.isnan(batch.values), 0, batch.values)))
            whole = whole.astype(np.result_type(whole, batch.values), copy=False)
            np.add.at(whole, (batch.rows, batch.columns), batch.values)
        if contents.symmetry:
            image = contents.symmetry.mirror(whole.T)
            np.fill_diagonal(image, 0)
            if (clashes := np.argwhere((whole * image != 0) & differ(whole, image))).size:
                raise disagreement(contents.symmetry, *clashes[0])
            whole = np.where(whole == 0, image, whole)
    return whole[:, 0] if wanted == "vector" else whole


def read_columns(source: str, gaps: bool = False) -> Table:
    """Columns of numbers, with their names if the file has any. With `gaps`, some may be NaN."""
    with blamed_on(source), failures_explained():
        path, words = locate(source)
        if words in ([], ["table"]) and is_plain_text(first_bytes(path)):
            return read_table(path, "matrix", bool(words), gaps)
    return Table(read_whole(source, "matrix", gaps))
