"""`parkrylov eval`: values, derivatives, errors and statistics from a result."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._files.outputs import load_outputs, small_record
from .._results.outputs import Outputs
from .._store.description import without_states
from .._store.drafts import rewriting
from .._store.lock import locked
from .._store.outline import write_outline
from .expressions import file_of
from .job import Job
from .request import MOMENTS, STATISTICS, Request, parameter_axes, points_of, refuse, requested
from .small_files import signal_files, signals_of
from .tables import Table, format_of, write_table
from .values import joined
from .variables import axis_variables, require_fit, write_variables

# Values that are computed at once.
_BLOCK = 1 << 20
_CHOICES = [
    *("t", "points", "outputs", "derivative", "time_order", "signal", "error"),
    *(*STATISTICS, "distribution", "rtol", "mesh", "numbering"),
]


def run(options: Namespace, job: Job) -> None:
    with ExitStack() as held:
        if options.output:
            job.on_first(lambda: held.enter_context(locked(options.output)))
        _run(options, job)


def _run(options: Namespace, job: Job) -> None:
    options.outputs |= bool(options.signal or options.time_order)
    inputs = [options.result, options.mesh, file_of(options.points or "")]
    inputs += signal_files(options.signal)
    if options.without_states:
        return _without_states(options, job)
    kind = "table" if options.output is None else format_of(options.output)
    if kind != "table":
        job.check_output(options.output, inputs)
    if options.reduced_model:
        return job.on_first(lambda: _reduced_model(options, kind))
    loaded: list[Outputs] = []

    def prepare() -> tuple[Request, bool]:
        loaded.append(sol := load_outputs(options.result))
        request = requested(options, sol, kind)
        is_small = options.outputs or options.error or options.quantiles or options.sobol
        is_listed = kind == "csv" or (kind == "table" and sol._tiling.output_norms is not None)
        return request, not (is_small or is_listed)

    request, of_states = job.on_first(prepare)
    if of_states or kind == "petsc":
        job.require_petsc()
    if of_states:
        from .states import export_states

        loaded.clear()
        text = export_states(request, kind, inputs, job)
    else:
        memory = job.memory(options.memory)
        text = job.on_first(lambda: _export(loaded[0], request, kind, memory))
    if text:
        job.say(text)


def _without_states(options: Namespace, job: Job) -> None:
    refuse(options, [*_CHOICES, "eps", "reduced_model"], "--without-states")
    if not options.output:
        raise InputError("name the small file, as in -o small.h5")
    job.check_output(options.output, [options.result])

    def write() -> None:
        record = without_states(small_record(Path(options.result)))
        with rewriting(options.output) as file:
            write_outline(Path(file.name), record)

    job.on_first(write)


def _reduced_model(options: Namespace, kind: str) -> None:
    refuse(options, _CHOICES, "--reduced-model")
    if kind not in ("mat", "npz"):
        raise InputError("name the file of the reduced model, as in -o model.mat or -o model.npz")
    sol = load_outputs(options.result)
    point = points_of(parameter_axes(sol, options.eps or []))
    model = sol.reduced_model(point)
    names = {"outputs": sol._output_names} if len(model["C"]) else {}
    with rewriting(options.output) as file:
        write_variables(file, kind, model | names | {"eps": point.ravel(), "t_end": sol.t})


def _export(sol: Outputs, request: Request, kind: str, memory: float) -> str:
    """The text to print, if there is no file to write."""
    path, tables = request.options.output, _tables(sol, request)
    if kind in ("mat", "npz"):
        streams = {name: table.values for name, table in tables.items()}
        require_fit(path, [each.nbytes for each in streams.values()], memory)
        variables = axis_variables(request.times, request.axes, sol._parameter_names)
        for name in request.statistics:
            variables |= {key: values for axis in tables[name].axes for key, values in axis.items()}
        if request.options.outputs or not request.options.error:
            variables["outputs"] = names = sol._output_names
            variables["labels"] = [sol._names.labels.get(name, name) for name in names]
        with rewriting(path) as file:
            write_variables(file, kind, variables | streams)
    elif kind == "table":
        return str(_stacked(sol, request, tables))
    elif kind == "petsc":
        from .vectors import write_petsc_table

        write_petsc_table(path, _stacked(sol, request, tables).values)
    else:
        write_table(path, _stacked(sol, request, tables))
    return ""


def _tables(sol: Outputs, request: Request) -> dict[str, Table]:
    """By the name of their variable."""
    options, times = request.options, request.times
    signals, time_order = signals_of(options.signal, sol), options.time_order or 0
    of_state = options.error and not options.outputs
    columns = ["error"] if of_state else [name + "'" * time_order for name in sol._output_names]
    if request.statistics:
        return _statistics(sol, request, signals)
    points = request.points
    # All is checked before anything is written.
    sol._tiling.checked(times, points, request.order)

    def evaluate(times: list[float], points: NDArray[Any]) -> NDArray[Any]:
        if of_state:
            return sol.error(times, points, request.order)
        if options.error:
            return sol.output_error(times, points, signals, time_order)
        return sol.response(signals, times, points, request.order, time_order)

    def blocks() -> Iterator[NDArray[Any]]:
        count, width = _BLOCK // (len(points) * len(columns)) + 1, _BLOCK // len(columns) + 1
        for i in range(0, len(times), count):
            for j in range(0, len(points), width):
                yield evaluate(times[i : i + count], points[j : j + width])

    dtype = np.dtype(float) if options.error else sol._tiling.scalar
    table = Table([{"t": times}, *request.axes], columns, blocks(), dtype)
    return {"error" if options.error else "y": table}


def _statistics(sol: Outputs, request: Request, signals: Any) -> dict[str, Table]:
    options, tables = request.options, {}
    found = sol.output_statistics(
        request.times, request.distribution, rtol=options.rtol, signals=signals
    )
    for name in request.statistics:
        axes: list[Any] = [{"t": request.times}]
        if name in MOMENTS:
            values = getattr(found, name)
        elif name == "quantiles":
            axes.append({"q": joined(options.quantiles)})
            values = np.moveaxis(found.quantile(axes[1]["q"]), 0, 1)
        else:
            axes += [{"index": ["first", "total"]}, {"parameter": list(sol._parameter_names)}]
            values = np.moveaxis(np.array([found.sobol_first, found.sobol_total]), 2, 0)
        tables[name] = Table(axes, list(sol._output_names), [values], values.dtype)
    return tables


def _stacked(sol: Outputs, request: Request, tables: dict[str, Table]) -> Table:
    """With its labels. Several statistics follow each other along an axis of their own."""
    table, *others = tables.values()
    if others:
        names = {
            "quantiles": [f"quantile {q:g}" for q in joined(request.options.quantiles)],
            "sobol": [f"{i} {name}" for i in ("first", "total") for name in sol._parameter_names],
        }
        axis = {"statistic": [row for name in tables for row in names.get(name, [name])]}
        shape = len(request.times), -1, len(table.columns)
        values = np.hstack([each.values.array().reshape(shape) for each in tables.values()])
        table = Table([table.axes[0], axis], table.columns, [values], values.dtype)
    # A parameter may be named like the levels q of the quantiles.
    labelled = {"t", *(name for axis in request.axes for name in axis)}
    # Variances, indices and derivatives are not in the units of the outputs.
    if not ({"variance", "sobol"} & set(tables) or np.any(request.order)):
        labelled |= set(table.columns)
    labels = {name: text for name, text in sol._names.labels.items() if name in labelled}
    return replace(table, labels=labels)
