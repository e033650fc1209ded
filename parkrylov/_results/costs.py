"""What a run did and cost."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass
class Stats(Mapping[str, Any]):
    """What a run did and cost. Read an entry as `stats.steps` or as `stats["steps"]`."""

    # "krylov" or "stiff", and why.
    method: str = ""
    reason: str = ""
    # "tuned" for the compiled kernel, "plain" for PETSc's own products.
    path: str = ""
    orthogonalization: str = ""
    # "bound" or "estimate": what `Solution.error` returns.
    error_kind: str = ""
    # Krylov steps.
    steps: int = 0
    # The number of blocks, summed over the steps.
    block_steps: int = 0
    # Products of one A_ℓ with one block.
    products: int = 0
    restarts: int = 0
    # The most blocks in a state, or the size of the stiff method's basis.
    blocks: int = 0
    reductions: int = 0
    # Halo messages received by the busiest rank.
    messages: int = 0
    factorizations: int = 0
    # Linear solves with one right-hand side.
    solves: int = 0
    # Peak memory of the basis and the kept states on the fullest rank.
    bytes: int = 0
    # The bytes that the tuned path's products had to move, on all ranks together.
    traffic: int = 0
    seconds: float = 0.0

    def add(self, other: "Stats") -> None:
        """Count in another part of the same run."""
        for name, value in other.items():
            mine = self[name]
            if name in ("blocks", "bytes"):
                value = max(mine, value)
            elif not isinstance(value, str):
                value += mine
            elif not value or (name == "reason" and mine) or mine == "estimate":
                value = mine
            setattr(self, name, value)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))


def stats_from(record: dict[str, Any]) -> Stats:
    """Entries of a later release are left out."""
    return Stats(**{name: value for name, value in record.items() if name in Stats()})
