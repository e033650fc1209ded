"""Note the signals that ask a run to save itself, instead of dying of them. Needs no MPI."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)

_received: list[str] = []


@contextmanager
def listening() -> Iterator[None]:
    """Take the signals during the block. Python allows it in the main thread only.

    A block inside another knows of the signals that came before it.
    """
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            if signal.getsignal(_SIGNALS[0]) is not _note:
                stack.callback(_received.clear)
            for number in _SIGNALS:
                before = signal.signal(number, _note)
                stack.callback(signal.signal, number, before or signal.SIG_DFL)
        yield


def received() -> str:
    """The name of the first signal that this process has taken, or nothing."""
    return _received[0] if _received else ""


def _note(number: int, frame: object) -> None:
    _received.append(signal.Signals(number).name)
