"""Take passages of a random recurrence, and hold all that they give against numpy."""

import numpy as np
from numpy.testing import assert_allclose

from parkrylov._blocks.packing import Packing
from parkrylov._blocks.panels import PANEL_BLOCKS, is_single, joined, new_panels
from parkrylov._blocks.recurrence import recur
from parkrylov._blocks.vectors import aligned
from tests.blocks.systems import (
    draw,
    engine_of,
    filled,
    times_L,
    whole,
)

PASSAGES = (range(1), range(1, 2), range(2, 8), range(8, 10))


def blank_stash(steps, like):
    """Panels of either precision for each step; none for a vector that is narrower than one."""
    columns = [
        new_panels(steps, len(like), p % 3 > 0) for p in range(like.shape[1] // PANEL_BLOCKS)
    ]
    for column in columns:
        column[:] = np.nan
    return list(zip(*columns, strict=True))


def check(
    comm,
    rng,
    matrices,
    couplings,
    target_count=2,
    active=None,
    singles=0,
    cancels=False,
    twins=False,
    velocities=None,
):
    """Past `active` blocks, the first vector holds entries that must not count.

    `velocities` is a slice of the rows, if only those are to be stashed.
    """
    n, blocks = next(iter(matrices.values())).shape[0], len(next(iter(couplings.values())))
    steps = PASSAGES[-1].stop
    H = np.triu(np.tril(rng.uniform(2, 4, (steps + 1, steps)), 1), -1)
    H[range(1, steps - 1, 2), range(2, steps, 2)] = 0
    basis, weights = [draw(rng, n, blocks)], rng.standard_normal((steps, target_count))
    given, live = basis[0], np.arange(blocks) < (active or blocks)
    basis[0] = live * given
    for j in range(steps):
        known = np.tensordot(H[: j + 1, j], basis, 1)
        basis.append(live * (times_L(matrices, couplings, basis[j]) - known) / H[j + 1, j])

    with engine_of(comm, matrices) as (operator, workspace):
        packing, plain = Packing(blocks, singles), filled(operator, workspace, given).array
        pair = [workspace.new(packing.stored), workspace.new(packing.stored)]
        packing.fill(pair[0].array, plain, Packing(blocks))
        targets = [aligned(pair[0].array.shape) for _ in range(target_count)]
        for undefined in (pair[1].array, *targets):
            undefined[:] = np.nan
        prepared = operator.prepare(couplings)
        rows = packing, active or blocks
        taken = velocities or slice(None)
        stash, norms = blank_stash(steps, plain[taken]), []
        for j in PASSAGES:
            in_twins = twins and len(j) > 1
            given = operator, prepared, pair, H, j, targets, weights, *rows, stash[j.start : j.stop]
            norms.append(recur(*given, stashes_velocities=bool(velocities), in_twins=in_twins))
            if in_twins and len(j) % 4:
                pair.reverse()
        stashed = [whole(operator, joined(each)[: len(plain[taken])], blocks) for each in stash]
        pair[0].array[:, packing.first(active or blocks).stored :] = 0
        found = [
            whole(operator, Packing(blocks).fill(plain.copy(), array, packing), plain.shape[1])
            for array in (pair[0].array, *targets)
        ]
        scaling = operator.survey.weights
        scaling = np.ones((n, 1)) if scaling is None else operator.layout.gather(scaling)[:, None]

    rtol = 2e-3 if singles else 1e-9
    for array, right in zip(
        found, [basis[-1], *np.tensordot(weights.T, basis[:-1], 1)], strict=True
    ):
        # Singles keep the rounding of the largest vector, even if later ones cancel.
        size = max(abs(right).max(), np.abs(basis).max() if cancels else 0)
        assert_allclose(array[:, :blocks], right, atol=1e-3 * rtol * size)
        assert not array[:, blocks:].any()
    if stash:
        in_singles = np.repeat([is_single(panel) for panel in stash[0]], PANEL_BLOCKS)[:blocks]
        right = np.array(basis[:-1])[:, taken]
        allowed = 1e-3 * rtol * np.abs(basis).max() + 1e-7 * in_singles * abs(right)
        assert np.all((abs(np.array(stashed) - right) <= allowed)[..., live])
        squares = (abs(right) ** 2).sum(axis=1)
        right = np.add.reduceat(squares, range(0, blocks, PANEL_BLOCKS), axis=1)
        assert all(np.isfinite(panel).all() for each in stash for panel in each[:1])
        assert_allclose(np.vstack([each.stashed for each in norms]), right, rtol)
    sizes = np.hstack([each.vectors for each in norms])
    assert_allclose(sizes, [np.linalg.norm(scaling * q) for q in basis[1:]], rtol)
    right = [np.linalg.norm(scaling * q[:, blocks - singles :]) for q in basis[1:]]
    assert_allclose(np.hstack([each.singles for each in norms]), right, rtol)
    for each, passage in zip(norms, PASSAGES, strict=True):
        right = np.linalg.norm(scaling * basis[passage.stop], axis=0)
        assert_allclose(each.last_blocks, right, rtol)
    for powers in filter(any, matrices):
        right = [np.linalg.norm(scaling * (matrices[powers] @ q), axis=0) for q in basis[:-1]]
        assert_allclose(np.vstack([each.products[powers] for each in norms]), right, rtol)
    return scaling
