"""Load the compiled kernel, and mirror the structures of kernel.c."""

import ctypes
from ctypes import c_double, c_int, c_int64, c_void_p
from functools import cache
from importlib.util import find_spec
from typing import Any

from numpy.typing import NDArray

# Rows that the kernel takes together.
TILE = 16
# Flags for the diagonals of a band that are not zero.
ON, BESIDE = 1, 2
# The doubles in a vector, by instruction set.
LANES = {"portable": 2, "avx2": 4, "avx512": 8}


class Block(ctypes.Structure):
    _fields_ = [("data", c_void_p), ("width", c_int64)]


class Term(ctypes.Structure):
    _fields_ = [
        ("kinds", c_void_p),
        ("starts", c_void_p),
        ("offsets", c_void_p),
        ("values", c_void_p),
        ("complex_values", c_int64),
        ("slots", c_int64),
        ("width", c_int64),
        ("weights", c_void_p),
        ("shifts", c_void_p),
        ("sources", c_void_p),
        ("band", c_void_p),
        ("diagonals", c_int64),
    ]


class Update(ctypes.Structure):
    _fields_ = [
        ("scale", c_double),
        ("count", c_int64),
        ("vectors", ctypes.POINTER(Block)),
        ("coefficients", c_void_p),
    ]


class Sweep(ctypes.Structure):
    _fields_ = [
        ("rows", c_int64),
        ("complex_scalars", c_int64),
        ("metric", c_void_p),
        ("x", Block),
        ("y", Block),
        ("update", Update),
        ("finish", Update),
        ("window_count", c_int64),
        ("window", ctypes.POINTER(Block)),
        ("sums", c_void_p),
        ("term_count", c_int64),
        ("terms", ctypes.POINTER(Term)),
        ("products", c_void_p),
        ("updates", c_void_p),
        ("needed", c_void_p),
        ("interior", c_int64),
        ("margin", c_int64),
        ("stride", c_int64),
        ("scratch", c_void_p),
        ("stream", c_int64),
    ]


class Combination(ctypes.Structure):
    _fields_ = [
        ("rows", c_int64),
        ("complex_scalars", c_int64),
        ("count", c_int64),
        ("basis", ctypes.POINTER(Block)),
        ("target_count", c_int64),
        ("targets", ctypes.POINTER(Block)),
        ("coefficients", c_void_p),
        ("tail", Block),
        ("tail_first", c_int64),
        ("tail_times", c_int64),
        ("tail_coefficients", c_void_p),
    ]


class Panel(ctypes.Structure):
    _fields_ = [("data", c_void_p), ("is_single", c_int64)]


class Addition(ctypes.Structure):
    _fields_ = [
        ("length", c_int64),
        ("is_single", c_int64),
        ("fields", c_int64),
        ("is_rough", c_int64),
        ("count", c_int64),
        ("stride", c_int64),
        ("vectors", c_void_p),
        ("sum_count", c_int64),
        ("sums", ctypes.POINTER(c_void_p)),
        ("is_fresh", c_void_p),
        ("weights", c_void_p),
        ("squares", c_void_p),
    ]


class Step(ctypes.Structure):
    _fields_ = [
        ("scale", c_double),
        ("shift", c_double),
        ("before", c_double),
        ("weights", c_void_p),
        ("is_first", c_int64),
        ("squares", c_void_p),
        ("x", c_void_p),
        ("y", c_void_p),
        ("stash", ctypes.POINTER(Panel)),
        ("stash_squares", c_void_p),
    ]


class Recurrence(ctypes.Structure):
    _fields_ = [
        ("rows", c_int64),
        ("width", c_int64),
        ("active", c_int64),
        ("precise", c_int64),
        ("columns", c_int64),
        ("is_wide", c_int64),
        ("metric", c_void_p),
        ("term_count", c_int64),
        ("terms", ctypes.POINTER(Term)),
        ("joint", ctypes.POINTER(Term)),
        ("period", c_int64),
        ("run_bounds", c_void_p),
        ("runs_by_tile", c_void_p),
        ("step_count", c_int64),
        ("steps", ctypes.POINTER(Step)),
        ("target_count", c_int64),
        ("targets", ctypes.POINTER(c_void_p)),
        ("margin", c_int64),
        ("scratch", c_void_p),
        ("between", c_void_p),
        ("stashes_velocities", c_int64),
        ("position", c_int64),
        ("rate", c_double),
    ]


class Packed(ctypes.Structure):
    _fields_ = [("data", c_void_p), ("width", c_int64), ("precise", c_int64), ("blocks", c_int64)]


class Rows(ctypes.Structure):
    _fields_ = [("starts", c_void_p), ("offsets", c_void_p), ("bits", c_void_p), ("words", c_int64)]


def address(array: NDArray[Any]) -> int:
    return array.ctypes.data


@cache
def library() -> ctypes.CDLL | None:
    """The kernel, or None if it was not built."""
    spec = find_spec(f"{__package__}._kernel")
    if spec is None or spec.origin is None:
        return None
    kernel = ctypes.CDLL(spec.origin)
    sweep, packed, block = map(ctypes.POINTER, (Sweep, Packed, Block))
    signatures: list[tuple[Any, list[Any]]] = [
        (kernel.parkrylov_multiply, [sweep, c_int, c_int]),
        (kernel.parkrylov_project, [sweep, c_int]),
        (kernel.parkrylov_pack, [sweep, c_void_p, c_int64, c_void_p, c_int]),
        (kernel.parkrylov_combine, [ctypes.POINTER(Combination), c_int]),
        (kernel.parkrylov_recur, [ctypes.POINTER(Recurrence), c_void_p, c_int64, c_int]),
        (kernel.parkrylov_repack, [packed, packed, c_int64, c_double]),
        (kernel.parkrylov_weigh, [block, c_int64, c_void_p, c_int64, c_double, c_void_p, c_int]),
        (
            kernel.parkrylov_weigh_panels,
            [ctypes.POINTER(Panel), c_int64, c_int64, c_void_p, c_int, c_double, c_void_p, c_int],
        ),
        (kernel.parkrylov_add_panels, [ctypes.POINTER(Addition), c_int]),
        (kernel.parkrylov_classify, [ctypes.POINTER(Rows), c_int64, c_int64, *[c_void_p] * 3]),
    ]
    for function, arguments in signatures:
        function.argtypes, function.restype = arguments, None
    kernel.parkrylov_classify.restype = c_int64
    return kernel


def instruction_set() -> str | None:
    """What the kernel runs with on this CPU, or None if it was not built."""
    kernel = library()
    if kernel is None:
        return None
    return next(name for name, count in LANES.items() if count == kernel.parkrylov_lanes())


def lanes() -> int:
    """The doubles in a vector of `instruction_set`."""
    return LANES[instruction_set() or "portable"]
