"""What `parkrylov eval` is asked for: the quantities, the times, and the values of ε."""

from argparse import Namespace
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._results.outputs import Outputs
from .small_files import read_points
from .tables import Axis, length
from .values import distributions, in_order, joined

MOMENTS = "mean", "variance", "std"
STATISTICS = *MOMENTS, "quantiles", "sobol"

_MOST_POINTS = 10**7


@dataclass(frozen=True)
class Request:
    options: Namespace
    statistics: list[str]
    times: list[float]
    # One for each parameter, or one for all if they come as points. Empty for statistics alone.
    axes: list[Axis]
    order: Any
    distribution: Any

    @property
    def points(self) -> NDArray[Any]:
        return points_of(self.axes)


def points_of(axes: list[Axis]) -> NDArray[Any]:
    """Every combination in a row of its own, or a plain list for one parameter."""
    numbers = np.indices(list(map(length, axes))).reshape(len(axes), -1)
    pairs = zip(axes, numbers, strict=True)
    columns = [np.array(values)[chosen] for axis, chosen in pairs for values in axis.values()]
    return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)


def requested(options: Namespace, sol: Outputs, kind: str) -> Request:
    """`kind` is the format of the output. Not collective."""
    statistics = [name for name in STATISTICS if getattr(options, name)]
    names = sol._parameter_names
    _check_options(options, statistics, kind)
    lists = in_order(options.derivative or [], names, "--derivative", (0,))
    axes: list[Axis] = []
    distribution: Any = distributions(options.distribution, names)
    if options.points:
        points = read_points(options.points, sol)
        if statistics:
            distribution = points
        else:
            axes = [dict(zip(names, points.T.tolist(), strict=True))]
    elif options.eps or not statistics:
        axes = parameter_axes(sol, options.eps or [])
    times = joined(options.t) or [sol._tiling.t_end]
    return Request(options, statistics, times, axes, tuple(joined(lists)) or 0, distribution)


def parameter_axes(sol: Outputs, given: list[list[tuple[str, list[Any]]]]) -> list[Axis]:
    """From the values of the flags --eps."""
    domain, names, flags = sol._tiling.domain, sol._parameter_names, []
    for words in given:
        for k, (name, values) in enumerate(words):
            if name or not k:
                flags.append((name, list(values)))
            else:
                flags[-1][1].extend(values)
    if any(name for name, _ in flags):
        named = dict(flags)
        flags += [
            (n, [p.centre])
            for n, p in zip(names, domain, strict=True)
            if not p.radius and n not in named
        ]
    lists = in_order(flags, names, "--eps")
    if len(domain) == 1 and lists:
        lists = [joined(lists)]
    elif len(lists) == 1 and len(lists[0]) == len(domain):
        lists = [[value] for value in lists[0]]
    elif not lists and not any(part.radius for part in domain):
        lists = [[part.centre] for part in domain]
    if len(lists) != len(domain):
        raise InputError(
            f"give --eps once for each of the {len(domain)} parameter(s), in "
            f"{' x '.join(map(str, domain))}, or by name, as in --eps {names[0]}=1"
        )
    if (count := prod(map(len, lists))) > _MOST_POINTS:
        raise InputError(f"--eps gives {count} combinations; ask for up to {_MOST_POINTS}")
    return [{name: values} for name, values in zip(names, lists, strict=True)]


def _check_options(options: Namespace, statistics: list[str], kind: str) -> None:
    """An option that would be ignored is a misunderstanding."""
    wanted, unused = "values", ["distribution", "rtol"]
    if statistics:
        wanted, unused = f"--{statistics[0]}", ["error", "derivative", "time_order"]
        unused += ["eps"] * (kind != "xdmf")
    elif options.error and options.outputs:
        wanted, unused = "--error of outputs", [*unused, "derivative"]
    elif options.error:
        wanted = "--error"
    refuse(options, unused, wanted)
    if options.points:
        refuse(options, ["eps", "distribution", "rtol"], "--points")
    if kind != "xdmf":
        refuse(options, ["mesh", "numbering"], "any output but -o FILE.xdmf")
        return
    refuse(options, ["signal", "time_order", "outputs", "error", "quantiles", "sobol"], "XDMF")
    if not options.mesh:
        raise InputError("XDMF needs the mesh; name its file, as in --mesh FILE.msh")


def refuse(options: Namespace, names: list[str], wanted: str) -> None:
    for name in names:
        if getattr(options, name) not in (None, False):
            name = name.replace("_", "-")
            raise InputError(f"--{name} has no meaning for {wanted}; see `parkrylov eval --help`")
