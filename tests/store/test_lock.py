"""Two jobs never write under one name, and a dead one does not block the next."""

import errno
import subprocess
import sys
import threading

import pytest

import parkrylov
from parkrylov import ComputationError, InputError
from parkrylov._store import lock
from tests.solve.models import general

MODEL = general(4)


@pytest.fixture
def path(shared_path, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT", 0.02)
    monkeypatch.setattr(lock, "_PATIENCE", 0.3)
    return shared_path / "run.h5"


def without_flock(*arguments):
    raise OSError(errno.ENOSYS, "not implemented")


@pytest.fixture
def other_job(comm, path):
    """Starts a thread of the first rank, which holds the name until the test ends."""
    is_holding, is_over = threading.Event(), threading.Event()

    def hold():
        with lock.locked(path):
            is_holding.set()
            is_over.wait()

    def start():
        if comm.rank == 0:
            thread.start()
            is_holding.wait()

    thread = threading.Thread(target=hold)
    yield start
    is_over.set()
    if thread.is_alive():
        thread.join()


@pytest.mark.parametrize("has_flock", [True, False])
def test_the_second_job_is_refused(path, other_job, monkeypatch, has_flock):
    if not has_flock:
        monkeypatch.setattr(lock.fcntl, "flock", without_flock)
        monkeypatch.setattr(lock, "_PATIENCE", 10)
    sol = MODEL.solve(0.1, (0, 1), checkpoint=path)
    assert [file.name for file in path.parent.iterdir()] == ["run.h5"]
    before = path.read_bytes()
    other_job()
    uses = [lambda: MODEL.solve(0.2, (0, 1), checkpoint=path), lambda: parkrylov.resume(path, t=1)]
    for use in (*uses, lambda: sol.save(path)):
        with pytest.raises(InputError, match=r"another job \(process \d+ on .*run.h5"):
            use()
    assert path.read_bytes() == before and parkrylov.load(path).t == 0.1


@pytest.mark.once
@pytest.mark.parametrize("has_flock", [True, False])
def test_a_job_that_died_does_not_block_the_next(path, monkeypatch, has_flock):
    dying = f"from {lock.__name__} import *\nwith locked({str(path)!r}): os._exit(9)"
    assert subprocess.run([sys.executable, "-c", dying], check=False).returncode == 9
    assert len(list(path.parent.iterdir())) == 1
    if has_flock:
        monkeypatch.delattr(lock, "_is_alive")
    else:
        monkeypatch.setattr(lock.fcntl, "flock", without_flock)
    assert MODEL.solve(0.1, (0, 1), checkpoint=path).t == 0.1
    assert list(path.parent.iterdir()) == [path]


def test_a_job_that_has_lost_its_name_saves_beside_it(comm, path):
    def take_over(fraction, words):
        if comm.rank == 0:
            path.with_name(".run.h5.lock").write_text("another node\nunlocked\n1\n")
            path.write_text("its result")

    with pytest.raises(ComputationError, match="saved as") as caught:
        MODEL.solve(0.1, (0, 1), checkpoint=path, progress=take_over)
    assert path.read_text() == "its result"
    assert parkrylov.load(str(caught.value).split()[-1]).t == 0.1
