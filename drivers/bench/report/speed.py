"""The tables that set parkrylov's time against its rivals'. Each function yields paragraphs."""

from collections.abc import Iterator
from dataclasses import fields
from statistics import median
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from ..cases import OUTPUT_TIMES, VALUES, Case
from ..plan import GIB, RANKS
from .cells import Part, checked, figure, marked, our_time, ratio, rival_facts, rival_time, table

_BY_RANKS = ["1 rank", "2 ranks"]
_CONTENDERS = ["Seconds", *_BY_RANKS, "Setting", "Error"]


def one_parameter(part: Part) -> Iterator[str]:
    facts, case = part["case"], _case(part["case"])
    lo, hi = case.eps
    nodes = {s: lo + (hi - lo) * (1 + chebpts1(n["count"])) / 2 for s, n in facts["nodes"].items()}
    many = f"{OUTPUT_TIMES} times"
    # The label, the rival, its values of ε, our run, whether we evaluate, and the two targets.
    races: list[tuple[str, str, Any, str, str | None, int, int]] = [
        (
            f"MFN at {len(nodes['final'])} nodes, final time",
            "mfn final",
            nodes["final"],
            "final",
            None,
            3,
            10,
        ),
        (
            f"MFN at {len(nodes['all'])} nodes, {many}",
            "mfn-march all",
            nodes["all"],
            "all",
            None,
            5,
            15,
        ),
        (f"MFN at {VALUES} values", "mfn final", case.values(), "final", "final", 20, 100),
        (f"scipy at {VALUES} values", "scipy final", case.values(), "final", "final", 0, 0),
        (f"PETSc TS at {VALUES} values", "ts final", case.values(), "final", "final", 0, 0),
    ]
    ratios = []
    seconds = [
        _our_row(part, "final time", "final", None, case),
        _our_row(part, many, "all", None, case),
        _our_row(part, f"{VALUES} values", "final", "final", case),
    ]
    for label, rival, values, which, evaluation, must, aim in races:
        theirs = [rival_time(part, rival, ranks, values) for ranks in RANKS]
        ours = [our_time(part[f"ours {which} {ranks}"], evaluation) for ranks in RANKS]
        gains = [ratio(*pair, must) for pair in zip(theirs, ours, strict=True)]
        ratios.append([f"against {label}", *gains, *(f"{x}×" if x else "" for x in (must, aim))])
        seconds.append([label, *theirs, *rival_facts(part, rival)])
    yield _heading(facts)
    yield table(["", *_BY_RANKS, "Must", "Aim"], ratios + _efficiency(part))
    yield table(_CONTENDERS, seconds)
    yield _on_nodes(part)


def models(part: Part) -> Iterator[str]:
    rows, settings = [], []
    for name, result in part.items():
        (lo, hi), count = result["eps"], result["nodes"]["final"]["count"]
        nodes, orders = lo + (hi - lo) * (1 + chebpts1(count)) / 2, result["orders"]
        theirs, order = min((rival_time(orders[o], "mfn", 1, nodes).repeated, o) for o in orders)
        ours, window = (median(r["seconds"] for r in result[key]) for key in ("default", "window"))
        error = max(run["error"] for run in result["default"])
        rival = [f"{result['unknowns']:,}", count, figure(theirs)]
        gain = f"{figure(theirs / ours)}×"
        rows.append([f"`{name}`", *rival, figure(ours), f"{error:.0e}", gain, figure(window)])
        settings.append([f"`{name}`", order, *rival_facts(orders[order], "mfn")])
    header = ["Unknowns", "MFN's nodes", "MFN, s", "parkrylov, s", "Error", "Ratio", "Arnoldi, s"]
    yield table(["Model and side", *header], rows)
    yield table(["MFN on", "Order", "Setting", "Error"], settings)


