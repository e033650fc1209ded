"""The parts of the benchmark, as sequences of jobs."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

from drivers import public_models

from . import cases
from .cases import Case, StiffCase, UserCase
from .jobs import Jobs

RANKS = (1, 2)
GIB = 2**30

# Pairs of a name and a result.
Results = Iterator[tuple[str, Any]]


@dataclass(frozen=True)
class Sizes:
    """Grids are given by their nodes a side."""

    wave: int = 64
    advection: int = 80
    two_parameters: int = 64
    two_parameters_small: int = 32
    # So many times the two sides of a race with two parameters take turns.
    rounds: int = 3
    # Names in `drivers.user_models`, with their sides.
    models: tuple[tuple[str, int], ...] = (
        ("mesh_wave", 50),
        ("mesh_flow", 64),
        ("ideal", 64),
        ("sensors", 64),
        ("blocks", 64),
        ("advection", 80),
    )
    mesh_heat: int = 40
    triad: int = 2**25
    # The seconds after which the search for MFN's setting stops. It gets twice as many on the
    # large wave with two parameters, whose solves are slow; those of `models` get three fifths,
    # and the others a third or less.
    tuning: float = 75.0
    # The paper's algorithm is tried on these grids, from the largest down, with this memory.
    paper_wave: tuple[int, ...] = (24, 20, 16, 12, 8)
    paper_advection: tuple[int, ...] = (40, 32, 24, 16)
    paper_memory: float = 2 * GIB
    large: int = 128
    large_memory: int = 16 * 10**9
    growth: tuple[int, ...] = (40, 59, 87)
    solves: int = 200
    scaling_grid: int = 32
    scaling_ranks: tuple[int, ...] = (1, 2, 4, 8, 16)


QUICK = Sizes(
    wave=12,
    advection=14,
    two_parameters=6,
    two_parameters_small=4,
    rounds=1,
    models=tuple((name, 8) for name, _ in Sizes.models),
    mesh_heat=8,
    triad=2**20,
    tuning=3.0,
    paper_wave=(6,),
    paper_advection=(6,),
    paper_memory=GIB / 8,
    large=24,
    large_memory=GIB,
    growth=(10, 22),
    solves=20,
    scaling_grid=12,
    scaling_ranks=(1, 2, 4),
)


@dataclass(frozen=True)
class Bench:
    jobs: Jobs
    sizes: Sizes
    data: Path


def waves(bench: Bench) -> Results:
    yield from _one_parameter(bench, cases.wave(bench.sizes.wave))


def advection(bench: Bench) -> Results:
    yield from _one_parameter(bench, cases.advection(bench.sizes.advection))


def parameters(bench: Bench) -> Results:
    # At this size noise can mislead the search, so the quickest setting that we know races too.
    known = {"calls": 4, "type": "krylov", "basis": 4, "reorthogonalise": True, "balanced": True}
    sizes = bench.sizes
    yield from _two_parameters(
        bench, sizes.two_parameters, 2 * sizes.tuning, known | {"tolerance": 1e-8}
    )


def parameters_small(bench: Bench) -> Results:
    yield from _two_parameters(bench, bench.sizes.two_parameters_small, bench.sizes.tuning / 3)


def models(bench: Bench) -> Results:
    run, folder, sizes = bench.jobs.run, bench.jobs.folder, bench.sizes
    rivals: dict[tuple[str, int], tuple[Any, dict[str, Any]]] = {}
    for name, side in sizes.models:
        # A sensor changes nothing for the rival, which has the whole state.
        twin = ("ideal" if name == "sensors" else name, side)
        case = run(1, "users.store", name, side, folder)
        if twin not in rivals:
            rivals[twin] = _in_both_orders(bench, case)
        reference, result = rivals[twin]
        ours = partial(run, 1, "users.first_run", reference, case.path, fresh=True)
        default = [ours({}) for _ in range(sizes.rounds)]
        window = [ours({"orthogonalization": "window"})]
        yield f"{name} {side}", result | {"default": default, "window": window}


def mesh_heat(bench: Bench) -> Results:
    run, folder = bench.jobs.run, bench.jobs.folder
    case = run(1, "stiff.store", bench.sizes.mesh_heat, folder)
    reference = run(1, "stiff.by_shift_invert", case, folder)
    yield "nodes", run(1, "stiff.fewest_nodes", reference)
    start, seconds = {"shift": 0.2}, bench.sizes.tuning
    yield from _rival(bench, reference, "shift-invert", "checked", "checked", seconds, start, True)
    yield from _stiff_runs(bench, reference)


def stiff(name: str, bench: Bench) -> Results:
    if not (bench.data / "models" / name).is_dir():
        print(f"skipped: {name} is not in {bench.data}/models; see --data", file=sys.stderr)
        return
    run, system = bench.jobs.run, public_models.system(name, bench.data)
    case = StiffCase(name, system.t, system.eps, rtol=1e-6, data=bench.data)
    reference = run(2, "stiff.by_radau", case, bench.jobs.folder)
    yield from _stiff_runs(bench, reference)
    start: dict[str, Any] = {}
    seconds = bench.sizes.tuning / 3
    for rival, which in (("shift-invert", "final"), ("shift-invert", "checked"), ("ts", "final")):
        results = dict(_rival(bench, reference, rival, which, which, seconds, start, serial=True))
        yield from results.items()
        # The first search finds the quickest direct solver; the others begin with it.
        start = start or {"solver": results[f"{rival} {which} 1 rows"]["setting"]["solver"]}
        seconds = bench.sizes.tuning / 6
    if name == "thermal_block" and find_spec("pymor") is None:
        print("skipped: pyMOR is not installed; it is in the extra `bench`", file=sys.stderr)
    elif name == "thermal_block":
        yield "pymor", run(1, "rivals.reduced_basis.measure", reference, "checked")


def large(bench: Bench) -> Results:
    case, limit = cases.wave(bench.sizes.large, 0.25), bench.sizes.large_memory
    yield "run", bench.jobs.run(2, "memory.within", case, limit, fresh=True)


def memory(bench: Bench) -> Results:
    run, sizes = partial(bench.jobs.run, fresh=True), bench.sizes
    yield "growth", [run(2, "memory.growth", cases.wave(grid, 0.25)) for grid in sizes.growth]
    yield "many", run(1, "memory.many_solves", cases.wave(12, 0.25), sizes.solves)


def ranks(bench: Bench) -> Results:
    run, grid = partial(bench.jobs.run, fresh=True), bench.sizes.scaling_grid
    counts = bench.sizes.scaling_ranks
    strong = [run(count, "scaling.measure", "strong", grid) for count in counts]
    weak = [run(count, "scaling.measure", "weak", grid // 2) for count in counts[1:]]
    run(1, "scaling.publish", bench.jobs.folder / "scaling.csv", strong + weak)
    yield from {"strong": strong, "weak": weak}.items()


def paper(bench: Bench) -> Results:
    run, sizes = bench.jobs.run, bench.sizes
    yield "memory", sizes.paper_memory
    for make, grids in ((cases.wave, sizes.paper_wave), (cases.advection, sizes.paper_advection)):
        for case in map(make, grids):
            reference = run(2, "references.by_expokit", case, bench.jobs.folder)
            result = run(2, "paper.search", reference, sizes.paper_memory) | _about(case)
            for count in RANKS if result["steps"] else ():
                setting = (result["steps"], result["scale"])
                result[f"paper {count}"] = run(count, "paper.measure", reference, *setting)
                result[f"ours {count}"] = run(count, "ours.measure", reference, "final", fresh=True)
            yield f"{case.name} {case.grid}", result
            if result["steps"]:
                break


PARTS: dict[str, Callable[[Bench], Results]] = {
    "waves": waves,
    "advection": advection,
    "parameters": parameters,
    "parameters_small": parameters_small,
    "models": models,
    "mesh_heat": mesh_heat,
    **{name: partial(stiff, name) for name in public_models.NAMES},
    "large": large,
    "memory": memory,
    "ranks": ranks,
    "paper": paper,
}


def _one_parameter(bench: Bench, case: Case) -> Results:
    run, seconds = bench.jobs.run, bench.sizes.tuning
    reference, facts = run(2, "references.with_nodes", case, bench.jobs.folder)
    yield "case", facts | _about(case)
    for count in RANKS:
        ours = partial(run, count, "ours.measure", reference, fresh=True)
        yield f"ours final {count}", ours("final", bench.sizes.triad, bench.sizes.rounds)
        yield f"ours all {count}", ours("all", 0, bench.sizes.rounds)
    yield from _rival(bench, reference, "mfn", "final", "final", seconds)
    # A method that goes from step to step is tuned on the first fifth of the span.
    yield from _rival(bench, reference, "mfn-march", "all", "early", seconds / 3)
    yield from _rival(bench, reference, "ts", "final", "fifth", seconds / 3, slow=True)
    yield from _rival(bench, reference, "scipy", "final", "fifth", 0, slow=True, serial=True)


def _two_parameters(bench: Bench, grid: int, seconds: float, *known: dict[str, Any]) -> Results:
    """The machine's speed drifts within minutes, so the two sides take turns."""
    run, case = bench.jobs.run, cases.two_parameter_wave(grid)
    reference, facts = run(2, "references.with_nodes", case, bench.jobs.folder)
    yield "case", facts | _about(case)
    settings, tried = run(2, "rivals.tuning.search", reference, "mfn", "final", seconds, {})
    choices = [settings, *([setting, *settings] for setting in known)]
    samples = list(range(len(case.samples)))
    rounds: list[dict[str, Any]] = [{} for _ in range(bench.sizes.rounds)]
    for (turn, times), count in product(enumerate(rounds), RANKS):
        times[f"ours final {count}"] = run(count, "ours.measure", reference, "final", fresh=True)
        for split in ("values", "rows") if count > 1 else ("rows",):
            rival = partial(run, count, "rivals.tuning.measure", reference, "mfn", "final", split)
            results = [rival(choice, samples, turn=turn) for choice in choices]
            result = min(results, key=lambda result: sum(result["seconds"]))
            times[f"mfn final {count} {split}"] = result | {"tried": tried}
    yield "rounds", rounds


