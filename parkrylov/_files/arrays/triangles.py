"""Files that list one triangle of a symmetric matrix, and do not say so."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

from ..._errors import InputError
from .contents import SYMMETRIES, Contents, Entries

# What may follow a file's name.
WORDS = (*SYMMETRIES, "general")
# A format that is stored by blocks lists those on the diagonal whole.
_LARGEST_BLOCK = 32


def completed(contents: Contents, stated: str | None, source: str) -> Contents:
    """With the symmetry that the user has stated, or else with a warning if one seems lacking."""
    rows, columns = contents.shape
    if stated is None:
        if contents.symmetry or not contents.triangles or rows != columns:
            return contents
        return replace(contents, batches=_watched(contents, source))
    if stated != "general" and rows != columns:
        raise InputError(f"a {rows}×{columns} matrix cannot be {stated}; leave out ':{stated}'")
    # A zero in the other triangle only fills a block.
    batches = (Entries(*(part[each.values != 0] for part in each)) for each in contents.batches)
    return replace(contents, batches=batches, symmetry=SYMMETRIES.get(stated))


def _watched(contents: Contents, source: str) -> Iterator[Entries]:
    size = contents.shape[0]
    blocks = [k for k in range(1, min(_LARGEST_BLOCK, size // 2) + 1) if size % k == 0]
    # For each triangle and size of block that may still be, whether it has an entry off the blocks.
    possible = {(side, k): False for side in contents.triangles for k in blocks}
    has_diagonal = False
    for batch in contents.batches:
        yield batch
        if possible:
            rows, columns = (part[batch.values != 0] for part in batch[:2])
            has_diagonal |= bool((rows == columns).any())
        for side, k in list(possible):
            offsets = (columns // k - rows // k) * (1 if side == "upper" else -1)
            possible[side, k] |= bool((offsets > 0).any())
            if (offsets < 0).any():
                del possible[side, k]
    if has_diagonal and (found := [side for (side, _), is_so in possible.items() if is_so]):
        warnings.warn(
            f"{source} holds only the {found[0]} triangle, as the export of a symmetric matrix "
            f"often does (PETSc's SBAIJ, for one); read it as {source}:symmetric to mirror it, or "
            f"as {source}:general if the matrix is triangular",
            stacklevel=1,
        )
