"""Load the compiled kernel, and build its structures from the declarations that it carries."""

import ctypes
import re
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

_INSTRUCTION_SETS = {2: "portable", 4: "avx2", 8: "avx512"}
MOST_LANES = max(_INSTRUCTION_SETS)
# The element of a numpy array that may stand behind a pointer to each C type.
_ELEMENTS = {"float": np.float32, "double": np.float64, "int32_t": np.int32, "int64_t": np.int64}


class _Structure(ctypes.Structure):
    """Takes numpy arrays and lists of structures for its pointers, and keeps them alive."""

    pointees: dict[str, str]

    def __init__(self, **members: Any) -> None:
        self.kept: dict[str, Any] = {}
        self.set(**members)

    def set(self, **members: Any) -> None:
        for name, value in members.items():
            self.kept[name], kind = value, type(value)
            if kind is np.ndarray:
                assert value.flags.c_contiguous and value.dtype == _ELEMENTS[self.pointees[name]]
                value = value.ctypes.data
            elif kind is list:
                table = (structure(self.pointees[name]) * len(value))(*value)
                self.kept[name], value = (value, table), ctypes.addressof(table)
            setattr(self, name, value)


@cache
def library() -> ctypes.CDLL | None:
    """The kernel, or None if it was not built."""
    spec = find_spec(f"{__package__}._kernel")
    if spec is None or spec.origin is None:
        return None
    kernel = ctypes.CDLL(spec.origin)
    kernel.parkrylov_interface.restype = ctypes.c_char_p
    kernel.parkrylov_lanes.restype = kernel.parkrylov_scratch_length.restype = ctypes.c_int64
    return kernel


@cache
def structure(name: str) -> type[_Structure]:
    """The structure of this name in csrc/interface.h."""
    declared = re.findall(r"typedef struct {(.*?)} (\w+);", call("interface").decode())
    body = next(body for body, its_name in declared if its_name == name)
    members = re.findall(r"(\w+) (\*?)(\w+);", body)
    numbers = {"double": ctypes.c_double, "int64_t": ctypes.c_int64}
    fields = [
        (member, ctypes.c_void_p if star else numbers.get(kind) or structure(kind))
        for kind, star, member in members
    ]
    pointees = {member: kind for kind, star, member in members if star}
    return type(name, (_Structure,), {"_fields_": fields, "pointees": pointees})


def new(name: str, **members: Any) -> Any:
    """A structure whose other members are zero."""
    return structure(name)(**members)


def call(function: str, *structures: Any) -> Any:
    return getattr(library(), f"parkrylov_{function}")(*map(ctypes.byref, structures))


def lanes() -> int:
    """The doubles in the widest register of this CPU."""
    return call("lanes")


def instruction_set() -> str | None:
    """What the kernel runs with on this CPU, or None if it was not built."""
    return _INSTRUCTION_SETS[lanes()] if library() else None
