"""The mean and the standard deviation of the state, over random parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._methods.piece import Piece, Snapshot
from .._parallel.collective import check_same, collective, largest, on_root, summed
from .._parallel.petsc import SCALAR
from .._results.arguments import clipped
from .._results.marginals import Marginal, joint_samples
from .._results.propagation import axes_of, floors_of, laws_of
from .._results.segments import Segment
from .._results.surrogate import Function, Surrogate, fit
from .._results.tiling import Tiling
from .._small.gram import TINY, safe_norms
from .._small.ranges import Domain

# The weight of a part of the distribution, and the mean and the deviation under it.
Part = tuple[float, NDArray[Any], NDArray[Any]]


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
        samples = joint_samples(distribution, tiling.domain, tiling.names)
        laws = laws_of(tiling, distribution, rtol) if samples is None else []
    (samples,) = check_same(comm, samples)
    parts = (
        _under_laws(comm, tiling, pieces, t, laws, rtol)
        if samples is None
        else _under_samples(comm, tiling, pieces, t, samples)
    )
    mass, mean, std = 0.0, np.zeros(1), np.zeros(1)
    for share, own_mean, own_std in parts:
        mass += share
        new, old, shift = share / mass, 1 - share / mass, own_mean - mean
        mean = mean + new * shift
        std = np.hypot(np.sqrt(old) * std, np.sqrt(new) * own_std)
        std = np.hypot(std, np.sqrt(old * new) * abs(shift))
    # Under a law, a real problem has a real mean, even over a disc. Under samples it need not.
    return mean.real if samples is None and SCALAR.kind != "c" else mean, std


def _under_samples(
    comm: MPI.Intracomm, tiling: Tiling, pieces: Sequence[Piece], t: float, samples: NDArray[Any]
) -> Iterator[Part]:
    for tile, chosen in tiling.by_tile(samples):
        snapshot = pieces[tile].snapshot(t)
        for batch in np.array_split(samples[chosen], len(chosen) // 8192 + 1):
            with collective(comm):
                values = snapshot.coordinates(batch, (0,) * samples.shape[1])
            mean = values.mean(axis=0)
            factor: Any = np.linalg.qr((values - mean) / np.sqrt(len(batch)), "r")
            yield len(batch), *_in_rows(snapshot, mean, factor)


def _under_laws(
    comm: MPI.Intracomm,
    tiling: Tiling,
    pieces: Sequence[Piece],
    t: float,
    laws: list[Marginal],
    rtol: float,
) -> Iterator[Part]:
    for piece in pieces:
        tile = replace(tiling, results=[piece.result], polynomial=is_polynomial([piece]))
        with collective(comm):
            axes = axes_of(tile, laws)
        share = comm.bcast(np.prod([sum(segment.mass for segment in row) for row in axes]))
        if share > 0:
            yield share, *_piece_moments(comm, tile, piece, t, axes, rtol)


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
        floor = floors_of(tile, np.array([t]), axes)[0] / scale
        surrogate = _fit_coordinates(snapshot, piece.domain, gram, axes, rtol, floor)
        return surrogate.mean(), np.linalg.qr(surrogate.deviations(), "r")

    return _in_rows(snapshot, *on_root(comm, moments))


def _in_rows(
    snapshot: Snapshot, mean: NDArray[Any], factor: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The mean and the deviation, from the coordinates' mean and the factor of their covariance."""
    blocks = np.array_split(snapshot.vectors, len(snapshot.vectors) // 4096 + 1)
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
