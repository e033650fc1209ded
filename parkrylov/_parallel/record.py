"""Distributed data as a plain tree, to be written to a file or moved to other ranks."""

from dataclasses import dataclass
from typing import Any, TypeAlias

# A leaf is `Rows`, or is small and the same on every rank: a str, a number or a numpy array.
# A branch is another record, or a list of records.
Record: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Rows:
    """This rank's rows of a numpy array or of a CSR matrix, laid out like the state."""

    local: Any
