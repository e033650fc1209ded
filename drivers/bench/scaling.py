"""One point of a strong or weak scaling study of the damped wave, or a plot of such points.

mpirun -n 8 python -m drivers.bench.scaling --mode strong --grid 96 --csv strong.csv
mpirun -n 8 python -m drivers.bench.scaling --mesh meshes/hall.msh --refine 2 --csv strong.csv
python -m drivers.bench.scaling --plot strong.csv
"""

import argparse
import csv
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import petsc4py

if __name__ == "__main__":
    petsc4py.init(sys.argv)

from drivers import arguments, running, wave
from drivers.model import Model, vector_from_rows
from drivers.ranks import root_only, say
from drivers.stencils import node_indices
from parkrylov import InputError

from .measuring import PHASES, WORLD, machine, peak_resident, phases, timed

EPS = (0.0, 2.0)
_COUNTS = ("steps", "block_steps", "blocks", "reductions", "messages", "bytes")
_SIZES = ("mode", "ranks", "grid", "t", "unknowns", "rows", "halo_rows")
COLUMNS = (*_SIZES, "first", "seconds", *PHASES, "Other", *_COUNTS, "resident", "checksum")


def on_grid(mode: str, grid: int, t: float = 1.0) -> dict[str, Any]:
    """A row of the table. Collective.

    Weak scaling keeps grid³ nodes a rank. It shortens t as the grid is refined, so that the
    number of steps stays about the same.
    """
    side = round(grid * WORLD.size ** (1 / 3)) if mode == "weak" else grid
    return _measure(partial(wave.assemble, side), mode, side, t * grid / side)


def on_mesh(mode: str, path: Path, refine: int, lumped: bool, t: float) -> dict[str, Any]:
    """The same on a Gmsh mesh. Weak scaling refines once more for each eightfold of the ranks."""
    from drivers import mesh_wave

    more = round(np.log2(WORLD.size) / 3) if mode == "weak" else 0
    assemble = partial(mesh_wave.assemble, path, refine=refine + more, lumped=lumped)
    name = f"{path.stem}{' lumped' * lumped} refined {refine + more}"
    return _measure(assemble, mode, name, t / 2**more)


def _measure(assemble: Callable[[], Model], mode: str, grid: int | str, t: float) -> dict[str, Any]:
    """Figures are for a repeated solve, and those for one rank are the largest."""
    with assemble() as model:
        solve = partial(model.solve, t=t, eps=EPS)
        first = timed(solve)[0]
        with phases() as by_phase:
            seconds, solution = timed(solve)
        rows, halo_rows, resident = np.max(
            WORLD.allgather([model.u0.local_size, _halo_rows(model), peak_resident()]), axis=0
        ).tolist()
        sizes = (mode, WORLD.size, grid, t, model.u0.size, rows, halo_rows)
        return {
            **dict(zip(_SIZES, sizes, strict=True)),
            "first": first,
            "seconds": seconds,
            **by_phase,
            "Other": seconds - sum(by_phase.values()),
            **{name: solution.stats[name] for name in _COUNTS},
            "resident": resident,
            "checksum": _checksum(model, solution, t),
        }


def plot(path: Path) -> Path:
    """Draw the time by phase of each row, beside the file. Not collective."""
    from matplotlib.figure import Figure

    rows = _read(path)
    if not rows:
        raise InputError(f"{path} holds no runs")
    studies: dict[str, list[dict[str, str]]] = {}
    for row in sorted(rows, key=lambda row: int(row["ranks"])):
        size = f", {_label(row)}" if row["mode"] == "strong" else ""
        studies.setdefault(f"{row['mode']} scaling{size}", []).append(row)
    shown = [name for name in (*PHASES, "Other") if any(float(row[name]) > 0 for row in rows)]

    figure = Figure(figsize=(1.5 + 5 * len(studies), 4), layout="constrained")
    panels = figure.subplots(1, len(studies), squeeze=False)[0]
    for axes, (title, runs) in zip(panels, studies.items(), strict=True):
        places, top = np.arange(len(runs)), np.zeros(len(runs))
        for name in shown:
            seconds = np.array([float(run[name]) for run in runs])
            axes.bar(places, seconds, bottom=top, label=name)
            top += seconds
        shares = np.array([int(run["unknowns"]) / int(run["ranks"]) for run in runs])
        axes.plot(places, top[0] * shares / shares[0], "k_--", markersize=20, label="ideal")
        axes.set_xticks(places, [f"{run['ranks']}\n{int(run['unknowns']):.2g}" for run in runs])
        axes.set(title=title, xlabel="ranks and unknowns", ylabel="seconds")
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(picture := path.with_suffix(".png"), dpi=150)
    return picture


