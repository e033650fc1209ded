"""Time parkrylov against its rivals. Run this without mpirun: it starts its own jobs."""

import argparse
import ast
import os
import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from . import tables
from .cases import PARTS, QUICK, SIDES, SIZES, Case
from .jobs import ROOT, JobFailed
from .plan import Bench

PAGE = ROOT / "docs/performance.md"
_CONTENDERS = ("rivals", "ours", "arnoldi")
# Other names of a part and of its size.
_ALIASES = {"waves": "ideal", "wave": "ideal"}


def main() -> int:
    options = _options()
    folder = options.output or ROOT / "output" / ("bench" + "-quick" * options.quick)
    cache = (options.cache or folder / "cache").resolve()
    bench = Bench(options.sizes, folder, cache, options.data.resolve(), options.job_limit)
    # Other sizes, and results that were sent elsewhere, do not belong in the manual.
    is_for_page = not (options.quick or options.output or options.prepare)
    failed = []
    for words, step in [] if options.tables else _steps(bench, options):
        print(f"{words}:", file=sys.stderr)
        try:
            step()
        except JobFailed as error:
            print(f"error: {error}", file=sys.stderr)
            failed.append(words)
        if is_for_page:
            tables.rewrite(PAGE, tables.sections(bench))
    if not options.prepare:
        texts = tables.sections(bench)
        if options.tables and not texts:
            print(f"error: {folder} holds no times; run the benchmark first", file=sys.stderr)
            return 2
        if is_for_page:
            tables.rewrite(PAGE, texts)
        print("\n\n".join(f"## {name}\n\n{text}" for name, text in texts.items()))
    if failed:
        print(f"error: these failed: {'; '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _steps(bench: Bench, options: argparse.Namespace) -> list[tuple[str, Callable[[], Any]]]:
    """The most telling times come first, and the two sides of a race follow each other."""
    names = [name for part in options.parts if part != "ranks" for name in PARTS.get(part, [part])]
    cases = [case for case in map(bench.case, dict.fromkeys(names)) if _is_there(case, options)]
    if options.prepare:
        return [(case.label, partial(_prepare, bench, case)) for case in cases]
    sides = [("rivals", bench.time_rivals), ("ours", bench.time_ours)]
    races = [
        *product(options.ranks, cases, sides),
        *product(options.ranks, cases, [("arnoldi", bench.time_arnoldi)]),
    ]
    steps: list[tuple[str, Callable[[], Any]]] = [("the machine", bench.note_machine)]
    for ranks, case, (who, time) in races:
        if who in options.only and not (who == "arnoldi" and (ranks > 1 or case.is_stiff)):
            steps.append((f"{case.label}, {who}, {ranks} rank(s)", partial(time, case, ranks)))
    return steps + [("ranks", bench.count_messages)] * ("ranks" in options.parts)


def _prepare(bench: Bench, case: Case) -> None:
    found = bench.prepare(case)
    print(
        f"{case.label}: the rival needs {found['seconds']:.3g} CPU seconds for {found['count']} "
        f"nodes, with {tables.in_words(found['settings'][0])}; the best of {found['tried']}",
        flush=True,
    )


def _is_there(case: Case, options: argparse.Namespace) -> bool:
    """The public models are files, and come in one size only."""
    if case.side:
        return True
    if (case.data / "models" / case.name).is_dir():
        return not options.quick or case.name in options.parts
    print(f"skipped: {case.name} is not in {case.data}/models; see --data", file=sys.stderr)
    return False


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m drivers.bench", description=__doc__)
    add, parts = parser.add_argument, [*PARTS, "ranks"]
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}, or a model; by default all")
    add("--prepare", action="store_true", help="time nothing; only fill the cache")
    add("--ranks", type=int, nargs="+", choices=(1, 2), default=[1, 2], help="by default both")
    add("--only", nargs="+", choices=_CONTENDERS, default=_CONTENDERS, help="time only these")
    add("--reuse", action="store_true", help="keep the rivals' times of the last run")
    add("--retime", action="store_true", help="time the rivals too, as by default")
    add("--tables", action="store_true", help="run nothing; make the tables of stored times")
    add("--quick", action="store_true", help="tiny sizes, to see that it works")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help=f"change {SIZES}")
    add("--job-limit", type=float, metavar="SECONDS", help="end a job that takes longer")
    add("--data", type=Path, default=ROOT.parent / "shared/data", help="the folder with models/")
    add("--cache", type=Path, metavar="FOLDER", help="for the models, references and settings")
    add("--output", type=Path, metavar="FOLDER", help="for the times; leaves the manual alone")
    options = parser.parse_args()
    options.parts = [_ALIASES.get(part, part) for part in options.parts] or parts
    if unknown := set(options.parts) - {*parts, *SIDES}:
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join([*parts, *SIDES])}")
    if options.reuse and not options.retime:
        options.only = [who for who in options.only if who != "rivals"]
    options.sizes = dict(QUICK if options.quick else SIZES)
    for change in options.set:
        name, _, text = change.partition("=")
        name = _ALIASES.get(name, name)
        try:
            value = type(SIZES[name])(ast.literal_eval(text))
            if min(value if isinstance(value, tuple) else [value]) <= 0:
                raise ValueError
        except (KeyError, TypeError, ValueError, SyntaxError):
            parser.error(f"--set {change} is not like one of {SIZES}")
        if name in SIDES and options.output is None:
            parser.error(f"--set {name} needs --output, to keep its times apart from the manual's")
        options.sizes[name] = value
    if any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")):
        parser.error("run this without mpirun: it starts its own jobs")
    return options


if __name__ == "__main__":
    sys.exit(main())
