"""The mean and the standard deviation of the state, over independent random parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._methods.piece import Piece, Snapshot
from .._parallel.collective import collective, largest, on_root, summed
from .._results.arguments import clipped
from .._results.segments import Segment
from .._results.statistics import TINY, safe_norms
from .._results.surrogate import Function, Surrogate, fit
from .._results.tiling import Tiling
from .._small.ranges import Domain


def state_moments(
    comm: MPI.Intracomm,
    tiling: Tiling,
    pieces: Sequence[Piece],
    t: float,
    distribution: Any,
    rtol: float,
) -> tuple[NDArray[Any], NDArray[Any]]:
    """This rank's rows of the mean and of the standard deviation. Collective."""
    with collective(comm):
        laws = tiling.laws(distribution, rtol)
    mass, mean, std = 0.0, np.zeros(1), np.zeros(1)
    for piece in pieces:
        tile = replace(tiling, results=[piece.result], polynomial=is_polynomial([piece]))
        with collective(comm):
            axes = tile.axes(laws)
        share = comm.bcast(np.prod([sum(segment.mass for segment in row) for row in axes]))
        if share > 0:
            own_mean, own_std = _piece_moments(comm, tile, piece, t, axes, rtol)
            mass += share
            new, old, shift = share / mass, 1 - share / mass, own_mean - mean
            mean = mean + new * shift
            std = np.hypot(np.sqrt(old) * std, np.sqrt(new) * own_std)
            std = np.hypot(std, np.sqrt(old * new) * abs(shift))
    return mean, std


def _piece_moments(
    comm: MPI.Intracomm,
    tile: Tiling,
    piece: Piece,
    t: float,
    axes: list[list[Segment]],
    rtol: float,
) -> tuple[NDArray[Any], NDArray[Any]]:
    snapshot = piece.snapshot(t)
    scale = max(largest(comm, abs(snapshot.vectors).max(initial=0)), TINY)
    blocks = np.array_split(snapshot.vectors, len(snapshot.vectors) // 4096 + 1)
    local: Any = sum((rows / scale).conj().T @ (rows / scale) for rows in blocks)
    gram = summed(comm, local)

    def moments() -> tuple[NDArray[Any], Any]:
        floor = tile.floors(np.array([t]), axes)[0] / scale
        surrogate = _fit_coordinates(snapshot, piece.domain, gram, axes, rtol, floor)
        return surrogate.mean(), np.linalg.qr(surrogate.deviations(), "r")

    mean, factor = on_root(comm, moments)
    return snapshot.vectors @ mean, np.concatenate([safe_norms(factor @ rows.T) for rows in blocks])


def _fit_coordinates(
    snapshot: Snapshot,
    domain: Domain,
    gram: NDArray[Any],
    axes: list[list[Segment]],
    rtol: float,
    floor: float,
) -> Surrogate:
    """A fit of the coordinates, with errors measured by the vectors that they multiply."""
    squares, directions = np.linalg.eigh(gram)
    root = directions.conj() * np.sqrt(squares.clip(0))

    def tolerance(values: NDArray[Any]) -> Function:
        allowed = rtol * safe_norms(safe_norms(values @ root)) + floor + TINY
        return lambda errors: safe_norms((errors @ root).T) / allowed

    def coordinates(points: NDArray[Any]) -> NDArray[Any]:
        return snapshot.coordinates(clipped(points, domain), (0,) * len(domain))

    return fit(coordinates, tolerance, axes)


def is_polynomial(pieces: Sequence[Piece]) -> bool:
    """Whether u is a polynomial in ε on each of the pieces."""
    return all(piece.method == "krylov" for piece in pieces)
