"""Convert the record of a format-1 file. Only the data of the Krylov method's pieces differ."""

from typing import Any

import numpy as np

from .._parallel.record import Record, Rows
from .._results.stepping.result import Mark, marks_record

_WEIGHTINGS = "none", "balance", "energy"


def converted(record: Record) -> Record:
    """Not collective."""
    pieces = [
        piece | {"data": _krylov(piece["data"])} if piece["method"] == "krylov" else piece
        for piece in record["pieces"]
    ]
    return record | {"pieces": pieces}


def _krylov(data: Record) -> Record:
    states = sorted(map(_state, data["states"] + data.get("stills", [])), key=lambda s: s["tau"])
    marks = (Mark(s["tau"], tuple(s["indices"].max(axis=0)), s["error"]) for s in states)
    resume = {
        "weighting": _WEIGHTINGS[data["balanced"]],
        "orthogonalization": _orthogonalization(data["stepper"]),
        "caution": data["caution"],
        "excess": data["excess"],
    }
    for probe in data["probe"]:
        resume["estimator"] = _picked(
            probe, "count", "copies", "values", "scale", "logs", tau="clock"
        )
    result = _picked(data, "time_unit", "verified", "outputs")
    result |= {"errors": _errors(data["ledger"]), "marks": marks_record(marks)}
    return {"result": result, "states": states, "resume": resume}


def _state(old: Record) -> Record:
    """An output state lay in panels of a few blocks, each in its own precision."""
    count = len(old["indices"])
    if "panels" in old:
        blocks = np.hstack([panel["blocks"].local for panel in old["panels"]])[:, :count]
        old = old | {"blocks": Rows(np.pad(blocks, ((0, 0), (0, count - blocks.shape[1]))))}
    return _picked(old, "indices", "blocks", "scale", tau="clock") | {
        "error": old.get("error", 0.0)
    }


def _errors(ledger: Record) -> Record:
    is_bound = np.isfinite(ledger["log_norm"])
    offset, slope = (ledger.get("drift", np.zeros(2)) * is_bound).tolist()
    return _picked(ledger, "starts", "errors", "rounding", is_unforced="unforced") | {
        "growth": {"log_norm": ledger["log_norm"], "offset": offset, "slope": slope},
        **{key: _picked(ledger[key], "logs", taus="clocks") for key in ("gain", "size")},
    }


def _orthogonalization(stepper: Record) -> str:
    if any(leaper["is_forced"] for leaper in stepper["leaper"]):
        return "none"
    if stepper["leaper"] or stepper["may_fall_back"]:
        return "auto"
    return "window" if stepper["window"] else "full"


def _picked(old: Record, *same: str, **renamed: str) -> dict[str, Any]:
    return {key: old[key] for key in same} | {key: old[was] for key, was in renamed.items()}
