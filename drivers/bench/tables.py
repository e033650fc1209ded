"""Markdown tables of the stored times, and their places in the page of the manual."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from .cases import PARTS, SIDES, VALUES, Case, Setting
from .plan import Bench

_RACES = ("meshes", "grids", "others")
Row = Sequence[Any]


def sections(bench: Bench) -> dict[str, str]:
    """The text of each section for which something has been measured."""
    texts = {part: _race(bench, part) for part in _RACES}
    for make in (_stiff, _kernel, _traces, _settings, _ranks, _machine):
        texts[make.__name__.lstrip("_")] = make(bench)
    return {name: text for name, text in texts.items() if text}


def rewrite(page: Path, texts: dict[str, str]) -> None:
    """Put each text between the comments <!-- NAME --> and <!-- end -->."""

    def filled(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- {name} -->\n{texts[name]}\n<!-- end -->" if name in texts else match[0]

    old = page.read_text(encoding="utf-8")
    new = re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, old, flags=re.DOTALL)
    page.write_text(new, encoding="utf-8")


def in_words(setting: Setting) -> str:
    if "cholesky" in setting.get("mass", ""):
        setting = setting | {"mass_tolerance": False}
    words = (
        name if value is True else f"{name} {value}" for name, value in setting.items() if value
    )
    return ", ".join(words).replace("_", " ")


def _race(bench: Bench, part: str) -> str:
    rows: list[Row] = []
    ratios: dict[int, list[float]] = {1: [], 2: []}
    for case, ours, rival in _pairs(bench, PARTS[part]):
        row = [_name(case), f"{rival['unknowns']:,}", rival["count"]]
        for ranks, found in ratios.items():
            mine, theirs = _sides(bench, case, ranks)
            if mine and theirs:
                found.append(theirs["nodes"] / mine["seconds"])
            row += [_figure(theirs.get("nodes")), _figure(mine.get("seconds"))]
            row.append(_ratio(found[-1]) if mine and theirs else "")
        arnoldi = bench.result(case.label, "arnoldi", 1).get("seconds")
        rows.append([*row, _figure(arnoldi), f"{ours['error']:.0e}"])
    if part == "meshes" and len(rows) == len(PARTS[part]):
        one, two = (
            _ratio(geometric_mean(r)) if len(r) == len(rows) else "" for r in ratios.values()
        )
        rows.append(["geometric mean", *[""] * 4, one, "", "", two, "", ""])
    times = ["MFN, s", "Ours, s", "Ratio", "MFN on 2 ranks, s", "Ours on 2 ranks, s", "Ratio"]
    return _table(["Model", "Unknowns", "Nodes", *times, "Arnoldi, s", "Our error"], rows)


def _stiff(bench: Bench) -> str:
    races, work = [], []
    for case, ours, rival in _pairs(bench, PARTS["stiff"]):
        for ranks in (1, 2):
            mine, theirs = _sides(bench, case, ranks)
            if mine and theirs:
                alone, swept = mine["seconds"], mine["seconds"] + mine["states"]
                pymor = bench.result(case.label, "pymor", ranks).get("values")
                cells = [_against(theirs["nodes"], alone), _figure(swept)]
                cells += [_against(theirs["values"], swept), _against(pymor, swept)]
                races.append([_name(case), ranks, _figure(alone), *cells])
        counts = [ours["stats"][name] for name in ("factorizations", "solves", "blocks")]
        all_times = _figure(bench.result(case.label, "all-times", 1).get("seconds"))
        sizes = [f"{rival['unknowns']:,}", rival["count"]]
        work.append([_name(case), *sizes, *counts, f"{ours['error']:.0e}", all_times])
    header = ["Model", "Ranks", "Ours, s", "Shift-invert at nodes, s", "Ours with states, s"]
    header += [f"Shift-invert at {VALUES} values, s", "pyMOR, s"]
    more = ["Model", "Unknowns", "Nodes", "Our factorisations", "Solves", "Vectors", "Error"]
    tables = _table(header, races), _table([*more, "Without `earliest`, s"], work)
    return "\n\n".join(tables).strip()


def _kernel(bench: Bench) -> str:
    rows = []
    for case, ours, _ in _pairs(bench, (name for part in _RACES for name in PARTS[part])):
        floors, stats = [ours["memory_floor"], ours["arithmetic_floor"]], ours["stats"]
        if stats["traffic"]:
            rates = f"{ours['bandwidth'] / 1e9:.0f}, {ours['arithmetic'] / 1e9:.0f}"
            times = map(_figure, [ours["kernel"], *floors])
            share = f"{max(floors) / ours['kernel']:.0%}"
            rows.append([_name(case), stats["steps"], stats["blocks"], *times, share, rates])
    header = ["Model", "Steps", "Blocks", "Kernel, s", "Memory floor, s", "Arithmetic floor, s"]
    return _table([*header, "Share of the roofline", "GB/s, Gflop/s"], rows)


def _traces(bench: Bench) -> str:
    rows = [
        [_name(case), *(_figure(1e3 * ours[name]) for name in ("first_trace", "trace"))]
        for case, ours, _ in _pairs(bench, ["mesh_wave", "mesh_heat"])
    ]
    return _table(["Model", "First trace, ms", "Each later one, ms"], rows)


def _settings(bench: Bench) -> str:
    rows = []
    for case in map(bench.case, SIDES):
        for who in ("rival", "pymor"):
            if found := bench.result(case.label, who, 1):
                words = "pyMOR: " * (who == "pymor") + in_words(found["setting"])
                rows.append([_name(case), words, found.get("tried", ""), f"{found['error']:.0e}"])
    return _table(["Model", "The rival's setting", "Settings tried", "Its error"], rows)


def _ranks(bench: Bench) -> str:
    rows, runs = [], bench.result("ranks", "counts", 1).get("runs", [])
    for run in runs:
        counts = (
            run["reductions"],
            run["messages"],
            8 * run["halo_rows"] * run["block_steps"] / 1024,
        )
        cells = [
            *(_figure(count / run["steps"]) for count in counts),
            _figure(run["bytes"] / 2**20),
        ]
        gap = abs(run["checksum"] - runs[0]["checksum"])
        rows.append([run["ranks"], f"{run['grid']}³", run["steps"], *cells, f"{gap:.0e}"])
    header = [
        "Ranks",
        "Grid",
        "Steps",
        "Reductions a step",
        "Messages a step",
        "KiB received a step",
    ]
    return _table([*header, "MiB of vectors", "Checksum against the first"], rows)


def _machine(bench: Bench) -> str:
    if not (facts := bench.result("machine", "facts", 1)):
        return ""
    words = "Measured on {date}: {machine}; {build}.".format(**facts)
    for ranks in (1, 2):
        results = (bench.result(bench.case(name).label, "ours", ranks) for name in SIDES)
        if rounds := sorted({str(result["rounds"]) for result in results if result}):
            words += f" Processes for each of our times on {ranks} rank{'s' * (ranks > 1)}: "
            words += f"{' or '.join(rounds)}."
    return words


def _sides(bench: Bench, case: Case, ranks: int) -> tuple[dict[str, Any], dict[str, Any]]:
    return bench.result(case.label, "ours", ranks), bench.result(case.shared.label, "rival", ranks)


def _pairs(bench: Bench, names: Iterable[str]) -> list[tuple[Case, Any, Any]]:
    """The cases that both sides have run on one rank, with our result and the rival's."""
    found = ((case, *_sides(bench, case, 1)) for case in map(bench.case, names))
    return [(case, ours, rival) for case, ours, rival in found if ours and rival]


def _name(case: Case) -> str:
    return f"`{case.name}` {case.side or ''}".strip()


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def _ratio(value: float) -> str:
    return f"**{value:.{2 if value < 1 else 1}f}×**"


def _against(theirs: float | None, ours: float) -> str:
    return "" if theirs is None else f"{_figure(theirs)} = {_ratio(theirs / ours)}"


def _table(header: Row, rows: Sequence[Row]) -> str:
    lines = [header, ["---"] * len(header), *rows] if rows else []
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
