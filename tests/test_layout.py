"""The shape of the package: which way its imports point, and which names are public."""

import ast
import subprocess
import sys
from collections.abc import Mapping
from importlib.util import resolve_name
from inspect import signature
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import parkrylov

pytestmark = pytest.mark.once

words = str.split
PACKAGE = Path(parkrylov.__file__).parent
# Each may import only those after it.
LAYERS = words("""__main__ _command dolfinx _dolfinx bounds _solve _files _solution _store _methods
    _krylov _backends _linalg _problem _parallel _results _small _errors __version__""")


def imports():
    """Each module, with each name that it imports, both in full and split at the dots."""
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        module = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                home = resolve_name("." * node.level + (node.module or ""), ".".join(module[:-1]))
                yield from ((module, [*home.split("."), alias.name]) for alias in node.names)


IMPORTS = list(imports())
INTERNAL = [(module, name) for module, name in IMPORTS if name[0] == "parkrylov"]


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_imports_point_down():
    assert {module[1] for module, _ in IMPORTS} == set(LAYERS[:-2])
    assert not [(m, name) for m, name in INTERNAL if LAYERS.index(name[1]) < LAYERS.index(m[1])]


def test_the_methods_do_not_know_each_other():
    pairs = {(m[2], name[2]) for m, name in INTERNAL if m[1] == name[1] == "_methods"}
    assert {used for user, used in pairs if user != used} == {"piece"}


@pytest.mark.parametrize("layer", ["_results", "_small"])
def test_the_small_objects_need_only_numpy_and_scipy(layer):
    used = {name[0] for module, name in IMPORTS if module[1] == layer}
    assert used - sys.stdlib_module_names == {"numpy", "scipy", "parkrylov"}
    inside = {name[1] for module, name in INTERNAL if module[1] == layer}
    assert inside == {layer, "_small", "_errors"}


def test_results_are_evaluated_without_petsc_and_mpi():
    command = [sys.executable, "-m", "tests.without_petsc"]
    job = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert job.returncode == 0, job.stderr


def test_the_names_of_the_package():
    names = words("""ComputationError Disc InputError Interrupted LogRange ParkrylovError Solution
        bounds infinite_arnoldi load load_outputs read_matrix read_vector resume solve
        solve_second_order""")
    assert sorted(parkrylov.__all__) == sorted(public(parkrylov)) == names
    assert all(getattr(parkrylov, name) for name in names)


def test_the_names_of_the_bounds():
    names = words("""Norms coefficient krylov krylov_coefficients log_norm measure operator_log_norm
        operator_norm remainder remainder_linear total two_norm""")
    assert sorted(parkrylov.bounds.__all__) == names


def test_the_names_of_the_results():
    problem = [[[-1.0]], [[1.0]]], [1.0]
    sol = parkrylov.solve(*problem, 1.0, (0, 1), outputs=[1.0])
    with parkrylov.infinite_arnoldi(*problem, steps=2) as run:
        found = [public(sol), public(sol.output_statistics(1.0)), set(sol.stats), public(run)]
    found += [public(sol.output_statistics(1.0, np.linspace(0, 1, 3))), public(sol.check(0.5))]
    found += [public(sol.fit(1.0, [0.6], 0.01)), public(sol.stats) - public(Mapping) - found[2]]
    found += [public(parkrylov.Disc(0, 1)), public(parkrylov.LogRange(1, 2))]
    expected = [
        "array check derivative eps error fit mean output_error output_statistics outputs "
        "reduced_model response save stats t t_eval variance velocity",
        "mean quantile sobol_first sobol_total std variance",
        "block_steps blocks bytes error_kind factorizations messages method orthogonalization "
        "path products reason reductions restarts seconds solves steps traffic",
        "H array coefficient coefficients destroy error extend scale steps",
        "mean quantile sobol_first sobol_total std variance",
        "eps passed reported step_responses t tolerance true uncertainty",
        "chi_square covariance eps samples sigma std",
        "add",
        "centre radius",
        "hi lo",
    ]
    assert found == [set(words(names)) for names in expected]


# Programs give these by name, and those before the star also by position.
ARGUMENTS = {
    "solve": """A u0 t eps * rtol atol t_eval earliest mass source outputs inputs fixed labels
        output_names coordinates method orthogonalization tuned memory pieces checkpoint
        checkpoint_every wall_time progress options_prefix comm""",
    "solve_second_order": "mass damping stiffness u0 t eps v0 * keywords",
    "resume": """path * t t_eval signals A mass damping memory checkpoint checkpoint_every
        wall_time progress options_prefix comm""",
    "load": "path * A mass damping memory comm",
    "load_outputs": "path *",
    "read_matrix": "path * model comm",
    "read_vector": "path * model comm",
    "infinite_arnoldi": "A u0 * steps scale t eps rtol truncation memory comm",
    "Solution.__call__": "self t eps *",
    "Solution.array": "self t eps order *",
    "Solution.check": "self eps *",
    "Solution.derivative": "self t eps order *",
    "Solution.error": "self t eps order *",
    "Solution.fit": "self t data sigma signals prior *",
    "Solution.mean": "self t distribution * rtol",
    "Solution.output_error": "self t eps signals time_order *",
    "Solution.output_statistics": "self t distribution * rtol signals of",
    "Solution.outputs": "self t eps order time_order *",
    "Solution.reduced_model": "self eps *",
    "Solution.response": "self signals t eps order time_order *",
    "Solution.save": "self path states *",
    "Solution.variance": "self t distribution * rtol",
    "Solution.velocity": "self t eps *",
}


def test_the_names_of_the_arguments():
    for name, expected in ARGUMENTS.items():
        found = signature(attrgetter(name)(parkrylov)).parameters
        leading = [key for key, each in found.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
        ordered, named = map(words, expected.split("*"))
        assert (leading, set(found) - set(leading)) == (ordered, set(named)), name
