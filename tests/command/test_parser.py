"""Which words of a command line are ours, and which are PETSc's."""

import pytest

from parkrylov._command.expressions import parse_sum
from parkrylov._command.parser import parse

pytestmark = pytest.mark.once


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("model.mat", "A1.mtx"):
        (tmp_path / name).touch()


@pytest.mark.parametrize("term", ["model.mat:A{1}", "typo.mtx", "2*typo.mtx.gz", "typo.mat:A0"])
def test_a_term_is_not_the_value_of_a_petsc_option(term):
    options, petsc = parse(["solve", "-ksp_monitor", term, "A1.mtx"])
    assert (options.terms, petsc) == ([term, "A1.mtx"], ["-ksp_monitor"])


@pytest.mark.parametrize("words", ["-pc_type lu", "-log_view :log.csv", "-mat_view binary:A.mat"])
def test_petsc_keeps_its_values(words):
    options, petsc = parse(["solve", *words.split(), "A1.mtx"])
    assert (options.terms, petsc) == (["A1.mtx"], words.split())


def test_cells_of_a_matlab_file_can_be_summed():
    found = parse_sum("model.mat:A{1}-model.mat:A{2}")
    assert found == [(1, "model.mat:A{1}"), (-1, "model.mat:A{2}")]
