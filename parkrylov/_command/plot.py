"""`parkrylov plot`: the outputs over t and ε, their spread, and the error over the range."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._files.outputs import load_outputs
from .._results.outputs import Outputs
from .._small.ranges import Disc, LogInterval
from .._store.description import has_states
from .._store.outline import read_outline
from .job import Job
from .pictures import check_picture, label_of, plain, save_picture, time_scale
from .small_files import chosen_outputs, signals_of
from .values import distributions, joined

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


def run(options: Namespace, job: Job) -> None:
    output = options.output or str(Path(options.result).absolute().with_suffix(".png"))
    check_picture(output)
    job.check_output(output, [options.result])
    sizes = _sizes(options, job) if job.on_first(lambda: _needs_states(options, job)) else None

    def draw() -> Any:
        return _figure(load_outputs(options.result), options, sizes)

    job.on_first(lambda: save_picture(output, draw))
    job.say(f"wrote {output}")


def _needs_states(options: Namespace, job: Job) -> bool:
    outline = read_outline(Path(options.result))
    has_outputs = options.outputs or "outputs_transposed" in outline["problem"]
    return job.ranks is not None and has_states(outline) and not has_outputs


def _sizes(options: Namespace, job: Job) -> list[NDArray[Any]]:
    """‖u‖ at the last time, along each sweep. Collective."""
    from .._files.results import load
    from .vectors import norms

    sol = load(options.result, comm=job.comm)
    last = max(_times(sol, options), key=abs)
    return [norms(job.comm, sol._rows(last, sweep.points, 0)) for sweep in _sweeps(sol)]


def _times(sol: Outputs, options: Namespace) -> NDArray[Any]:
    first = min(sol._tiling.earliest, sol.t, key=abs)
    times = np.unique(joined(options.t) or np.linspace(first, sol.t, _TIMES))
    if len(times) < 2:
        raise InputError("a plot needs a span of time, such as --t 0:9:100")
    return times


def _sweeps(sol: Outputs) -> list[_Sweep]:
    domain, lines = sol._tiling.domain, []
    for part, name in zip(domain, sol._parameter_names, strict=True):
        name = label_of(sol, name)
        if isinstance(part, Disc):
            angles = np.linspace(-180, 180, _VALUES)
            rim = part.centre + part.radius * np.exp(1j * np.radians(angles))
            lines.append((f"angle of {name} on the rim, in degrees", angles, False, rim))
        else:
            wide = isinstance(part, LogInterval) or 0 < 100 * part.lo <= part.hi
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


def _figure(sol: Outputs, options: Namespace, sizes: list[NDArray[Any]] | None) -> Any:
    """A row for each output and one for the error; a column for t and one for each parameter."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    times = _times(sol, options)
    last, sweeps, chosen = times[np.argmax(abs(times))], _sweeps(sol), []
    if sol._tiling.output_norms is not None or options.outputs:
        count = min(sol._tiling.output_count, _OUTPUTS)
        chosen = chosen_outputs(sol, options.outputs) or list(range(count))
    rows, columns = max(len(chosen), 1) + 1, len(sweeps) + 1
    figure = Figure(figsize=(4.6 * columns, 2.9 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, gridspec_kw={"wspace": 0.06})
    title = f"{Path(options.result).name}: {sol.stats.method} method, rtol {sol._tiling.rtol:g}"
    figure.suptitle(plain(title) + "; other parameters in mid-range" * (len(sweeps) > 1))
    if not chosen:
        panels[0, 0].set_axis_off()
        hint = "Solve with --outputs\nto see y = C u over t and ε."
        panels[0, 0].text(0.5, 0.5, hint, ha="center", va="center", color="grey")
        name = "‖u‖ at" if sizes else "largest ‖u‖ up to"
        sizes = sizes or [sol._tiling.largest_norms(last, sweep.points) for sweep in sweeps]
        for panel, sweep, values in zip(panels[0, 1:], sweeps, sizes, strict=True):
            panel.plot(sweep.abscissa, values, marker="." * (len(values) == 1))
            panel.set(ylabel=f"{name} t = {last:g}", **_along(sweep))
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


def _draw_outputs(
    panels: Any,
    sol: Outputs,
    times: NDArray[Any],
    sweeps: list[_Sweep],
    chosen: list[int],
    options: Namespace,
) -> None:
    signals = signals_of(options.signal, sol)
    laws, time = distributions(options.distribution, sol._parameter_names), label_of(sol, "t")
    grids = [sol.response(signals, times, sweep.points) for sweep in sweeps]
    found = sol.output_statistics(times, laws, rtol=max(_RTOL, sol._tiling.rtol), signals=signals)
    is_complex = any(abs(grid.imag).max() > _RTOL * abs(grid).max() for grid in grids)
    if is_complex or any(np.iscomplexobj(sweep.points) for sweep in sweeps):
        band, band_label = [found.mean.real + k * found.std for k in (-1, 1)], "± deviation"
    else:
        band, band_label = list(found.quantile(_BAND)), "5% to 95%"
    for row, k in zip(panels, chosen, strict=True):
        name = "Re " * is_complex + label_of(sol, sol._output_names[k])
        row[0].fill_between(times, band[0][:, k], band[1][:, k], alpha=0.3, label=band_label)
        row[0].plot(times, found.mean[:, k].real, label="mean")
        row[0].set(ylabel=name, xlabel=time, xscale=time_scale(times))
        for panel, sweep, grid in zip(row[1:], sweeps, grids, strict=True):
            mesh = panel.pcolormesh(
                sweep.abscissa, times, grid[:, :, k].real, shading="gouraud", rasterized=True
            )
            panel.set(ylabel=time, yscale=time_scale(times), **_along(sweep))
            panel.figure.colorbar(mesh, ax=panel, label=name)
    panels[0, 0].legend()


def _draw_errors(
    panels: Any, sol: Outputs, times: NDArray[Any], last: float, sweeps: list[_Sweep]
) -> None:
    """Over time, at the ε that comes nearest to its tolerance; and along each parameter."""

    def draw(panel: Any, abscissa: Any, errors: Any, tolerances: Any, **labels: str) -> None:
        marker = "." * (len(errors) == 1)
        panel.plot(abscissa, tolerances, "--", color="0.3", marker=marker, label="tolerance")
        panel.plot(
            abscissa, errors, color="C3", marker=marker, label=f"error {sol.stats.error_kind}"
        )
        panel.set(**labels)
        _scale_errors(panel, np.r_[errors, tolerances])

    some = np.unique([*times[:: -(-len(times) // 32)], last])
    points = np.concatenate([sweep.points[::8] for sweep in sweeps])
    errors, tolerances = sol.error(some, points), sol._tiling.tolerances(some, points)
    worst = np.argmax((errors / np.where(tolerances > 0, tolerances, np.inf)).max(axis=0))
    along = {"xlabel": label_of(sol, "t"), "xscale": time_scale(times)}
    name = "error of u at the worst ε"
    draw(panels[0], some, errors[:, worst], tolerances[:, worst], ylabel=name, **along)
    panels[0].legend()
    for panel, sweep in zip(panels[1:], sweeps, strict=True):
        found = sol.error(last, sweep.points), sol._tiling.tolerances(last, sweep.points)
        draw(panel, sweep.abscissa, *found, ylabel=f"error of u at t = {last:g}", **_along(sweep))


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
