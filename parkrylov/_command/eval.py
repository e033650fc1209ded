"""`parkrylov eval`: values, derivatives, errors and statistics from a result."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._errors import InputError
from .._files.results import load
from .._parallel.collective import on_root
from .._solution.solution import Solution
from .export import Table, check_output, format_of, kept_shape, norms, write_table, write_vectors
from .operands import signals_of
from .values import distributions, in_order, joined

Axes = dict[str, list[Any]]

_MOMENTS = ("mean", "variance")
_STATISTICS = (*_MOMENTS, "quantiles", "sobol")


def run(options: Namespace, comm: MPI.Intracomm) -> None:
    quantity = "quantiles" if options.quantiles else options.quantity or "value"
    _check_options(options, quantity)
    options.outputs |= bool(options.signal or options.time_order)
    kind = "table"
    if options.output is not None:
        kind = format_of(options.output)
        tables = [text.rpartition("=")[2] for text in options.signal or []]
        check_output(options.output, [options.result, *tables], comm)
    sol = load(options.result, memory=options.memory, comm=comm)
    options.derivative = _order(sol, options.derivative or [])
    axes = {"t": joined(options.t) or [sol._problem.t_end]}
    if quantity not in _STATISTICS:
        axes |= _parameter_axes(sol, options.eps or [])

    of_state = quantity in ("value", *_MOMENTS) and not options.outputs
    if of_state and kind in ("npy", "petsc"):
        dtype = np.dtype(float) if quantity == "variance" else sol._tiling.scalar
        states = _states(sol, options, quantity, axes)
        write_vectors(options.output, sol._problem.layout, kept_shape(axes), dtype, states)
        return
    if of_state and kind == "table" and sol._problem.outputs_transposed is None:
        table = _norms(sol, options, quantity, axes)
    else:
        table = on_root(comm, lambda: _table(sol, options, quantity, axes))
    labels = sol._problem.names.labels
    if quantity in ("variance", "sobol") or np.any(options.derivative):
        # These are not in the units of the outputs.
        labels = {name: labels[name] for name in labels if name in table.axes}
    table = replace(table, labels=labels)
    if kind != "table":
        write_table(options.output, table, comm)
    elif comm.rank == 0:
        print(table)


def _check_options(options: Namespace, quantity: str) -> None:
    """An option that would be ignored is a misunderstanding."""
    unused = ["distribution", "rtol"]
    if quantity in _STATISTICS:
        unused = ["eps", "derivative", "time_order"]
    elif quantity == "error" and (options.outputs or options.signal or options.time_order):
        unused, quantity = [*unused, "derivative"], "error of outputs"
    for name in unused:
        if getattr(options, name) not in (None, False):
            wanted = "values" if quantity == "value" else f"--{quantity}"
            name = name.replace("_", "-")
            raise InputError(f"--{name} has no meaning for {wanted}; see `parkrylov eval --help`")


def _order(sol: Solution, given: list[tuple[str, tuple[int, ...]]]) -> Any:
    lists = in_order(given, sol._problem.parameter_names, "--derivative", (0,))
    return tuple(joined(lists)) or 0


def _parameter_axes(sol: Solution, given: list[list[tuple[str, list[Any]]]]) -> Axes:
    domain, names, flags = sol._problem.domain, sol._problem.parameter_names, []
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
    return dict(zip(names, lists, strict=True))


def _points(axes: Axes) -> NDArray[Any]:
    """Every combination of the parameters' values, as `Solution` takes them."""
    grids = np.meshgrid(*list(axes.values())[1:], indexing="ij")
    return grids[0] if len(grids) == 1 else np.stack(grids, axis=-1)


def _states(
    sol: Solution, options: Namespace, quantity: str, axes: Axes
) -> Iterator[tuple[int, NDArray[Any]]]:
    """The number of each vector, and this rank's rows of it. Collective."""
    if quantity == "value":
        yield from sol._rows(axes["t"], _points(axes), options.derivative)
        return
    laws = distributions(options.distribution, sol._problem.parameter_names)
    for number, t in enumerate(axes["t"]):
        yield number, sol._moment(quantity, t, laws, options.rtol)


def _norms(sol: Solution, options: Namespace, quantity: str, axes: Axes) -> Table:
    """What is printed of vectors that are too long to print. Collective."""
    found = norms(sol._problem.layout.comm, _states(sol, options, quantity, axes))
    found = found.reshape([len(values) for values in axes.values()])
    if quantity != "value":
        return Table(axes, [f"norm of {quantity}"], found[..., None])
    errors = sol.error(axes["t"], _points(axes), options.derivative)
    return Table(axes, ["norm", "error"], np.stack([found, errors], axis=-1))


def _table(sol: Solution, options: Namespace, quantity: str, axes: Axes) -> Table:
    """Not collective."""
    times, order, time_order = axes["t"], options.derivative, options.time_order or 0
    problem, signals = sol._problem, signals_of(options.signal, list(sol._step_tilings))
    if quantity == "error" and not options.outputs:
        errors = sol.error(times, _points(axes), order)
        return Table(axes, ["error"], errors[..., None])
    if quantity == "error":
        values = sol.output_error(times, _points(axes), signals, time_order)
    elif quantity == "value":
        values = sol.response(signals, times, _points(axes), order, time_order)
    else:
        laws = distributions(options.distribution, problem.parameter_names)
        found = sol.output_statistics(times, laws, rtol=options.rtol, signals=signals)
        if quantity == "quantiles":
            axes = axes | {"q": joined(options.quantiles)}
            values = np.moveaxis(found.quantile(axes["q"]), 0, 1)
        elif quantity == "sobol":
            axes = axes | {"index": ["first", "total"], "parameter": list(problem.parameter_names)}
            values = np.moveaxis(np.array([found.sobol_first, found.sobol_total]), 2, 0)
        else:
            values = getattr(found, quantity)
    return Table(axes, [name + "'" * time_order for name in problem.output_names], values)