def _label(row: dict[str, str]) -> str:
    return f"{row['grid']}³ nodes" if row["grid"].isdigit() else row["grid"]


def _halo_rows(model: Model) -> int:
    """How many rows of other ranks this one reads."""
    start, stop = model.u0.owner_range
    columns = np.concatenate([A.getValuesCSR()[1] for A in model.terms.values()])
    return np.unique(columns[(columns < start) | (columns >= stop)]).size


def _checksum(model: Model, solution: Any, t: float) -> float:
    """Errors of relative size δ move this by at most δ, however the model is split."""
    x, y, z = node_indices(model.da) if model.part is None else model.part.owned_points.T
    at_nodes = (2 + np.sin(0.3 * x + 0.5 * y + 0.7 * z)).ravel()
    weights = vector_from_rows(np.c_[at_nodes, 0 * at_nodes], WORLD)
    weights.normalize()
    terms = []
    for eps in (*EPS, sum(EPS) / 3):
        u = solution(t, eps)
        norm = u.norm()
        terms += [np.log(norm), u.dot(weights).real / norm]
        u.destroy()
    weights.destroy()
    return float(np.mean(terms))


def _read(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", errors="replace") as file:
        reader = csv.DictReader(file)
        if reader.fieldnames not in (None, list(COLUMNS)):
            raise InputError(f"{path} is not a table of this driver; name another file")
        return list(reader)


def _append(path: Path, rows: list[dict[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    _read(path)
    with path.open("a", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS)
        if file.tell() == 0:
            writer.writeheader()
        writer.writerows(rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--mode", choices=("strong", "weak"), default="strong")
    add("--grid", type=arguments.at_least(2), default=64, help="nodes a side; if weak, on one rank")
    add("--mesh", type=Path, metavar="FILE.msh", help="this Gmsh mesh instead of the grid")
    add("--refine", type=arguments.at_least(0), default=0, help="cut each cell in 8, so often")
    add("--lumped", action="store_true", help="give the mesh a diagonal mass")
    add("--t", type=float, default=1.0, help="the end time; if weak, that on one rank")
    add("--csv", type=Path, metavar="FILE", help="append a row to this table")
    add("--plot", type=Path, metavar="FILE.csv", help="instead, draw this table as FILE.png")
    options = arguments.parse(parser)
    if options.plot:
        say(f"wrote {root_only(WORLD, partial(plot, options.plot))}")
        return
    if not options.mesh and (options.refine or options.lumped):
        raise InputError("--refine and --lumped are for a mesh; give --mesh")
    if options.csv:
        # Find out before the solve that the table cannot be written.
        root_only(WORLD, partial(_append, options.csv, []))
    for name, words in machine().items():
        say(f"{name:<12}{words}")
    if options.mesh:
        row = on_mesh(options.mode, options.mesh, options.refine, options.lumped, options.t)
    else:
        row = on_grid(options.mode, options.grid, options.t)
    for name, value in row.items():
        digits = ".12g" if name == "checksum" else ".4g" if isinstance(value, float) else ""
        say(f"{name:<12}{value:{digits}}")
    if options.csv:
        root_only(WORLD, partial(_append, options.csv, [row]))


if __name__ == "__main__":
    running.launch(main)
