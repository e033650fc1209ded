"""Tie a venv to the PETSc stack around it, so that it works with no variable set.

Run by the venv's Python: link_stack.py debian | link_stack.py FOLDER…
"""

import os
import shutil
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

SITE = Path(sysconfig.get_path("purelib"))


def link_debian() -> list[str]:
    shutil.copy(Path(__file__).with_name("debian_petsc.py"), SITE / "_debian_petsc.py")
    # Debian lists its h5py under another name. pip would install a serial one over it.
    version = next(
        package.version
        for package in metadata.distributions()
        if "h5py_mpi" in package.metadata["Name"].replace("-", "_")
    )
    for old in SITE.glob("h5py-*.dist-info"):
        if not (old / "WHEEL").exists():
            shutil.rmtree(old)
    record = SITE / f"h5py-{version}.dist-info"
    record.mkdir(exist_ok=True)
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: h5py\nVersion: {version}\n")
    (record / "RECORD").write_text(f"{record.name}/METADATA,,\n{record.name}/RECORD,,\n")
    return ["import _debian_petsc; _debian_petsc.choose()"]


def hold_numpy(folders: list[str]) -> None:
    """Keep every later pip install to the major version that the stack was compiled against."""
    outside = [folder for folder in [*folders, *sys.path] if Path(folder) != SITE]
    numpy = next(iter(metadata.distributions(name="numpy", path=outside)), None)
    constraints = Path(sys.prefix, "constraints.txt")
    constraints.write_text(f"numpy=={numpy.version.split('.')[0]}.*\n" if numpy else "")
    Path(sys.prefix, "pip.conf").write_text(f"[install]\nconstraint = {constraints.as_uri()}\n")


def main() -> None:
    if sys.argv[1:] == ["debian"]:
        folders, lines = [], link_debian()
    else:
        folders = lines = [os.path.abspath(f) for f in sys.argv[1:] if os.path.isdir(f)]
    hold_numpy(folders)
    (SITE / "parkrylov_stack.pth").write_text("\n".join([*lines, ""]))


if __name__ == "__main__":
    main()
