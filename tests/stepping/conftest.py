import pytest

from parkrylov._methods.stepping.newton_process import NewtonProcess


@pytest.fixture
def outcomes(monkeypatch):
    """What each Newton process returns: a segment, or the cause of its rejection."""
    found, run = [], NewtonProcess.run

    def watched(process):
        found.append(run(process))
        return found[-1]

    monkeypatch.setattr(NewtonProcess, "run", watched)
    return found
