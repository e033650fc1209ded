"""The result files that every later version must read.

`mpiexec -n 2 python -m tests.store.samples` writes those of the current format: the real ones on a
real PETSc, and the complex ones on a complex PETSc. Once a format is released, its files are never
written again: raise FORMAT_VERSION instead. Nor may a sample's model or arguments change.
"""

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest import mock

import numpy as np

from parkrylov import Disc, Interrupted
from parkrylov._store import shells
from parkrylov._store.outline import FORMAT_VERSION
from tests.conftest import COMPLEX
from tests.solution.models import Modes, rod
from tests.solve.models import as_shell, damped_wave, interleaved, laplacian
from tests.solve.truth import FRACTIONS, Model

LAST_RELEASED_FORMAT = 1
RTOL = 1e-6


@dataclass
class Sample:
    model: Model
    t: float
    eps: object
    # Further arguments of `solve`. With `wall_time`, the run is left unfinished.
    options: dict = field(default_factory=dict)
    # "assembled" or "fingerprint": the matrices are shells, which the file holds in this form.
    shells: str = ""
    # The entries of `stats` that make it a sample of its kind.
    stats: dict = field(default_factory=dict)

    @property
    def is_complex(self):
        return np.iscomplexobj(self.model.u0)

    def write(self, path):
        options = {"rtol": RTOL, "checkpoint": path} | self.options
        if self.shells:
            options["A"] = [as_shell(matrix) for matrix in self.model.A]
        largest = 0 if self.shells == "fingerprint" else shells.LARGEST_ASSEMBLED
        with mock.patch.object(shells, "LARGEST_ASSEMBLED", largest), suppress(Interrupted):
            self.model.solve(self.t, self.eps, **options)


def rough(seed, *shape):
    """Entries with no pattern: unlike random numbers, the same on every build and numpy."""
    return np.cos(seed + np.arange(np.prod(shape)) ** 2.0).reshape(shape)


def krylov(size, **options):
    return {"method": "krylov", "outputs": rough(0, 2, size)} | options


def stiff(size, **options):
    return krylov(size, method="stiff", **options)


_modes, (_rod, _bump, _) = Modes(), rod(8)
MODES, ON_MODES = Model(_modes.A, _modes.u0), {"t_eval": [0.5], "outputs": _modes.C}
WAVE = damped_wave(8)
# Newton–Leja steps, with states inside them.
NEWTON = {"method": "krylov", "t_eval": 2 * FRACTIONS[-8:], "orthogonalization": "none"}
ROD = Model(list(_rod[:2]), _bump)
CONSISTENT, DIAGONAL = np.eye(8) + laplacian(8).toarray() / 6, np.diag(np.linspace(1, 2, 8))
SOURCE = [rough(1, 8), rough(2, 8), rough(3, 8) / 2]
TWO = Model(dict(zip([(0, 0), (1, 0), (0, 1)], _rod, strict=True)), _bump)
HEAT = Model([100 * _rod[0], 50 * _rod[2]], _bump, source=SOURCE[:2], mass=CONSISTENT)
WAVES = Model([_rod[0] * (0.1 + 0.5j), 1j * _rod[2]], _bump * np.exp(1j * np.arange(8)))
# In these units the bound on its growth is of no use.
_units = np.exp(rough(5, 40))
UNEVEN = Model([_units[:, None] * A / _units for A in rod(40)[0][:2]], rod(40)[1])

SAMPLES = {
    "krylov": Sample(MODES, 1.0, (0, 2), ON_MODES | {"method": "krylov"}),
    "stiff": Sample(MODES, 1.0, (0, 2), ON_MODES | {"method": "stiff"}),
    "stills": Sample(WAVE, 2.0, (0, 1), NEWTON),
    "energy": Sample(interleaved(WAVE), 2.0, (0, 1), NEWTON, stats={"error_kind": "bound"}),
    "consistent-mass": Sample(replace(ROD, mass=CONSISTENT), 0.5, (0, 1), krylov(8, t_eval=[0.2])),
    "diagonal-mass-source": Sample(
        Model(list(_rod), [_bump, rough(4, 8) / 4], source=SOURCE, mass=DIAGONAL),
        1.0,
        (-0.5, 1),
        krylov(8, t_eval=[0.25, 0.5]),
    ),
    "two-parameters": Sample(TWO, 0.5, [(0, 1), (1, 2)], krylov(8, t_eval=[0.2])),
    "disc-backwards": Sample(ROD, -0.25, Disc(0.5, 1), krylov(8, t_eval=[-0.1])),
    "pieces": Sample(ROD, 1.0, (-1, 2), krylov(8, t_eval=[0.5], pieces=2)),
    "complex": Sample(WAVES, 1.0, (0, 1), krylov(8, t_eval=[0.5])),
    "shell-assembled": Sample(ROD, 1.0, (0, 1), krylov(8), shells="assembled"),
    "shell-fingerprint": Sample(ROD, 1.0, (0, 1), krylov(8, t_eval=[0.5]), shells="fingerprint"),
    "unfinished": Sample(damped_wave(6), 4.0, (0, 1), krylov(12, t_eval=[3.0], wall_time=0)),
    "estimate": Sample(
        UNEVEN,
        2.0,
        (0, 1),
        krylov(40, t_eval=[0.5, 1.5], orthogonalization="none"),
        stats={"error_kind": "estimate", "orthogonalization": "none"},
    ),
    "stiff-mass-source": Sample(HEAT, 1.0, (0.1, 2), stiff(8, t_eval=[0.5])),
    "stiff-two-parameters-pieces": Sample(TWO, 0.5, [(0, 1), (1, 2)], stiff(8, pieces=2)),
    "stiff-complex": Sample(WAVES, 1.0, (0, 1), stiff(8)),
    "stiff-unfinished": Sample(HEAT, 1.0, (0.1, 2), stiff(8, wall_time=0)),
}


def folder(version):
    return Path(__file__).with_name(f"format-{version}")


def write_all(target):
    target.mkdir(exist_ok=True)
    warnings.filterwarnings("ignore", ".*saved without its shell matrices")
    for name, sample in SAMPLES.items():
        if sample.is_complex == COMPLEX:
            sample.write(target / f"{name}.h5")


if __name__ == "__main__":
    if FORMAT_VERSION <= LAST_RELEASED_FORMAT:
        sys.exit(f"format {FORMAT_VERSION} is released, so its files stay; raise FORMAT_VERSION")
    write_all(folder(FORMAT_VERSION))
