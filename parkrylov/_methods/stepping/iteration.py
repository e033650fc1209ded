"""Run Arnoldi from a state, for as many steps as pay."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._krylov.arnoldi import Arnoldi
from ..._krylov.residual import integrate_residual
from ..._small.extremes import greatest_norms
from .allowance import is_at_peak, krylov_reach
from .cap import Cap
from .engine import Engine, Origin
from .room import make_room
from .segment import Segment


@dataclass(frozen=True)
class Pace:
    """What to expect of a segment. `window` is None for full orthogonalisation."""

    window: int | None
    # It restarts after so many steps, unless more of them gain much or reach the end.
    usual_steps: int
    # The end may be so near that the residual is worth watching from the start.
    is_near_end: bool
    # Of ‖q_{m+1}(x)‖, which is measured only afterwards.
    residual_size: float


def iterate(
    engine: Engine, origin: Origin, cap: Cap, pace: Pace, remaining: float, rate: NDArray[Any]
) -> Segment:
    """Go on to the end, or until a restart gains more than further steps. Collective."""
    operator, agreed = engine.operator, engine.layout.comm.bcast
    most = make_room(engine, cap)
    arnoldi, scale = _start(engine, origin, cap, pace.window), origin.scale
    usual = min(pace.usual_steps, most)
    check = 4 if pace.is_near_end else usual - 5
    before, reached = 0, 0.0
    while True:
        arnoldi.step()
        steps, H = arnoldi.steps, arnoldi.H
        nearly_invariant = abs(H[-1, -1]) <= 1e-6 * abs(H[:, -1]).max()
        if steps < check and not nearly_invariant:
            continue
        source_error = engine.source_error * float(np.linalg.norm(H[:, 0]))
        residual = integrate_residual(H, remaining, operator.product_error + source_error)
        length = krylov_reach(residual, np.array(pace.residual_size), rate, scale)
        length, peaked = agreed((length, is_at_peak(residual, length)))
        if length >= remaining or steps >= most or arnoldi.broke_down or peaked:
            break
        if steps < check:
            continue
        slope = max(length - reached, 1e-3 * length, 1e-300) / (steps - before)
        to_end = (remaining - length) / slope
        # On diffusion the length grows like the square of the steps, and on waves linearly.
        pays = slope * steps > 1.7 * length and (pace.window or engine.is_small)
        if steps >= usual and not pays and to_end > usual / 4:
            break
        ahead = min(max(steps // 4, 3), max(int(0.8 * to_end), 1))
        check = min(steps + ahead, usual if steps < usual else most)
        before, reached = steps, length

    blocks = len(cap.meaning)
    gram = operator.gram(arnoldi.finish().array)[:blocks, :blocks]
    size = greatest_norms(cap.meaning, np.pad(gram, (0, blocks - len(gram))))
    no_spill = np.array([np.inf]), np.zeros(1)
    start = origin.state.clock
    return Segment(start, cap.meaning, scale, arnoldi.basis, H, residual, size, no_spill)


def _start(engine: Engine, origin: Origin, cap: Cap, window: int | None) -> Arnoldi:
    count, size = len(origin.state.meaning), len(cap.meaning)
    # Vectors of one width take the kernel's fastest sweeps, which outweighs some zeros.
    new_vector = partial(engine.workspace.new, room=size if size <= 3 * count + 12 else 0)
    first, divisor = new_vector(count), 1 / origin.factor if origin.factor else np.inf
    first.fill(origin.state.blocks)
    operator, source = engine.operator, origin.source
    return Arnoldi(
        operator, cap.couplings, new_vector, first, divisor, window=window, source=source
    )
