"""The norms behind the scale γ and the truncation term, each computed when first needed."""

from functools import cached_property
from math import log10

from ..._errors import InputError
from ..._linalg.norms import has_transpose, log_norm, rough_norm, two_norm
from ..._parallel.layout import Layout
from ..._problem.affine import AffineOperator
from ..._small.apriori import Norms

# Of γ^N, which divides a matrix.
_MOST_DECADES = 290


class Measures:
    """Every call is collective."""

    def __init__(self, layout: Layout, matrices: AffineOperator) -> None:
        self.degree = max(power for (power,) in matrices)
        self._layout, self._matrices = layout, matrices
        self._log_norms: dict[float, float] = {}

    def scale(self, chosen: float | None) -> float:
        """γ: the one chosen, or else the largest ‖A_ℓ‖^(1/ℓ)."""
        if chosen is None:
            roots = (norm ** (1 / power) for power, norm in self._higher_norms.items())
            chosen = max(roots, default=0.0) or 1.0
        if self.degree * abs(log10(chosen)) > _MOST_DECADES:
            raise InputError(
                f"the scale {chosen:g} to the power {self.degree} is out of range; rescale eps"
            )
        return float(chosen)

    def for_truncation(self, t: float, initial_norm: float) -> Norms | None:
        """What the truncation term reads; None unless N = 1 and every matrix has a transpose."""
        if self.degree != 1 or not self._has_transposes:
            return None
        sign, constant = -1.0 if t < 0 else 1.0, self._matrices.get((0,))
        if constant is not None and sign not in self._log_norms:
            self._log_norms[sign] = log_norm(self._layout, constant, sign)
        # The term does not read ‖A0‖.
        return Norms((0.0, self._higher_norms[1]), self._log_norms.get(sign, 0.0), initial_norm)

    @cached_property
    def _has_transposes(self) -> bool:
        return all(has_transpose(self._layout, matrix) for matrix in self._matrices.values())

    @cached_property
    def _higher_norms(self) -> dict[int, float]:
        """‖A_ℓ‖ for ℓ ≥ 1; only roughly for a shell matrix without a transpose."""
        layout = self._layout
        return {
            power: (two_norm if has_transpose(layout, matrix) else rough_norm)(layout, matrix)
            for (power,), matrix in self._matrices.items()
            if power
        }
