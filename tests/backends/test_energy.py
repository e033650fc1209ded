"""The bound on the growth of a second-order system, against dense exponentials."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from parkrylov._linalg import symmetriser
from tests.backends.systems import backend_of

NODES = 30


def network(rng, nodes=NODES, links=2):
    """S of springs between unequal masses, with none to the ground."""
    springs = np.triu(rng.random((nodes, nodes)) < 2 * links / nodes, 1) + np.eye(nodes, k=1)
    springs = springs * rng.uniform(100, 400, springs.shape)
    springs += springs.T
    return (np.diag(springs.sum(axis=1)) - springs) / rng.uniform(1, 6, (nodes, 1))


def wave(S, damping=(0, 0), rate=1.0, position=0):
    """With the coefficients in x of the diagonal of C."""
    order = np.arange(2 * len(S)).reshape(2, -1)[:: 1 - 2 * position].T.ravel()
    one, zero = np.eye(len(S)), 0 * S
    terms = [np.block([[zero, zero], [zero, one * entries]]) for entries in damping]
    terms[0] += np.block([[zero, rate * one], [-S / rate, zero]])
    return {(k,): term[np.ix_(order, order)] for k, term in enumerate(terms)}


def bounds_of(comm, terms):
    """With the weights of the energy, if there is one."""
    with backend_of(comm, terms) as backend:
        bounds = backend.bounds
        return bounds, backend.layout.gather(bounds.weights) if bounds.growth.slope else None


def tightness(comm, terms):
    """The largest ratio of the growth to its bound."""
    bounds, weights = bounds_of(comm, terms)
    assert weights.min() >= 1 - 1e-15
    ratios = []
    for x in (-1, 0, 0.4, 1):
        A = sum(x**k * term for (k,), term in terms.items())
        assert np.linalg.norm(weights[:, None] * A / weights, 2) <= bounds.norm * (1 + 1e-12)
        for s in (0, 0.01, 0.1, 0.5, 2, 5):
            bound = np.exp(bounds.growth.logarithm(s))
            ratios.append(np.linalg.norm(expm(s * A) / weights, 2) / bound)
    return max(ratios)


@pytest.mark.parametrize("seed", range(12))
def test_it_holds_and_is_nearly_reached(comm, seed):
    rng = np.random.default_rng(seed)
    c = rng.uniform(0, 20, NODES) * (rng.random(NODES) < 0.2)
    damping = [(-c, c), (0 * c, 0 * c, -c), (-c, c / 2, c / 2)][seed % 3]
    rate = (1.0, -0.3, 1e-3, 2.0)[seed % 4]
    assert 0.6 < tightness(comm, wave(network(rng), damping, rate, seed // 6)) <= 1 + 1e-12


def test_slight_growth_and_slight_asymmetry_are_allowed_for(comm):
    rng = np.random.default_rng(0)
    S = network(rng)
    uneven = S * (1 + 1e-6 * rng.standard_normal(S.shape))
    for terms in (wave(S, (0, 0.3)), wave(S - 0.1 * np.eye(NODES)), wave(uneven)):
        assert bounds_of(comm, terms)[0].growth.log_norm > 0.01
        assert tightness(comm, terms) <= 1 + 1e-12


def test_parts_that_do_not_touch_and_nodes_in_any_order(comm):
    rng = np.random.default_rng(0)
    S = block_diag(network(rng, 9, 0), np.zeros((3, 3)), network(rng, NODES - 12, 0))
    for order in (np.arange(NODES), rng.permutation(NODES)):
        terms = wave(S[np.ix_(order, order)], rate=0.1)
        assert bounds_of(comm, terms)[0].growth.log_norm < 1e-5
        assert tightness(comm, terms) <= 1 + 1e-12


def changed(S, place, factor):
    S = S.copy()
    S[place] *= factor
    return S


S = network(np.random.default_rng(0))
CHAIN = 100 * (3 * np.eye(NODES) - np.eye(NODES, k=1))
SPRING = wave(S + 2 * np.eye(NODES))
SPRING[1,][-1, -2] = 1
BENDING = np.linalg.matrix_power(2 * np.eye(NODES) - np.eye(NODES, k=1) - np.eye(NODES, k=-1), 2)
WITHOUT = {
    "a link that goes one way": wave(changed(S, (-1, -2), 0)),
    "a link of two signs": wave(changed(S, (-1, -2), -1)),
    "a loop that does not close": wave(changed(S, (-1, -2), 0.5)),
    "masses far apart": wave(CHAIN - 10 * np.eye(NODES, k=-1)),
    "masses that overflow": wave(CHAIN - 1e-30 * np.eye(NODES, k=-1)),
}


@pytest.mark.parametrize("case", WITHOUT)
def test_there_is_none(comm, case):
    assert bounds_of(comm, WITHOUT[case])[1] is None


@pytest.mark.parametrize("dense", [0, 1000])
@pytest.mark.parametrize(
    "terms, log_norm",
    [
        (wave(S, rate=20.0), 0),
        (SPRING, 0),
        (wave(50 * BENDING), 0),
        (wave(S - 30 * np.eye(NODES)), np.sqrt(30)),
        (wave(S, (-1, 5)), 4),
    ],
)
def test_long_drifts_varying_springs_beams_and_growth(comm, terms, log_norm, dense, monkeypatch):
    monkeypatch.setattr("parkrylov._linalg.spectrum._MOST_DENSE", dense)
    assert log_norm - 1e-9 <= bounds_of(comm, terms)[0].growth.log_norm <= log_norm + 0.5
    assert tightness(comm, terms) <= 1 + 1e-12


def test_nor_if_the_ranks_cut_the_graph_into_many_pieces(comm, monkeypatch):
    monkeypatch.setattr(symmetriser, "_MOST_LINKS", 0)
    assert (bounds_of(comm, wave(S))[1] is None) == (comm.size > 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_wave_is_recognised_in_any_order_and_any_split(comm, seed):
    blocks = np.arange(2 * NODES).reshape(-1, 2).T.ravel()
    order = np.random.default_rng(seed).permutation(2 * NODES) if seed else blocks
    terms = wave(S, (-3, 2))
    moved = {k: term[np.ix_(order, order)] for k, term in terms.items()}
    assert bounds_of(comm, moved)[1] == pytest.approx(bounds_of(comm, terms)[1][order])
