"""What `parkrylov eval` gives of the states: their norms, arrays of them, or fields on a mesh."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files.meshes import read_mesh, unknowns_at
from .._files.results import load
from .._files.xdmf import data_path, write_xdmf
from .._parallel.lookup import Fetch
from .._solution.solution import Solution
from .job import Job
from .request import Request
from .tables import Table, kept_shape
from .variables import axis_variables, require_fit
from .vectors import Vectors, norms, write_grids, write_vectors


def export_states(request: Request, kind: str, inputs: list[str | None], job: Job) -> str:
    """The text to print, if there is no file to write. Collective."""
    options, comm = request.options, job.comm
    sol = load(options.result, memory=options.memory, comm=comm)
    axes = [{"t": request.times}, *(request.axes or [{"statistic": request.statistics}])]
    dtype = sol._tiling.scalar if request.axes or options.mean else np.dtype(float)
    vectors = _values(sol, request) if request.axes else _moments(sol, request)
    if kind == "table":
        return _norms(sol, request, norms(comm, vectors), job)
    if kind == "xdmf":
        job.check_output(str(data_path(options.output)), inputs)
        _write_fields(sol, request, dtype)
    elif kind in ("npy", "petsc"):
        write_vectors(options.output, sol._problem.layout, kept_shape(axes), dtype, vectors)
    else:
        _write_variables(sol, request, dtype, vectors, job)
    return ""


def _values(sol: Solution, request: Request) -> Vectors:
    yield from sol._rows(request.times, request.points, request.order)


def _moments(sol: Solution, request: Request) -> Vectors:
    for i, t in enumerate(request.times):
        found = sol._moments(request.statistics, t, request.distribution, request.options.rtol)
        yield from enumerate(found, i * len(found))


def _norms(sol: Solution, request: Request, found: NDArray[Any], job: Job) -> str:
    """What is printed of vectors that are too long to print."""

    def text() -> str:
        columns, values = [f"norm of {name}" for name in request.statistics], found
        if request.axes:
            errors = sol.error(request.times, request.points, request.order)
            columns, values = ["norm", "error"], np.c_[found, errors.ravel()]
        axes = [{"t": request.times}, *request.axes]
        return str(Table(axes, columns, [values], values.dtype, sol._names.labels))

    return job.on_first(text)


def _write_variables(
    sol: Solution, request: Request, dtype: np.dtype[Any], vectors: Vectors, job: Job
) -> None:
    path, memory = request.options.output, job.memory(request.options.memory)
    shape, names = kept_shape([{"t": request.times}, *request.axes]), request.statistics or ["u"]
    size = prod(shape) * sol._size * dtype.itemsize
    job.on_first(lambda: require_fit(path, [size] * len(names), memory))
    dtypes = {name: dtype if name in ("u", "mean") else np.dtype(float) for name in names}
    # The statistics take turns, but each becomes an array of its own.
    apart = ((k % len(names) * prod(shape) + k // len(names), rows) for k, rows in vectors)
    others = axis_variables(request.times, request.axes, sol._parameter_names)
    write_grids(path, sol._problem.layout, shape, dtypes, apart, others)


def _write_fields(sol: Solution, request: Request, dtype: np.dtype[Any]) -> None:
    options, layout = request.options, sol._problem.layout
    mesh = read_mesh(options.mesh, layout.comm)
    rows = unknowns_at(mesh, layout, sol._problem.coordinates, options.numbering)
    fetch, count = Fetch(layout, rows.ravel()), rows.shape[1]
    points: Any = request.points.reshape(-1, len(sol._tiling.domain)) if request.axes else []
    word = "derivative" if np.any(request.order) else "u"
    names = [f"{word} at {sol._named(point)}" for point in points] + request.statistics
    # Three fields are mostly the components of a vector.
    parts = [("", count)] if count in (1, 3) else [(f" [{k}]", 1) for k in range(count)]

    def arrays() -> Iterator[tuple[int, int, NDArray[Any]]]:
        sources = [(_values, 0, len(points)), (_moments, len(points), len(request.statistics))]
        for source, first, width in sources:
            for number, local in source(sol, request) if width else ():
                values = np.hsplit(fetch(local).reshape(rows.shape), len(parts))
                for k, part in enumerate(values, (first + number % width) * len(parts)):
                    yield number // width, k, part

    fields = [(name + suffix, width) for name in names for suffix, width in parts]
    write_xdmf(
        options.output, layout.comm, mesh, request.times, fields, dtype.kind == "c", arrays()
    )
