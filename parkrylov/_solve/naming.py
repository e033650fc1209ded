"""Check the names and the labels of a problem. Nothing here is collective."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from .._errors import InputError
from .._problem.problem import System
from .._small.expressions import NAME, RESERVED
from .._small.names import Names, in_order, parameter_names

_LONGEST = 200


def checked_parameters(eps: Any) -> tuple[str, ...]:
    """The names in `eps`, if it is a dictionary."""
    names = tuple(eps) if isinstance(eps, Mapping) else ()
    for name in names:
        if not re.fullmatch(NAME, checked_text(name, "the name of a parameter")):
            raise InputError(
                f"the parameter {name!r} needs a name of letters, digits and _ that starts with no "
                "digit; put words and units in labels="
            )
        if name in RESERVED:
            raise InputError(f"the name {name!r} is reserved in expressions; rename that parameter")
    return tuple(map(str, names))


def checked_names(
    system: System, count: int, parameters: tuple[str, ...], output_names: Any, labels: Any
) -> Names:
    """For a system with `count` parameters. An output with no name has the label of y0, y1, …"""
    inputs, outputs = [each.name for each in system.inputs + system.walls], system.output_count
    output_names = () if output_names is None else output_names
    if isinstance(output_names, str | set) or not isinstance(output_names, Iterable):
        raise InputError(f"output_names must be a list of names, not {output_names!r}")
    given = tuple(checked_text(name, "each of output_names") for name in output_names)
    if given and len(given) != outputs:
        raise InputError(
            f"output_names has {len(given)} name(s), but there are {outputs} output(s); give one "
            "for each row of outputs"
        )
    taken: dict[str, None] = {}
    for name in ("t", *parameter_names(count, parameters), *inputs, *given):
        if name in taken:
            raise InputError(
                f"the name {name!r} is used twice among t, the parameters, the inputs and the "
                "outputs; rename one"
            )
        taken[name] = None
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping):
        raise InputError(f'labels must be a dictionary such as {{"t": "time (s)"}}, not {labels!r}')
    in_order(labels, [*taken, *(f"y{k}" for k in range(0 if given else outputs))], "labels", None)
    texts = {str(name): checked_text(text, f"the label of {name}") for name, text in labels.items()}
    return Names(parameters, given, texts)


def checked_text(text: Any, what: str) -> str:
    # Units are often set off by a no-break or a thin space.
    plain = re.sub("[\xa0\u2009\u202f]", " ", text) if isinstance(text, str) else ""
    if not 0 < len(plain) <= _LONGEST or not plain.isprintable():
        raise InputError(
            f"{what} must be text of 1 to {_LONGEST} printable characters on one line, not "
            f"{text!r:.60}"
        )
    return str(text)
