"""Let PETSc work on the columns of a numpy array, without copying them."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.layout import Layout
from .._parallel.petsc import SCALAR, new_vec, user_code


class Columns:
    """Two work Vecs, which `stack` destroys. With `shell`, actions run the user's code."""

    def __init__(self, layout: Layout, shell: bool, stack: ExitStack) -> None:
        self.layout, self.shell = layout, shell
        self.right, self.image = (new_vec(layout, np.zeros(layout.local_size)) for _ in range(2))
        stack.callback(self.right.destroy)
        stack.callback(self.image.destroy)

    def map(self, action: Callable[..., None], block: NDArray[Any]) -> NDArray[Any]:
        """Apply `action(Vec in, Vec out)` to each column. Collective."""
        result = np.empty(block.shape, SCALAR, order="F")
        with user_code(self.layout, self.shell):
            for right, image in zip(np.asfortranarray(block, SCALAR).T, result.T, strict=True):
                self.right.placeArray(right)
                self.image.placeArray(image)
                try:
                    action(self.right, self.image)
                finally:
                    self.right.resetArray()
                    self.image.resetArray()
        return result
