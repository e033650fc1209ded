"""`parkrylov plot`: the outputs over t and ε, their spread, and the error over the range."""

import io
import textwrap
from argparse import Namespace
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._errors import InputError
from .._files.results import load
from .._parallel.collective import on_root
from .._problem.problem import Problem
from .._small.ranges import Disc, LogRange
from .._solution.solution import Solution
from .export import check_output, norms, write_bytes
from .operands import signals_of
from .values import distributions, joined

_FORMATS = ("png", "pdf", "svg")
_TIMES, _VALUES, _OUTPUTS = 151, 65, 4
# The eye needs no more.
_RTOL = 1e-3
_BAND = [0.05, 0.95]


@dataclass(frozen=True)
class _Sweep:
    """A line through the range along one parameter, with the others in the middle of theirs."""

    label: str
    abscissa: NDArray[Any]
    logarithmic: bool
    # As `Solution` takes them.
    points: NDArray[Any]


def run(options: Namespace, comm: MPI.Intracomm) -> None:
    output = options.output or str(Path(options.result).absolute().with_suffix(".png"))
    kind = Path(output).suffix.lower()[1:]
    if kind not in _FORMATS:
        raise InputError(f"the name {output} does not tell the format; use .png, .pdf or .svg")
    if find_spec("matplotlib") is None:
        raise InputError("plot needs matplotlib; install the extra parkrylov[plot]")
    check_output(output, [options.result], comm)
    sol = load(options.result, comm=comm)
    first = min(sol._problem.earliest, sol.t, key=abs)
    times = np.unique(joined(options.t) or np.linspace(first, sol.t, _TIMES))
    if len(times) < 2:
        raise InputError("a plot needs a span of time, such as --t 0:9:100")
    last = times[np.argmax(abs(times))]
    sweeps = _sweeps(sol._problem)
    sizes = None
    if sol._problem.outputs_transposed is None and not options.outputs:
        sizes = [norms(comm, sol._rows(last, sweep.points, 0)) for sweep in sweeps]

    def draw() -> bytes:
        from matplotlib import rc_context

        picture = io.BytesIO()
        with rc_context({"text.usetex": False}):
            figure = _figure(sol, options, times, last, sweeps, sizes)
            figure.savefig(picture, format=kind, dpi=120)
        return picture.getvalue()

    write_bytes(output, on_root(comm, draw), comm)
    if comm.rank == 0:
        print(f"wrote {output}")


def _label(problem: Problem, name: str) -> str:
    """The words for a name, wrapped to the size of a panel."""
    is_unnamed = name in problem.parameter_names and not problem.names.parameters
    text = problem.names.labels.get(name, name.replace("eps", "ε") if is_unnamed else name)
    return _plain(textwrap.fill(text, 32, max_lines=3, placeholder="…"))


def _plain(text: str) -> str:
    """So that matplotlib takes none of it for mathematics."""
    return text.replace("$", r"\$")


