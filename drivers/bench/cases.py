"""The models of the benchmark, their sizes, and the settings from which their rivals are tuned."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

Setting = dict[str, Any]

# How many values of ε a sweep asks for.
VALUES = 201

# The models in each table, with their nodes a side. They are functions of `drivers.user_models`,
# except those of side 0, which `drivers.public_models` reads from files.
PARTS = {
    "meshes": {"mesh_flow": 64, "mesh_wave": 50, "mass_flow": 36, "mass_wave": 26, "medium": 64},
    "grids": {"ideal": 64, "sensors": 64, "blocks": 64, "advection": 80},
    "others": {"driven_flow": 50, "elastic": 28, "reactions": 22},
    "stiff": {"mesh_heat": 40, "thermal_block": 0, "microthruster": 0, "anemometer": 0},
}
SIDES = {name: side for part in PARTS.values() for name, side in part.items()}

# What `--set` can change.
SIZES: dict[str, Any] = {name: side for name, side in SIDES.items() if side} | {
    # parkrylov's time is the median of so many processes.
    "rounds": 3,
    # The CPU seconds in which a rival's known setting is changed, besides its mass solver.
    "tuning": 30.0,
    # The length of the vectors that measure the memory's bandwidth.
    "triad": 2**24,
    "scaling_grid": 32,
    "scaling_ranks": (1, 2, 4, 8, 16),
}
QUICK = {name: 6 for name, side in SIDES.items() if side} | {
    "rounds": 1,
    "tuning": 0.5,
    "triad": 2**18,
    "scaling_grid": 8,
    "scaling_ranks": (1, 2),
}

_FLOW = {"type": "krylov", "basis": 4, "calls": 1, "reorthogonalise": False, "tolerance": 3e-8}
_WAVE = _FLOW | {"calls": 4, "tolerance": 1e-8}
_ICC = {"mass": "cg icc", "mass_tolerance": 5e-8}
_CHEBYSHEV = {"mass": "chebyshev jacobi", "mass_tolerance": 5e-9}
# The best settings that earlier searches have found.
_STARTS: dict[str, Setting] = {
    "mesh_flow": _FLOW,
    "mesh_wave": _WAVE | {"reorthogonalise": True, "tolerance": 3e-8},
    "mass_flow": _FLOW | _ICC | {"basis": 12, "tolerance": 3e-6},
    "mass_wave": _FLOW | _CHEBYSHEV | {"basis": 15, "tolerance": 1e-6},
    "medium": _WAVE | {"renumbered": False},
    "ideal": _WAVE,
    "blocks": _WAVE | {"renumbered": False},
    "advection": _FLOW | {"renumbered": False},
    "driven_flow": _FLOW,
    "elastic": _WAVE | {"basis": 8, "calls": 2},
    "reactions": _FLOW | {"renumbered": False},
    "mesh_heat": {"solver": "cholmod cholesky", "shift": 0.2, "steps": 20},
    "thermal_block": {"solver": "petsc cholesky amd", "shift": 0.2, "steps": 20},
    "microthruster": {"solver": "petsc cholesky nd", "shift": 0.2, "steps": 25},
    "anemometer": {"solver": "petsc lu amd", "shift": 0.1, "steps": 29},
}


@dataclass(frozen=True)
class Case:
    """A model at one size."""

    name: str
    side: int
    # The folder for all that is prepared, and the one that holds the public models.
    cache: Path
    data: Path

    @property
    def label(self) -> str:
        return f"{self.name} {self.side}" if self.side else self.name

    @property
    def is_stiff(self) -> bool:
        return self.name in PARTS["stiff"]

    @property
    def rtol(self) -> float:
        return 1e-6 if self.is_stiff else 1e-8

    @property
    def shared(self) -> "Case":
        """The case with the reference and the rival, for which a sensor changes nothing."""
        return replace(self, name="ideal") if self.name == "sensors" else self

    @property
    def start(self) -> Setting:
        return {"renumbered": self.side > 0} | _STARTS[self.name]

    def file(self, name: str) -> Path:
        return self.cache / self.label.replace(" ", "-") / name
