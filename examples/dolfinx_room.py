"""The floor plan of a room with a loudspeaker's pulse, and walls of uncertain impedance Z.

The pressure obeys p''/c² = Δp + g(t) δ, with ∂p/∂n = −ρ p'/Z on the walls.

mpirun -n 2 python examples/dolfinx_room.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import parkrylov
import parkrylov.dolfinx

SPEED, DENSITY, FREQUENCY, END = 343.0, 1.2, 60.0, 0.08
room = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [5, 4]], [10, 8])
V = fem.functionspace(room, ("Lagrange", 2))
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
phase = f"(pi*({FREQUENCY}*t - 1.5))**2"

sol = parkrylov.dolfinx.solve_second_order(
    mass=ufl.inner(p, v) / SPEED**2 * ufl.dx,
    damping={"1/Z": DENSITY * ufl.inner(p, v) * ufl.ds},
    stiffness=ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx,
    t=END,
    eps={"Z": parkrylov.LogRange(1000, 10000)},
    inputs={"loudspeaker": ((1.1, 0.9), f"(1 - 2*{phase}) * exp(-{phase})")},
    outputs={"sofa": (3.8, 2.9), "corner": (5, 4)},
    labels={"t": "time (s)", "Z": "wall impedance (Pa s/m)"}
    | dict.fromkeys(["sofa", "corner"], "pressure (Pa)"),
    rtol=1e-4,
)
sol.save("room.h5")
parkrylov.dolfinx.Fields(sol, V).write("room.xdmf", np.linspace(0, END, 9), [1000, 10000], name="p")

# A recording, made up here, tells the impedance.
times = np.linspace(0, END, 200)
recording = sol.outputs(times, 3200).real + np.random.default_rng(0).normal(0, 2e-3, (200, 2))
fit = sol.fit(times, recording, sigma=2e-3)
peak = sol.output_statistics(times, fit.samples(500), of=lambda y: abs(y[:, 0]).max())
if room.comm.rank == 0:
    print(f"impedance: {fit.eps['Z']:.0f} ± {fit.std[0]:.0f} Pa s/m")
    print(f"peak at the sofa: {peak.mean:.4f} ± {peak.std:.4f} Pa")
