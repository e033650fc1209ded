"""How much memory a rank may use: what the user allows, or what the job really has."""

import ctypes
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from .._small.sizes import format_size as format_size
from .._small.sizes import parse_size as parse_size
from .collective import collective
from .slurm import granted_bytes, integer, tasks_on_node

# Of the free memory. The rest is for Python, MPI and the caller.
_DEFAULT_SHARE = 0.75


def budget(comm: MPI.Intracomm, memory: int | float | str | None = None) -> int:
    """The bytes that each rank may allocate; the same on all. Collective."""
    if comm.allreduce(memory is None, MPI.LOR):
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        # Ranks outside `comm` use the node too, where the launcher tells of them.
        neighbours = max(node.size, tasks_on_node(), *map(integer, _RANKS_ON_NODE))
        node.Free()
    with collective(comm):
        allowed = _default(neighbours) if memory is None else parse_size(memory)
    return comm.allreduce(allowed, MPI.MIN)


def give_back() -> None:
    """Return freed memory to the system. Some libraries in PETSc tell glibc never to do so."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def allocated() -> int:
    """The bytes that this process holds from malloc, or else its resident ones. Not collective."""
    if count := getattr(ctypes.CDLL(None), "mallinfo2", None):
        count.restype = _MallocInfo
        fields = count().fields
        # In mapped blocks, and in use in the heap.
        return int(fields[4] + fields[7])
    return resident()


def resident() -> int:
    """The bytes of data that this process has touched and not given back. Not collective."""
    return 1024 * _field(Path("/proc/self/status"), "RssAnon:")


class _MallocInfo(ctypes.Structure):
    _fields_ = [("fields", ctypes.c_size_t * 10)]


def free_on_node(root: Path = Path("/")) -> int:
    """The bytes left to this job on this node, under every cgroup limit above it."""
    free = _field(root / "proc/meminfo", "MemAvailable:")
    node = free * 1024 if free else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([node, *_cgroup_room(root)])


_RANKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")


def _default(neighbours: int) -> int:
    free = free_on_node() // neighbours
    status = Path("/proc/self/status")
    if granted := granted_bytes():
        free = min(free, granted // neighbours - 1024 * _field(status, "VmRSS:"))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        free = min(free, address_space - 1024 * _field(status, "VmSize:"))
    return max(int(_DEFAULT_SHARE * free), 1)


def _cgroup_room(root: Path) -> Iterator[int]:
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, limit, usage, cache = "", "max", "current", "inactive_file"
        elif "memory" in controllers.split(","):
            mount, limit, usage = "memory", "limit_in_bytes", "usage_in_bytes"
            cache = "total_inactive_file"
        else:
            continue
        inner = Path(group.lstrip("/"))
        for level in (inner, *inner.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            allowed = _text(folder / f"memory.{limit}").strip()
            if allowed.isdigit():
                used = int(_text(folder / f"memory.{usage}") or 0)
                # The kernel gives cached files back before it kills the job.
                yield int(allowed) - used + _field(folder / "memory.stat", cache)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _field(path: Path, name: str) -> int:
    match = re.search(rf"^{name}\s+(\d+)", _text(path), re.MULTILINE)
    return int(match[1]) if match else 0
