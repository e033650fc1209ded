"""Find a rival's quickest settings that meet the error. On one rank.

The search compares CPU times, so it needs no quiet machine.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

from parkrylov import ComputationError

from ..cases import Case, Setting
from .timing import Race, totals

# A change is dropped if it is this much slower than the best, before and after its dials are set.
_HOPELESS, _BEATEN = 1.3, 1.1
# CPU times are noisy too, so a runner-up this close to the winner is timed beside it.
_CLOSE = 1.25


def search(case: Case, nodes: int, seconds: float) -> dict[str, Any]:
    """The best one or two settings, the CPU seconds of the first, and how many were tried.

    It tries one change at a time on the best setting so far, each at its loosest tolerances.
    Every mass solver gets its turn. It then goes round the other changes twice, but stops once it
    has a setting and `seconds` more have passed.
    """
    with ExitStack() as stack:
        trials = _Trials(Race(stack, case, MPI.COMM_SELF), nodes)
        found: list[Setting] = []
        tried = set()

        def attempt(change: Setting) -> None:
            setting = (found[0] if found else case.start) | change
            if (kind := trials.kind(setting)) not in tried:
                tried.add(kind)
                found.extend(trials.contender(setting, found[0] if found else None))
                found.sort(key=trials.total)

        changes = trials.race.rival.changes()
        for change in [{}, *(change for change in changes if "mass" in change)]:
            attempt(change)
        deadline = time.process_time() + seconds
        for change in [change for change in changes if "mass" not in change] * 2:
            if not found or time.process_time() < deadline:
                attempt(change)
    if not found:
        raise ComputationError(f"no setting of the rival meets the error on {case.label}")
    best, *others = found
    # The known setting comes first, so that noise cannot cost the rival its place.
    others.sort(key=lambda setting: trials.kind(setting) != trials.kind(case.start))
    close = [setting for setting in others if trials.total(setting) <= _CLOSE * trials.total(best)]
    return {"settings": [best, *close[:1]], "seconds": trials.total(best), "tried": len(tried)}


class _Trials:
    """Runs each setting at each sample at most once."""

    def __init__(self, race: Race, nodes: int) -> None:
        self.race, self._nodes = race, nodes
        # The upper end comes first: it is mostly the hardest.
        self._samples = list(range(len(race.problem.samples)))[::-1]
        self._seen: dict[str, dict[int, tuple[float, float]]] = {}

    def kind(self, setting: Setting) -> str:
        """What tells a setting from others, apart from its dials."""
        return _key(setting | dict.fromkeys(self.race.rival.dials(setting)))

    def total(self, setting: Setting) -> float:
        seconds = {sample: run[0] for sample, run in self._seen[_key(setting)].items()}
        return totals(self.race.problem, seconds, self._nodes)["nodes"]

    def contender(self, setting: Setting, best: Setting | None) -> list[Setting]:
        """The setting with its dials set, unless it fails or is clearly slower than `best`."""
        for samples, factor in ((self._samples[:1], _HOPELESS), (self._samples, _BEATEN)):
            if self._is_slower(setting, best, factor):
                return []
            if not (loosest := self._loosest(setting, samples, best)):
                return []
            setting = loosest
        return [setting]

    def _is_slower(self, setting: Setting, best: Setting | None, factor: float) -> bool:
        self._passes(setting, self._samples[:1])
        mine, theirs = (
            self._seen[_key(s)][self._samples[0]][0] for s in (setting, best or setting)
        )
        return mine > factor * theirs

    def _loosest(
        self, setting: Setting, samples: Sequence[int], best: Setting | None
    ) -> Setting | None:
        for notches in (0, 1, 2, 4, 8):
            if self._passes(passing := self.race.turned(setting, notches), samples):
                break
            if self._is_slower(passing, best, _HOPELESS):
                return None
        else:
            return None
        for dial in self.race.rival.dials(passing):
            while (looser := self.race.turned(passing, -1, dial)) != passing:
                if not self._passes(looser, samples):
                    break
                passing = looser
        return passing

    def _passes(self, setting: Setting, samples: Sequence[int]) -> bool:
        case, seen = self.race.problem.case, self._seen.setdefault(_key(setting), {})
        with ExitStack() as stack:
            at = None
            for sample in samples:
                if sample not in seen:
                    at = at or stack.enter_context(self.race.warm(setting, _cpu_time))
                    seen[sample] = seconds, error = at(sample)
                    with case.file("tuning.log").open("a") as log:
                        print(setting, f"sample {sample}: {seconds:.3f} s, {error:.1e}", file=log)
                if seen[sample][1] > case.rtol:
                    return False
        return True


def _key(setting: Setting) -> str:
    return str(sorted(setting.items()))


def _cpu_time(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
