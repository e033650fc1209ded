"""Time parkrylov against its rivals. Run this without mpirun: it starts its own jobs."""

import argparse
import ast
import json
import os
import sys
import time
from dataclasses import asdict, replace
from datetime import date
from pathlib import Path

from drivers.public_models import NAMES

from .jobs import ROOT, JobFailed, Jobs
from .plan import PARTS, QUICK, Bench, Sizes
from .report import page

PAGE = ROOT / "docs/performance.md"
_LEGEND = (
    "Figures in brackets are for a first run in a fresh process. ✗ marks a missed target or check. "
    f"The rivals are timed at a few ε and scaled up; docs/{PAGE.name} gives the method."
)


def main() -> int:
    options = _options()
    # The public models come in one size only.
    parts = options.parts or [name for name in PARTS if not (options.quick and name in NAMES)]
    folder = (options.output or ROOT / "output" / ("bench" + "-quick" * options.quick)).resolve()
    print(_LEGEND, flush=True)
    failed = []
    for name in parts:
        if options.tables or _run(name, folder, options):
            _show(name, folder, options)
        else:
            failed.append(name)
    if failed:
        print(f"error: these parts failed: {' '.join(failed)}; see --reuse", file=sys.stderr)
    elif options.tables and not page.sections(folder, parts):
        print(f"error: {folder} holds no finished part; run the benchmark first", file=sys.stderr)
        return 2
    return int(bool(failed))


def _run(name: str, folder: Path, options: argparse.Namespace) -> bool:
    """Run a part. Its last complete results stay until there are new ones."""
    jobs = Jobs(folder / name, options.reuse or options.retime, options.job_limit, options.retime)
    jobs.folder.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    print(f"{name}:", file=sys.stderr, flush=True)
    try:
        results = dict(PARTS[name](Bench(jobs, options.sizes, options.data.resolve())))
        if not results:
            return True
        machine = jobs.run(1, "measuring.machine", fresh=True)
    except JobFailed as error:
        print(f"error: {error}", file=sys.stderr)
        return False
    stored = {
        "machine": machine,
        "date": date.today().isoformat(),
        "seconds": time.perf_counter() - start,
        "reused": jobs.reused,
        "results": results,
    }
    (folder / f"{name}.json").write_text(json.dumps(stored, indent=1, default=lambda x: x.tolist()))
    return True


def _show(name: str, folder: Path, options: argparse.Namespace) -> None:
    if texts := page.sections(folder, [name]):
        print(f"\n## {name}\n\n{texts[name]}\n", flush=True)
        # Other sizes, and results that were sent elsewhere, do not belong in the manual.
        if options.sizes == Sizes() and options.output is None:
            page.rewrite(PAGE, page.machine(folder) | texts)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m drivers.bench", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    add("--quick", action="store_true", help="tiny sizes, to see that it works")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help=f"change {Sizes()}")
    add("--reuse", action="store_true", help="keep the references and rivals of the last run")
    add("--retime", action="store_true", help="--reuse, but time the rivals at their old settings")
    add("--job-limit", type=float, metavar="SECONDS", help="fail a part whose job takes longer")
    add("--data", type=Path, default=ROOT.parent / "shared/data", help="the folder with models/")
    add("--output", type=Path, metavar="FOLDER", help="for the results; leaves the manual alone")
    add("--tables", action="store_true", help="run nothing; make the tables of stored results")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join(PARTS)}")
    options.sizes = QUICK if options.quick else Sizes()
    for change in options.set:
        name, _, value = change.partition("=")
        try:
            options.sizes = replace(options.sizes, **{name: ast.literal_eval(value)})
        except (TypeError, ValueError, SyntaxError):
            parser.error(f"--set {change} is not like one of {asdict(Sizes())}")
    if options.set and options.output is None:
        parser.error("--set needs --output, to keep its results apart from the manual's")
    if any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")):
        parser.error("run this without mpirun: it starts its own jobs")
    return options


if __name__ == "__main__":
    sys.exit(main())
