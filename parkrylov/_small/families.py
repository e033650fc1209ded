"""Polynomial bases in one variable x: Chebyshev on [-1, 1] and Taylor on the unit disc.

A family gives the products and the values of its polynomials, and a partition of its set into
cells on which errors are tracked. J is the matrix of multiplication by x.
"""

from math import comb
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .ranges import Disc, Range


class Chebyshev:
    """p_0 = 1 and p_k = √2 T_k. They are orthonormal, so J is symmetric."""

    largest_value = np.sqrt(2.0)

    @staticmethod
    def power(k: int) -> dict[int, float]:
        """The coefficients of x^k, by degree."""
        return {d: comb(k, (k - d) // 2) / 2**k * (2**0.5 if d else 1) for d in range(k, -1, -2)}

    @staticmethod
    def links(i: NDArray[Any], j: NDArray[Any]) -> list[tuple[NDArray[Any], Any]]:
        """Each degree k for which p_k p_j holds p_i, and how much of it."""
        halves = np.sign(i) + np.sign(j) - 2
        return [(k, 2.0 ** ((halves - np.sign(k)) / 2)) for k in (i + j, abs(i - j))]

    @staticmethod
    def values(x: NDArray[Any], size: int, order: int = 0) -> NDArray[Any]:
        """The derivatives of this order of the first `size` polynomials, one row for each x."""
        x = np.clip(np.real(x), -1, 1)
        table = np.cos(np.outer(np.arange(size), np.arccos(x)))
        for r in range(1, min(order, size) + 1):
            lower, table = table, np.zeros_like(table)
            table[1:2] = r == 1
            for k in range(1, size - 1):
                table[k + 1] = 2 * x * table[k] + 2 * r * lower[k] - table[k - 1]
        table[1:] *= np.sqrt(2.0)
        return table.T

    @staticmethod
    def cells(count: int, samples: int) -> NDArray[Any]:
        """`samples` points in each cell, its edges included. Cells are equal in arccos x."""
        angles = np.arange(count)[:, None] + np.linspace(0, 1, samples)
        return -np.cos(angles * np.pi / count)

    @staticmethod
    def locate(x: complex, count: int) -> int:
        return min(int(np.arccos(np.clip(-x.real, -1, 1)) / np.pi * count), count - 1)

    @staticmethod
    def probes(count: int) -> NDArray[Any]:
        return np.linspace(-1, 1, count)

    @classmethod
    def interpolation(cls, x: NDArray[Any], count: int) -> NDArray[Any]:
        """Weights on the probes for each x. They overestimate a convex function."""
        return np.maximum(1 - abs(x.real[:, None] - cls.probes(count)) * (count - 1) / 2, 0)


class Taylor:
    """p_k = x^k, so J is the down-shift."""

    largest_value = 1.0
    _RINGS = 2

    @staticmethod
    def power(k: int) -> dict[int, float]:
        return {k: 1.0}

    @staticmethod
    def links(i: NDArray[Any], j: NDArray[Any]) -> list[tuple[NDArray[Any], Any]]:
        return [(abs(i - j), i >= j)]

    @staticmethod
    def values(x: NDArray[Any], size: int, order: int = 0) -> NDArray[Any]:
        """The derivatives of this order of the first `size` polynomials, one row for each x."""
        degrees = np.arange(size)
        falling = np.prod(degrees[:, None] - np.arange(min(order, size)), axis=1, dtype=float)
        return falling * x[:, None] ** np.maximum(degrees - order, 0)

    @classmethod
    def cells(cls, count: int, samples: int) -> NDArray[Any]:
        """Points on both arcs of each cell. Cells are sectors of rings."""
        sectors = count // cls._RINGS
        turns = (np.arange(sectors)[:, None] + np.linspace(0, 1, 4 * samples - 3)) / sectors
        arcs = np.exp(2j * np.pi * turns)
        rings = [np.hstack([ring * arcs, (ring + 1) * arcs]) for ring in range(cls._RINGS)]
        return np.vstack(rings) / cls._RINGS

    @classmethod
    def locate(cls, x: complex, count: int) -> int:
        sectors = count // cls._RINGS
        ring = min(int(abs(x) * cls._RINGS), cls._RINGS - 1)
        return ring * sectors + int(np.angle(x) / (2 * np.pi) % 1 * sectors) % sectors

    @staticmethod
    def probes(count: int) -> NDArray[Any]:
        return np.exp(2j * np.pi * np.arange(count) / count)

    @classmethod
    def interpolation(cls, x: NDArray[Any], count: int) -> NDArray[Any]:
        """Poisson weights on the probes for each x. They overestimate a subharmonic function."""
        weights = 1 / (abs(x[:, None] - cls.probes(count)) ** 2 + 1e-12)
        return weights / weights.sum(axis=1, keepdims=True)


Family: TypeAlias = type[Chebyshev] | type[Taylor]


def family_of(parameter_range: Range) -> Family:
    return Taylor if isinstance(parameter_range, Disc) else Chebyshev
