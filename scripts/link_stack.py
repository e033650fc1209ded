"""Tie a venv to the PETSc stack around it, so that it works with no variable set.

Run by the venv's Python: link_stack.py debian | link_stack.py [FOLDER…]
"""

import os
import shutil
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

SITE = Path(sysconfig.get_path("purelib"))

# For a new Python, which has read the .pth file: the version of a package that pip cannot see.
UNLISTED_VERSION = """
import sys
from importlib import import_module, metadata, util
name = sys.argv[1]
if util.find_spec(name) and not list(metadata.distributions(name=name)):
    print(import_module(name).__version__)
"""


def declare(name: str) -> None:
    """Tell pip of a package that it would otherwise hide behind its own, as with Debian's h5py."""
    command = [sys.executable, "-c", UNLISTED_VERSION, name]
    version = subprocess.check_output(command, text=True).strip()
    if not version:
        return
    record = SITE / f"{name}-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    (record / "RECORD").write_text(f"{record.name}/METADATA,,\n{record.name}/RECORD,,\n")


def hold_numpy(folders: list[str]) -> None:
    """Keep every later pip install to the major version that the stack was compiled against."""
    outside = [folder for folder in [*folders, *sys.path] if Path(folder) != SITE]
    numpy = next(iter(metadata.distributions(name="numpy", path=outside)), None)
    constraints = Path(sys.prefix, "constraints.txt")
    constraints.write_text(f"numpy=={numpy.version.split('.')[0]}.*\n" if numpy else "")
    Path(sys.prefix, "pip.conf").write_text(f"[install]\nconstraint = {constraints.as_uri()}\n")


def main() -> None:
    if sys.argv[1:] == ["debian"]:
        shutil.copy(Path(__file__).with_name("debian_petsc.py"), SITE / "_debian_petsc.py")
        folders, lines = [], ["import _debian_petsc; _debian_petsc.choose()"]
    else:
        folders = lines = [os.path.abspath(f) for f in sys.argv[1:] if os.path.isdir(f)]
    (SITE / "parkrylov_stack.pth").write_text("\n".join([*lines, ""]))
    hold_numpy(folders)
    for name in ("h5py", "mpi4py", "petsc4py", "slepc4py"):
        declare(name)


if __name__ == "__main__":
    main()
