"""The ranks that run a command. Where PETSc or MPI cannot start, there is this process alone."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from .._errors import InputError
from .._small.sizes import parse_size
from .._store.drafts import as_path, new_draft

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    # A communicator, or else why there is none.
    ranks: Any
    failure: str = ""

    @property
    def comm(self) -> Any:
        """For work with states or matrices."""
        self.require_petsc()
        return self.ranks

    def require_petsc(self) -> None:
        if self.ranks is None:
            raise InputError(
                f"states need PETSc and MPI, which cannot start here ({self.failure}); "
                "ask for --outputs, or install them and run `parkrylov doctor`"
            )

    @property
    def is_first(self) -> bool:
        return self.ranks is None or self.ranks.rank == 0

    def on_first(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0, and give every rank its result or its error. Collective."""
        if self.ranks is None:
            return work()
        from .._parallel.collective import on_root

        return on_root(self.ranks, work)

    def memory(self, given: str | None) -> float:
        """The bytes that a rank may allocate. Collective."""
        if self.ranks is None:
            return parse_size(given) if given else float("inf")
        from .._parallel.memory import budget

        return budget(self.ranks, given)

    def say(self, text: object) -> None:
        if self.is_first:
            print(text)

    def check_output(self, path: str, inputs: Iterable[str | None]) -> None:
        """Raise unless rank 0 can write `path`, and it is none of the inputs. Collective."""

        def check() -> None:
            existing = [name for name in inputs if name and os.path.exists(name)]
            if os.path.exists(path) and any(os.path.samefile(path, name) for name in existing):
                raise InputError(f"{path} is an input of this command; give -o another name")
            new_draft(as_path(path))[0].unlink()

        self.on_first(check)
