"""The cost of one more trace, at the same times and a new ε, against that of the solve.

python -m drivers.bench.traces [--side 22]

The Krylov method solves the wave on a mesh, and the stiff method heat on the same mesh.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np

import parkrylov
from drivers.ranks import say
from drivers.user_models import mesh_heat, mesh_wave

from .measuring import timed

_TIMES, _VALUES = 1000, 15


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=22, help="nodes along an edge of the mesh")
    side = parser.parse_args().side
    wave, heat = mesh_wave(side), mesh_heat(side)
    cases: list[tuple[str, Any, Any]] = [
        ("krylov", wave, partial(parkrylov.solve, **wave.arguments)),
        ("stiff", heat, partial(heat.solve, rtol=1e-6)),
    ]
    for method, system, solve in cases:
        times = np.linspace(0, system.t, _TIMES)
        values = np.random.default_rng(0).uniform(system.eps[0], system.eps[1], _VALUES)
        whole, solution = timed(partial(solve, method=method))
        say(f"{method}: the solve takes {whole:.3g} s")
        for call in (solution.outputs, solution.error):
            first, *later = (timed(partial(call, times, eps))[0] for eps in values)
            each = float(np.median(later))
            say(
                f"  {call.__name__}: {1e3 * first:.3g} ms at first, then {1e3 * each:.3g} ms, "
                f"which is {each / whole:.1e} of the solve"
            )


if __name__ == "__main__":
    main()
