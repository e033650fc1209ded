"""What `parkrylov solve` is asked for: a problem file if there is one, and the flags over it."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._solve.options import checked_domain
from .expressions import parse_polynomial, parse_sum
from .operands import Files
from .problem_file import Statement, read_problem
from .values import joined

_OPTIONS = "t earliest rtol atol method orthogonalization memory pieces wall_time checkpoint_every"


def stated(flags: Namespace) -> Statement:
    """Not collective."""
    terms, statement = flags.terms, Statement()
    if files := [term for term in terms if term.lower().endswith(".toml")]:
        if len(terms) > 1:
            raise InputError(f"{files[0]} names the matrices; give no others beside it")
        terms, statement = [], read_problem(files[0])
        statement.options.setdefault("checkpoint", str(Path(files[0]).with_suffix(".h5")))
    given = {name: getattr(flags, name) for name in _OPTIONS.split()}
    given |= {"t_eval": joined(flags.t_eval) or None, "checkpoint": flags.output}
    given["eps"] = flags.eps and _ranges(flags.eps, statement.options.get("eps"))
    statement.options |= {name: value for name, value in given.items() if value is not None}
    eps, problem = statement.options.get("eps"), statement.problem

    texts = {"A": terms} | {key: getattr(flags, key) for key in ("u0", "source", "mass", "outputs")}
    if (files or any(texts.values())) and not ((files or terms) and eps):
        raise InputError(
            f"{files[0]} gives no range; add eps = [lo, hi], or a table [eps] of them by name"
            if files
            else "solve needs the matrices and --eps; the matrices go before --u0 and --source, "
            "which take several files"
        )
    for name, text in texts.items():
        if isinstance(text, str):
            problem[name] = Files(parse_sum(text), is_vector=False)
        elif text:
            count = len(checked_domain(eps))
            sums = parse_polynomial(text, count, name if name == "A" else f"--{name}")
            problem[name] = {powers: Files(each, name != "A") for powers, each in sums.items()}
    if problem and not any(key in problem for key in ("u0", "v0", "source", "inputs", "fixed")):
        cure = (
            "u0, source, inputs or fixed; with none" if files else "--u0 or --source; with neither"
        )
        raise InputError(f"give {cure}, the solution is zero")
    return statement


def _ranges(given: list[tuple[str, Any]], old: Any) -> Any:
    """The flags' ranges, each with its name or with "", over those of the file."""
    names, ranges = [name for name, _ in given], [part for _, part in given]
    if not any(names):
        if not isinstance(old, dict):
            return ranges
        if len(ranges) == len(old):
            return dict(zip(old, ranges, strict=True))
    elif all(names) and len(set(names)) == len(names):
        if not isinstance(old, dict):
            return dict(given)
        if set(names) <= set(old):
            return old | dict(given)
    known = f" of {', '.join(old)}" if isinstance(old, dict) else ""
    raise InputError(f"give --eps once for each parameter{known}, or by name, as in --eps k=0:1")
