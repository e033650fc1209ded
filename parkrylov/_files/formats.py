"""Find the file that a user names, and tell its format from its first bytes."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from .._errors import InputError
from . import matlab, matrix_market, numpy_files, petsc_binary, table
from .contents import Contents, Entries, Kind
from .streams import damaged, open_bytes
from .text import encoding_of

_FORMATS = "Matrix Market, PETSc binary, MATLAB, .npy, .npz, or numbers as text or CSV"
_FOREIGN = {
    rb"\x80[\x02-\x05]": f"this is a pickle, which is never loaded; use {_FORMATS}",
    rb"\x89HDF": f"this is an HDF5 file, but not one of MATLAB's; use {_FORMATS}",
    rb"\xd0\xcf\x11\xe0": "this is a spreadsheet or another office document; save it as CSV",
    rb"\x28\xb5\x2f\xfd": "this is compressed with zstd; unpack it, or use gzip, bzip2 or xz",
    rb"(?s).{257}ustar": "this is a tar archive; unpack it first",
    rb"version https://git-lfs": "this is a Git LFS pointer, not the data; run git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": f"this is HTML or XML; use {_FORMATS}",
    rb"# Created by Octave": "this is Octave's text format; write it with save -v7",
}


def open_contents(source: str, wanted: Kind, files: ExitStack) -> Contents:
    """What `file` or `file:name` holds. Its streams stay open until `files` closes."""
    with _failures_explained():
        contents = _open(*_locate(source), wanted, files)
    return replace(contents, batches=_explained(contents.batches))


def _locate(source: str) -> tuple[str, str | None]:
    path, name = os.path.expanduser(source), None
    before, _, after = path.rpartition(":")
    if not os.path.exists(path) and os.path.exists(before):
        path, name = before, after or None
    if not os.path.exists(path):
        os.stat(path)  # For the reason: it may be a folder that we cannot enter.
    if not os.path.isfile(path):
        # Opening a pipe could wait for ever, and it cannot be read twice.
        what = "a folder" if os.path.isdir(path) else "a pipe or a device"
        raise InputError(f"this is {what}; name a regular file")
    return path, name


def _open(path: str, name: str | None, wanted: Kind, files: ExitStack) -> Contents:
    stream = files.enter_context(open_bytes(path))
    start = stream.read(1 << 16)
    stream.seek(0)
    if not start:
        raise InputError("the file is empty; copy or write it again")
    if start.startswith(b"PK") and start[2:4] in (b"\3\4", b"\5\6"):
        return numpy_files.read_npz(path, name, files)
    if (index := petsc_binary.index_type(start)) is not None:
        return petsc_binary.read(path, index, name, wanted, files)
    is_npy = start.startswith(b"\x93NUMPY")
    if not is_npy and matlab.is_matlab(start):
        return matlab.read(stream, path, name, files)
    for signature, message in _FOREIGN.items():
        if re.match(signature, start):
            raise InputError(message)
    if name is not None:
        raise InputError(f"only MATLAB and .npz files hold named arrays; leave out ':{name}'")
    if is_npy:
        return numpy_files.read_npy(stream)
    text = start.decode(encoding_of(start[:256]), errors="replace").replace("\r", "\n")
    if matrix_market.BANNER.search(text):
        return matrix_market.read(path, files)
    if re.search(r"[\0-\x08]", text):
        raise InputError(f"the file is damaged, or in no format that is known; use {_FORMATS}")
    if re.search(r"(?i)\.(mtx|mm)(\.\w+)?$", path):
        # As a table, its sizes and indices would pass for values.
        raise InputError(
            "line 1: the Matrix Market header is missing or cut off; start the file with a line "
            "such as '%%MatrixMarket matrix coordinate real general'"
        )
    return table.read(path, wanted)


def _explained(batches: Iterator[Entries]) -> Iterator[Entries]:
    with _failures_explained():
        yield from batches


@contextmanager
def _failures_explained() -> Iterator[None]:
    """On a damaged file, the libraries raise exceptions of almost any type."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"no such file (not found from {os.getcwd()}); check the path, which rank 0 must see"
        ) from error
    except (PermissionError, NotADirectoryError) as error:
        raise InputError(f"{error.strerror}; check the path and its permissions") from error
    except MemoryError as error:
        raise InputError(
            "the file is damaged, or too large for the memory of rank 0; save a large matrix as "
            "PETSc binary or Matrix Market, which are read in pieces"
        ) from error
    except Exception as error:
        raise damaged(f"{error} ({type(error).__name__})") from error
