"""Find the file that a user names, and tell its format from its first bytes."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from ..._errors import InputError
from . import (
    abaqus,
    comsol,
    harwell_boeing,
    hypre,
    matlab,
    matrix_market,
    numpy_files,
    petsc_binary,
    petsc_text,
    table_forms,
    triangles,
)
from .contents import OFFICE_DOCUMENT, Contents, Entries, Kind, damaged
from .streams import open_bytes
from .text import decoded

_FORMATS = "Matrix Market, PETSc binary, MATLAB, .npy, .npz, or numbers as text or CSV"
_FROM_ANSYS = "write the matrix as text, with HBMAT,name,,,ASCII or with *EXPORT,name,MMF"
_FROM_NASTRAN = "convert it to Matrix Market, for example with pyNastran and scipy.io.mmwrite"
_FOREIGN = {
    rb"\x80[\x02-\x05]": f"this is a pickle, which is never loaded; use {_FORMATS}",
    rb"\x89HDF": f"this is an HDF5 file, but not one of MATLAB's; use {_FORMATS}",
    rb"\xd0\xcf\x11\xe0": OFFICE_DOCUMENT,
    rb"\x28\xb5\x2f\xfd": "this is compressed with zstd; unpack it, or use gzip, bzip2 or xz",
    rb"(?s).{257}ustar": "this is a tar archive; unpack it first",
    rb"version https://git-lfs": "this is a Git LFS pointer, not the data; run git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": f"this is HTML or XML; use {_FORMATS}",
    rb"# Created by Octave": "this is Octave's text format; write it with save -v7",
    rb"(?s)d\0\0\0.{4}[\x02\x04\x08]\0\0\0": f"this is a binary file of ANSYS; {_FROM_ANSYS}",
    rb"P\0\0\0[ -~]{80}P\0\0\0": f"this is a binary Harwell-Boeing file; {_FROM_ANSYS}",
    rb"(\$.*\n)*DMIG[ ,*]": f"this is Nastran's DMIG format; {_FROM_NASTRAN}",
    rb"[ \d-]{32,}[A-Z][\w ]{7} *1P,\d+[ED]\d": f"this is Nastran's OP4 format; {_FROM_NASTRAN}",
    rb"\$MeshFormat|# vtk DataFile|(#.*\n|\s)*# Major & minor version": (
        "this is a mesh of Gmsh, VTK or COMSOL, which holds no matrix; assemble the matrices, and "
        "save them as Matrix Market"
    ),
}


def open_contents(
    source: str, wanted: Kind, files: ExitStack, model: Sequence[str] = ()
) -> Contents:
    """What `file`, `file:name` or `file:symmetric` holds. A vector comes as a column.

    Its streams stay open until `files` closes. `model` names files that share its numbering.
    """
    with failures_explained():
        path, words = locate(source)
        start = first_bytes(path)
        # An array of that name comes first.
        is_name = len(words) == 1 and _has_names(start)
        stated = words.pop() if words and words[-1] in triangles.WORDS and not is_name else None
        contents = _open(path, start, ":".join(words) or None, wanted, files, model)
        contents = triangles.completed(contents, stated, source)
    contents = replace(contents, batches=_explained(contents.batches))
    return _as_column(contents) if wanted == "vector" else contents


def locate(source: str) -> tuple[str, list[str]]:
    """The file, and the words that follow its name after colons."""
    whole = os.path.expanduser(source)
    cuts = (whole.rsplit(":", count) for count in range(3))
    path, *words = next((parts for parts in cuts if os.path.exists(parts[0])), [whole])
    if not os.path.exists(path):
        os.stat(path)  # For the reason: it may be a folder that we cannot enter.
    if not os.path.isfile(path):
        # Opening a pipe could wait for ever, and it cannot be read twice.
        what = "a folder" if os.path.isdir(path) else "a pipe or a device"
        raise InputError(f"this is {what}; name a regular file")
    return path, [word for word in words if word]


def first_bytes(path: str) -> bytes:
    with open_bytes(path) as stream:
        start = stream.read(1 << 16)
    if not start:
        raise InputError("the file is empty; copy or write it again")
    return start


def is_plain_text(start: bytes) -> bool:
    """Whether a file that starts like this can only be a table, if it holds columns of numbers."""
    text = decoded(start)
    is_foreign = any(re.match(signature, start) for signature in _FOREIGN)
    return not (is_foreign or re.search(r"[\0-\x08]", text) or matrix_market.BANNER.search(text))


def _is_zip(start: bytes) -> bool:
    return start.startswith(b"PK") and start[2:4] in (b"\3\4", b"\5\6")


def _has_names(start: bytes) -> bool:
    return _is_zip(start) or (not start.startswith(b"\x93NUMPY") and matlab.is_matlab(start))


def _open(
    path: str, start: bytes, name: str | None, wanted: Kind, files: ExitStack, model: Sequence[str]
) -> Contents:
    if _is_zip(start):
        return numpy_files.read_npz(path, name, files)
    if (index := petsc_binary.index_type(start)) is not None:
        return petsc_binary.read(path, index, name, wanted, files)
    if _has_names(start):
        return matlab.read(files.enter_context(open_bytes(path)), path, name, files)
    for signature, message in _FOREIGN.items():
        if re.match(signature, start):
            raise InputError(message)
    if start.startswith(b"\x93NUMPY"):
        _require_no(name)
        return numpy_files.read_npy(files.enter_context(open_bytes(path)))
    text = decoded(start)
    if matrix_market.BANNER.search(text):
        _require_no(name)
        return matrix_market.read(path, files)
    if re.search(r"[\0-\x08]", text):
        raise InputError(f"the file is damaged, or in no format that is known; use {_FORMATS}")
    return _open_text(path, text, name, wanted, files, model)


def _open_text(
    path: str, text: str, name: str | None, wanted: Kind, files: ExitStack, model: Sequence[str]
) -> Contents:
    if harwell_boeing.HEADER.match(text):
        return harwell_boeing.read(path, name, wanted, files)
    if comsol.is_comsol(text) and name not in table_forms.WORDS:
        return comsol.read(path, text, name, wanted)
    if name is not None:
        return table_forms.read(path, name, wanted)
    if petsc_text.HEADER.search(text):
        return petsc_text.read(path, wanted)
    if form := abaqus.form_of(path, text, wanted):
        return abaqus.read(path, form, model, files)
    if found := hypre.read(path, text):
        return found
    if re.match(r"\s*\d+([ \t]+\d+)? *\n(\s*\d+[ \t]+\d+[ \t]+\S+ *\n){2}", text):
        raise InputError(
            "line 1: these are triplets of row, column and value under a line of sizes that is not "
            "read; give that line the numbers of rows, of columns and of entries, or remove it"
        )
    if re.search(r"(?i)\.(mtx|mm)(\.\w+)?$", path):
        # As a table, its sizes and indices would pass for values.
        raise InputError(
            "line 1: the Matrix Market header is missing or cut off; start the file with a line "
            "such as '%%MatrixMarket matrix coordinate real general', or if each line is a row, a "
            f"column and a value, read it as {path}:triplets"
        )
    return table_forms.read(path, None, wanted)


def _require_no(name: str | None) -> None:
    if name is not None:
        raise InputError(f"this format holds one array, with no name; leave out ':{name}'")


def _as_column(contents: Contents) -> Contents:
    rows, columns = contents.shape
    if min(rows, columns) > 1:
        raise InputError(
            f"this is a {rows}×{columns} matrix, not a vector; give a single row or column"
        )
    if rows != 1:
        return contents
    batches = (Entries(batch.columns, batch.rows, batch.values) for batch in contents.batches)
    return replace(contents, shape=(columns, rows), batches=batches)


def _explained(batches: Iterator[Entries]) -> Iterator[Entries]:
    with failures_explained():
        yield from batches


@contextmanager
def failures_explained() -> Iterator[None]:
    """On a damaged file, the libraries raise exceptions of almost any type."""
    try:
        yield
    except (InputError, Warning):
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
