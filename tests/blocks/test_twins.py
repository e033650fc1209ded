"""Which systems count as of second order, and twin steps on them against numpy."""

import numpy as np
import pytest
from scipy import sparse

from parkrylov._blocks.second_order import SecondOrder
from parkrylov._blocks.wavefront import MOST_TASK_ROWS
from parkrylov._parallel.collective import private_comm
from parkrylov._parallel.layout import Layout
from parkrylov._parallel.petsc import SCALAR
from tests.blocks.passages import check
from tests.blocks.systems import SHAPES, couplings_of, layout_of
from tests.conftest import COMPLEX

GRID = [0, 1, -1, 20, -20, 7, -7, 2, -2]


def system(rng, nodes, shape="linear", position=0, entries=7, is_grid=True, rate=0.7):
    """A parameter acts on every 19th node, through its position and its velocity."""

    def diagonal(offset):
        return rng.normal(size=1 if is_grid else nodes) * sparse.eye(nodes, k=offset).toarray()

    def placed(block, row, column):
        corner = sparse.coo_matrix(([1], ([row ^ position], [column ^ position])), (2, 2))
        return sparse.kron(sparse.csr_matrix(block), corner, "csr").astype(SCALAR)

    def on_the_boundary():
        return np.diag(rng.normal(size=nodes) * (np.arange(nodes) % 19 == 0))

    K = sum(map(diagonal, GRID[:entries]), np.zeros((nodes, nodes)))
    damping = entries % 2 * diagonal(0) + on_the_boundary()
    constant = placed(rate * np.eye(nodes), 0, 1) + placed(K / rate, 1, 0) + placed(damping, 1, 1)
    return {
        k: placed(on_the_boundary(), 1, 1) + placed(on_the_boundary(), 1, 0) if any(k) else constant
        for k in SHAPES[shape][1]
    }


def form_of(layout, matrices):
    return SecondOrder.of(layout, {k: matrix[layout.owned] for k, matrix in matrices.items()})


@pytest.mark.parametrize("position", [0, 1])
def test_either_order_of_the_fields_is_recognised(comm, position):
    form = form_of(layout_of(comm, 60), system(np.random.default_rng(0), 30, position=position))
    assert (form.position, form.rate) == (position, 0.7) and 0 < form.coupled <= 0.1


@pytest.mark.parametrize("row", [0, 58], ids=["first rank", "last rank"])
@pytest.mark.parametrize(
    "term, place, value",
    [
        (0, (0, 1), 0.8),
        (0, (0, 1), 0.0),
        (0, (0, 0), 1.0),
        (0, (0, 3), 1.0),
        (0, (1, 3), 1.0),
        (1, (0, 1), 1.0),
        (1, (1, 2), 1.0),
        (1, (1, 3), 1.0),
        *[(0, (1, 0), 1j), (1, (1, 1), 1j)] * COMPLEX,
    ],
)
def test_one_entry_rules_the_form_out_on_all_ranks(comm, row, term, place, value):
    matrices = system(np.random.default_rng(0), 30)
    changed = matrices[term,].tolil()
    changed[row + place[0], (row + place[1]) % 60] = value
    assert form_of(layout_of(comm, 60), matrices | {(term,): changed.tocsr()}) is None


def test_so_does_a_node_on_two_ranks_or_a_rate_for_each_rank(comm):
    rng, private = np.random.default_rng(0), private_comm(comm)
    odd = Layout(private, (0, *range(1, comm.size), 60))
    own = system(rng, 30, rate=1.0 + comm.rank)
    for form in (form_of(odd, system(rng, 30)), form_of(layout_of(comm, 60), own)):
        assert (form is None) == (comm.size > 1)


@pytest.mark.usefixtures("instruction_set")
class TestSteps:
    @pytest.mark.parametrize("entries", range(10))
    @pytest.mark.parametrize("is_grid", [False, True])
    def test_any_number_of_entries(self, comm, entries, is_grid):
        rng, position = np.random.default_rng(entries), entries // 2 % 2
        shape = ("linear", "cubic", "two parameters", "constant")[entries % 4]
        matrices = system(rng, 150, shape, position, entries, is_grid)
        for blocks, active in [(2, None), (4, None), (8, 4), (12, None), (28, None), (40, 16)]:
            options = {"velocities": slice(1 - position, None, 2) if blocks % 8 else None}
            couplings, targets = couplings_of(shape, blocks), 1 + entries % 3
            check(comm, rng, matrices, couplings, targets, active, twins=True, **options)

    def test_velocities_are_stashed_without_twins_too(self, comm):
        rng, couplings = np.random.default_rng(0), couplings_of("linear", 12)
        check(comm, rng, system(rng, 66), couplings, velocities=slice(1, None, 2))

    def test_runs_that_are_longer_than_a_task(self, comm):
        rng, matrices = np.random.default_rng(0), {}
        nodes = 6 * (MOST_TASK_ROWS // 3)
        line = sparse.diags([1, -2, 0.3], [-1, 0, 1], (nodes, nodes))
        wave = sparse.kron(line, [[0, 0], [1, 0]]) + sparse.kron(
            sparse.eye(nodes), [[0, 1], [0, 0]]
        )
        matrices[0,] = wave.tocsr().astype(SCALAR)
        matrices[0,].eliminate_zeros()
        matrices[1,] = sparse.csr_matrix(([1], ([1], [1])), wave.shape, SCALAR)
        for blocks in (4, 40):
            check(comm, rng, matrices, couplings_of("linear", blocks), twins=True)

    def test_the_norms_are_weighted(self, comm):
        rng, couplings = np.random.default_rng(0), couplings_of("linear", 12)
        for position in (0, 1):
            matrices = system(rng, 90, position=position, rate=1e-3)
            assert check(comm, rng, matrices, couplings, twins=True).max() > 100

    @pytest.mark.skipif(COMPLEX, reason="singles are for real scalars")
    @pytest.mark.parametrize("shape", ["linear", "two parameters"])
    @pytest.mark.parametrize("is_grid", [False, True])
    def test_blocks_in_single_precision(self, comm, shape, is_grid):
        rng = np.random.default_rng(is_grid)
        matrices = system(rng, 102, shape, is_grid=is_grid)
        for blocks, singles, active in [(12, 8, 12), (36, 24, 28), (40, 16, 8), (120, 80, 120)]:
            rows = 1 + blocks % 3, active, singles, True
            options = {"twins": True, "velocities": slice(1, None, 2)}
            check(comm, rng, matrices, couplings_of(shape, blocks), *rows, **options)
