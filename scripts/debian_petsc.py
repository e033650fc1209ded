"""Choose among Debian's PETSc builds as Python starts. `make install` copies this into the venv.

PARKRYLOV_PETSC=real, complex, 64-real or 64-complex names a build. Without it a PETSC_DIR that is
set stands, and the default is real. SLEPC_DIR follows, unless it names a SLEPc of the user's own.
"""

import os

PETSC_ROOT = "/usr/lib/petscdir"
SLEPC_ROOT = "/usr/lib/slepcdir"


def builds() -> dict[str, str]:
    """The folder of the newest build of each kind that has petsc4py."""
    found = {}
    for release in sorted(os.listdir(PETSC_ROOT)) if os.path.isdir(PETSC_ROOT) else []:
        for arch in os.listdir(f"{PETSC_ROOT}/{release}"):
            folder = f"{PETSC_ROOT}/{release}/{arch}"
            if os.path.isdir(f"{folder}/lib/python3/dist-packages/petsc4py"):
                width = "64-" if release.startswith("petsc64") else ""
                found[width + arch.rpartition("-")[2]] = folder
    return found


def choose() -> None:
    # Debian's h5py is otherwise serial under srun.
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    kind = os.environ.get("PARKRYLOV_PETSC")
    if kind or not os.environ.get("PETSC_DIR"):
        kind = kind or "real"
        # With no such build petsc4py cannot be imported, which is better than the wrong one.
        os.environ["PETSC_DIR"] = builds().get(kind, f"{PETSC_ROOT}/not-installed/{kind}")
    petsc = os.path.realpath(os.environ["PETSC_DIR"])
    slepc = os.path.realpath(os.environ.get("SLEPC_DIR") or SLEPC_ROOT)
    if petsc.startswith(PETSC_ROOT) and slepc.startswith(SLEPC_ROOT):
        os.environ["SLEPC_DIR"] = petsc.replace("petsc", "slepc")
