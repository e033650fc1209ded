"""`parkrylov eval`: values, derivatives, errors and statistics from a result."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._errors import InputError
from .._files.results import load
from .._parallel.collective import on_root
from .._results.arguments import parameter_name
from .._solution.solution import Solution
from .export import Table, check_output, format_of, kept_shape, norms, write_table, write_vectors
from .values import distributions, joined

Axes = dict[str, list[Any]]

_MOMENTS = ("mean", "variance")
_STATISTICS = (*_MOMENTS, "quantiles", "sobol")


def run(options: Namespace, comm: MPI.Intracomm) -> None:
    quantity = "quantiles" if options.quantiles else options.quantity or "value"
    _check_options(options, quantity)
    kind = "table"
    if options.output is not None:
        kind = format_of(options.output)
        check_output(options.output, [options.result], comm)
    sol = load(options.result, memory=options.memory, comm=comm)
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
    if kind != "table":
        write_table(options.output, table, comm)
    elif comm.rank == 0:
        print(table)


def _check_options(options: Namespace, quantity: str) -> None:
    """An option that would be ignored is a misunderstanding."""
    unused = ["eps", "derivative"] if quantity in _STATISTICS else ["distribution", "rtol"]
    for name in unused + ["outputs"] * (quantity == "error"):
        if getattr(options, name) not in (None, False):
            wanted = "values" if quantity == "value" else f"--{quantity}"
            raise InputError(f"--{name} has no meaning for {wanted}; see `parkrylov eval --help`")


def _parameter_axes(sol: Solution, given: list[list[list[Any]]]) -> Axes:
    domain, lists = sol._problem.domain, [joined(words) for words in given]
    if len(domain) == 1 and lists:
        lists = [joined(lists)]
    elif len(lists) == 1 and len(lists[0]) == len(domain):
        lists = [[value] for value in lists[0]]
    elif not lists and not any(part.radius for part in domain):
        lists = [[part.centre] for part in domain]
    if len(lists) != len(domain):
        raise InputError(
            f"give --eps once for each of the {len(domain)} parameter(s), in "
            f"{' x '.join(map(str, domain))}"
        )
    return {parameter_name(domain, axis): values for axis, values in enumerate(lists)}


def _points(axes: Axes) -> NDArray[Any]:
    """Every combination of the parameters' values, as `Solution` takes them."""
    grids = np.meshgrid(*list(axes.values())[1:], indexing="ij")
    return grids[0] if len(grids) == 1 else np.stack(grids, axis=-1)


def _states(
    sol: Solution, options: Namespace, quantity: str, axes: Axes
) -> Iterator[tuple[int, NDArray[Any]]]:
    """The number of each vector, and this rank's rows of it. Collective."""
    if quantity == "value":
        yield from sol._rows(axes["t"], _points(axes), options.derivative or 0)
        return
    laws = distributions(options.distribution)
    for number, t in enumerate(axes["t"]):
        yield number, sol._moment(quantity, t, laws, options.rtol)


def _norms(sol: Solution, options: Namespace, quantity: str, axes: Axes) -> Table:
    """What is printed of vectors that are too long to print. Collective."""
    found = norms(sol._problem.layout.comm, _states(sol, options, quantity, axes))
    found = found.reshape([len(values) for values in axes.values()])
    if quantity != "value":
        return Table(axes, [f"norm of {quantity}"], found[..., None])
    errors = sol.error(axes["t"], _points(axes), options.derivative or 0)
    return Table(axes, ["norm", "error"], np.stack([found, errors], axis=-1))


def _table(sol: Solution, options: Namespace, quantity: str, axes: Axes) -> Table:
    """Not collective."""
    times, order = axes["t"], options.derivative or 0
    if quantity == "error":
        return Table(axes, ["error"], sol.error(times, _points(axes), order)[..., None])
    if quantity == "value":
        values = sol.outputs(times, _points(axes), order)
    else:
        laws = distributions(options.distribution)
        found = sol.output_statistics(times, laws, rtol=options.rtol)
        if quantity == "quantiles":
            axes = axes | {"q": joined(options.quantiles)}
            values = np.moveaxis(found.quantile(axes["q"]), 0, 1)
        elif quantity == "sobol":
            domain = sol._problem.domain
            names = [parameter_name(domain, axis) for axis in range(len(domain))]
            axes = axes | {"index": ["first", "total"], "parameter": names}
            values = np.moveaxis(np.array([found.sobol_first, found.sobol_total]), 2, 0)
        else:
            values = getattr(found, quantity)
    return Table(axes, [f"y{k}" for k in range(values.shape[-1])], values)
