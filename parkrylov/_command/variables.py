"""Arrays by name, in an .npz or a .mat file. Nothing here is collective."""

import re
from collections.abc import Collection, Sequence
from typing import Any, BinaryIO
from zipfile import ZipFile

import numpy as np
from scipy.io import savemat

from .._errors import InputError
from .._small.sizes import format_size
from .._store.drafts import require_room
from .tables import Axis, Stream, format_of

# A MATLAB file of version 5 holds no more in one variable.
_MOST_BYTES = 2**31 - 2**12
_VARIABLE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,30}")
_TAKEN = (
    *("t", "u", "y", "q", "error", "mean", "variance", "std", "quantiles", "sobol"),
    *("index", "parameter", "parameters", "outputs", "labels"),
)


def axis_variables(times: list[float], axes: list[Axis], names: Sequence[str]) -> dict[str, Any]:
    """The times and each parameter's values. Parameters whose names do not all suit are eps1, …."""
    variables = {name: values for axis in axes for name, values in axis.items()}
    if not all(_VARIABLE.fullmatch(name) and name not in _TAKEN for name in names):
        numbered = {name: f"eps{k}" for k, name in enumerate(names, 1)}
        variables = {numbered[name]: values for name, values in variables.items()}
    return {"t": times, **variables, "parameters": names}


def require_fit(path: str, sizes: Collection[int], memory: float) -> None:
    """Refuse arrays of so many bytes that the format, the memory or the disk cannot take."""
    if format_of(path) == "mat":
        cure = "write .npz or .npy, which are streamed"
        if max(sizes) > _MOST_BYTES:
            raise InputError(
                f"a .mat file takes arrays of up to 2G, but one has {format_size(max(sizes))}; ask "
                f"for fewer times or values of eps, or {cure}"
            )
        # MATLAB's first axis runs fastest, so all are held, and each in turn is transposed.
        if (needed := sum(sizes) + max(sizes)) > memory:
            raise InputError(
                f"a .mat file is made in memory, and this one needs more than "
                f"{format_size(memory)}; give --memory {format_size(1.005 * needed)}, or {cure}"
            )
    require_room(path, sum(sizes))


def write_variables(file: BinaryIO, kind: str, variables: dict[str, Any]) -> None:
    """In their order. An .npz file takes a `Stream` a block at a time; .mat has text as cells."""
    if kind == "mat":
        arrays = {
            name: value.array() if isinstance(value, Stream) else np.asarray(value)
            for name, value in variables.items()
        }
        cells = {k: v.astype(object) for k, v in arrays.items() if v.dtype.kind == "U"}
        savemat(file, arrays | cells, oned_as="column")
        return
    with ZipFile(file, "w") as archive:
        for name, value in variables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(value, Stream):
                    value.write_npy(member)
                else:
                    np.save(member, value, allow_pickle=False)