def parameters(part: Part) -> Iterator[str]:
    facts = part["case"]
    nodes, rounds = facts["nodes"]["final"], part["rounds"]
    spreads = []
    for ranks, label in zip(RANKS, _BY_RANKS, strict=True):
        gains = [
            rival_time(times, "mfn final", ranks, nodes["count"]).repeated
            / our_time(times[f"ours final {ranks}"]).repeated
            for times in rounds
        ]
        median = rounds[np.argsort(gains)[(len(gains) - 1) // 2]]
        part = part | {name: result for name, result in median.items() if f"final {ranks}" in name}
        spreads.append(f"{', '.join(map(figure, gains))} on {label}")
    theirs = [rival_time(part, "mfn final", ranks, nodes["count"]) for ranks in RANKS]
    ours = [our_time(part[f"ours final {ranks}"]) for ranks in RANKS]
    yield (
        f"{_heading(facts)} The best tensor grid has {' × '.join(map(str, nodes['shape']))} = "
        f"{nodes['tensor']} nodes, and the best sparse grid {nodes['sparse']}."
    )
    rows = [
        _our_row(part, "final time", "final", None, _case(facts)),
        [f"MFN at {nodes['count']} nodes", *theirs, *rival_facts(part, "mfn final")],
        [
            "ratio; must be 3×",
            *(ratio(*pair, 3) for pair in zip(theirs, ours, strict=True)),
            "",
            "",
        ],
    ]
    yield table(_CONTENDERS, rows)
    yield f"The table has the median round. The rounds' ratios were {'; '.join(spreads)}."


def paper(part: Part) -> Iterator[str]:
    rows = []
    for run in (result for result in part.values() if isinstance(result, dict)):
        start = [f"{run['name']}, {run['grid']}³"]
        if run["steps"] is None:
            rows.append([*start, f"not in {run['most']}", f"{run['error']:.0e}", "", "", ""])
            continue
        pairs = [[run[f"{who} {ranks}"]["first"] for who in ("paper", "ours")] for ranks in RANKS]
        errors = [
            max(run[f"{who} {ranks}"]["error"] for ranks in RANKS) for who in ("paper", "ours")
        ]
        paper_error, our_error = (checked(error, run["rtol"]) for error in errors)
        races = [f"{figure(a)} / {figure(b)} = {figure(a / b)}×" for a, b in pairs]
        rows.append([*start, run["steps"], paper_error, our_error, *races])
    yield f"The basis may take {figure(part['memory'] / GIB)} GiB."
    races = [f"Its seconds / ours, {ranks}" for ranks in _BY_RANKS]
    yield table(["Problem", "Its steps", "Its error", "Ours", *races], rows)


def _our_row(part: Part, label: str, which: str, evaluation: str | None, case: Case) -> list[Any]:
    results = [part[f"ours {which} {ranks}"] for ranks in RANKS]
    stats, error = results[0]["stats"], max(result["error"] for result in results)
    work = f"{stats['steps']} steps, {stats['blocks']} blocks"
    times = [our_time(result, evaluation) for result in results]
    return [f"parkrylov, {label}", *times, work, checked(error, case.rtol)]


def _efficiency(part: Part) -> list[list[str]]:
    one_more, traffic, kernel = [], [], []
    runs = [part[f"ours final {ranks}"] for ranks in RANKS]
    for ranks, run in zip(RANKS, runs, strict=True):
        solve = np.mean(part[f"mfn final {ranks} rows"]["seconds"])
        inner = part[f"ours all {ranks}"]["evaluation"]["inner"]
        gain = solve / (max(run["evaluation"]["final"], inner) / VALUES)
        one_more.append(marked(f"{figure(gain)}×", gain >= 100))
        sweeps = run["phases"]["Sweep"]
        share = run["stats"]["traffic"] / sweeps / run["triad"]
        traffic.append(f"{marked(f'{share:.0%}', share >= 0.6)} of {run['triad'] / 1e9:.1f} GB/s")
        nanoseconds = 1e9 * sweeps / (run["unknowns"] * run["stats"]["block_steps"])
        kernel.append(f"{figure(nanoseconds)} ns; {sweeps / run['repeated']:.0%} of the solve")
    speedup = runs[0]["repeated"] / runs[1]["repeated"]
    possible = runs[1]["triad"] / runs[0]["triad"]
    parallel = marked(f"{speedup / possible:.0%}", speedup / possible >= 0.85)
    parallel += f" = {speedup:.2f} / {possible:.2f}"
    return [
        ["one more ε against one MFN solve", *one_more, "100×", ""],
        ["a step's memory traffic against the triad", *traffic, "60%", "85%"],
        ["gain from the second rank against the triad's", "", parallel, "85%", "95%"],
        ["the kernel, for an unknown and a block", *kernel, "", ""],
    ]


def _on_nodes(part: Part) -> str:
    facts = part["case"]
    count = max(nodes["count"] for nodes in facts["nodes"].values())
    lebesgue = 1 + 2 / np.pi * np.log(count)
    worst = max(result["error"] for name, result in part.items() if name.startswith("mfn"))
    return (
        f"The nodes were counted on a solution with the error {facts['tight_error']:.0e}. With a "
        f"Lebesgue constant of {lebesgue:.1f}, the rival's interpolant may be off by up to "
        f"{facts['rtol'] + lebesgue * worst:.0e}."
    )


def _heading(facts: Part) -> str:
    return (
        f"{facts['grid']}³ nodes, {facts['unknowns']:,} unknowns, t = {facts['t']:g}, "
        f"ε in {_range(facts['eps'])}, error {facts['rtol']:g}."
    )


def _range(eps: Any) -> str:
    return " × ".join(f"[{lo:g}, {hi:g}]" for lo, hi in np.atleast_2d(eps))


def _case(facts: Part) -> Case:
    return Case(**{field.name: facts[field.name] for field in fields(Case)})
