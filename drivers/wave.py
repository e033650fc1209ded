"""The damped wave u'' = Δu in the unit box.

The faces x = 0 and x = 1 absorb, with ∂u/∂n = −γ1 u' and ∂u/∂n = −γ2 u'; the others reflect.
The parameter is ε = γ2, or ε = (γ1, γ2). The wave starts as a Gaussian at rest.
The outputs are u at three sensors on the line between those faces.
"""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import petsc4py

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])
    petsc4py.init(sys.argv)

from drivers import arguments, running
from drivers.model import Model, outputs_from_weights
from drivers.stencils import (
    Coupling,
    create_grid,
    gaussian,
    grid_vector,
    node_indices,
    stencil_matrix,
)

FIELDS = ("u", "velocity")
U, VELOCITY = 0, 1
SENSORS = {f"x = {x}": (x, 0.5, 0.5) for x in (0.2, 0.5, 0.7)}

# `assemble(**PAPER)` has the norms that Koskela, Jarlebring and Hochstenbach state at t = 9.
PAPER: dict[str, Any] = {"grid": 15, "gamma1": 2.0, "spacing": 1.0, "damping": 0.716}


def assemble(
    grid: int,
    *,
    gamma1: float | None = 1.0,
    spacing: float | None = None,
    damping: float | None = None,
    centre: Sequence[float] = (0.5, 0.5, 0.5),
    width: float = 0.1,
    sensors: Mapping[str, Sequence[float]] | None = None,
    comm: Any = None,
) -> Model:
    """Second-order differences on grid³ nodes, with (u, u') at each. Collective.

    `gamma1=None` makes γ1 the first of two parameters. `spacing` is by default that of the unit
    box. `damping` is ‖A1‖, by default the 2/spacing that the boundary condition gives.
    The Gaussian's `centre` and `width` are fractions of the side, and so are the places of the
    named `sensors`. Each makes u at the nearest node an output.
    """
    da = create_grid((grid,) * 3, len(FIELDS), comm)
    h = 1 / (grid - 1) if spacing is None else spacing
    rate = 2 / h if damping is None else damping
    indices = node_indices(da)

    def absorption(face: int, gamma: float = 1.0) -> Coupling:
        return Coupling(-gamma * rate * (indices[0] == face), row=VELOCITY, column=VELOCITY)

    undamped = [Coupling(1.0, row=U, column=VELOCITY), Coupling(-6 / h**2, row=VELOCITY, column=U)]
    for axis, index in enumerate(indices):
        # The node beyond a face mirrors the one inside it, which therefore counts twice.
        for step, face in ((1, 0), (-1, grid - 1)):
            weight = np.where(index == face, 2, 1) / h**2
            undamped.append(Coupling(weight, axis, step, row=VELOCITY, column=U))

    u0 = grid_vector(da, gaussian([index / (grid - 1) for index in indices], centre, width))
    left, right = absorption(0), absorption(grid - 1)
    matrices: Any
    if gamma1 is None:
        terms = {(0, 0): undamped, (1, 0): [left], (0, 1): [right]}
        matrices = {powers: stencil_matrix(da, term) for powers, term in terms.items()}
    else:
        matrices = [stencil_matrix(da, t) for t in ([*undamped, absorption(0, gamma1)], [right])]
    model = Model(matrices, u0, da, span=(0.0, h * (grid - 1)), fields=FIELDS)
    if sensors:
        weights = []
        for place in sensors.values():
            x, y, z = (i == round(s * (grid - 1)) for i, s in zip(indices, place, strict=True))
            weights.append(np.multiply.outer(x & y & z, np.eye(len(FIELDS))[U]))
        model.outputs = outputs_from_weights(weights, model.comm)
        model.output_names = tuple(sensors)
    return model


def main() -> None:
    parser = arguments.parser(__doc__, t=1.0, eps="0:2")
    parser.add_argument("--grid", type=int, default=32, help="nodes a side")
    parser.add_argument(
        "--gamma1",
        type=arguments.interval,
        default="1",
        help="a value, or a range LO:HI, which makes it a second parameter",
    )
    parser.add_argument(
        "--paper", action="store_true", help="the paper's spacing and scale of the damping"
    )
    options = arguments.parse(parser)
    lo, hi = options.gamma1
    scales = {name: PAPER[name] for name in ("spacing", "damping") if options.paper}
    gamma1 = lo if lo == hi else None
    with assemble(options.grid, gamma1=gamma1, sensors=SENSORS, **scales) as model:
        running.run(model, options, options.eps if lo == hi else [options.gamma1, options.eps])


if __name__ == "__main__":
    running.launch(main)
