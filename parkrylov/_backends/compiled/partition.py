"""Distribute the nodes anew where the user's split is lopsided, or gives huge halos."""

from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ..._linalg.nodes import NodalSystem
from ..._linalg.sparse_rows import adjoint, pattern_of, with_data
from ..._parallel.collective import largest, summed
from ..._parallel.exchange import Halo
from ..._parallel.layout import Layout
from ..._parallel.petsc import new_mat
from .slabs import in_slabs, sorted_places

# Over the mean number of nodes on a rank: the most nodes, and the largest halo, that are let be.
_LOPSIDED, _HUGE_HALO = 1.25, 0.6
# Over the same, a halo that is not worth the time of a graph partitioner.
_SMALL_HALO = 0.25
# A network with this share of its nodes in one level is no mesh, and is not worth that time either.
_NO_CUT = 1 / 3
# With fewer nodes on a rank, even a good partition has large halos.
_FEWEST_NODES = 4000
# A partition is taken if it leaves no more than this share of the largest halo.
_WORTHWHILE = 0.7
_PARTITIONERS = ("parmetis", "ptscotch")


def well_distributed(system: NodalSystem) -> NodalSystem:
    """The system itself, or the same with its nodes on other ranks. Collective."""
    nodes, comm = system.nodes, system.nodes.comm
    if comm.size == 1:
        return system
    mean = nodes.size / comm.size
    if nodes.most_rows > _LOPSIDED * mean + 1:
        numbers = np.arange(nodes.owned.start, nodes.owned.stop)
        system = system.moved(numbers, Layout.even(comm, nodes.size))
    nodes = system.nodes
    if mean < _FEWEST_NODES or not min(np.diff(nodes.starts)):
        return system
    graph = pattern_of(system.matrices, (nodes.local_size, nodes.size))
    if (halo := largest(comm, Halo(nodes, [graph]).size)) <= _HUGE_HALO * mean:
        return system
    packages = list(filter(PETSc.Sys.hasExternalPackage, _PARTITIONERS))
    owners, of_slabs, widest = in_slabs(nodes, graph)
    if widest > _NO_CUT * nodes.size:
        return system
    if packages and of_slabs > _SMALL_HALO * mean:
        owners = _owners(nodes, graph, packages[0])
    parted = system.moved(*_numbers_for(nodes, owners))
    its_halo = largest(comm, Halo(parted.nodes, parted.matrices).size)
    return parted if its_halo <= _WORTHWHILE * halo else system


def _owners(nodes: Layout, graph: sparse.csr_matrix, package: str) -> NDArray[np.int64]:
    """The rank that a graph partitioner gives to each local node."""
    graph = graph + adjoint(nodes, graph)
    with ExitStack() as stack:
        adjacency = new_mat(nodes, with_data(graph, np.ones(graph.nnz)))
        partitioning, owners = PETSc.MatPartitioning().create(nodes.comm), PETSc.IS()
        for thing in (adjacency, partitioning, owners):
            stack.callback(thing.destroy)
        partitioning.setAdjacency(adjacency)
        partitioning.setType(package)
        partitioning.apply(owners)
        return np.array(owners.getIndices(), np.int64)


def _numbers_for(nodes: Layout, owners: NDArray[np.int64]) -> tuple[NDArray[np.int64], Layout]:
    """Global numbers that put each local node on its owner, and the layout that results."""
    counts = np.bincount(owners, minlength=nodes.comm.size)
    target = Layout(nodes.comm, (0, *np.cumsum(summed(nodes.comm, counts)).tolist()))
    return sorted_places(nodes.comm, owners, nodes.comm.size), target
