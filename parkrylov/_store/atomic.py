"""Let all ranks write one draft, which then replaces a file all at once."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .._errors import InputError
from .._parallel.collective import collective, on_root
from .drafts import PathLike, as_path, new_draft, publish, reported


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
    with collective(comm), reported(target):
        if comm.rank == 0:
            publish(source, target)


@contextmanager
def _draft(path: PathLike, comm: MPI.Intracomm) -> Iterator[tuple[Path, Path]]:
    draft, target = on_root(comm, lambda: new_draft(as_path(path)))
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
