"""Convert the record of a format-1 file. Only the data of its pieces differ."""

from typing import Any

import numpy as np

from .._parallel.record import Record, Rows
from .._results.stepping.result import Mark, marks_record

_WEIGHTINGS = "none", "balance", "energy"


def converted(record: Record) -> Record:
    """Not collective."""
    ways = {"krylov": _krylov, "stiff": _stiff}
    pieces = [
        piece | {"data": ways.get(piece["method"], dict)(piece["data"])}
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


def _stiff(data: Record) -> Record:
    """The model was M y' = A y + b with monomials, and its times followed from its stiffness."""
    old = data["model"]

    def terms(values: Any, powers: Any, groups: Any = 0) -> Record:
        coefficients = [{"powers": row} for row in powers]
        groups = groups + np.zeros(len(powers), int)
        return {"values": values, "coefficients": coefficients, "groups": groups}

    powers = np.pad(old["matrix_powers"], ((1, 0), (0, 0)))
    is_mass = np.arange(len(powers)) == 0
    model = _picked(old, "stiffness", "accuracy") | {
        "order": 1,
        "operators": terms(old["operators"] * (2 * is_mass - 1)[:, None, None], powers, is_mass),
        "loads": terms(old["source"].T, old["source_powers"]),
        "initial": terms(old["initial"].T, old["initial_powers"]),
        "signals": [],
    }
    first = 0.01 / max(old["stiffness"], 1.0)
    early = np.geomspace(first, 1, int(-np.log10(first) * 10))
    late = (np.arange(3, 25) / 24) ** 1.1
    promise = {
        "times": np.append(early[early < late[0]], late),
        "rtol": data["rtol"],
        "atol": data["atol"] / data["unit"],
        "earliest": 0.0,
        "is_uniform": False,
    }
    new = _picked(data, "vectors", "observed", "t_end", "unit")
    if "gauge" in data:
        new["gauge"] = _picked(data["gauge"], "places", "gains", "seen", floor="rounding")
    return new | {"model": model, "promise": promise}


def _picked(old: Record, *same: str, **renamed: str) -> dict[str, Any]:
    return {key: old[key] for key in same} | {key: old[was] for key, was in renamed.items()}
