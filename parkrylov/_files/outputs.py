"""Load all of a result that needs no state. It needs neither PETSc nor MPI."""

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._parallel.record import Record, Rows
from .._results.costs import stats_from
from .._results.lift import LiftedResult, Weights
from .._results.outputs import Outputs
from .._results.reduced.result import ReducedResult
from .._results.result import Result
from .._results.stepping.result import SteppingResult
from .._results.tiling import Tiling
from .._small.coefficients import Coefficient
from .._small.ranges import Disc
from .._small.signals import Signal
from .._store import format1
from .._store.description import domain_from, names_of, result_of, terms_of
from .._store.drafts import PathLike, as_path
from .._store.opening import held
from .._store.outline import Dense, column_norms, map_leaves, read_outline, version_of


def load_outputs(path: PathLike) -> Outputs:
    """The outputs and errors in any result file, with their statistics and fits. Not collective.

    It reads nothing of the problem's size, and needs only numpy, scipy and h5py.
    """
    record = small_record(as_path(path))
    problem, sensors = record["problem"], record["sensors"]
    domain, names = domain_from(problem["domain"]), names_of(problem)
    t_eval = tuple(problem["t_eval"].tolist())

    def results(run: Record) -> list[Result]:
        return [_result(path, piece, t_eval) for piece in run["pieces"]]

    found = results(record)
    if walls := problem.get("walls"):
        small = _weights(walls), sensors["lift"], sensors["lift_factor"]
        found = [LiftedResult(each, *small) for each in found]
    is_complex = "complex" in record["scalars"] or any(isinstance(part, Disc) for part in domain)
    tiling = Tiling(
        results=found,
        domain=domain,
        t_end=problem["t_end"],
        rtol=problem["rtol"],
        atol=problem["atol"],
        output_norms=sensors.get("norms"),
        scalar=np.dtype(complex if is_complex else float),
        polynomial=all(piece["method"] == "krylov" for piece in record["pieces"]),
        coefficients=tuple(map(Coefficient.from_record, terms_of(problem, "output_coefficients"))),
        names=names.parameters,
        earliest=problem.get("earliest", 0.0),
        is_driven=any("signal" in each for each in problem.get("inputs", []) + (walls or [])),
    )
    steps = {run["name"]: results(run) for run in record.get("step_responses", [])}
    stats = stats_from(record["stats"])
    return Outputs(tiling, steps, names, t_eval, int(problem["starts"][-1]), stats)


def small_record(path: Path) -> Record:
    """The record in the present format, as a rank would hold it that owns no rows."""

    def no_rows(name: str, leaf: Any) -> Any:
        return Rows(np.zeros((0, *leaf.shape[1:]))) if isinstance(leaf, Dense) else leaf

    with held(path) as source:
        record = map_leaves(read_outline(source), no_rows)
        if "sensors" not in record:
            outputs = record["problem"].get("outputs_transposed")
            record["sensors"] = {"norms": column_norms(source, outputs)} if outputs else {}
        return format1.converted(record) if version_of(source) == 1 else record


def _result(path: PathLike, piece: Record, t_eval: tuple[float, ...]) -> Result:
    domain = domain_from(piece["domain"])
    if piece["method"] == "krylov":
        return SteppingResult.from_record(result_of(piece), domain)
    if piece["method"] == "stiff":
        return ReducedResult.from_record(result_of(piece), domain, t_eval)
    raise InputError(
        f"{path} comes from the method {piece['method']!r}; upgrade parkrylov to read it"
    )


def _weights(walls: list[Record]) -> Weights:
    signals = [Signal.from_record(wall["signal"]) if "signal" in wall else None for wall in walls]
    pairs = zip(walls, signals, strict=True)
    terms = tuple((Coefficient.from_record(c), g) for wall, g in pairs for c in wall["vector"])
    return Weights(terms, tuple(wall["name"] for wall in walls for _ in wall["vector"]))
