"""An aluminium bar with a held end and a switched heater, of uncertain conductivity and cooling.

mpirun -n 2 python examples/dolfinx_heat.py
"""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from mpi4py import MPI

import parkrylov
import parkrylov.dolfinx

LENGTH, WIDTH, ROOM = 0.2, 0.02, 293.15
bar = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [LENGTH, WIDTH, WIDTH]], [30, 3, 3])
V = fem.functionspace(bar, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(bar)
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
# 1 W, spread over the last tenth.
heated = ufl.conditional(x[0] > 0.9 * LENGTH, 10 / (LENGTH * WIDTH**2), 0)

sol = parkrylov.dolfinx.solve(
    {"-k": ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, "-h": ufl.inner(u, v) * ufl.ds},
    u0=ROOM,
    t=600,
    eps={"k": (120, 240), "h": parkrylov.LogRange(5, 50)},
    mass=2700 * 900 * ufl.inner(u, v) * ufl.dx,
    source={"h": ufl.inner(ROOM, v) * ufl.ds},
    inputs={"heater": (ufl.inner(heated, v) * ufl.dx, "20*square(t, 200, 0.5)")},
    bcs=[fem.dirichletbc(default_scalar_type(323.15), wall, V)],
    outputs={"middle": (0.1, 0.01, 0.01), "tip": (LENGTH, 0.01, 0.01)},
    labels={"t": "time (s)", "k": "conductivity (W/(m K))", "h": "cooling (W/(m² K))"}
    | dict.fromkeys(["middle", "tip"], "temperature (K)"),
    rtol=1e-5,
)
sol.save("heat.h5")

fields = parkrylov.dolfinx.Fields(sol, V)
fields.write(
    "heat.xdmf", [100, 300, 600], {"k": 200, "h": 10}, statistics=["mean", "std"], name="T"
)
hottest = bar.comm.allreduce(fields(500, {"k": 200, "h": 10}).x.array.real.max(), MPI.MAX)
spread = sol.output_statistics(500, rtol=1e-4)
if bar.comm.rank == 0:
    print(f"hottest point at 500 s, for k = 200 and h = 10: {hottest:.2f} K")
    print(f"tip over the whole range: {spread.mean[1].real:.2f} ± {spread.std[1]:.2f} K")
