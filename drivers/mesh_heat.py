"""Heat flow u' = Δu on a tetrahedral Gmsh mesh, by linear elements; ε is the film coefficient.

u is the temperature above the surroundings, and starts at zero. Cooled surfaces have
∂u/∂n = −ε u, heated ones let in a unit flux, and the rest are insulated. With no heated surface,
a unit source heats the whole body. The outputs are the mean of u in the body and on the cooled
surfaces.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import petsc4py
from mpi4py import MPI

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])
    petsc4py.init(sys.argv)

from drivers import arguments, reference, running
from drivers.fem.assembly import assemble_forms, row_sums
from drivers.fem.closed_forms import BOX, heated_slab, print_orders, relative_error
from drivers.fem.partition import distribute
from drivers.model import Model, matrix_from_rows, outputs_from_weights, vector_from_rows
from parkrylov import InputError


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


def main() -> None:
    parser = arguments.parser(__doc__, t=1.0, eps="0.1:100", rtol=1e-6)
    arguments.add_mesh_options(parser, BOX)
    parser.add_argument(
        "--cooled", nargs="+", metavar="GROUP", help="by default all that is not heated"
    )
    parser.add_argument("--heated", nargs="+", metavar="GROUP", default=(), help="unit flux in")
    options = arguments.parse(parser)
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
