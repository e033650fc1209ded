"""The result files that every later version must read.

`mpiexec -n 2 python -m tests.store.samples` writes those that the current format lacks: the real
ones on a real PETSc, and the complex ones on a complex PETSc. Once a format is released, its files
are never written again: raise FORMAT_VERSION instead. Nor may a sample's model or arguments change.
"""

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

from parkrylov import Disc, Interrupted, LogRange
from parkrylov._store import shells
from parkrylov._store.outline import FORMAT_VERSION
from tests.conftest import COMPLEX
from tests.solution.models import Modes, rod
from tests.solve import equations
from tests.solve.equations import ONE, Equation, called, duty, sine, table
from tests.solve.models import as_shell, damped_wave, interleaved, laplacian
from tests.solve.truth import FRACTIONS, Model

LAST_RELEASED_FORMAT = 2
RTOL, EQUATION_RTOL = 1e-6, 1e-4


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


@dataclass
class EquationSample:
    """Of the features that came with format 2."""

    equation: Equation
    # Further arguments of `solve`. With `wall_time`, the run is left unfinished.
    options: dict
    states: bool = True
    # What is solved, if that is not `equation` but has its solution.
    stated: Equation | None = None
    is_complex = False

    def write(self, path):
        options = {"rtol": EQUATION_RTOL, "checkpoint": path} | self.options
        with suppress(Interrupted):
            (self.stated or self.equation).solve(**options).save(path, self.states)


_M, _K = equations.rod(5, 4.0)
_B, _RAMP = np.eye(5), table([0, 0.2, 0.3, 2], [1, 2, -1, 0])
DRIVEN = Equation(
    {"-k": _K, "-sqrt(k)": _K / 4},
    0.4,
    {"k": LogRange(0.5, 1), "rho": (1, 1.2)},
    u0={"1": rough(6, 5), "k": _B[2]},
    mass={"1": _M, "rho": _M / 8},
    source={lambda rho: np.exp(-rho): _B[1]},
    outputs={"1": _B[:2], "1/k": _B[3:]},
    inputs=[(_B[2], duty(0.5, 0.5, 1)), ({"k": _B[3]}, called(sine(5.0, 1.0)))],
    opened=(1,),
    walls=[([0], {"1": 3.0, "k": 1.0}, ONE), ([4], 1.0, duty(0.7, 0.5, 1))],
)
SECOND_ORDER = Equation(
    {"k": _K},
    0.4,
    {"k": (1, 2)},
    u0=rough(6, 5),
    mass=_M,
    outputs=_B[:3],
    inputs=[(_B[2], sine(3.0)), (_B[3], _RAMP)],
    opened=(1,),
    walls=[([0], 1.0, _RAMP)],
    order=2,
    damping={"1/k": _K / 9},
    v0=rough(7, 5),
)
WORDS = {
    "labels": {"t": "time (s)", "k": "κ (W/(m K))", "tip": "temperature (°C)"},
    "output_names": ["wall", "tip"],
    "coordinates": np.c_[np.arange(5), np.zeros((5, 3))],
}
# The last unknown follows its neighbour: by its rate in the first, and by its value in the second.
_last, _tie = np.diag(_B[4]), np.outer(_B[4], _B[3] - _B[4])
_free = Equation({"k": (_last - _B) @ _K}, 0.4, {"k": (1, 2)}, np.r_[1, 0, 2, 3, 3.0], outputs=_B)
TIED = replace(_free, mass=_B - _last + _tie)
ALGEBRAIC = replace(_free, mass=_B - _last, A=_free.A | {"1": _tie})
_decades = 10.0 ** np.arange(0, 20, 4)
UNBALANCED = replace(_free, A={"k": (_B - _K) * np.outer(_decades, 1 / _decades)}, u0=_decades)

GROWING = Equation({"1": -_K, "k": _B}, 0.4, {"k": (20, 90)}, rough(6, 5), outputs=_B[:2])

# One segment of the Krylov method does not reach its end.
FAST = replace(SECOND_ORDER, A={"k": 300 * _K})

EQUATIONS = {
    "driven-unfinished": EquationSample(FAST, {"method": "krylov", "wall_time": 0}),
    "trend": EquationSample(GROWING, {"method": "krylov"}),
    "stiff-driven-unfinished": EquationSample(DRIVEN, {"method": "stiff", "wall_time": 0}),
    "stiff-singular-mass": EquationSample(TIED, {"method": "stiff"}, stated=ALGEBRAIC),
    "stiff-whole-earliest": EquationSample(UNBALANCED, {"method": "stiff", "earliest": 1e-4}),
}
for _prefix, _method in [("", {"method": "krylov"}), ("stiff-", {"method": "stiff"})]:
    EQUATIONS |= {
        f"{_prefix}driven": EquationSample(DRIVEN, _method | WORDS),
        f"{_prefix}second-order": EquationSample(SECOND_ORDER, _method),
        f"{_prefix}without-states": EquationSample(SECOND_ORDER, _method, states=False),
    }


def folder(version):
    return Path(__file__).with_name(f"format-{version}")


def write_all(target):
    target.mkdir(exist_ok=True)
    warnings.filterwarnings("ignore", ".*saved without its shell matrices")
    present = MPI.COMM_WORLD.bcast({path.stem for path in target.glob("*.h5")})
    for name, sample in (SAMPLES | EQUATIONS).items():
        if sample.is_complex == COMPLEX and name not in present:
            sample.write(target / f"{name}.h5")


if __name__ == "__main__":
    if FORMAT_VERSION <= LAST_RELEASED_FORMAT:
        sys.exit(f"format {FORMAT_VERSION} is released, so its files stay; raise FORMAT_VERSION")
    write_all(folder(FORMAT_VERSION))
