"""Caches of a fixed size."""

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


class RecentArrays:
    """The same for results that end in an array, up to so many entries in all."""

    def __init__(self, room: int) -> None:
        self.room = room
        self._results: dict[Hashable, tuple[Any, ...]] = {}

    def get(self, key: Hashable, compute: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
        found = self._results.pop(key, None)
        if found is None:
            found = compute()
            # Each entry also costs its key and its objects.
            sizes = [each[-1].size + 1000 for each in (*self._results.values(), found)]
            while self._results and sum(sizes) > self.room:
                del self._results[next(iter(self._results))], sizes[0]
        self._results[key] = found
        return found
