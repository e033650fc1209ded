"""The damped wave u'' = Δu on a tetrahedral Gmsh mesh, by linear elements.

Absorbing surfaces have ∂u/∂n = −ε u', lined ones ∂u/∂n = −γ1 u', and the rest reflect.
The wave starts as a Gaussian at rest. The outputs are the mean of u and its value at the start
of the pulse.

With --ricker the model is a room of air in SI units, p''/c² = Δp + g(t) δ(x − centre), for a
Ricker pulse g. Absorbing surfaces have ∂p/∂n = −ρ p'/Z, and ε is their impedance Z.
"""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI
from scipy import sparse

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])
    petsc4py.init(sys.argv)

from drivers import arguments, running
from drivers.driven import DrivenModel, integrated
from drivers.fem.assembly import assemble_forms, row_sums
from drivers.fem.closed_forms import BOX, damped_mode, print_orders, relative_error
from drivers.fem.partition import Part, distribute
from drivers.model import Model, matrix_from_rows, outputs_from_weights, vector_from_rows
from drivers.stencils import gaussian
from drivers.wave import FIELDS, VELOCITY, U
from parkrylov import InputError

# Of air, in m/s and kg/m³.
SPEED, DENSITY = 343.0, 1.2


def assemble(
    path: str | Path,
    *,
    absorbing: Sequence[str] | None = None,
    lined: Sequence[str] = (),
    gamma1: float = 1.0,
    centre: Sequence[float] | None = None,
    refine: int = 0,
    lumped: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Model:
    """M u' = M v and M v' = −K u − (γ1 B1 + ε B2) v, with (u, v) at each node. Collective.

    By default all of the boundary that is not lined absorbs. The pulse starts at the node nearest
    to `centre`, by default the middle of the box around the mesh.
    """
    part = distribute(path, {"absorbing": absorbing, "lined": lined}, refine, comm)
    M, K, B = assemble_forms(part, lumped)

    def interleaved(*blocks: tuple[int, int, sparse.csr_matrix]) -> Any:
        terms = [
            sparse.kron(block, sparse.coo_matrix(([1.0], ([row], [column])), (2, 2)), "csr")
            for row, column, block in blocks
        ]
        return matrix_from_rows(sum(terms[1:], terms[0]), comm)

    points, start = part.owned_points, _nearest_node(part, centre, comm)
    pulse = gaussian(points.T, start, 0.1 * np.ptp(part.bounds, axis=0).max())
    volumes = row_sums(M)
    weights = [volumes / comm.allreduce(volumes.sum()), (points == start).all(axis=1)]

    def at_rest(u: Any) -> Any:
        return np.column_stack([u, np.zeros(part.owned)])

    A0 = interleaved(
        (U, VELOCITY, M), (VELOCITY, U, -K), (VELOCITY, VELOCITY, -gamma1 * B["lined"])
    )
    return Model(
        [A0, interleaved((VELOCITY, VELOCITY, -B["absorbing"]))],
        vector_from_rows(at_rest(pulse), comm),
        part=part,
        fields=FIELDS,
        mass=interleaved((U, U, M), (VELOCITY, VELOCITY, M)),
        outputs=outputs_from_weights([at_rest(row) for row in weights], comm),
        output_names=("mean", "sensor"),
    )


def assemble_room(
    path: str | Path,
    *,
    frequency: float,
    absorbing: Sequence[str] | None = None,
    centre: Sequence[float] | None = None,
    refine: int = 0,
    lumped: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> DrivenModel:
    """M p''/c² + (ρ/Z) B p' + K p = b g(t). Collective.

    The pulse peaks after 1.5 periods. The outputs are p at the source and near a corner.
    """
    part = distribute(path, {"absorbing": absorbing}, refine, comm)
    M, K, B = assemble_forms(part, lumped)
    source, microphone = (
        1.0 * (part.owned_points == _nearest_node(part, place, comm)).all(axis=1)
        for place in (centre, ([0.8, 0.2] @ part.bounds).tolist())
    )
    phase = f"(pi*({frequency!r}*t - 1.5))**2"

    def ricker(t: float) -> float:
        square = (np.pi * (frequency * t - 1.5)) ** 2
        return (1 - 2 * square) * np.exp(-square)

    return DrivenModel(
        [matrix_from_rows(K, comm)],
        vector_from_rows(np.zeros(part.owned), comm),
        part=part,
        fields=("p",),
        mass=matrix_from_rows(M, comm),
        damping=matrix_from_rows(B["absorbing"], comm),
        source=vector_from_rows(source, comm),
        outputs=outputs_from_weights([source, microphone], comm),
        output_names=("source", "microphone"),
        logarithmic=True,
        keys=(f"1/{SPEED}**2", "1", f"{DENSITY}/Z"),
        weights=lambda Z: (SPEED**-2, 1.0, DENSITY / Z),
        signal=f"(1 - 2*{phase}) * exp(-{phase})",
        waveform=ricker,
        breaks=lambda t: [1.5 / frequency],
        parameters=("Z",),
        labels={
            "t": "time (s)",
            "Z": "wall impedance (Pa s/m)",
            "source": "pressure at the source (Pa)",
            "microphone": "pressure near a corner (Pa)",
        },
    )


def _nearest_node(part: Part, place: Sequence[float] | None, comm: MPI.Intracomm) -> list[float]:
    """Its coordinates. The place is by default the middle of the box around the mesh."""
    points = part.owned_points
    distances = np.linalg.norm(points - (place or part.bounds.mean(axis=0)), axis=1)
    # Ties go by the coordinates, so that the number of ranks does not matter.
    closest = distances == distances.min(initial=np.inf)
    nearest = np.column_stack([distances, points])[closest].tolist()
    return min(point for found in comm.allgather(nearest) for point in found)[1:]


def closed_form_error(refine: int, lumped: bool = False) -> tuple[int, float]:
    """The nodes, and the relative L² error at t = 0.5 of a mode of the unit box. Collective."""
    t, gamma1, gamma2 = 0.5, 0.1, 0.2
    with assemble(
        BOX, absorbing=["right"], lined=["left"], gamma1=gamma1, refine=refine, lumped=lumped
    ) as model:
        assert model.part is not None
        points = model.part.owned_points
        model.u0.array[:] = damped_mode(points, 0.0, gamma1, gamma2).ravel()
        u = model.solve(t=t, eps=(0.1, 0.3), rtol=1e-6)(t, gamma2)
        error = relative_error(model, u, damped_mode(points, t, gamma1, gamma2)[:, U])
        u.destroy()
        return model.part.total, error


def _run_room(options: Namespace) -> None:
    if options.lined or options.convergence:
        raise InputError("--ricker has one kind of wall; leave out --lined and --convergence")
    if not min(options.ricker, options.t, *options.eps) > 0:
        raise InputError("the frequency, the time and the impedance must be positive")
    given = {name: getattr(options, name) for name in ("absorbing", "centre", "refine", "lumped")}
    with assemble_room(options.mesh, frequency=options.ricker, **given) as model:
        running.run(model, options, options.eps, integrated)


def main() -> None:
    parser = arguments.parser(__doc__, t=1.0, eps="0:2", rtol=1e-6)
    arguments.add_mesh_options(parser, BOX)
    parser.add_argument(
        "--absorbing", nargs="+", metavar="GROUP", help="by default all that is not lined"
    )
    parser.add_argument("--lined", nargs="+", metavar="GROUP", default=(), help="damped by γ1")
    parser.add_argument("--gamma1", type=float, default=1.0, help="the lining's damping")
    parser.add_argument(
        "--centre", nargs=3, type=float, metavar=("X", "Y", "Z"), help="where the pulse starts"
    )
    parser.add_argument(
        "--ricker",
        type=float,
        metavar="HZ",
        help="a room in SI units with this pulse, by default for 4 periods with --eps 800:8000",
    )
    options = arguments.parse(parser)
    if options.ricker is not None:
        parser.set_defaults(t=4 / (options.ricker or 1), eps="800:8000")
        _run_room(arguments.parse(parser))
        return
    if options.convergence:
        print_orders(lambda level: closed_form_error(level, options.lumped), options.convergence)
        return
    with assemble(
        options.mesh,
        absorbing=options.absorbing,
        lined=options.lined,
        gamma1=options.gamma1,
        centre=options.centre,
        refine=options.refine,
        lumped=options.lumped,
    ) as model:
        running.run(model, options, options.eps)


if __name__ == "__main__":
    running.launch(main)
