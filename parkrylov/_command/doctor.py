"""`parkrylov doctor`: what a bug report needs, and the usual traps of an installation.

Any part of the stack may be broken, so each check imports what it examines.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
import textwrap
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path

from .. import __version__
from .._errors import InputError
from .._parallel.launcher import check_launcher, launched

# A label and its text. A problem stops parkrylov from working; a note only slows it.
Findings = Iterator[tuple[str, str]]
PROBLEM, NOTE = "Problem", "Note"

_PARALLEL_SOLVERS = ("mumps", "superlu_dist", "mkl_cpardiso", "pastix", "strumpack")
_SERIAL_SOLVERS = ("suitesparse", "superlu", "mkl_pardiso")
_SETTINGS = ("PETSC_DIR", "PETSC_ARCH", "SLEPC_DIR", "PETSC_OPTIONS", "PARKRYLOV_PETSC")


def doctor() -> int:
    """Print the report from rank 0, and return 1 if it holds a problem, else 0. Collective."""
    checks = (_python, _mpi, _cores, _petsc, _slepc, _libraries, _hdf5, _kernel, _blas)
    findings = [finding for check in checks for finding in _run(check)]
    rank = 0
    if "mpi4py.MPI" in sys.modules:
        world = sys.modules["mpi4py.MPI"].COMM_WORLD
        rank = world.rank
        # Nodes can differ, so the advice of every rank counts.
        advice = world.allgather([f for f in findings if f[0] in (PROBLEM, NOTE)])
        findings += [finding for theirs in advice for finding in theirs]
    findings = list(dict.fromkeys(findings))
    if rank == 0:
        print(_report(findings), flush=True)
    return int(any(label == PROBLEM for label, _ in findings))


def _run(check: Callable[[], Findings]) -> Findings:
    try:
        yield from check()
    except Exception as error:
        yield PROBLEM, f"{type(error).__name__}: {error}. {_cure(error)}"


def _cure(error: Exception) -> str:
    words = str(error)
    if re.search(r"dtype size changed|_ARRAY_API|multiarray|NumPy 1\.x", words):
        return (
            "A package was compiled for another major version of numpy. Go back to the one "
            "that PETSc came with, for example with pip install 'numpy<2'."
        )
    if (
        re.search(r"No module named '(petsc|slepc)4py", words)
        and Path("/usr/lib/petscdir").is_dir()
    ):
        return (
            "Debian's PETSc is here, but only /usr/bin/python3 and its venvs can see it, and only "
            "if PETSC_DIR and SLEPC_DIR name builds under /usr/lib/petscdir and /usr/lib/slepcdir. "
            "`make install` makes such a venv."
        )
    if re.search(r"shared object|undefined symbol|cannot load MPI", words):
        return "Load the modules, or set the LD_LIBRARY_PATH, with which the stack was built."
    return "docs/install.md says how to install what parkrylov needs."


def _report(findings: list[tuple[str, str]]) -> str:
    lines = [f"{label:<16}{text}" for label, text in findings if label not in (PROBLEM, NOTE)]
    advice = [
        textwrap.fill(f"{label}: {text}", 100, subsequent_indent="  ", break_on_hyphens=False)
        for kind in (PROBLEM, NOTE)
        for label, text in findings
        if label == kind
    ]
    if not any(label == PROBLEM for label, _ in findings):
        advice.append("No problem found.")
    return "\n".join([*lines, "", *advice])


def _python() -> Findings:
    yield "parkrylov", f"{__version__} in {Path(__file__).parents[1]}"
    yield "Python", f"{platform.python_version()} at {sys.executable}"
    yield "system", platform.platform()
    for name in filter(os.environ.get, _SETTINGS):
        yield name, os.environ[name]
    for name in ("numpy", "scipy"):
        yield name, import_module(name).__version__


def _mpi() -> Findings:
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    vendor, version = MPI.get_vendor()
    if not MPI.Is_initialized():
        # A recent MPICH aborts as it starts under this launcher, so the report would come too late.
        if os.environ.get("OMPI_COMM_WORLD_RANK") == "0" and vendor != "Open MPI":
            print(
                f"Open MPI's mpirun started this, but mpi4py uses {vendor}. If MPI now fails to "
                f"start, use the mpiexec that came with that {vendor}.",
                flush=True,
            )
        MPI.Init_thread()
    yield "MPI", f"{vendor} {'.'.join(map(str, version))}, mpi4py {mpi4py.__version__}"
    launcher = launched()
    yield "ranks", f"{MPI.COMM_WORLD.size}" + (f", started by {launcher[0]}" if launcher else "")
    try:
        check_launcher()
    except InputError as error:
        yield PROBLEM, f"{error}."
    if launcher is None:
        yield from _launcher_on_path(vendor)


def _launcher_on_path(vendor: str) -> Findings:
    path = shutil.which("mpirun") or shutil.which("mpiexec")
    yield "launcher", path or "no mpirun or mpiexec on PATH"
    if path is None:
        return
    answer = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=30).stdout
    is_open_mpi = re.search(r"Open ?(MPI|RTE)", answer)
    is_mpich = re.search(r"HYDRA|Intel", answer)
    if is_mpich if vendor == "Open MPI" else is_open_mpi:
        yield (
            PROBLEM,
            f"{path} belongs to another MPI than the {vendor} that mpi4py uses, and would start "
            f"N copies of rank 0. Put that {vendor}'s mpirun first on PATH.",
        )


def _cores() -> Findings:
    from mpi4py import MPI

    if hasattr(os, "sched_getaffinity"):
        mine = os.sched_getaffinity(0)
    else:
        mine = set(range(os.cpu_count() or 1))
    node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    ranks, cores = node.size, len(set().union(*node.allgather(mine)))
    node.Free()
    yield "cores", f"{cores} for the {ranks} rank{'s' * (ranks > 1)} on this node"
    if ranks > cores:
        yield NOTE, f"{ranks} ranks share {cores} cores, which is far slower than one rank a core."


def _petsc() -> Findings:
    import numpy as np
    from petsc4py import PETSc

    scalars, indices = np.dtype(PETSc.ScalarType), np.dtype(PETSc.IntType)
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    yield "PETSc", f"{version}, {scalars} scalars, {indices} indices"
    if np.dtype(PETSc.RealType) != np.float64:
        yield PROBLEM, "parkrylov needs a PETSc configured --with-precision=double."
    parallel = list(filter(PETSc.Sys.hasExternalPackage, _PARALLEL_SOLVERS))
    serial = ["petsc", *filter(PETSc.Sys.hasExternalPackage, _SERIAL_SOLVERS)]
    yield (
        "direct solvers",
        f"parallel: {', '.join(parallel) or 'none'}; serial: {', '.join(serial)}",
    )
    if not parallel:
        yield (
            NOTE,
            "This PETSc has no parallel direct solver, which mass matrices and stiff problems "
            "want on several ranks. Configure it with --download-mumps --download-scalapack.",
        )


def _slepc() -> Findings:
    from slepc4py import SLEPc

    yield "SLEPc", ".".join(map(str, SLEPc.Sys.getVersion()))


def _libraries() -> Findings:
    """Two MPIs or two PETScs in one process crash, or give each other's objects nonsense."""
    maps = Path("/proc/self/maps")
    loaded = set(re.findall(r"/.*", maps.read_text())) if maps.exists() else set()
    for name, pattern in (("MPI", r"libmpi(ch)?[.-]"), ("PETSc", r"libpetsc")):
        copies = sorted(path for path in loaded if re.match(pattern, Path(path).name))
        if len(copies) > 1:
            yield (
                PROBLEM,
                f"Several {name} libraries are loaded: {', '.join(copies)}. Build mpi4py, "
                "petsc4py and slepc4py against the same one; check PETSC_DIR and SLEPC_DIR.",
            )


def _hdf5() -> Findings:
    import h5py

    kind = "parallel" if h5py.get_config().mpi else "serial"
    yield "HDF5", f"{h5py.version.hdf5_version}, {kind}, h5py {h5py.__version__}"


def _kernel() -> Findings:
    from .._backends.compiled.kernel import instruction_set

    name = instruction_set()
    yield "kernel", name or "not built"
    if name is None:
        yield NOTE, "Without the kernel solves are slower. Reinstall where there is a C compiler."


def _blas() -> Findings:
    from threadpoolctl import threadpool_info

    import_module("scipy.linalg")  # may bring a BLAS of its own
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    for pool in pools:
        name = f"{pool['internal_api']} {pool['version']} ({Path(pool['filepath']).name})"
        yield "BLAS", f"{name}, threads: {pool['num_threads']}"
    if not pools:
        yield NOTE, "Found no tuned BLAS, such as OpenBLAS or MKL. The reference one is slow."