def _sweeps(problem: Problem) -> list[_Sweep]:
    domain, lines = problem.domain, []
    for part, name in zip(domain, problem.parameter_names, strict=True):
        name = _label(problem, name)
        if isinstance(part, Disc):
            angles = np.linspace(-180, 180, _VALUES)
            rim = part.centre + part.radius * np.exp(1j * np.radians(angles))
            lines.append((f"angle of {name} on the rim, in degrees", angles, False, rim))
        else:
            wide = isinstance(part, LogRange) or 0 < 100 * part.lo <= part.hi
            values = (np.geomspace if wide else np.linspace)(part.lo, part.hi, _VALUES)
            lines.append((name, values, wide, values))
    middle = [line[-1][_VALUES // 2] for line in lines]
    sweeps = []
    for axis, (label, abscissa, logarithmic, values) in enumerate(lines):
        columns = np.broadcast_arrays(*middle[:axis], values, *middle[axis + 1 :])
        points = values if len(domain) == 1 else np.stack(columns, axis=1)
        if domain[axis].radius > 0:
            sweeps.append(_Sweep(label, abscissa, logarithmic, points))
    return sweeps or [_Sweep(label, abscissa[:1], False, points[:1])]


def _figure(
    sol: Solution,
    options: Namespace,
    times: NDArray[Any],
    last: float,
    sweeps: list[_Sweep],
    sizes: list[NDArray[Any]] | None,
) -> Any:
    """A row for each output and one for the error; a column for t and one for each parameter."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    chosen = [] if sizes else _chosen_outputs(sol, options.outputs)
    rows, columns = max(len(chosen), 1) + 1, len(sweeps) + 1
    figure = Figure(figsize=(4.6 * columns, 2.9 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, gridspec_kw={"wspace": 0.06})
    title = f"{Path(options.result).name}: {sol.stats.method} method, rtol {sol._problem.rtol:g}"
    figure.suptitle(_plain(title) + "; other parameters in mid-range" * (len(sweeps) > 1))
    if sizes:
        panels[0, 0].set_axis_off()
        hint = "Solve with --outputs\nto see y = C u over t and ε."
        panels[0, 0].text(0.5, 0.5, hint, ha="center", va="center", color="grey")
        for panel, sweep, values in zip(panels[0, 1:], sweeps, sizes, strict=True):
            panel.plot(sweep.abscissa, values, marker="." * (len(values) == 1))
            panel.set(ylabel=f"‖u‖ at t = {last:g}", **_along(sweep))
    else:
        _draw_outputs(panels[:-1], sol, times, sweeps, chosen, options)
    _draw_errors(panels[-1], sol, times, last, sweeps)
    if options.signal:
        panels[-1, 0].set_title("of u with the open inputs at zero", fontsize="medium")
    for column, sweep in zip(panels.T[1:], sweeps, strict=True):
        # matplotlib's own labels overlap on less than two decades.
        for panel in (
            column if sweep.logarithmic and sweep.abscissa[-1] < 100 * sweep.abscissa[0] else ()
        ):
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.xaxis.set_major_formatter("{x:g}")
            panel.tick_params(axis="x", which="minor", labelbottom=False)
    return figure


def _chosen_outputs(sol: Solution, given: str | None) -> list[int]:
    count, names = sol._tiling.output_count, sol._problem.output_names
    numbers = {str(k): k for k in range(count)} | {name: k for k, name in enumerate(names)}
    words = [] if not given else [given] if given in numbers else given.split(",")
    for word in words:
        if word not in numbers:
            raise InputError(
                f"there is no output {word}; they are numbered 0 to {count - 1}, and named "
                f"{', '.join(names[:8])}{', …' * (count > 8)}"
            )
    return [numbers[word] for word in words] or list(range(min(count, _OUTPUTS)))


def _draw_outputs(
    panels: Any,
    sol: Solution,
    times: NDArray[Any],
    sweeps: list[_Sweep],
    chosen: list[int],
    options: Namespace,
) -> None:
    problem, signals = sol._problem, signals_of(options.signal, list(sol._step_tilings))
    laws, time = distributions(options.distribution, problem.parameter_names), _label(problem, "t")
    grids = [sol.response(signals, times, sweep.points) for sweep in sweeps]
    found = sol.output_statistics(times, laws, rtol=max(_RTOL, problem.rtol), signals=signals)
    is_complex = any(abs(grid.imag).max() > _RTOL * abs(grid).max() for grid in grids)
    if is_complex or any(np.iscomplexobj(sweep.points) for sweep in sweeps):
        band, band_label = [found.mean.real + k * found.std for k in (-1, 1)], "± deviation"
    else:
        band, band_label = list(found.quantile(_BAND)), "5% to 95%"
    for row, k in zip(panels, chosen, strict=True):
        name = "Re " * is_complex + _label(problem, problem.output_names[k])
        row[0].fill_between(times, band[0][:, k], band[1][:, k], alpha=0.3, label=band_label)
        row[0].plot(times, found.mean[:, k].real, label="mean")
        row[0].set(ylabel=name, xlabel=time, xscale=_time_scale(times))
        for panel, sweep, grid in zip(row[1:], sweeps, grids, strict=True):
            mesh = panel.pcolormesh(
                sweep.abscissa, times, grid[:, :, k].real, shading="gouraud", rasterized=True
            )
            panel.set(ylabel=time, yscale=_time_scale(times), **_along(sweep))
            panel.figure.colorbar(mesh, ax=panel, label=name)
    panels[0, 0].legend()


def _draw_errors(
    panels: Any, sol: Solution, times: NDArray[Any], last: float, sweeps: list[_Sweep]
) -> None:
    some = times[:: -(-len(times) // 32)]
    worst = np.max([sol.error(some, sweep.points[::8]).max(axis=1) for sweep in sweeps], axis=0)
    name = f"error {sol.stats.error_kind}"
    panels[0].plot(some, worst, color="C3")
    panels[0].set(
        xlabel=_label(sol._problem, "t"), xscale=_time_scale(times), ylabel=f"largest {name}"
    )
    _scale_errors(panels[0], worst)
    for panel, sweep in zip(panels[1:], sweeps, strict=True):
        errors = sol.error(last, sweep.points)
        panel.plot(sweep.abscissa, errors, color="C3", marker="." * (len(errors) == 1))
        panel.set(ylabel=f"{name} at t = {last:g}", **_along(sweep))
        _scale_errors(panel, errors)


def _scale_errors(panel: Any, errors: NDArray[Any]) -> None:
    """Whole decades, so that a few per cent do not look like a trend."""
    decades = np.log10(errors[(errors > 0) & (errors < np.inf)])
    if decades.size:
        limits = 10 ** np.floor(decades.min() - 0.05), 10 ** np.ceil(decades.max() + 0.05)
        panel.set_yscale("log", nonpositive="mask")
        panel.set_ylim(limits)
        panel.tick_params(axis="y", which="minor", labelleft=False)


def _along(sweep: _Sweep) -> dict[str, str]:
    return {"xlabel": sweep.label, "xscale": "log" if sweep.logarithmic else "linear"}


def _time_scale(times: NDArray[Any]) -> str:
    steps = np.diff(times)
    return "log" if times[0] > 0 and steps[-1] > 10 * steps[0] else "linear"
