"""What evaluation keeps for its next call: back ends and rebuilt states, within a budget."""

from collections.abc import Hashable
from typing import Any

# Of the memory, for each kind of thing. States get no more than so many bytes.
_SHARE, _MOST_FOR_STATES = 0.08, 64 << 20


class Latest:
    """The things that were used last, and at least one. Sizes must be the same on all ranks."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._things: dict[Hashable, tuple[Any, int]] = {}

    def get(self, key: Hashable) -> Any:
        if key in self._things:
            self._things[key] = self._things.pop(key)
        return self._things.get(key, [None])[0]

    def put(self, key: Hashable, thing: Any, size: int) -> None:
        self._things[key] = thing, size
        total = sum(size for _, size in self._things.values())
        while total > self._room and len(self._things) > 1:
            total -= self._things.pop(next(iter(self._things)))[1]


class Shelf:
    def __init__(self, memory: int) -> None:
        self.contexts = Latest(_SHARE * memory)
        self.states = Latest(min(_SHARE * memory, _MOST_FOR_STATES))