def _stiff_runs(bench: Bench, reference: Any) -> Results:
    yield "case", _about(reference.case)
    for count in RANKS:
        ours = partial(bench.jobs.run, count, "stiff.first_run", reference, fresh=True)
        yield f"ours window {count}", [ours(False) for _ in range(bench.sizes.rounds)]
        if reference.case.name in public_models.NAMES:
            yield f"ours all {count}", [ours(True)]


def _in_both_orders(bench: Bench, case: UserCase) -> tuple[Any, dict[str, Any]]:
    """The reference in the given order, and MFN's nodes and times. It is tuned when renumbered."""
    run, seconds = bench.jobs.run, 0.6 * bench.sizes.tuning
    renumbered, facts = run(2, "references.with_nodes", case, bench.jobs.folder)
    given = run(1, "users.in_given_order", renumbered)
    # The search is short, so it starts from the best setting of `waves` or of `advection`.
    start = {"calls": 4 if case.is_wave else 1, "basis": 8 if case.is_wave else 4}
    start["reorthogonalise"] = case.is_wave
    settings, tried = run(2, "rivals.tuning.search", renumbered, "mfn", "final", seconds, start)
    samples, orders = list(range(len(case.samples))), {}
    for order, reference in (("renumbered", renumbered), ("given", given)):
        result = run(
            1, "rivals.tuning.measure", reference, "mfn", "final", "rows", settings, samples
        )
        settings = settings[result.pop("skipped") :]
        orders[order] = {"mfn 1 rows": result | {"tried": tried}}
    return given, facts | {"eps": case.eps, "orders": orders}


def _rival(
    bench: Bench,
    reference: Any,
    name: str,
    which: str,
    tuned_on: str,
    seconds: float,
    start: dict[str, Any] | None = None,
    serial: bool = False,
    slow: bool = False,
) -> Results:
    """Tune a rival for so many seconds, then time it on 2 ranks with each split, and on 1.

    A `serial` one cannot split rows. A `slow` one is timed at fewer samples: two ranks take the
    ends, one each, and the other splits take the middle.
    """
    run = bench.jobs.run
    search = (reference, name, tuned_on, seconds, start or {})
    settings, tried = run(1 if serial else 2, "rivals.tuning.search", *search)
    for count, split in [(2, "values"), *([] if serial else [(2, "rows")]), (1, "rows")]:
        samples = list(range(len(reference.case.samples)))
        if slow:
            samples = [0, 2] if split == "values" else [1]
        result = run(
            count, "rivals.tuning.measure", reference, name, which, split, settings, samples
        )
        settings = settings[result.pop("skipped") :]
        yield f"{name} {which} {count} {split}", result | {"tried": tried}


def _about(case: Case) -> dict[str, Any]:
    return vars(replace(case, data=None))
