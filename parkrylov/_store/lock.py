"""Keep two jobs from writing under one name.

The owner holds a hidden file beside the result. The kernel's lock on it ends with the process,
however that dies. Some file systems have no such lock, or one for each node. So the owner also
keeps changing the file, and one that stands still is taken over.
"""

import errno
import fcntl
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .._errors import InputError
from .drafts import PathLike, as_path

# In seconds: between two signs of life, and without one until the owner counts as dead.
_BEAT, _PATIENCE = 1.0, 10.0
_LONGEST_RECORD = 512

# By thread and file, the start of the record that is ours.
_owned: dict[tuple[int, Path], bytes] = {}


@contextmanager
def locked(path: PathLike) -> Iterator[bool]:
    """Refuse a name that another job has. Blocks may be nested. Not collective.

    It gives False if an outer block has lost the name, because this process stood still.
    """
    target = Path(os.path.realpath(as_path(path)))
    file = target.parent / f".{target.name}.lock"
    key = threading.get_ident(), file
    if key in _owned:
        yield _is_ours(file, _owned[key])
        return
    with ExitStack() as stack:
        try:
            _owned[key] = _acquire(path, file, stack)
            stack.callback(_owned.pop, key)
        except OSError:
            # If the folder cannot be written, the attempt to write the result says so.
            stack.close()
        yield True


def _acquire(path: PathLike, file: Path, stack: ExitStack) -> bytes:
    """The first lines of our record. `stack` gives the name up."""
    try:
        descriptor, is_new = os.open(file, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
    except FileExistsError:
        descriptor, is_new = os.open(file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), False
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        kind = "locked"
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _busy(path, file) from None
        kind = "unlocked"
    node = f"{socket.gethostname()}\n{kind}\n".encode()
    is_dead = kind == "locked" and _record(file).startswith(node)
    if not (is_new or is_dead) and _is_alive(file):
        raise _busy(path, file)
    if not file.exists() or not os.path.samestat(os.fstat(descriptor), file.stat()):
        # Its owner has finished meanwhile.
        return _acquire(path, file, stack)
    own = node + f"{os.getpid()}\n{secrets.token_hex(8)}\n".encode()
    with suppress(OSError):
        _write(descriptor, own, 0)
    stack.callback(_remove, file, own)
    is_over = threading.Event()
    heart = threading.Thread(target=_beat, args=(descriptor, file, own, is_over), daemon=True)
    heart.start()
    stack.callback(heart.join)
    stack.callback(is_over.set)
    return own


def _is_alive(file: Path) -> bool:
    """The content is watched, since the clocks of two nodes may differ."""
    before, deadline = _record(file), time.monotonic() + _PATIENCE
    while time.monotonic() < deadline and file.exists():
        time.sleep(_BEAT / 4)
        if _record(file) not in (before, b""):
            return True
    return False


def _beat(descriptor: int, file: Path, own: bytes, is_over: threading.Event) -> None:
    count = 0
    while not is_over.wait(_BEAT):
        count += 1
        with suppress(OSError):
            if _is_ours(file, own):
                _write(descriptor, own, count)
                os.fsync(descriptor)


def _write(descriptor: int, own: bytes, count: int) -> None:
    os.pwrite(descriptor, (own + b"%d" % count).ljust(_LONGEST_RECORD), 0)


def _is_ours(file: Path, own: bytes) -> bool:
    """On a full disk the record may be cut short."""
    return own.startswith(_record(file)[: len(own)])


def _record(file: Path) -> bytes:
    """Opening it anew makes NFS look at the server."""
    with suppress(OSError), open(file, "rb") as opened:
        return opened.read(_LONGEST_RECORD)
    return b""


def _remove(file: Path, own: bytes) -> None:
    with suppress(OSError):
        if _is_ours(file, own):
            file.unlink()


def _busy(path: PathLike, file: Path) -> InputError:
    node, _, process, *_ = [*_record(file).decode(errors="replace").split("\n"), "", ""]
    who = f" (process {process} on {node})" if process.isdigit() and node.isprintable() else ""
    return InputError(
        f"another job{who} is writing {path}; wait for it to end, or give this one another name"
    )
