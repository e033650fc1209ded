"""The sketches of a recurrence's products, against the products themselves."""

import numpy as np
import pytest
from scipy import sparse

from parkrylov._backends.compiled import kernel
from parkrylov._backends.protocol import Recurrence
from parkrylov._linalg.bounds import Weighting
from tests.backends.systems import backend_of, banded, couplings_of, draw, key, loaded, whole

pytestmark = pytest.mark.skipif(not kernel.library(), reason="only the kernel makes sketches")

BLOCKS, FIRST, STEPS = 16, 8, 4


@pytest.mark.parametrize("n", [30, 2000])
@pytest.mark.parametrize("kind", ["first order", "wave", "mass"])
def test_the_sketch_of_a_sum_is_a_little_larger_than_the_sum(comm, kind, n):
    rng, one, options = np.random.default_rng(n), sparse.eye(n), {"weighting": Weighting.NONE}
    A = {(0,): banded(rng, n), (1,): banded(rng, n)}
    if kind == "wave":
        A = {k: sparse.bmat([[0 * one, one * (k == (0,))], [K, -one]]) for k, K in A.items()}
        A = {k: sparse.csr_matrix(each.tocsr() - 0 * each) for k, each in A.items()}
    if kind == "mass":
        options["mass"] = {(0,): sparse.diags([0.01, 1, 0.01], [-1, 0, 1], (n, n))}
    with backend_of(comm, A, **options) as backend:
        x, H = loaded(backend, draw(rng, A[0,].shape[0], BLOCKS)), 3 * np.eye(STEPS + 1, STEPS, -1)
        given = H, range(STEPS), x, backend.prepare(couplings_of("linear", BLOCKS)), BLOCKS, None
        swept = backend.recur(Recurrence(*given, np.ones(STEPS), keeps_basis=True, sketched=FIRST))
        products = np.array([A[1,] @ whole(backend, q)[:, FIRST:] for q in swept.basis])
    for steps, blocks in zip(draw(rng, 3, STEPS), draw(rng, 3, BLOCKS - FIRST), strict=True):
        sketch = steps @ (swept.sketches[key((1,))] @ blocks)
        size = np.sqrt(comm.allreduce(np.sum(abs(sketch) ** 2)))
        assert 1 <= size / np.linalg.norm(steps @ (products @ blocks)) <= 2.1
