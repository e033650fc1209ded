"""Replace a file all at once, so that a crash or a full disk leaves the old one whole.

Nothing here is collective.
"""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from .._errors import ComputationError, InputError

PathLike: TypeAlias = str | os.PathLike[str]

_TOKEN_BYTES = 4


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"expected the name of a file, not {path!r}")
    return Path(path)


@contextmanager
def rewriting(path: PathLike) -> Iterator[BinaryIO]:
    """An empty, open file that takes the place of `path` if the block succeeds."""
    draft, target = new_draft(as_path(path))
    try:
        with reported(path):
            with open(draft, "r+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            publish(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def require_room(path: PathLike, size: int) -> None:
    """Refuse at once a file of so many bytes that its disk cannot hold it."""
    with suppress(OSError):
        disk = shutil.disk_usage(os.path.dirname(os.path.realpath(path)))
        # Some file systems report no sizes at all.
        if disk.total and size > disk.free:
            raise InputError(
                f"{path} would take {size / 1e9:.3g} GB or more, but its disk has "
                f"{disk.free / 1e9:.3g} GB free; ask for fewer times or values of eps"
            )


def new_draft(path: Path) -> tuple[Path, Path]:
    """An empty file beside `path`, and the file that it is to replace."""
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


def publish(draft: Path, target: Path) -> None:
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
def reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ComputationError(
            f"writing {path} failed: {error.strerror or error}; any earlier file of that name "
            "is unchanged"
        ) from error
