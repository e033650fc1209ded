"""The cost of one more trace, at the same times and a new ε, against that of the solve.

python -m drivers.bench.traces [--side 22] [--rtol 1e-8] [METHOD…]
"""

import argparse
from functools import partial

import numpy as np

import parkrylov
from drivers.ranks import say
from drivers.user_models import mesh_wave

from .measuring import timed

_TIMES, _VALUES = 1000, 15


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["krylov"])
    parser.add_argument("--side", type=int, default=22, help="nodes along an edge of the mesh")
    parser.add_argument("--rtol", type=float, default=1e-8)
    options = parser.parse_args()
    system = mesh_wave(options.side)
    times = np.linspace(0, system.t, _TIMES)
    values = np.random.default_rng(0).uniform(*system.eps, _VALUES)
    for method in options.methods:
        arguments = system.arguments | {"method": method, "rtol": options.rtol}
        whole, solution = timed(partial(parkrylov.solve, **arguments))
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
