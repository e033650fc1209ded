import pytest

from parkrylov._methods.stepping.leap import Leap


@pytest.fixture
def results(monkeypatch):
    """What each leap returns."""
    found, run = [], Leap.run

    def watched(leap, front):
        found.append(run(leap, front))
        return found[-1]

    monkeypatch.setattr(Leap, "run", watched)
    return found
