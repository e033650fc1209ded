"""Draw the results of the experiments. Not collective."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from .experiments import History

_DPI = 100


def convergence(history: History, title: str, symbol: str, path: Path) -> None:
    """The error and its estimates, with a colour for each ε."""
    axes = _error_axes(title, (1e-16, 1e3))
    kinds: list[tuple[str, Any, Any]] = [
        ("error", "-", history.errors),
        ("estimate", "--", history.estimates),
        ("with truncation term", ":", history.with_truncation),
    ]
    keys = [Line2D([], [], color=f"C{k}", label=f"{symbol} = {e:g}") for k, e in _eps(history)]
    for label, style, curves in kinds:
        if curves is not None:
            keys.append(Line2D([], [], color="black", linestyle=style, label=label))
            for k, _ in _eps(history):
                _plot(axes, curves[:, k], color=f"C{k}", linestyle=style)
    _save(axes, keys, path)


def scaling(histories: Sequence[History], column: int, title: str, path: Path) -> None:
    """The error at one ε, with a colour for each scale."""
    axes = _error_axes(title, (1e-16, 1e8))
    keys = [_plot(axes, h.errors[:, column], label=f"γ = {h.scale:.4g}") for h in histories]
    _save(axes, keys, path)


def bases(histories: dict[str, History], title: str, path: Path) -> None:
    """The errors in two bases, with a colour for each ε."""
    axes = _error_axes(title, (1e-16, 1e12))
    keys = [
        _plot(
            axes, history.errors[:, k], color=f"C{k}", linestyle=style, label=f"{name}, γ₂ = {e:g}"
        )
        for (name, history), style in zip(histories.items(), ("--", "-"), strict=True)
        for k, e in _eps(history)
    ]
    _save(axes, keys, path)


def slices(planes: dict[tuple[int, int], NDArray[Any]], title: str, path: Path) -> None:
    """Six contour plots on one scale."""
    figure = Figure(figsize=(8, 5.4), layout="constrained")
    figure.suptitle(title)
    limit = max(abs(plane).max() for plane in planes.values())
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, ((gamma1, gamma2), plane) in zip(grid.flat, planes.items(), strict=True):
        nodes = np.linspace(0, 1, len(plane))
        image = axes.contourf(nodes, nodes, plane, np.linspace(-limit, limit, 22), cmap="RdBu_r")
        axes.set(title=f"γ₁ = {gamma1}, γ₂ = {gamma2}", xlabel="x", ylabel="y", aspect="equal")
        axes.set(xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
        axes.label_outer()
    figure.colorbar(image, ax=grid, label="u", shrink=0.8, ticks=(-limit, 0, limit), format="%.3f")
    figure.savefig(path, dpi=_DPI)


def _eps(history: History) -> list[tuple[int, float]]:
    return list(enumerate(history.eps))


def _error_axes(title: str, limits: tuple[float, float]) -> Axes:
    axes = Figure(figsize=(7.6, 4), layout="constrained").subplots()
    axes.set(title=title, xlabel="steps p", ylabel="relative 2-norm error")
    axes.set(yscale="log", ylim=limits, xmargin=0)
    axes.grid(color="0.9")
    return axes


def _plot(axes: Axes, curve: NDArray[Any], **style: Any) -> Line2D:
    return axes.plot(np.arange(1, len(curve) + 1), curve, linewidth=1.3, **style)[0]


def _save(axes: Axes, keys: list[Line2D], path: Path) -> None:
    axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(path, dpi=_DPI)
