"""Find a rival's quickest setting that meets the error, and time it. Collective."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from drivers.model import Model
from parkrylov import ComputationError

from ..measuring import WORLD, best_time, timed
from ..models import assemble
from ..references import Reference
from . import explicit, implicit
from .rival import Rival, Setting, Solve

# A change this much slower than the best, before its dial is tuned, is dropped.
_HOPELESS = 1.3
# A setting may fail at a sample or a time that the search has not seen; so many rungs follow it.
_FALLBACKS = 5
_ROUNDS = 2


@dataclass(frozen=True)
class _Trial:
    setting: Setting
    rung: int
    seconds: float
    passed: bool


def search(
    reference: Reference, name: str, which: str, seconds: float, start: Setting
) -> tuple[list[Setting], int]:
    """Settings in the order to try them, and how many the search has seen.

    It turns one knob at a time from `start`, and tries each setting at the ends of the range. It
    goes round the knobs twice, but stops once it has a setting and `seconds` have passed.
    """
    with assemble(reference.case, WORLD, symmetrised=True) as model:
        rival, deadline = _rival(model, name), time.monotonic() + seconds
        attempt = partial(_attempt, rival, model, reference, which)
        start = {key: value for knob in rival.knobs for key, value in knob[0].items()} | start
        changes = [{}, *(change for knob in rival.knobs for change in knob)]
        found: list[_Trial] = []
        tried = []
        for change in changes * _ROUNDS:
            if found and WORLD.bcast(time.monotonic() > deadline):
                break
            best = found[0] if found else _Trial(start, _middle(rival), np.inf, False)
            if (setting := best.setting | change) not in tried:
                tried.append(setting)
                found += _loosest(partial(attempt, setting), len(rival.ladder), best)
                found.sort(key=lambda trial: trial.seconds)
    if not found:
        raise ComputationError(f"no setting of {name} meets the error")
    rungs = [(trial, rival.ladder[trial.rung :][:_FALLBACKS]) for trial in found]
    rungs.append((found[0], rival.ladder[found[0].rung :][_FALLBACKS:]))
    settings = [trial.setting | {rival.dial: value} for trial, values in rungs for value in values]
    return settings, len(tried)


def measure(
    reference: Reference,
    name: str,
    which: str,
    split: str,
    settings: Sequence[Setting],
    samples: Sequence[int],
) -> dict[str, Any]:
    """Time the first setting that meets the error at all the `samples`, given by number.

    With `split` "rows" the ranks share each solve. With "values" each has its own, at the same
    time, and the seconds are those of one rank's solve.
    """
    comm, mine = WORLD, list(samples)
    if split == "values":
        # All get as many, so that none is timed beside an idle core.
        rounds = -(-len(samples) // WORLD.size)
        comm, mine = MPI.COMM_SELF, np.resize(samples, (rounds, WORLD.size))[:, WORLD.rank].tolist()
    case, start_up = reference.case, None
    with assemble(case, comm, symmetrised=True) as model:
        out = np.ones((len(case.times(which)), model.u0.local_size), PETSc.ScalarType)
        for skipped, setting in enumerate(settings):
            with ExitStack() as stack:
                solve = _rival(model, name).prepare(stack, model, setting)
                # A short solve touches all the work space, and analyses the matrix.
                short = partial(_guarded, solve, case.samples[0], case.times("all")[:1], out[:1])
                cold = timed(short)[0]
                if start_up is None:
                    start_up = max(cold - timed(short)[0], 0.0)
                results = list(_timed_samples(solve, model, reference, which, mine, out))
            everyone = [result for theirs in WORLD.allgather(results) for result in theirs]
            error = max(error for _, _, error in everyone)
            if error <= case.rtol:
                return {
                    "setting": setting,
                    "skipped": skipped,
                    "error": error,
                    "eps": [case.samples[i] for i in samples],
                    "seconds": [min(s for j, s, _ in everyone if j == i) for i in samples],
                    "start_up": start_up,
                    # Each value's result goes to memory that a first run has not touched yet.
                    "first_touch": max(timed(out.copy)[0] - best_time(partial(out.fill, 1)), 0.0),
                }
    raise ComputationError(f"no setting of {name} meets the error at every sample")


def _timed_samples(
    solve: Solve, model: Model, reference: Reference, which: str, samples: list[int], out: Any
) -> Iterator[tuple[int, float, float]]:
    """The number, seconds and error of each sample, up to the first that fails on any rank."""
    case = reference.case
    for sample in samples:
        WORLD.barrier()
        work = partial(_guarded, solve, case.samples[sample], case.times(which), out)
        seconds = best_time(work, model.comm)
        error = reference.error(model, sample, which, out.__getitem__)
        yield sample, seconds, error
        if WORLD.allreduce(error, MPI.MAX) > case.rtol:
            return


def _loosest(attempt: Any, rungs: int, best: _Trial) -> list[_Trial]:
    """The quickest rung that passes, sought outwards from that of `best`; none if hopeless."""
    limit = _HOPELESS * best.seconds
    trial, stride = attempt(best.rung, limit), 1
    failing, passing, good = -1, rungs, []
    while trial.seconds <= limit:
        if trial.passed:
            passing, good = trial.rung, [trial]
        else:
            failing = trial.rung
        if passing - failing == 1:
            break
        stride = min(stride, (passing - failing) // 2)
        trial = attempt(trial.rung + (-stride if trial.passed else stride), limit)
        stride *= 2
    return good


def _attempt(
    rival: Rival,
    model: Model,
    reference: Reference,
    which: str,
    setting: Setting,
    rung: int,
    limit: float,
) -> _Trial:
    case, total, passed = reference.case, 0.0, True
    out = np.ones((len(case.times(which)), model.u0.local_size), PETSc.ScalarType)
    with ExitStack() as stack:
        solve = rival.prepare(stack, model, setting | {rival.dial: rival.ladder[rung]})
        # The symbolic factorisation is not to be timed.
        if model.mass is not None:
            _guarded(solve, case.samples[0], case.times(which), out)
        for sample in (-1, 0):
            work = partial(_guarded, solve, case.samples[sample], case.times(which), out)
            total += timed(work)[0]
            passed = reference.error(model, sample, which, out.__getitem__) <= case.rtol
            if total > limit or not passed:
                break
    if WORLD.rank == 0:
        with open(reference.path.with_name("tuning.log"), "a") as log:
            print(which, setting, rival.ladder[rung], f"{total:.3f} s", passed, file=log)
    return _Trial(setting, rung, total, passed)


def _guarded(solve: Solve, eps: Any, times: list[float], out: Any) -> None:
    """A rival that breaks down gives NaN, which fails its check."""
    try:
        with np.errstate(all="ignore"):
            solve(eps, times, out)
    except (PETSc.Error, np.linalg.LinAlgError):
        out[:] = np.nan


def _middle(rival: Rival) -> int:
    return min(len(rival.ladder) // 2, 10)


def _rival(model: Model, name: str) -> Rival:
    return (explicit if model.mass is None else implicit).rivals(model)[name]
