"""The compiled back end's own order of the unknowns, its wavefront, and its partition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc
from scipy import sparse

from parkrylov._backends.compiled import kernel, levels, partition
from parkrylov._backends.compiled.levels import Levels
from parkrylov._backends.protocol import NO_UPDATE
from parkrylov._linalg.bounds import Weighting
from tests.backends.systems import backend_of, couplings_of, draw, loaded, times_L, whole
from tests.solve.models import laplacian

pytestmark = pytest.mark.skipif(kernel.library() is None, reason="needs the kernel")


def shuffled_grid(side, seed=0):
    grid, order = laplacian(side), np.random.default_rng(seed).permutation(side**2)
    return sparse.kronsum(grid, grid, "csr")[order][:, order]


@pytest.mark.once
def test_a_shuffled_grid_gets_a_narrow_band():
    graph = shuffled_grid(60)
    order = Levels.of(graph, np.zeros(0, int)).order
    rows, columns = graph[order][:, order].nonzero()
    assert sorted(order) == list(range(3600)) and abs(rows - columns).max() < 400


@pytest.mark.once
@pytest.mark.parametrize("seed", range(8))
def test_a_step_follows_the_one_before_on_all_neighbours(monkeypatch, seed):
    monkeypatch.setattr(levels, "_LEAST_LEVEL", 10)
    rng = np.random.default_rng(seed)
    graph = sparse.block_diag([shuffled_grid(side, seed) for side in rng.integers(1, 30, 3)], "csr")
    graph = sparse.tril(graph, format="csr") if seed > 5 else graph
    count, steps = graph.shape[0], int(rng.integers(1, 7))
    at_halo = rng.choice(count, seed % 2 * 3, replace=False)
    found = Levels.of(graph, at_halo)
    graph, is_at_halo = (
        (graph + graph.T)[found.order][:, found.order],
        np.isin(found.order, at_halo),
    )
    done = np.zeros(count, int)
    for phase, tasks in enumerate(found.wavefront(steps, int(rng.integers(5, 60)))):
        for step, first, last in tasks:
            assert (
                np.all(done[first:last] == step) and done[graph[first:last].indices].min() >= step
            )
            assert phase > step or not is_at_halo[first:last].any()
            done[first:last] += 1
        assert np.all(done[is_at_halo] == phase)
    assert np.all(done == steps)


@pytest.mark.parametrize("way", ["slabs", "partitioner"])
def test_a_mesh_numbered_at_random_is_partitioned_anew(comm, monkeypatch, way):
    graph = sparse.block_diag([shuffled_grid(49), sparse.eye(99)])
    if way == "slabs":
        monkeypatch.setattr(partition, "_PARTITIONERS", ())
    else:
        graph = sparse.kron(shuffled_grid(25), sparse.eye(4))
    has_partitioner = any(map(PETSc.Sys.hasExternalPackage, partition._PARTITIONERS))
    if comm.size == 1 or not (has_partitioner or way == "slabs"):
        pytest.skip("needs several ranks, and a partitioner for a graph in several parts")
    matrices, couplings = {(0,): graph}, couplings_of("constant", 3)
    x, halos = draw(np.random.default_rng(0), 2500, 3), []
    for fewest in (np.inf, 100):
        monkeypatch.setattr(partition, "_FEWEST_NODES", fewest)
        with backend_of(comm, matrices) as backend:
            y = backend.new(3)
            backend.multiply(loaded(backend, x), NO_UPDATE, backend.prepare(couplings), y, [])
            assert_allclose(whole(backend, y), times_L(matrices, couplings, x), atol=1e-13)
            halos.append(max(comm.allgather(backend._numbering.halo.size)))
    assert halos[1] < halos[0] / 5


def test_rows_of_any_length_are_renumbered(comm):
    rng, n = np.random.default_rng(0), 300
    matrix = draw(rng, n, n) * (rng.random((n, n)) < np.linspace(0, 1, n)[:, None] ** 3)
    matrices, x = {(0,): matrix, (1,): matrix * (rng.random((n, n)) < 0.9)}, draw(rng, n, 3)
    couplings = couplings_of("linear", 3)
    with backend_of(comm, matrices, weighting=Weighting.NONE) as backend:
        given, y = loaded(backend, x), backend.new(3)
        backend.multiply(given, NO_UPDATE, backend.prepare(couplings), y, [])
        assert_allclose(whole(backend, y), exact := times_L(matrices, couplings, x), atol=1e-12)
        columns = np.c_[x.ravel(), exact.ravel()]
        assert_allclose(backend.inner_products([given, y]), columns.conj().T @ columns)
