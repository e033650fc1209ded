"""`parkrylov info`: describe a result from its small data alone."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from .._parallel.collective import on_root
from .._parallel.memory import format_size
from .._parallel.record import Record
from .._small.ranges import Powers
from .._store.outline import read_outline
from .._store.run import domain_from, left_out, powers_of

_COUNTS = (
    "steps",
    "products",
    "restarts",
    "blocks",
    "reductions",
    "messages",
    "factorizations",
    "solves",
)


def run(options: Namespace, comm: MPI.Intracomm) -> None:
    text = on_root(comm, lambda: describe(Path(options.result)))
    if comm.rank == 0:
        print(text)


def describe(path: Path) -> str:
    """Not collective."""
    outline = read_outline(path)
    problem, stats, pieces = outline["problem"], outline["stats"], outline["pieces"]
    reached = min((piece["t_reached"] for piece in pieces), key=abs)
    span = f"0 to {reached:.12g}"
    if reached != problem["t_end"]:
        span += f", stopped short of {problem['t_end']:.12g}; go on with solve --resume"
    times = [f"{t:g}" for t in problem["t_eval"]]
    outputs = problem.get("outputs_transposed")
    kind = stats["orthogonalization"].replace("none", "no")
    how = [stats["path"] and f"{stats['path']} path", kind and f"{kind} orthogonalization"]
    rows = {
        "file": f"{path}, {format_size(path.stat().st_size)}, from {outline['written_by']}",
        "equation": _equation(problem),
        "matrices": left_out(problem) and "shell matrices are not in the file; load needs A=",
        "unknowns": problem["starts"][-1],
        "outputs": outputs and outputs.columns,
        "t": span,
        "t_eval": ", ".join(times if len(times) < 9 else [*times[:3], "...", *times[-3:]]),
        "eps": " x ".join(map(str, domain_from(problem["domain"]))),
        "pieces": len(pieces) > 1 and len(pieces),
        "tolerance": f"rtol {problem['rtol']:g}, atol {problem['atol']:g}",
        "error": stats["error_kind"],
        "method": ", ".join(filter(None, [stats["method"], *how])),
        "reason": stats["reason"],
        "work": ", ".join(f"{stats[name]} {name}" for name in _COUNTS if stats[name]),
        "cost": f"{stats['seconds']:.3g} s, {format_size(stats['bytes'])} a rank, "
        f"{len(problem['starts']) - 1} rank(s), {outline['scalars']}",
    }
    return "\n".join(f"{name:<10} {value}" for name, value in rows.items() if value)


def _equation(problem: Record) -> str:
    def polynomial(letter: str, key: str) -> str:
        exponents = sorted(map(powers_of, problem[key]), key=lambda p: (sum(p), p[::-1]))
        return " + ".join(_term(letter, powers) for powers in exponents) or "0"

    source = f" + {polynomial('b', 'source')}" * bool(problem["source"])
    return (
        f"{'M ' * ('mass' in problem)}u' = ({polynomial('A', 'matrices')}) u{source}, "
        f"u(0) = {polynomial('u', 'initial')}"
    )


def _term(letter: str, powers: Powers) -> str:
    names = ["eps"] if len(powers) == 1 else [f"eps[{k}]" for k in range(len(powers))]
    factors = [name + f"^{p}" * (p > 1) for name, p in zip(names, powers, strict=True) if p]
    return " ".join([*factors, letter + "".join(map(str, powers))])
