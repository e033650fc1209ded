"""Heat flow u' = Δu on a tetrahedral Gmsh mesh, by linear elements; ε is the film coefficient.

u is the temperature above the surroundings, and starts at zero. Cooled surfaces have
∂u/∂n = −ε u, heated ones let in a unit flux, and the rest are insulated. With no heated surface,
a unit source heats the whole body. The outputs are the mean of u in the body and on the cooled
surfaces.

With --held the model is ρ c T' = ∇·k∇T in SI units, for aluminium that starts at 293.15 K. The
held surfaces are at a fixed temperature, the heater follows a duty cycle, and the rest is
insulated. ε is the conductivity k, and the density ρ is uncertain too.
"""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import petsc4py
from mpi4py import MPI

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])
    petsc4py.init(sys.argv)

from drivers import arguments, reference, running
from drivers.driven import DrivenModel, integrated
from drivers.fem.assembly import assemble_forms, row_sums
from drivers.fem.closed_forms import BOX, heated_slab, print_orders, relative_error
from drivers.fem.partition import distribute
from drivers.model import Model, matrix_from_rows, outputs_from_weights, vector_from_rows
from parkrylov import InputError

# In K, J/(kg K), and W/m² or for the whole body W/m³.
AMBIENT, CAPACITY, POWER = 293.15, 900.0, 2e4


def assemble(
    path: str | Path,
    *,
    cooled: Sequence[str] | None = None,
    heated: Sequence[str] = (),
    refine: int = 0,
    lumped: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Model:
    """M u' = −(K + ε B) u + b. Collective. By default all that is not heated is cooled."""
    part = distribute(path, {"cooled": cooled, "heated": heated}, refine, comm)
    M, K, B = assemble_forms(part, lumped)
    measures = [row_sums(M), row_sums(B["cooled"])]
    return Model(
        [matrix_from_rows(-K, comm), matrix_from_rows(-B["cooled"], comm)],
        vector_from_rows(np.zeros(part.owned), comm),
        part=part,
        mass=matrix_from_rows(M, comm),
        source=vector_from_rows(row_sums(B["heated"] if heated else M), comm),
        outputs=outputs_from_weights([row / comm.allreduce(row.sum()) for row in measures], comm),
        output_names=("mean", "cooled mean"),
    )


def assemble_held(
    path: str | Path,
    *,
    held: Sequence[str],
    heated: Sequence[str] = (),
    wall: float = 323.15,
    period: float = 600.0,
    duty: float = 0.4,
    refine: int = 0,
    lumped: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> DrivenModel:
    """ρ c M T' = −k K T + b g(t), with T = `wall` on the held surfaces. Collective."""
    part = distribute(path, {"held": held, "heated": heated}, refine, comm)
    M, K, B = assemble_forms(part, lumped)
    measures = [row_sums(M), row_sums(B["heated"] if heated else M)]
    return DrivenModel(
        [matrix_from_rows(K, comm)],
        vector_from_rows(np.full(part.owned, AMBIENT), comm),
        part=part,
        fields=("T",),
        mass=matrix_from_rows(M, comm),
        source=vector_from_rows(POWER * measures[1], comm),
        outputs=outputs_from_weights([row / comm.allreduce(row.sum()) for row in measures], comm),
        output_names=("mean", "heated mean"),
        keys=(f"{CAPACITY}*rho", "k"),
        weights=lambda k, rho: (CAPACITY * rho, k),
        signal=f"square(t, {period!r}, {duty!r})",
        waveform=lambda t: float(t / period % 1 < duty),
        breaks=lambda t: [period * (n + s) for n in range(int(t / period) + 1) for s in (0, duty)],
        held=part.numbers[np.flatnonzero(row_sums(B["held"]))],
        wall=wall,
        parameters=("k", "rho"),
        labels={
            "t": "time (s)",
            "k": "conductivity (W/(m K))",
            "rho": "density (kg/m³)",
            "mean": "mean temperature (K)",
            "heated mean": "temperature at the heater (K)",
        },
    )


def closed_form_error(refine: int, lumped: bool = False) -> tuple[int, float]:
    """The nodes, and the worst relative L² error at t = 0.2 of a heated slab. Collective."""
    t, films = 0.2, (0.1, 1.0, 10.0)
    with assemble(BOX, cooled=["right"], heated=["left"], refine=refine, lumped=lumped) as model:
        assert model.part is not None
        solution = model.solve(t=t, eps=(films[0], films[-1]), rtol=1e-6)
        errors = []
        for film in films:
            u = solution(t, film)
            errors.append(relative_error(model, u, heated_slab(model.part.owned_points, t, film)))
            u.destroy()
        return model.part.total, max(errors)


def _run_held(options: Namespace) -> None:
    if options.cooled or options.convergence:
        raise InputError(
            "--held insulates the other surfaces; leave out --cooled and --convergence"
        )
    if min(options.t, options.period, *options.eps, *options.density) <= 0:
        raise InputError("the time, the period, the conductivity and the density must be positive")
    names = "held", "heated", "wall", "period", "duty", "refine", "lumped"
    with assemble_held(options.mesh, **{name: getattr(options, name) for name in names}) as model:
        running.run(model, options, [options.eps, options.density], integrated)


def main() -> None:
    parser = arguments.parser(__doc__, t=1.0, eps="0.1:100", rtol=1e-6)
    arguments.add_mesh_options(parser, BOX)
    parser.add_argument(
        "--cooled", nargs="+", metavar="GROUP", help="by default all that is not heated"
    )
    parser.add_argument("--heated", nargs="+", metavar="GROUP", default=(), help="unit flux in")
    add = parser.add_argument_group(
        "in SI units, by default with --t 3600 --eps 150:250"
    ).add_argument
    add("--held", nargs="+", metavar="GROUP", help="surfaces at a fixed temperature")
    add("--wall", type=float, default=323.15, help="that temperature")
    add("--density", type=arguments.interval, default="2500:2900", metavar="LO:HI", help="ρ")
    add("--period", type=float, default=600.0, help="of the heater")
    add("--duty", type=float, default=0.4, help="the share of each period that it is on")
    options = arguments.parse(parser)
    if options.held:
        parser.set_defaults(t=3600.0, eps="150:250")
        _run_held(arguments.parse(parser))
        return
    if options.convergence:
        print_orders(lambda level: closed_form_error(level, options.lumped), options.convergence)
        return
    if min(options.t, *options.eps) < 0:
        raise InputError("heat flow needs a time and a film coefficient that are not negative")
    with assemble(
        options.mesh,
        cooled=options.cooled,
        heated=options.heated,
        refine=options.refine,
        lumped=options.lumped,
    ) as model:
        running.run(model, options, options.eps, reference.dissipative)


if __name__ == "__main__":
    running.launch(main)
