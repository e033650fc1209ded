"""Check the table that tells the unknowns apart, and bring its rows to their owners."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._parallel.collective import check_same, collective
from .._parallel.layout import Layout
from .._problem.operands import numeric


def checked_coordinates(given: Any, layout: Layout) -> NDArray[Any] | None:
    """This rank's rows, with at least the columns x, y, z and field. Collective."""
    comm = layout.comm
    check_same(comm, given is None)
    if given is None:
        return None
    with collective(comm):
        table = np.asarray(numeric(given, "coordinates"))
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or np.iscomplexobj(table) or not np.isfinite(table).all():
            raise InputError("coordinates must be real and finite, with a row for each unknown")
    check_same(comm, table.shape[1])
    table = np.pad(table.astype(float), ((0, 0), (0, max(4 - table.shape[1], 0))))
    own = Layout.of_local_size(comm, len(table))
    if own.size == layout.size:
        return own.move(table, layout)
    if own.most_rows == layout.size == own.size / comm.size:
        return table[layout.owned].copy()
    raise InputError(
        f"coordinates has {own.size} rows on all ranks together, but there are {layout.size} "
        "unknowns; give a row for each, whole on every rank or split among them"
    )
