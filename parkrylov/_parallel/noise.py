"""Random-looking vectors that are the same on every run and on any number of ranks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .layout import Layout


def noise(layout: Layout, columns: int) -> NDArray[Any]:
    """This rank's rows of an array with entries of mean 0 and variance 1. Not collective."""
    first = layout.owned.start * columns
    count = layout.local_size * columns
    # Philox jumps to any place in its stream, four numbers at a time.
    generator = np.random.Generator(np.random.Philox(key=0, counter=first // 4))
    uniform = generator.random(first % 4 + count)[first % 4 :]
    return (uniform.reshape(-1, columns) - 0.5) * np.sqrt(12)
