"""Algorithm 1 on the scaled matrices: for a number of steps, or until the estimate is small."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import ComputationError
from ..._linalg.norms import vector_norm
from ..._parallel.layout import Layout
from ..._parallel.memory import format_size
from ..._problem.affine import AffineOperator
from ..._small.ranges import Disc
from .basis import Basis, series
from .estimate import error_terms
from .measures import Measures


class Iteration:
    """The Taylor basis of A_ℓ / γ^ℓ after `steps` steps. Every call is collective.

    `scale` is γ, or None for the heuristic. `memory` is the bytes that a rank may hold.
    """

    def __init__(
        self,
        layout: Layout,
        matrices: AffineOperator,
        u0: NDArray[Any],
        scale: float | None,
        memory: int,
    ) -> None:
        self._measures, self._memory = Measures(layout, matrices), memory
        self.degree = self._measures.degree
        self.scale = self._measures.scale(scale)
        self.basis = Basis(layout, matrices, u0, Disc(0, 1 / self.scale))
        self.steps = 0

    @property
    def is_exact(self) -> bool:
        return self.basis.invariant and self.basis.steps == self.steps

    def advance(self, last: int) -> None:
        """Go on to step `last`, or until the basis holds the exact solution."""
        self._check_memory(last)
        with self.basis.growing():
            self._reach(last)

    def converge(
        self, last: int, t: float, points: NDArray[Any], rtol: float, truncation: bool
    ) -> None:
        """Go on until the estimate is small for two steps in a row; raise at step `last`."""
        met = np.zeros(len(points), bool)
        with self.basis.growing():
            for steps in range(max(self.steps - 1, 1), last + 1):
                self._check_memory(steps)
                self._reach(max(steps, self.steps))
                phi = self.basis.phi(t, min(steps, self.steps))
                krylov, remainder, noise = self.error_terms(t, points, phi, truncation)
                allowed = rtol * self._sizes(points, phi)
                # The two terms of the estimate can cancel at one step by chance.
                before = met | (self.is_exact and steps >= self.steps)
                met = krylov + remainder + noise <= allowed
                stuck = (krylov + remainder < noise) & (noise > allowed) & np.isfinite(noise)
                done, hopeless = self.basis.layout.comm.bcast(((before & met).all(), stuck.any()))
                if done:
                    return
                if hopeless or self.steps < steps:
                    break
        worst = np.argmax(stuck if hopeless else 2 * ~met + ~before)
        if hopeless:
            cure = "rounding allows no better; raise rtol, or use parkrylov.solve"
        elif not met[worst] and krylov[worst] + noise[worst] <= allowed[worst]:
            cure = "only the a priori truncation term is too large; truncation=False drops it"
        else:
            cure = "allow more steps, or use parkrylov.solve"
        raise ComputationError(
            f"after {self.steps} steps the estimate at eps = {points[worst]:g} has not settled "
            f"below {allowed[worst]:.2e} (it is {(krylov + remainder + noise)[worst]:.2e}): {cure}"
        )

    def blocks(self, t: float, steps: int) -> NDArray[Any]:
        """This rank's rows of c_ℓ(t) / γ^ℓ."""
        return self.basis.combination(self.basis.phi(t, steps)[:, 0])

    def error_terms(
        self, t: float, points: NDArray[Any], phi: NDArray[Any], truncation: bool
    ) -> NDArray[Any]:
        """The Krylov estimate, the truncation term and the rounding, by points."""
        # A basis that has stopped growing leaves nothing out.
        truncated = truncation and self.basis.steps > len(phi)
        norms = self._measures.for_truncation(t, self.basis.initial_norm) if truncated else None
        return error_terms(self.basis, self.scale, t, points, phi, norms)

    def _reach(self, steps: int) -> None:
        # One step more than is used gives the product L q_{p+1} of the estimate.
        while self.basis.steps <= steps and not self.basis.invariant:
            self.basis.step()
        self.steps = min(steps, self.basis.steps)

    def _sizes(self, points: NDArray[Any], phi: NDArray[Any]) -> NDArray[Any]:
        """The larger of ‖u0‖ and ‖u(t, ε)‖. An approximation that overflows counts for nothing."""
        blocks = self.basis.combination(phi[:, 0])
        with np.errstate(all="ignore"):
            sizes = [vector_norm(self.basis.layout, series(blocks, self.scale * e)) for e in points]
        return np.maximum(np.nan_to_num(sizes, posinf=0), self.basis.initial_norm)

    def _check_memory(self, steps: int) -> None:
        needed = self.basis.bytes_for(steps + 1)
        if needed > self._memory and not self.basis.invariant:
            raise ComputationError(
                f"{steps} steps need {format_size(needed)} on a rank, but memory is "
                f"{format_size(self._memory)}; use more ranks, or parkrylov.solve, which restarts"
            )
