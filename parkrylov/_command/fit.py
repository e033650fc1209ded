"""`parkrylov fit`: the parameters that explain measured outputs, and a picture of how well."""

import warnings
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._files.outputs import load_outputs
from .._results.calibration.fit import Fit
from .._results.outputs import Outputs
from .expressions import file_of
from .job import Job
from .pictures import check_picture, label_of, plain, save_picture, time_scale
from .small_files import chosen_outputs, read_measurements, signal_files, signals_of
from .tables import Table, format_of, write_table
from .values import distributions, joined

_MOST_PANELS, _DRAWN_SAMPLES, _WRITTEN_SAMPLES, _TIMES = 8, 200, 1000, 400


def run(options: Namespace, job: Job) -> None:
    picture = options.output
    if picture is None and find_spec("matplotlib"):
        picture = f"{Path(options.result).absolute().with_suffix('')}-fit.png"
    inputs = [options.result, file_of(options.data), *signal_files(options.signal)]
    if picture:
        check_picture(picture)
        job.check_output(picture, inputs)
    if options.samples:
        if format_of(options.samples) not in ("csv", "npy"):
            raise InputError("--samples writes FILE.csv or FILE.npy")
        job.check_output(options.samples, inputs)
    job.say(job.on_first(lambda: _fit(options, picture)))


def _fit(options: Namespace, picture: str | None) -> str:
    sol = load_outputs(options.result)
    chosen = chosen_outputs(sol, options.outputs)
    times, data = read_measurements(options.data, sol, chosen)
    measured = chosen or np.flatnonzero(~np.isnan(data).all(axis=0)).tolist()
    signals = signals_of(options.signal, sol)
    prior = distributions(options.prior, sol._parameter_names, "--prior")
    found = sol.fit(times, data, _sigma(options, measured, data.shape[1]), signals, prior)
    text = _report(sol, found, options.sigma is None)
    if options.samples:
        samples, labels = found.samples(_WRITTEN_SAMPLES), sol._names.labels
        axes, names = [{"sample": list(range(len(samples)))}], list(sol._parameter_names)
        write_table(options.samples, Table(axes, names, [samples], samples.dtype, labels))
        text += f"\nwrote {options.samples}"
    if picture is None:
        warnings.warn(
            "there is no plot without matplotlib, the extra parkrylov[plot]", stacklevel=1
        )
        return text
    save_picture(picture, lambda: _figure(sol, found, times, data, measured, signals))
    return f"{text}\nwrote {picture}"


def _sigma(options: Namespace, measured: list[int], count: int) -> Any:
    given = joined(options.sigma)
    if len(given) in (0, 1):
        return given[0] if given else None
    if len(given) not in (len(measured), count):
        raise InputError(f"give --sigma one value, or one for each of the {len(measured)} outputs")
    sigma = np.ones(count, np.result_type(*given))
    sigma[measured if len(given) == len(measured) else slice(None)] = given
    return sigma


def _report(sol: Outputs, found: Fit, is_estimated: bool) -> str:
    names, labels, count = sol._parameter_names, sol._names.labels, found._misfit.count
    lines = [
        f"{name} = {value:.8g} +/- {std:.3g}" + (f"  {labels[name]}" if name in labels else "")
        for name, value, std in zip(names, found._point, found.std, strict=True)
    ]
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        if found.std[i] and found.std[j]:
            share = (found._root[i] / found.std[i]) @ (found._root[j] / found.std[j])
            lines += [f"correlation of {names[i]} and {names[j]}: {share:.3f}"] * (
                len(names) < 5 or abs(share) > 0.5
            )
    if is_estimated:
        return "\n".join([*lines, f"sigma {found.sigma.flat[0]:.3g}, from {count} residuals"])
    return "\n".join([*lines, f"chi-square {found.chi_square:.4g} for {count} values"])


def _figure(
    sol: Outputs,
    found: Fit,
    times: NDArray[Any],
    data: NDArray[Any],
    shown: list[int],
    signals: Any,
) -> Any:
    """A row for each output: the data with the fit and its band, and the residuals."""
    from matplotlib.figure import Figure

    shown, scale = shown[:_MOST_PANELS], time_scale(np.unique(times))
    served = times[times != 0] if sol._tiling.earliest and times.any() else times
    fine = (np.geomspace if scale == "log" else np.linspace)(served.min(), served.max(), _TIMES)
    fine = np.union1d(fine, times[:: len(times) // 2000 + 1])
    points = np.vstack([found._point, found.samples(_DRAWN_SAMPLES)])
    traces = sol._tiling.traces(fine, sol._driven(signals))
    batches = (
        traces(each).reshape(-1, *traces.shape)[..., shown] for each in traces.batches(points)
    )
    best, *drawn = np.concatenate(list(batches)).real
    low, high = np.quantile(drawn, [0.025, 0.975], axis=0)
    residuals = (data - found._misfit.traces(points[:1]).reshape(data.shape)).real / found.sigma

    figure = Figure(figsize=(10, 2.8 * len(shown) + 0.6), layout="constrained")
    panels = figure.subplots(len(shown), 2, squeeze=False, gridspec_kw={"width_ratios": [3, 2]})
    parts = zip(sol._parameter_names, found._point, found.std, strict=True)
    title = [f"{name} = {value:.6g} ± {std:.2g}" for name, value, std in parts]
    figure.suptitle(
        plain("\n".join(",   ".join(title[k : k + 3]) for k in range(0, len(title), 3)))
    )
    along = {"xlabel": label_of(sol, "t"), "xscale": scale}
    for j, ((left, right), k) in enumerate(zip(panels, shown, strict=True)):
        left.plot(times, data[:, k].real, ".", color="0.35", markersize=3, label="data")
        left.plot(fine, best[:, j], color="C1", linewidth=1, label="fit")
        left.fill_between(
            fine, low[:, j], high[:, j], color="C1", alpha=0.3, label="95% band of the fit"
        )
        name = "Re " * np.iscomplexobj(found._misfit.data) + label_of(sol, sol._output_names[k])
        left.set(ylabel=name, **along)
        # The band is often thinner than the line, and shows only here.
        order = np.argsort(times)
        noise = np.interp(fine, times[order], found.sigma[order, k])
        band = ((edge[:, j] - best[:, j]) / noise for edge in (low, high))
        right.fill_between(fine, *band, color="C1", alpha=0.3)
        right.plot(times, residuals[:, k], ".", color="0.35", markersize=3)
        right.axhline(0, color="C1", linewidth=1)
        right.set(ylabel="(data − fit) / sigma", **along)
    panels[0, 0].legend()
    return figure
