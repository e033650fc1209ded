"""`parkrylov info`: describe a result from its small data alone."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from .._small.sizes import format_size
from .._store.description import domain_from, has_states, left_out, names_of, terms_of
from .._store.outline import read_outline
from .equation import equation, signals
from .job import Job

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


def run(options: Namespace, job: Job) -> None:
    job.say(job.on_first(lambda: describe(Path(options.result))))


def describe(path: Path) -> str:
    """Not collective."""
    outline = read_outline(path)
    problem, stats, pieces = outline["problem"], outline["stats"], outline["pieces"]
    runs = [outline, *outline.get("step_responses", [])]
    reached = min((piece["t_reached"] for run in runs for piece in run["pieces"]), key=abs)
    span = f"0 to {reached:.12g}"
    if 0 < abs(problem.get("earliest", 0)) <= abs(reached):
        span = f"0, and {problem['earliest']:.12g} to {reached:.12g}"
    if reached != problem["t_end"]:
        span += f", stopped short of {problem['t_end']:.12g}; go on with solve --resume"
    times = [f"{t:g}" for t in problem["t_eval"]]
    outputs, names = problem.get("outputs_transposed"), names_of(problem)
    rows_of_c = len(outline["sensors"].get("norms", ())) if "sensors" in outline else None
    count = outputs and (rows_of_c or outputs.columns) // max(
        len(terms_of(problem, "output_coefficients")), 1
    )
    ranges = list(map(str, domain_from(problem["domain"])))
    named = [f"{name} in {part}" for name, part in zip(names.parameters, ranges, strict=False)]
    kind = stats["orthogonalization"].replace("none", "no")
    how = [stats["path"] and f"{stats['path']} path", kind and f"{kind} orthogonalization"]
    rows = {
        "file": f"{path}, {format_size(path.stat().st_size)}, from {outline['written_by']}",
        "equation": equation(problem),
        "inputs": signals(problem),
        "matrices": left_out(problem) and "shell matrices are not in the file; load needs A=",
        "states": not has_states(outline) and "left out, with the matrices; it serves outputs",
        "unknowns": problem["starts"][-1],
        "outputs": f"{count}: {_some(names.outputs)}" if names.outputs else count,
        "t": span,
        "t_eval": _some(times),
        "eps": ", ".join(named) or " x ".join(ranges),
        "labels": "; ".join(f"{name}: {text}" for name, text in names.labels.items()),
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


def _some(words: Sequence[str]) -> str:
    return ", ".join(words if len(words) < 9 else [*words[:3], "...", *words[-3:]])
