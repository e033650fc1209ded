"""A cache of a fixed number of entries."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Recent:
    """The last few results of a costly computation."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._results: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._results:
            self._results[key] = compute()
            if len(self._results) > self._room:
                del self._results[next(iter(self._results))]
        return self._results[key]
