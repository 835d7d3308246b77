"""Separable filters and resampling, for matrices that are zero outside a narrow band."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.image import Array


class Band:
    """A matrix, stored as the run of each row that holds its non-zero entries."""

    def __init__(self, matrix: Array) -> None:
        is_used, size = matrix != 0, matrix.shape[1]
        firsts, stops = is_used.argmax(axis=1), size - is_used[:, ::-1].argmax(axis=1)
        width = (stops - firsts)[is_used.any(axis=1)].max(initial=1)
        self._firsts = np.minimum(firsts, size - width)
        places = self._firsts[:, None] + np.arange(width)
        self._weights = np.take_along_axis(matrix, places, 1).astype(np.float32, order="C")
        self._size = size

    def __call__(self, stacks: Array) -> Array:
        """The matrix times each of ``stacks`` (count, old size, length), as float32."""
        from hippo_bids.imaging.grid_kernels import banded_product  # Numba is slow to import

        if stacks.shape[1] != self._size:
            raise ValueError(f"the matrix takes {self._size} rows, not {stacks.shape[1]}")
        products = np.empty((len(stacks), len(self._weights), stacks.shape[2]), np.float32)
        stacks = np.require(stacks, np.float32, ["C", "W"])
        banded_product(self._weights, self._firsts, stacks, products)
        return products


class SeparableMap:
    """``filters.along_axes`` for banded matrices (new size, old size); None keeps an axis."""

    def __init__(self, matrices: Sequence[Array | None]) -> None:
        self._first, self._second = (None if m is None else Band(m) for m in matrices[:2])
        # Along the last axis, a band would not vectorise.
        self._third = None if matrices[2] is None else matrices[2].T.astype(np.float32)

    def __call__(self, volume: Array) -> Array:
        if self._first:
            volume = self._first(volume.reshape(1, len(volume), -1)).reshape(-1, *volume.shape[1:])
        if self._second:
            volume = self._second(volume)
        if self._third is not None:
            lines = volume.reshape(-1, volume.shape[2])
            volume = (lines @ self._third).reshape(*volume.shape[:2], -1)
        return volume
