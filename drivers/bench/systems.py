"""A case's matrices, and the times and values of ε at which its answers are checked."""

import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from drivers import public_models, user_models

from .cases import VALUES, Case


@dataclass(frozen=True)
class Problem:
    case: Case
    # A `public_models.System` if the case is stiff, and otherwise a `user_models.System`.
    system: Any
    # The unknowns in reverse Cuthill-McKee order.
    order: NDArray[Any]

    @property
    def times(self) -> list[float]:
        """Where the state is wanted."""
        t = self.system.t
        return [t / 100, t / 5, t] if self.case.is_stiff else [t]

    def eps_at(self, x: NDArray[Any]) -> NDArray[Any]:
        """The map from [−1, 1] to the range, logarithmic for a stiff case if it can be."""
        (lo, hi), share = self.system.eps, (1 + x) / 2
        logarithmic = self.case.is_stiff and lo > 0
        return np.clip(lo * (hi / lo) ** share if logarithmic else lo + (hi - lo) * share, lo, hi)

    @property
    def values(self) -> NDArray[Any]:
        return self.eps_at(np.linspace(-1, 1, VALUES))

    @property
    def samples(self) -> list[float]:
        """The ends, and values off the centre, where no solver is likely to have looked."""
        return self.values[[0, 59, 137, -1] if self.case.is_stiff else [0, 107, -1]].tolist()


def store(case: Case) -> int:
    """Assemble or read the model, renumber it, and return its unknowns. On one rank."""
    if case.side:
        system = getattr(user_models, case.name)(case.side)
    else:
        system = public_models.system(case.name, case.data)
    terms = system.matrices if case.is_stiff else system.A
    order = reverse_cuthill_mckee(sum(abs(A) + abs(A.T) for A in terms), symmetric_mode=True)
    case.file("system.pickle").write_bytes(pickle.dumps((system, order)))
    return len(order)


def load(case: Case) -> Problem:
    return Problem(case, *pickle.loads(case.file("system.pickle").read_bytes()))
