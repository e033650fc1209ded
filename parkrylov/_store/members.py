"""List an HDF5 group that may be damaged."""

import h5py


def members(group: h5py.Group) -> list[str]:
    """The names in a group, sorted.

    Iterating over the group has HDF5 sort them in a table. If it meets damage on the way,
    HDF5 1.10 frees the entries that it has not filled, which ends the process.
    """
    names: list[bytes] = []
    group.id.links.iterate(names.append, order=h5py.h5.ITER_NATIVE)
    return sorted(name.decode() for name in names)
