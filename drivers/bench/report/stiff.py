"""The table of a stiff model."""

from collections.abc import Iterator
from statistics import median

from numpy.polynomial.chebyshev import chebpts1

from ..cases import OUTPUT_GRID, VALUES, Case
from ..plan import RANKS
from .cells import Part, checked, figure, rival_facts, rival_time, table


def stiff(part: Part) -> Iterator[str]:
    facts, rows = part["case"], []
    case, (lo, hi) = Case(facts["name"], facts["t"], facts["eps"], facts["rtol"]), facts["eps"]

    def ours(which: str, *keys: str) -> list[float]:
        runs = (part[f"ours {which} {ranks}"] for ranks in RANKS)
        return [median(sum(run[key] for key in keys) for run in each) for each in runs]

    def race(label: str, theirs: list[float], mine: list[float], *about: str) -> None:
        cells = [f"{figure(a)} = **{figure(a / b)}×**" for a, b in zip(theirs, mine, strict=False)]
        rows.append([label, *cells, *[""] * (len(RANKS) - len(cells)), *about])

    for which, label in (("window", "parkrylov"), ("all", "parkrylov without `earliest`")):
        if f"ours {which} 1" not in part:
            continue
        stats = part[f"ours {which} 1"][0]["stats"]
        error = max(run["error"] for ranks in RANKS for run in part[f"ours {which} {ranks}"])
        work = "{factorizations} factorisations, {solves} solves, {blocks} vectors".format(**stats)
        rows.append([label, *map(figure, ours(which, "seconds")), work, checked(error, case.rtol)])
    sweep = ours("window", "seconds", "sweep")
    rows.append([f"parkrylov and its states at {VALUES} values", *map(figure, sweep), "", ""])

    races = [(f"shift-invert at {VALUES} values", "shift-invert checked", case.values(), sweep)]
    if count := part.get("nodes"):
        nodes = lo * (hi / lo) ** ((1 + chebpts1(count)) / 2)
        label = f"shift-invert at {count} nodes"
        races.insert(0, (label, "shift-invert checked", nodes, ours("window", "seconds")))
    for words, rival in (("the same", "shift-invert final"), ("PETSc TS", "ts final")):
        if f"{rival} 1 rows" in part:
            races.append((f"{words}, final time only", rival, case.values(), sweep))
    for label, rival, values, mine in races:
        theirs = [rival_time(part, rival, ranks, values).first for ranks in RANKS]
        race(label, theirs, mine, *rival_facts(part, rival))
    if result := part.get("pymor"):
        setting = f"{result['values']} training values, {result['size']} vectors"
        race("pyMOR", [result["seconds"]], sweep, setting, checked(result["error"], case.rtol))

    yield (
        f"{part['ours window 1'][0]['unknowns']:,} unknowns, t = {case.t:g}, ε in [{lo:g}, {hi:g}]."
        f" One more trace of the outputs at {OUTPUT_GRID} times takes "
        f"{figure(1e3 * ours('window', 'trace')[0])} ms."
    )
    yield table(["Seconds", "1 rank", "2 ranks", "Setting", "Error"], rows)
