"""Whole copies of a driver's objects, in an order that does not depend on the ranks."""

import numpy as np
from scipy import sparse

from drivers.stencils import node_indices


def node_points(model):
    """The coordinates of this rank's nodes."""
    if model.part is not None:
        return model.part.owned_points
    first, last = model.span
    indices = np.broadcast_arrays(*node_indices(model.da))
    steps = np.column_stack([index.ravel() for index in indices])
    return first + (last - first) * steps / (np.array(model.da.getSizes()) - 1)


def natural_order(model):
    """The unknowns sorted by z, y, x and field."""
    points = np.concatenate(model.comm.allgather(node_points(model)))
    fields = len(model.fields)
    return (np.lexsort(points.T)[:, None] * fields + np.arange(fields)).ravel()


def whole_vector(model, vec):
    return np.concatenate(model.comm.allgather(vec.array_r.real.copy()))[natural_order(model)]


def whole_matrix(model, mat):
    """Keeps any stored zeros. The rows of the outputs stay in their order."""
    starts, columns, values = mat.getValuesCSR()
    rows = sparse.csr_matrix((values.real, columns, starts), (len(starts) - 1, mat.size[1]))
    order = natural_order(model)
    whole = sparse.vstack(model.comm.allgather(rows), "csr")[:, order]
    return whole if mat is model.outputs else whole[order]
