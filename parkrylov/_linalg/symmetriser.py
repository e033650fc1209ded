"""Find the positive diagonal D that makes D S symmetric, if there is one.

D_i S_ij = D_j S_ji fixes the ratio along each entry. Every rank follows a spanning forest of its
own rows, and the same is then done for the small graph whose nodes are those trees.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from .._parallel.collective import largest
from .._parallel.exchange import Halo
from .._parallel.layout import Layout
from .sparse_rows import adjoint, have_one_pattern, rows_of, with_data

# With more links between trees than this on a rank, their graph would not be small.
_MOST_LINKS = 256


@np.errstate(all="ignore")
def symmetriser(layout: Layout, matrix: sparse.csr_matrix) -> NDArray[Any] | None:
    """D, whose least entry is 1. It is fitted to a part of the entries only. Collective."""
    comm, S = layout.comm, with_data(matrix, matrix.data.real)
    transposed = adjoint(layout, S)
    for each in (S, transposed):
        each.sum_duplicates()
    # D_i / D_j
    ratios = transposed.data / S.data if have_one_pattern(S, transposed) else np.zeros(1)
    if largest(comm, not np.all(ratios > 0)):
        return None
    if not largest(comm, bool(np.any(ratios != 1))):
        return np.ones(layout.local_size)
    with Halo(layout, [S]) as halo:
        graph = halo.localised(with_data(S, ratios))
        if (D := _joined(layout, halo, graph)) is None:
            return None
    D *= largest(comm, 1 / D)
    return None if largest(comm, not np.all(np.isfinite(D))) else D


def _joined(layout: Layout, halo: Halo, graph: sparse.csr_matrix) -> NDArray[Any] | None:
    """From the ratios, whose last columns are the halo's."""
    count = layout.local_size
    D, roots = _along_a_forest(graph[:, :count] if halo.size else graph)
    roots = roots + np.int64(layout.owned.start)
    foreign = np.flatnonzero(graph.indices >= count)
    rows, columns = rows_of(graph, foreign), graph.indices[foreign]
    pairs = np.column_stack([roots[rows], halo.extend(roots)[columns]])
    ratios = graph.data[foreign] * halo.extend(D)[columns] / D[rows]
    pairs, firsts = np.unique(pairs, axis=0, return_index=True)
    if largest(layout.comm, len(pairs)) > _MOST_LINKS:
        return None
    pairs, ratios = map(
        np.concatenate, zip(*layout.comm.allgather((pairs, ratios[firsts])), strict=True)
    )
    if not len(pairs):
        return D
    trees, ends = np.unique(pairs.ravel(), return_inverse=True)
    links = sparse.csr_matrix((ratios, (ends[::2], ends[1::2])), (len(trees),) * 2)
    places = np.minimum(np.searchsorted(trees, roots), len(trees) - 1)
    return D * np.where(trees[places] == roots, _along_a_forest(links)[0][places], 1)


def _along_a_forest(ratios: sparse.csr_matrix) -> tuple[NDArray[Any], NDArray[Any]]:
    """D, which is 1 at the root of each tree, and each row's root. The pattern is symmetric."""
    count = ratios.shape[0]
    parents, D = np.arange(count), np.ones(count)
    if not count:
        return D, parents
    # scipy's graphs have 32-bit indices.
    columns, starts = ratios.indices.astype(np.int32), ratios.indptr.astype(np.int32)
    graph = sparse.csr_matrix((ratios.data, columns, starts), ratios.shape)
    parts = csgraph.connected_components(graph, connection="strong")[1]
    roots = np.unique(parts, return_index=True)[1].astype(np.int32)
    # One search finds all trees, from a further row that leads to each root.
    columns, starts = (
        np.append(columns, roots),
        np.append(starts, np.int32(len(columns) + len(roots))),
    )
    whole = sparse.csr_matrix((np.ones(len(columns)), columns, starts), (count + 1,) * 2)
    found = csgraph.breadth_first_order(whole, count)[1][:count]
    parents = np.where(found == count, parents, found)
    upwards = graph.indices == np.repeat(found, np.diff(graph.indptr))
    D[found != count] = graph.data[upwards]
    # Each round doubles the length of the paths.
    while not np.array_equal(further := parents[parents], parents):
        D, parents = D * D[parents], further
    return D, parents
