"""The start-up hook that picks one of Debian's PETSc builds, on a made-up /usr/lib."""

import os

import pytest

from scripts import debian_petsc

pytestmark = pytest.mark.once

REAL, COMPLEX, WIDE = "{}3.22/arch-real", "{}3.22/arch-complex", "{}64-3.22/arch-real"


@pytest.fixture
def choose(tmp_path_factory, monkeypatch):
    root = tmp_path_factory.mktemp("lib")

    def folder(build, library):
        return f"{root}/{library}dir/{build.format(library)}" if "{}" in build else build

    for build in ("{}3.18/arch-real", REAL, COMPLEX, WIDE):
        os.makedirs(f"{folder(build, 'petsc')}/lib/python3/dist-packages/petsc4py")
    monkeypatch.setattr(debian_petsc, "PETSC_ROOT", f"{root}/petscdir")
    monkeypatch.setattr(debian_petsc, "SLEPC_ROOT", f"{root}/slepcdir")

    def check(given, petsc, slepc):
        environ = {name: folder(value, name[:5].lower()) for name, value in given.items()}
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environ)
            debian_petsc.choose()
        assert environ["PETSC_DIR"] == folder(petsc, "petsc")
        assert environ.get("SLEPC_DIR", "") == folder(slepc, "slepc")

    return check


@pytest.mark.parametrize(
    "given, petsc, slepc",
    [
        ({}, REAL, REAL),
        ({"PARKRYLOV_PETSC": "64-real"}, WIDE, WIDE),
        ({"PETSC_DIR": COMPLEX}, COMPLEX, COMPLEX),
        ({"PETSC_DIR": COMPLEX, "SLEPC_DIR": REAL}, COMPLEX, COMPLEX),
        ({"PARKRYLOV_PETSC": "complex", "PETSC_DIR": REAL}, COMPLEX, COMPLEX),
        ({"PETSC_DIR": "/opt/p"}, "/opt/p", ""),
        ({"SLEPC_DIR": "/opt/s"}, REAL, "/opt/s"),
    ],
)
def test_the_choice_of_build(choose, given, petsc, slepc):
    choose(given, petsc, slepc)
