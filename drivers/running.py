"""What every driver does with its model: solve, report, check and write."""

import sys
import traceback
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

import parkrylov

from . import xdmf
from .model import Model
from .ranks import say
from .reference import Reference, check, check_points, exponential

# The references' own error, relative to the largest norm, which a check must allow for.
REFERENCE_ERROR = 2e-13


def launch(main: Callable[[], None]) -> None:
    """Run a driver, with the exit codes of the parkrylov command. Collective."""
    world = MPI.COMM_WORLD
    try:
        main()
    except parkrylov.ParkrylovError as error:
        if world.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        world.barrier()
        codes = {parkrylov.InputError: 2, parkrylov.Interrupted: 75}
        sys.exit(next((code for kind, code in codes.items() if isinstance(error, kind)), 1))
    except Exception:
        if world.size == 1:
            raise
        # The other ranks may be waiting for this one.
        traceback.print_exc()
        world.Abort(1)


def run(model: Model, options: Namespace, eps: Any, reference: Reference = exponential) -> None:
    """Do what the options of `arguments.parser` ask for. Collective."""
    times = []
    if options.xdmf:
        xdmf.check_path(options.xdmf, model.comm)
        times = np.unique(np.linspace(0, options.t, options.frames)).tolist()
    solution = solve(
        model,
        t=options.t,
        eps=eps,
        rtol=options.rtol,
        t_eval=times,
        method=options.method,
        checkpoint=options.output,
    )
    if options.output:
        say(f"wrote {options.output}")
    shown = check_points(eps, inner=0)
    middle = np.mean(shown, axis=0).tolist()
    shown = sorted({*shown, tuple(middle) if isinstance(middle, list) else middle})
    if model.outputs is not None:
        _report_outputs(solution, model, options.t, shown)
    if options.xdmf:
        xdmf.write(options.xdmf, model, solution, times, {_label(p): p for p in shown})
        say(f"wrote {options.xdmf}")
    if options.check is not None:
        verify(solution, model, options.t, eps, options.rtol, reference, inner=options.check)


def solve(model: Model, *, t: float, eps: Any, **options: Any) -> "parkrylov.Solution":
    """`model.solve`, with a few lines on the problem and the run. Collective."""
    ranges = " × ".join(f"[{lo:g}, {hi:g}]" for lo, hi in np.atleast_2d(eps))
    ranks = "1 rank" if model.comm.size == 1 else f"{model.comm.size} ranks"
    say(f"{model.u0.size:,} unknowns on {ranks}, t up to {t:g}, ε in {ranges}")
    solution = model.solve(t=t, eps=eps, **options)
    stats = solution.stats
    say(
        f"solved in {stats.seconds:.2f} s by the {stats.method} method on the {stats.path} path: "
        f"{stats.steps} steps, {stats.blocks} blocks"
    )
    return solution


def verify(
    solution: Any,
    model: Model,
    t: float,
    eps: Any,
    rtol: float,
    reference: Reference = exponential,
    inner: int = 1,
) -> None:
    """Print the errors at a few ε; raise if one passes the tolerance or what was reported.

    The points are the ends or corners of the range, and `inner` random ones. Collective.
    """
    say(f"errors at t = {t:g} against independent solves, relative to the largest ‖u‖")
    _say_row("ε", "true", "reported")
    faults, points = [], check_points(eps, inner)
    for point, true, reported, norm in check(solution, model, t, points, reference):
        # A wave may peak early. Sampling can only miss the peak, which makes the check stricter.
        earlier = [_norm_at(solution, t * share, point) for share in (0.25, 0.5, 0.75)]
        scale = max(norm, model.u0.norm(), *earlier) or 1.0
        _say_row(_label(point), f"{true / scale:.1e}", f"{reported / scale:.1e}")
        if not true <= min(rtol * scale, reported) + REFERENCE_ERROR * scale:
            faults.append(_label(point))
    if faults:
        raise parkrylov.ComputationError(
            f"the check failed at ε = {'; '.join(faults)}: the true error is above "
            f"the tolerance {rtol:g} or above the reported error"
        )
    say(f"check passed: the tolerance is {rtol:g}")


def _report_outputs(solution: Any, model: Model, t: float, points: list[Any]) -> None:
    def row(label: str, values: Any, style: str = ".6g") -> None:
        _say_row(label, *(format(value, style) for value in values.real))

    say(f"outputs at t = {t:g}")
    _say_row("ε", *model.output_names)
    for point in points:
        row(_label(point), solution.outputs(t, point))
    statistics = solution.output_statistics(t)
    say(f"their statistics, with {'log ' * model.logarithmic}ε uniform on its range")
    row("mean", statistics.mean)
    row("deviation", statistics.std)
    if np.ndim(points[0]):
        for kind, shares in (("first", statistics.sobol_first), ("total", statistics.sobol_total)):
            for parameter, values in enumerate(shares, 1):
                row(f"Sobol {kind}, ε{parameter}", values, ".4f")


def _norm_at(solution: Any, t: float, point: Any) -> float:
    u = solution(t, point)
    norm = u.norm()
    u.destroy()
    return norm


def _label(point: Any) -> str:
    return ", ".join(f"{value:g}" for value in np.atleast_1d(point))


def _say_row(first: str, *cells: str) -> None:
    say(f"  {first:<18}" + "".join(f"{cell:>13}" for cell in cells))
