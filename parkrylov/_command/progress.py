"""Show how far a run is: a bar on a terminal, and plain lines in a log."""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_BAR_WIDTH = 24
# A log gets a line for each tenth of the run, but not in a rush, and one now and then anyway.
_SOONEST_LINE, _LATEST_LINE = 1.0, 60.0
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")


@contextmanager
def progress(shown: bool) -> Iterator[Callable[[float, str], None]]:
    """A callback for `solve`, which writes to standard error if `shown`."""
    terminal, start = shown and _on_terminal(), time.monotonic()
    last_time, last_tenth = -float("inf"), -1

    def show(fraction: float, words: str) -> None:
        nonlocal last_time, last_tenth
        elapsed, tenth = time.monotonic() - start, int(10 * fraction)
        wait = 0.1 if terminal else _SOONEST_LINE if tenth != last_tenth else _LATEST_LINE
        if not shown or elapsed - last_time < wait:
            return
        last_time, last_tenth = elapsed, tenth
        line = f"{fraction:4.0%} {elapsed:5.0f} s  {words}"
        if terminal:
            line = f"[{'#' * round(fraction * _BAR_WIDTH):.<{_BAR_WIDTH}}] {line}"
            _write(f"\r{line[: shutil.get_terminal_size().columns - 1]}\033[K")
        else:
            _write(f"{line}\n")

    try:
        yield show
    finally:
        if terminal:
            _write("\r\033[K")


def _write(text: str) -> None:
    # A closed terminal or a full log is no reason to lose the run.
    with suppress(OSError):
        print(text, end="", file=sys.stderr, flush=True)


def _on_terminal() -> bool:
    """A launcher gives its ranks pipes, so ask where its own standard error goes."""
    if os.environ.get("TERM", "dumb") == "dumb":
        return False
    if sys.stderr.isatty():
        return True
    with suppress(OSError):
        process = Path("/proc", str(os.getppid()))
        # MPICH puts a proxy between the launcher and the ranks.
        if (process / "comm").read_text().startswith("hydra"):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        if (process / "comm").read_text().startswith(_LAUNCHERS):
            return os.readlink(process / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False
