"""What all tables share: scaling a rival's samples up, and writing figures."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

Part = dict[str, Any]


class Time(NamedTuple):
    """Seconds in a process that has run the same before, and in a fresh one."""

    repeated: float
    first: float

    def __str__(self) -> str:
        return f"{figure(self.repeated)} ({figure(self.first)})"


def our_time(result: Part, evaluation: str | None = None) -> Time:
    extra = result["evaluation"][evaluation] if evaluation else 0.0
    return Time(result["repeated"] + extra, result["first"] + extra)


def rival_time(part: Part, rival: str, ranks: int, values: Any) -> Time:
    """The seconds for all `values` of ε, or that many, with the better split among the ranks."""
    times = []
    for split, share in (("rows", 1.0), ("values", 1 / ranks)):
        if result := part.get(f"{rival} {ranks} {split}"):
            if np.ndim(values):
                seconds = np.interp(values, result["eps"], result["seconds"])
            else:
                seconds = np.full(values, np.mean(result["seconds"]))
            repeated = share * seconds.sum()
            extra = result["start_up"] + share * len(seconds) * result["first_touch"]
            times.append(Time(repeated, repeated + extra))
    return Time(*np.min(times, axis=0))


def rival_facts(part: Part, rival: str) -> list[str]:
    """Its setting on 1 rank, and its largest error in any timed run."""
    setting, tried = (part[f"{rival} 1 rows"][key] for key in ("setting", "tried"))
    error = max(result["error"] for name, result in part.items() if name.startswith(rival))
    words = [
        name
        if value is True
        else f"{name} {value:.2g}"
        if isinstance(value, float)
        else f"{name} {value}"
        for name, value in setting.items()
        if value is not False
    ]
    return [", ".join(words) + (f"; the best of {tried}" if tried > 1 else ""), f"{error:.0e}"]


def ratio(rival: Time, ours: Time, must: float = 0) -> str:
    repeated, first = np.divide(rival, ours)
    return f"{marked(f'{figure(repeated)}×', repeated >= must)} ({figure(first)}×)"


def marked(text: str, met: bool) -> str:
    return text if met else f"**{text} ✗**"


def checked(error: float, rtol: float) -> str:
    return marked(f"{error:.0e}", error <= rtol)


def figure(value: float) -> str:
    """Two or three digits, with no exponent."""
    rounded = float(f"{value:.3g}" if value >= 1 else f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 100 else np.format_float_positional(rounded, trim="-")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
