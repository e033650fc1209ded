"""Time parkrylov against its rivals. Run this without mpirun: it starts its own jobs."""

import argparse
import json
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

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
    parts = options.parts or list(PARTS)
    folder = options.output or ROOT / "output" / ("bench-quick" if options.quick else "bench")
    failed = []
    if not (options.tables or options.page):
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=folder) as scratch:
            jobs = Jobs(Path(scratch).resolve())
            bench = Bench(jobs, QUICK if options.quick else Sizes(), options.data.resolve())
            machine = jobs.run(1, "measuring.machine")
            failed = [name for name in parts if not _run(name, bench, machine, folder)]
    texts = page.sections(folder, [name for name in parts if name not in failed])
    if not texts and not failed:
        print(f"error: {folder} holds no finished part; run the benchmark first", file=sys.stderr)
        return 2
    if options.page:
        page.rewrite(PAGE, texts)
        print(f"rewrote {', '.join(texts)} in {PAGE}")
    elif texts:
        print(_LEGEND, *(f"## {name}\n\n{text}" for name, text in texts.items()), sep="\n\n")
    if failed:
        print(f"error: these parts failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _run(name: str, bench: Bench, machine: dict[str, str], folder: Path) -> bool:
    """Run a part. Its last complete results stay until there are new ones."""
    results: dict[str, object] = {}
    unfinished, start = folder / f"{name}.unfinished.json", time.perf_counter()
    print(f"{name}:", file=sys.stderr, flush=True)
    try:
        for key, result in PARTS[name](bench):
            results[key] = result
            seconds = time.perf_counter() - start
            stored = {"machine": machine, "seconds": seconds, "results": results}
            unfinished.write_text(json.dumps(stored, indent=1, default=lambda x: x.tolist()))
    except JobFailed as error:
        print(f"error: {error}", file=sys.stderr)
        return False
    unfinished.replace(folder / f"{name}.json")
    return True


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m drivers.bench", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    add("--quick", action="store_true", help="tiny sizes, to see that it works")
    add("--data", type=Path, default=ROOT.parent / "shared/data", help="the folder with models/")
    add("--output", type=Path, metavar="FOLDER", help="for the results; by default output/bench")
    add("--tables", action="store_true", help="run nothing, and print the stored results")
    add("--page", action="store_true", help=f"run nothing, and put them in docs/{PAGE.name}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join(PARTS)}")
    if options.page and options.quick:
        parser.error("--quick results do not belong in the page")
    if any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")):
        parser.error("run this without mpirun: it starts its own jobs")
    return options


if __name__ == "__main__":
    sys.exit(main())
