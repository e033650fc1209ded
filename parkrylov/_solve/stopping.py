"""When a run should save itself: on a signal, before the wall time, and at intervals."""

import time
from dataclasses import dataclass, field

from mpi4py import MPI

from .._parallel.signals import received


@dataclass
class Watch:
    """Times are in seconds, and infinite where there is no limit."""

    wall_time: float
    interval: float
    started: float = field(default_factory=time.monotonic)
    _is_late: bool = False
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
            self._is_late = True
        due = comm.rank == 0 and now >= self._saved + max(self.interval, self._delay)
        return comm.allreduce(due or self._is_late or bool(received()), MPI.LOR)

    def ending(self, comm: MPI.Intracomm) -> str:
        """At a pause: why the run ends here, or nothing if it goes on. Collective."""
        return max(comm.allgather(received() or "the wall-time limit" * self._is_late))

    def go_on(self, *, advanced: bool) -> None:
        """After a save. Work that a pause undoes, such as a check, gets longer until it ends."""
        now = time.monotonic()
        self._delay = 0.0 if advanced else 2 * (now - self._saved)
        self._saved = now
