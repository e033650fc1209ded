"""A program that uses the results where PETSc, SLEPc and MPI cannot be imported."""

import sys
from importlib import import_module
from pkgutil import walk_packages

import numpy as np
from numpy.testing import assert_allclose


def import_all(name):
    for module in walk_packages(import_module(name).__path__, f"{name}."):
        import_module(module.name)


def decay_record():
    """y' = −ε y with y(0) = 1 and the output 2y, under the keys that a file has."""
    times = np.geomspace(1e-3, 1, 40)

    def terms(values, powers, groups):
        coefficients = [{"powers": np.array([power])} for power in powers]
        return {"values": values, "coefficients": coefficients, "groups": np.array(groups, int)}

    model = {
        "order": 1,
        # The second row is the sketch of the residual, which is zero.
        "operators": terms(np.array([[[1.0], [0]], [[1], [0]]]), [1, 0], [0, 1]),
        "loads": terms(np.zeros((0, 2)), [], []),
        "initial": terms(np.ones((1, 1)), [0], [0]),
        "signals": [],
        "stiffness": 3.0,
        "accuracy": 1e-12,
    }
    promise = {"times": times, "rtol": 1e-10, "atol": 0.0, "earliest": 0.0, "is_uniform": False}
    gauge = {
        "places": np.zeros((1, 1)),
        "gains": np.ones((1, 40)),
        "floor": 1e-14,
        "seen": 0 * times,
    }
    parts = {"model": model, "promise": promise, "gauge": gauge}
    return {"observed": np.array([[2.0]]), "t_end": 1.0, "unit": 1.0, **parts}


def evaluate():
    from parkrylov._results.quantities import statistics_of
    from parkrylov._results.reduced.result import ReducedResult
    from parkrylov._results.tiling import Tiling
    from parkrylov._small.ranges import Interval

    record, tiles = decay_record(), [Interval(1, 2), Interval(2, 3)]
    results = [ReducedResult.from_record(record, (tile,), ()) for tile in tiles]
    np.testing.assert_equal(results[0].record(), record)
    norms, real = np.array([2.0]), np.dtype(float)
    tiling = Tiling(results, (Interval(1, 3),), 1.0, 1e-10, 0.0, norms, real, polynomial=False)
    eps = np.linspace(1, 3, 30)
    assert_allclose(tiling.outputs(0.5, eps)[:, 0], 2 * np.exp(-0.5 * eps), 1e-9)
    assert_allclose(tiling.outputs(0.5, eps, 1)[:, 0], -np.exp(-0.5 * eps), 1e-9)
    errors = tiling.error(0.5, eps)
    assert np.all((errors > 0) & (errors < 1e-10))
    statistics = statistics_of(tiling, 1.0, None, None, None, None)
    assert_allclose(statistics.mean, np.exp(-1) - np.exp(-3), 1e-9)
    assert_allclose(statistics.quantile(0.5), 2 * np.exp(-2), 1e-8)


if __name__ == "__main__":
    sys.modules.update(dict.fromkeys(["petsc4py", "slepc4py", "mpi4py"]))
    import_all("parkrylov._small")
    import_all("parkrylov._results")
    evaluate()
