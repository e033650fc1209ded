"""Solve the 3D damped wave once for every time and every damping, check it and draw it."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import petsc4py
from matplotlib.figure import Figure
from numpy.typing import NDArray

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])
    petsc4py.init(sys.argv)

from drivers import arguments, running, wave
from drivers.ranks import root_only, say
from drivers.stencils import middle_plane

T_END, RANGE, RTOL = 0.8, (0.0, 2.0), 1e-8
TIMES = (0.2, 0.35, 0.5, 0.65)
# When the echo from the damped wall passes the sensor.
ECHO = (0.36, T_END)
WALLS = {0.0: "reflects", 0.3: "damps", 1.0: "absorbs"}
PULSE, WIDTH, SENSOR = (0.65, 0.5, 0.5), 0.08, (0.8, 0.5, 0.5)


def draw(planes: NDArray[Any], traces: NDArray[Any], path: Path) -> None:
    """`planes` is indexed [damping, time, y, x], and `traces` [time, damping]."""
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=(3, 2))
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    colours: dict[str, Any] = {"cmap": "RdBu_r", "origin": "lower", "interpolation": "bicubic"}

    left.suptitle("u in the plane z = ½; the black wall has damping ε")
    grid = left.subplots(len(WALLS), len(TIMES), subplot_kw={"xticks": [], "yticks": []})
    limits = np.abs(planes).max(axis=(0, 2, 3))
    for (row, column), axes in np.ndenumerate(grid):
        limit = limits[column]
        axes.imshow(planes[row, column], extent=(0, 1, 0, 1), vmin=-limit, vmax=limit, **colours)
        axes.plot(*SENSOR[:2], "k+")
        axes.spines[:].set_color("0.7")
        axes.spines["right"].set(color="black", linewidth=4)
    for axes, t in zip(grid[0], TIMES, strict=True):
        axes.set_title(f"t = {t:g}", fontsize=11)
    for axes, (eps, effect) in zip(grid[:, 0], WALLS.items(), strict=True):
        axes.set_ylabel(f"ε = {eps:g} {effect}", fontsize=11)

    right.suptitle("Its echo at the sensor (+), for every t and ε")
    axes = right.subplots()
    limit = np.abs(traces).max()
    image = axes.imshow(
        traces.T, extent=(*ECHO, *RANGE), aspect="auto", vmin=-limit, vmax=limit, **colours
    )
    axes.axhline(1, color="0.4", linewidth=0.8, linestyle=":")
    axes.text(sum(ECHO) / 2, 1.02, "the echo changes sign", color="0.2", ha="center", va="bottom")
    axes.set(xlabel="time t", ylabel="damping ε")
    right.colorbar(image, aspect=35)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=33, help="nodes a side")
    parser.add_argument("--picture", type=Path, default=Path("output/demo.png"), help="to write")
    options = arguments.parse(parser)
    with wave.assemble(options.grid, centre=PULSE, width=WIDTH, sensors={"u": SENSOR}) as model:
        root_only(model.comm, lambda: options.picture.parent.mkdir(parents=True, exist_ok=True))
        say(f"The damped wave in a box of {options.grid}³ nodes")
        solution = running.solve(model, t=T_END, eps=RANGE, rtol=RTOL, t_eval=TIMES)
        running.verify(solution, model, T_END, RANGE, RTOL)

        def plane(t: float, eps: float) -> NDArray[Any]:
            u = solution(t, eps)
            values = middle_plane(model.da, u)
            u.destroy()
            return values

        planes = np.array([[plane(t, eps) for t in TIMES] for eps in WALLS])
        traces = solution.outputs(np.linspace(*ECHO, 200), np.linspace(*RANGE, 200))
        root_only(model.comm, lambda: draw(planes, traces[..., 0].real, options.picture))
    say(f"wrote {options.picture}")


if __name__ == "__main__":
    running.launch(main)
