"""A pytest plugin that keeps the ranks in step: one verdict for all, one voice, and no hang."""

import faulthandler
import io
import os
import time

import pytest
from mpi4py import MPI

TIMEOUT = 120.0
SLOW_TIMEOUT = 3600.0


class Lockstep:
    def __init__(self, patience):
        self.comm = MPI.COMM_WORLD.Dup()
        self.patience = patience
        # Taken before pytest captures it, so that last words reach the terminal.
        self.stderr = os.dup(2)

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionstart(self, session):
        if self.comm.rank > 0:
            session.config.get_terminal_writer()._file = io.StringIO()

    def pytest_collection_finish(self, session):
        collected = self.comm.allgather([item.nodeid for item in session.items])
        if any(names != collected[0] for names in collected):
            pytest.exit("the ranks collected different tests", returncode=2)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self._start_clock(item)
        try:
            return (yield)
        finally:
            faulthandler.cancel_dump_traceback_later()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_teardown(self, item):
        self._start_clock(item)  # pytest stops it when a test fails
        return (yield)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self):
        report = yield
        if self.comm.size == 1:
            return report
        self._wait_for_the_others(report)
        failures = self.comm.allgather(report.longreprtext if report.failed else None)
        culprit = next((rank for rank, text in enumerate(failures) if text is not None), None)
        if culprit is not None and not report.failed:
            report.outcome = "failed"
            report.longrepr = f"failed on rank {culprit}:\n{failures[culprit]}"
        return report

    def _start_clock(self, item):
        # faulthandler needs no GIL, which a rank stuck inside PETSc never gives up.
        seconds = SLOW_TIMEOUT if item.get_closest_marker("slow") else TIMEOUT
        if marker := item.get_closest_marker("timeout"):
            seconds = marker.args[0]
        if not item.config.getoption("usepdb"):
            faulthandler.dump_traceback_later(seconds, exit=True, file=self.stderr)

    def _wait_for_the_others(self, report):
        """A barrier. A rank that has failed gives up on it: the others may be waiting for it."""
        arrived = self.comm.Ibarrier()
        deadline = time.monotonic() + self.patience
        while not arrived.Test():
            if report.failed and time.monotonic() > deadline:
                words = (
                    f"\n{report.longreprtext}\n\nFAILED {report.nodeid} on rank {self.comm.rank}, "
                    f"and the other ranks did not follow within {self.patience:g} s\n"
                )
                os.write(self.stderr, words.encode())
                time.sleep(0.2)  # for the launcher to pass it on
                MPI.COMM_WORLD.Abort(1)
            time.sleep(1e-4)
