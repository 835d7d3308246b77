"""The compiled loops of :mod:`hippo_bids.imaging.interpolation`.

Arrays are float32, and ``indices`` have one row for each axis.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from hippo_bids.core.image import Array

PAD = 2
_POINTS_IN_CACHE = 240


@intrinsic
def _weighted_block(_typing: Any, coefficients: Any, corner: Any, weights: Any) -> Any:
    """The sum over the 4 × 4 × 4 block from a flat index, with four floats to an operation.

    ``weights`` are four for each axis. Numba does not vectorise so short a loop by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        four, lane = ir.VectorType(ir.FloatType(), 4), ir.IntType(32)
        _, size_y, size_z = cgutils.unpack_tuple(builder, array.shape)
        first, factors = builder.gep(array.data, [arguments[1]]), arguments[2]

        def packed(places: Any) -> Any:
            vector = four(None)
            for index, place in enumerate(places):
                factor = builder.extract_value(factors, place)
                vector = builder.insert_element(vector, factor, lane(index))
            return vector

        def product(one: Any, other: Any, added: Any = None) -> Any:
            result = builder.fmul(one, other, flags=["contract"])
            return result if added is None else builder.fadd(result, added, flags=["contract"])

        def line(i: int, j: int) -> Any:
            row = builder.add(builder.mul(size_y.type(i), size_y), size_y.type(j))
            address = builder.gep(first, [builder.mul(row, size_z)])
            return builder.load(builder.bitcast(address, four.as_pointer()), align=4)

        block = None
        for i in range(4):
            plane = None
            for j in range(4):
                plane = product(line(i, j), packed([4 + j] * 4), plane)
            block = product(plane, packed([i] * 4), block)
        block = product(block, packed(range(8, 12)))
        a, b, c, d = (builder.extract_element(block, lane(k)) for k in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return numba.float32(coefficients, corner, weights), generate


@numba.njit(cache=True, nogil=True, inline="always")
def _split(position: Any, lowest: Any, highest: Any) -> tuple:
    """The voxel below a position that is kept within bounds, NaN too, and the rest beyond it."""
    position = position if position > lowest else lowest
    position = position if position < highest else highest
    below = np.floor(position)
    return np.int32(below), position - below


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _cubic_weights(positions: Array, size: int, corners: Array, weights: Array) -> None:
    """Fill one axis' four rows of weights, and add that axis to the blocks' flat indices."""
    first, last = np.float32(-0.5), np.float32(size - 2 * PAD - 0.5)
    sixth, half, two_thirds = np.float32(1 / 6), np.float32(0.5), np.float32(2 / 3)
    one, row = np.float32(1), _POINTS_IN_CACHE
    for i in range(len(positions)):
        below, after = _split(positions[i], first, last)
        before = one - after
        corners[i] = corners[i] * size + below + PAD - 1
        weights[i] = sixth * before * before * before
        weights[i + row] = two_thirds - after * after * (one - half * after)
        weights[i + 2 * row] = two_thirds - before * before * (one - half * before)
        weights[i + 3 * row] = sixth * after * after * after


@numba.njit(cache=True, nogil=True)
def cubic_values(coefficients: Array, indices: Array, values: Array) -> None:
    """The weights are found for many points at a time, in loops that vectorise."""
    row = _POINTS_IN_CACHE
    corners = np.empty(row, np.int64)
    w = np.empty(12 * row, np.float32)
    for start in range(0, len(values), row):
        found = values[start : start + row]
        corners[:] = 0
        for axis in range(3):
            positions = indices[axis, start : start + row]
            _cubic_weights(positions, coefficients.shape[axis], corners, w[4 * axis * row :])
        for i in range(len(found)):
            x = (w[i], w[i + row], w[i + 2 * row], w[i + 3 * row])
            y = (w[i + 4 * row], w[i + 5 * row], w[i + 6 * row], w[i + 7 * row])
            z = (w[i + 8 * row], w[i + 9 * row], w[i + 10 * row], w[i + 11 * row])
            found[i] = _weighted_block(coefficients, corners[i], x + y + z)  # type: ignore[call-arg]


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def linear_values(volume: Array, indices: Array, values: Array) -> None:
    last_x, last_y, last_z = volume.shape[0] - 1, volume.shape[1] - 1, volume.shape[2] - 1
    zero, one = np.float32(0), np.float32(1)
    for point in range(len(values)):
        x, past_x = _split(indices[0, point], zero, np.float32(last_x))
        y, past_y = _split(indices[1, point], zero, np.float32(last_y))
        z, past_z = _split(indices[2, point], zero, np.float32(last_z))
        # Unsigned indices spare the test for negative ones.
        near, far, total = np.uint64(z), np.uint64(min(z + 1, last_z)), zero
        for i in range(2):
            for j in range(2):
                at_x, at_y = np.uint64(min(x + i, last_x)), np.uint64(min(y + j, last_y))
                line = (one - past_z) * volume[at_x, at_y, near] + past_z * volume[at_x, at_y, far]
                total += (past_x if i else one - past_x) * (past_y if j else one - past_y) * line
        values[point] = total


@numba.njit(cache=True, nogil=True)
def within_box(indices: Array, centre: Array, reach: Array, inside: Array) -> None:
    for point in range(len(inside)):
        inside[point] = (
            (abs(indices[0, point] - centre[0]) <= reach[0])
            & (abs(indices[1, point] - centre[1]) <= reach[1])
            & (abs(indices[2, point] - centre[2]) <= reach[2])
        )
