"""Draw the paper's five figures and one of our own, and print the numbers that go with them."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import petsc4py

if __name__ == "__main__":
    petsc4py.init(sys.argv)

from mpi4py import MPI

from drivers import arguments, running
from drivers.paper import experiments, figures
from drivers.paper.experiments import ADVECTION_TIME, BOX_TIME, SPEEDS, TARGET, WAVE_TIME, History
from drivers.ranks import root_only, say

OTHER_SCALES = (1.0, 10.0, 40.0, 2000.0)


def report(name: str, history: History) -> History:
    scale = "" if history.scale is None else f", γ = {history.scale:.4g}"
    counts = (
        f"{steps or f'not in {len(history.errors)}'} at ε = {eps:g}"
        for steps, eps in zip(history.steps_needed(), history.eps, strict=True)
    )
    say(f"  {name}{scale}: {', '.join(counts)}")
    return history


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m drivers.paper", description=__doc__)
    parser.add_argument(
        "--folder", type=Path, default=Path("output"), help="for the pictures; by default output"
    )
    folder = arguments.parse(parser).folder
    root_only(MPI.COMM_WORLD, lambda: folder.mkdir(parents=True, exist_ok=True))

    def draw(name: str, figure: Callable[..., None], *content: Any) -> None:
        root_only(MPI.COMM_WORLD, lambda: figure(*content, folder / f"paper-{name}.png"))

    say("Norms")
    for name, values in experiments.stated_norms().items():
        say(f"  {name}: {', '.join(f'{value:.4g}' for value in values)}")

    say(f"Steps to a relative error of {TARGET:g}")
    report("Advection, N = 1, t = 0.5", experiments.advection_history(1, 25, t=0.5))
    titles = {n: f"Advection, N = {n}, t = {ADVECTION_TIME:g}" for n in (1, 2)}
    for degree, title in titles.items():
        history = report(title, experiments.advection_history(degree, 70))
        draw(f"advection-{degree}", figures.convergence, history, title, "ε")

    scaled = [
        report(titles[1], experiments.advection_history(1, 90, scale=s)) for s in OTHER_SCALES
    ]
    scaled.insert(-1, experiments.advection_history(1, 90))
    draw("scaling", figures.scaling, scaled, 1, f"{titles[1]}, ε = {SPEEDS[1]:g}")

    title = f"Wave in the plane z = 0.5, t = {WAVE_TIME:g}"
    draw("wave-slices", figures.slices, experiments.wave_slices(), title)
    title = f"Wave, γ₁ = 2, t = {WAVE_TIME:g}"
    history = report(title, experiments.wave_history(70))
    draw("wave", figures.convergence, history, title, "γ₂")

    title = f"Wave in the unit box, γ₁ = 2, t = {BOX_TIME:g}"
    histories = experiments.unit_box_histories(100)
    for name, history in histories.items():
        report(f"{title}, {name}", history)
    draw("bases", figures.bases, histories, title)
    say(f"wrote {folder}/paper-*.png")


if __name__ == "__main__":
    running.launch(main)
