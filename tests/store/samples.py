"""The result files that every later version must read.

`mpiexec -n 2 python -m tests.store.samples` writes those of the current format. Once a format is
released, its files are never written again: raise FORMAT_VERSION instead.
"""

from pathlib import Path

from parkrylov import solve
from parkrylov._store.outline import FORMAT_VERSION
from tests.solution.models import METHODS, Modes
from tests.solve.models import damped_wave, interleaved
from tests.solve.truth import FRACTIONS

MODEL, RTOL = Modes(), 1e-6
# A run by leaps that has stills.
WAVE, WAVE_TIMES = damped_wave(8), FRACTIONS[-8:]
# The same, with errors that its energy bounds.
SECOND_ORDER = interleaved(WAVE)


def path(method, version=1):
    return Path(__file__).with_name(f"format-{version}") / f"{method}.h5"


def write_stills(target, model=WAVE):
    options = {"rtol": RTOL, "t_eval": 2 * WAVE_TIMES, "orthogonalization": "none"}
    model.solve(2.0, (0, 1), method="krylov", **options).save(target)


if __name__ == "__main__":
    for method in METHODS:
        target = path(method, FORMAT_VERSION)
        target.parent.mkdir(exist_ok=True)
        options = {"rtol": RTOL, "t_eval": [0.5], "outputs": MODEL.C, "method": method}
        solve(MODEL.A, MODEL.u0, 1.0, (0, 2), **options).save(target)
    write_stills(path("stills", FORMAT_VERSION))
    write_stills(path("energy", FORMAT_VERSION), SECOND_ORDER)
