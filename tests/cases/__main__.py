"""Run a range of seeds, with a line for each in a log, and print the tally of that log.

Seeds that the log already has are skipped, so a run that was cut goes on where it stopped.
"""

import argparse
import json
import signal
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parkrylov import ParkrylovError
from tests.cases.draw import random_case

COMM = MPI.COMM_WORLD


class OutOfTime(BaseException):
    pass


def run(seed, folder, limit):
    case, start = random_case(seed), time.process_time()
    line = {"seed": seed, "words": ", ".join(case.words)}
    # One of several ranks cannot be stopped by itself.
    signal.setitimer(signal.ITIMER_PROF, limit * (COMM.size == 1))
    try:
        sol = case.solve(folder)
        line |= {"solved in": round(time.process_time() - start, 2)}
        line |= {name: sol.stats[name] for name in ("method", "error_kind", "orthogonalization")}
        verdict = case.judge(sol)
        line |= {name: getattr(verdict, name) for name in ("excess", "understatement", "caution")}
        is_missed = not verdict.excess <= 1
        outcome = "missed" if is_missed else "right" if verdict.is_right else "understated"
    except ParkrylovError as error:
        is_fair = "below rounding" in case.words and "method" not in line
        outcome, line["error"] = "refused" + " below rounding" * is_fair, str(error)
    except (OutOfTime, Exception):
        outcome, line["error"] = "crashed", traceback.format_exc(-2)
    # Being stopped may have raised something else on the way out.
    if not signal.setitimer(signal.ITIMER_PROF, 0)[0] and COMM.size == 1:
        outcome, line["error"] = "out of time", ""
    return {"outcome": outcome, "seconds": round(time.process_time() - start, 2)} | line


def tally(lines):
    for line in lines:
        if line["outcome"] != "right":
            print(*(f"{v:.3g}" if isinstance(v, float) else v for v in line.values()), sep=" | ")
    print(f"Of {len(lines)} cases:", dict(Counter(line["outcome"] for line in lines)))
    print("Their errors:", dict(Counter(line.get("error_kind") for line in lines)))
    ratios = [line["caution"] for line in lines if line.get("caution")]
    print("Reported over true error, at 5, 50 and 95%:", np.percentile(ratios or 0, [5, 50, 95]))
    print(f"Mean seconds: {np.mean([line['seconds'] for line in lines]):.2f}")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.cases", description=__doc__)
    parser.add_argument("log", type=Path)
    parser.add_argument("seeds", nargs="*", help="numbers, or ranges like 0:5000")
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for a case on 1 rank")
    parser.add_argument("--again", action="store_true", help="repeat those that were not right")
    given = parser.parse_args()

    def logged():
        text = given.log.read_text() if given.log.exists() else ""
        return [*{line["seed"]: line for line in map(json.loads, text.splitlines())}.values()]

    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    warnings.simplefilter("ignore")
    kept = [line for line in logged() if line["outcome"] == "right" or not given.again]
    done = COMM.bcast({line["seed"] for line in kept})
    with tempfile.TemporaryDirectory() as own:
        folder = Path(COMM.bcast(own))
        for text in given.seeds:
            first, _, last = text.partition(":")
            for seed in sorted(set(range(int(first), int(last or int(first) + 1))) - done):
                line = run(seed, folder, given.limit)
                if COMM.rank == 0:
                    with given.log.open("a") as log:
                        print(json.dumps(line), file=log)
        COMM.barrier()
    if COMM.rank == 0:
        tally(logged())


if __name__ == "__main__":
    main()
