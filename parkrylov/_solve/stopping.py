"""When a run should save itself: on a signal, before the wall time, and at intervals."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)


@dataclass
class Watch:
    """Times are in seconds, and infinite where there is no limit."""

    wall_time: float
    interval: float
    started: float = field(default_factory=time.monotonic)
    # Why this rank wants the run to end, if it does.
    cause: str = ""
    _saved: float = field(default_factory=time.monotonic)
    _delay: float = 0.0
    _asked: float = 0.0
    _longest_wait: float = 0.0

    def should_stop(self, comm: MPI.Intracomm) -> bool:
        """Whether to save now. Any rank's signal counts, but only rank 0's clock. Collective."""
        now = time.monotonic()
        self._longest_wait = max(self._longest_wait, now - (self._asked or now))
        self._asked = now
        # There must be time for one more segment, and for saving.
        if comm.rank == 0 and now + 2 * self._longest_wait >= self.started + self.wall_time:
            self.cause = self.cause or "the wall-time limit"
        due = comm.rank == 0 and now >= self._saved + max(self.interval, self._delay)
        return comm.allreduce(due or bool(self.cause), MPI.LOR)

    def ending(self, comm: MPI.Intracomm) -> str:
        """At a pause: why the run ends here, or nothing if it goes on. Collective."""
        return max(comm.allgather(self.cause))

    def go_on(self, *, advanced: bool) -> None:
        """After a save. Work that a pause undoes, such as a check, gets longer until it ends."""
        now = time.monotonic()
        self._delay = 0.0 if advanced else 2 * (now - self._saved)
        self._saved = now

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take the signals during the block. Python allows it in the main thread only."""

        def note(number: int, frame: object) -> None:
            self.cause = signal.Signals(number).name

        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in _SIGNALS:
                    before = signal.signal(number, note)
                    stack.callback(signal.signal, number, before or signal.SIG_DFL)
            yield
