"""The compiled back end's own order of the unknowns, its wavefront, and its partition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc
from scipy import sparse

from parkrylov._backends.compiled import kernel, levels, partition
from parkrylov._backends.compiled.levels import Levels
from parkrylov._backends.protocol import NO_UPDATE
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
    count, steps = graph.shape[0], int(rng.integers(1, 7))
    at_halo = rng.choice(count, seed % 2 * 3, replace=False)
    found = Levels.of(graph, at_halo)
    graph, is_at_halo = graph[found.order][:, found.order], np.isin(found.order, at_halo)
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


def test_a_mesh_numbered_at_random_is_partitioned_anew(comm, monkeypatch):
    if comm.size == 1 or not any(map(PETSc.Sys.hasExternalPackage, partition._PARTITIONERS)):
        pytest.skip("needs several ranks and a partitioner")
    matrices, couplings = {(0,): shuffled_grid(50)}, couplings_of("constant", 3)
    x, halos = draw(np.random.default_rng(0), 2500, 3), []
    for fewest in (np.inf, 100):
        monkeypatch.setattr(partition, "_FEWEST_NODES", fewest)
        with backend_of(comm, matrices) as backend:
            y = backend.new(3)
            backend.multiply(loaded(backend, x), NO_UPDATE, backend.prepare(couplings), y, [])
            assert_allclose(whole(backend, y), times_L(matrices, couplings, x), atol=1e-13)
            halos.append(max(comm.allgather(backend._numbering.halo.size)))
    assert halos[1] < halos[0] / 5
