"""φ-functions of a Hessenberg matrix, with the tiny last entries as accurate as the first.

A Taylor series in ε multiplies entry j by as much as |ε|^(Nj). Padé's approximants are accurate
only beside the largest entry, which is not enough for that.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Reaches rounding on a matrix of norm 1.
_DEGREE = 18


def graded_phi(H: NDArray[Any]) -> NDArray[Any]:
    """exp(H) e_1, φ_1(H) e_1 and φ_2(H) e_1 as columns. Entries may overflow.

    The augmented matrix is from Al-Mohy and Higham, SIAM J. Sci. Comput. 33 (2011), theorem 2.1.
    """
    size = len(H)
    augmented = np.pad(H, (0, 2))
    augmented[0, size] = augmented[size, size + 1] = 1
    return _exponential(augmented)[:size, [0, size, size + 1]]


def _exponential(matrix: NDArray[Any]) -> NDArray[Any]:
    """Scaling and squaring of Taylor's polynomial.

    An entry far below the diagonal is reached only by a high power. So the matrix is scaled as
    if its subdiagonal had been stretched to the size of the matrix, which makes that entry count.
    """
    norm, identity = np.linalg.norm(matrix, 1), np.eye(len(matrix))
    needed, squarings = (int(np.ceil(np.log2(n))) for n in (norm, norm + len(matrix)))
    scaled = matrix * 0.5**squarings
    change = scaled / _DEGREE
    for k in range(_DEGREE - 1, 0, -1):
        change = scaled @ (identity + change) / k
    # Near the identity, adding it would cost digits.
    for _ in range(squarings - needed):
        change = 2 * change + change @ change
    return np.linalg.matrix_power(identity + change, 2**needed)
