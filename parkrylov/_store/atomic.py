"""Replace a file all at once, so that a crash or a full disk leaves the old one whole."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from mpi4py import MPI

from .._errors import ComputationError, InputError
from .._parallel.collective import collective, on_root

PathLike: TypeAlias = str | os.PathLike[str]

_TOKEN_BYTES = 4


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"expected the name of a file, not {path!r}")
    return Path(path)


def check_writable(path: PathLike, comm: MPI.Intracomm) -> None:
    """Raise unless all ranks together could write `path`, which is not touched. Collective."""
    with _draft(path, comm):
        pass


@contextmanager
def replacing(path: PathLike, comm: MPI.Intracomm) -> Iterator[Path]:
    """An empty file that takes the place of `path` if the block succeeds. Collective.

    The block must raise on all ranks or on none.
    """
    with _draft(path, comm) as (draft, target):
        yield draft
        rename(draft, target, comm)


def rename(source: Path, target: Path, comm: MPI.Intracomm) -> None:
    """Put `source` in the place of `target`, with the permissions that it had. Collective."""
    with collective(comm), _reported(target):
        if comm.rank == 0:
            _publish(source, target)


@contextmanager
def writing(draft: Path, path: PathLike, comm: MPI.Intracomm) -> Iterator[BinaryIO]:
    """The draft of `path`, open on every rank for a block that does not communicate. Collective."""
    with collective(comm), _reported(path), open(draft, "r+b") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _draft(path: PathLike, comm: MPI.Intracomm) -> Iterator[tuple[Path, Path]]:
    draft, target = on_root(comm, lambda: _create(as_path(path)))
    try:
        with collective(comm):
            try:
                os.close(os.open(draft, os.O_WRONLY))
            except OSError as error:
                raise InputError(
                    f"cannot write {path} from rank {comm.rank}: {error.strerror}; choose a "
                    "folder that all nodes share"
                ) from error
        yield draft, target
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


def _create(path: Path) -> tuple[Path, Path]:
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not a regular file"
            raise InputError(f"cannot write {path}: it is {kind}; give the name of a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {target.parent}")
        # Drafts that killed runs left. Each has its own name, so two live runs never mix theirs.
        pattern = f".{glob.escape(target.name)}.{'[0-9a-f]' * 2 * _TOKEN_BYTES}.partial"
        for stale in target.parent.glob(pattern):
            with suppress(OSError):
                stale.unlink()
        draft = target.with_name(f".{target.name}.{secrets.token_hex(_TOKEN_BYTES)}.partial")
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    return draft, target


def _publish(draft: Path, target: Path) -> None:
    with suppress(OSError):
        shutil.copymode(target, draft)
    os.replace(draft, target)
    # Makes the new name survive a power cut, on the file systems that allow it.
    with suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def _reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ComputationError(
            f"writing {path} failed: {error.strerror or error}; any earlier file of that name "
            "is unchanged"
        ) from error
