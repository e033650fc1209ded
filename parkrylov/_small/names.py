"""What the user calls the parameters and the outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import InputError


@dataclass(frozen=True)
class Names:
    """Each field is empty if the user gave none. Names and labels are only ever text."""

    parameters: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    # Words and units, by the name of a parameter, an input or an output, or by "t".
    labels: dict[str, str] = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        return {
            "parameters": list(self.parameters),
            "outputs": list(self.outputs),
            "labels": [{"name": name, "text": text} for name, text in self.labels.items()],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Names":
        labels = {label["name"]: label["text"] for label in record["labels"]}
        return cls(tuple(record["parameters"]), tuple(record["outputs"]), labels)


def parameter_names(count: int, given: Sequence[str] = ()) -> tuple[str, ...]:
    """The names given, or else those that stand in for them."""
    return tuple(given) or (("eps",) if count == 1 else tuple(f"eps[{k}]" for k in range(count)))


def in_order(given: Mapping[Any, Any], names: Sequence[str], what: str, *default: Any) -> list[Any]:
    """The value for each name. With no `default`, none may be missing."""
    for name in given:
        if name not in names:
            raise InputError(
                f"{what} holds the unknown name {name!r}; "
                f"the names are: {', '.join(names) or 'none'}"
            )
    if not default and (missing := [name for name in names if name not in given]):
        raise InputError(f"{what} lacks {', '.join(missing)}; give a value for each name")
    return [given.get(name, *default) for name in names]
