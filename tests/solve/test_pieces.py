"""A range in pieces, which run side by side where there are ranks for it, gives one solution."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import parkrylov
from parkrylov import ComputationError, Interrupted
from tests.solve.models import all_rows_on, as_shell, as_vec, damped_wave, general, normal
from tests.solve.truth import Model, assert_right


@pytest.mark.parametrize("method, pieces", [("krylov", 2), ("krylov", 4), ("stiff", 2)])
def test_pieces_give_one_solution(method, pieces):
    model = replace(general(5), source=normal(1, 5), mass=np.diag(np.arange(1.0, 6)))
    u0, C = as_vec(model.u0, rows=all_rows_on(-1, 5)), normal(2, 2, 5)
    sol = model.solve(1.0, (-1, 1), u0=u0, outputs=C, pieces=pieces, method=method)
    assert sol.eps == (-1, 1) and sol.stats.method == method
    assert sol(1, 0).getOwnershipRange() == u0.getOwnershipRange()
    points = [-1, -0.3, 0, 0.2, 1]
    assert_right(sol, model, points=points)
    assert_allclose(sol.outputs(0.7, points), sol.array(0.7, points) @ C.T, 0, 1e-6)


def test_each_rank_works_on_its_own_piece(comm):
    sol = general().solve(1.0, (0, 1), pieces=comm.size)
    assert sol.stats.steps > 0 and sol.stats.messages == 0


def test_shell_matrices_take_the_pieces_in_turn():
    model, fractions = general(5), []
    sol = model.solve(
        0.5,
        (0, 1),
        A=[model.A[0], as_shell(model.A[1])],
        pieces=2,
        progress=lambda fraction, words: fractions.append(fraction),
    )
    assert_right(sol, model, points=[0, 1])
    assert fractions == sorted(fractions) and 0.5 in fractions and fractions[-1] == 1


@pytest.mark.once
def test_the_first_range_of_some_length_is_split():
    model = Model(dict(zip([(0, 0), (1, 0), (0, 1)], general(5, 2).A, strict=True)), normal(0, 5))
    assert_right(model.solve(0.5, [(1, 1), (0, 1)], pieces=2), model)


def test_a_failure_in_one_piece_is_raised_on_all_ranks():
    with pytest.raises(ComputationError, match="overflow"):
        parkrylov.solve([0 * np.eye(2), np.eye(2)], [1e305, 0], 1.0, (-4, 8), pieces=3)


def test_pieces_are_saved_and_resumed(shared_path):
    model, path = damped_wave(6), shared_path / "run.h5"
    with pytest.raises(Interrupted):
        model.solve(4.0, (0, 1), pieces=2, checkpoint=path, wall_time=0)
    assert_right(parkrylov.resume(path), model, points=[0, 1])
