"""Find rows by what identifies them, and fetch them from their owners. All is collective."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from .layout import Layout

NONE, SEVERAL = -1, -2


def find_rows(layout: Layout, keys: NDArray[Any], wanted: NDArray[Any]) -> NDArray[Any]:
    """For each row of `wanted`, the global row of `keys` that is within 1 of it in every column.

    It is NONE or SEVERAL where there is not just one. The keys meet on the rank that has their
    stretch of a line in general position, so that no rank holds all.
    """
    comm = layout.comm
    direction = np.random.default_rng(0).dirichlet(np.ones(keys.shape[1]))
    places = keys @ direction
    samples = np.concatenate(comm.allgather(np.sort(places)[:: layout.size // 4096 + 1]))
    cuts = np.quantile(samples, np.arange(1, comm.size) / comm.size)
    first, last = (np.searchsorted(cuts, places + margin) for margin in (-2, 2))
    rows = np.arange(layout.owned.start, layout.owned.stop)
    shares = [(first <= rank) & (rank <= last) for rank in range(comm.size)]
    met = comm.alltoall([(keys[share], rows[share]) for share in shares])
    keys, rows = map(np.concatenate, zip(*met, strict=True))
    tree, rows = spatial.KDTree(keys) if len(keys) else None, np.append(rows, NONE)

    def answers(asked: NDArray[Any]) -> NDArray[Any]:
        if tree is None or not len(asked):
            return np.full(len(asked), NONE)
        nearest, second = tree.query(asked, 2, p=np.inf, distance_upper_bound=1)[1].T
        return np.where(second < len(keys), SEVERAL, rows[nearest])

    questions = _Questions(comm, np.searchsorted(cuts, wanted @ direction), wanted)
    return questions.answered(list(map(answers, questions.asked)))


class Fetch:
    """From this rank's rows of a vector, its entries in the global rows that this rank wants."""

    def __init__(self, layout: Layout, rows: NDArray[Any]) -> None:
        owners = np.searchsorted(layout.starts, rows, side="right") - 1
        self._questions = _Questions(layout.comm, owners, rows - np.array(layout.starts)[owners])

    def __call__(self, local: NDArray[Any]) -> NDArray[Any]:
        return self._questions.answered([local[rows] for rows in self._questions.asked])


class _Questions:
    """Each item goes to a rank, and the answers come back in the order of the items."""

    def __init__(self, comm: Any, ranks: NDArray[Any], items: NDArray[Any]) -> None:
        self._comm, order = comm, np.argsort(ranks, kind="stable")
        cuts = np.searchsorted(ranks[order], np.arange(1, comm.size))
        self.asked, self._back = comm.alltoall(np.split(items[order], cuts)), np.argsort(order)

    def answered(self, answers: list[NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate(self._comm.alltoall(answers))[self._back]
