"""Undoing the zero-filling of k-space by which the scanner interpolated a series."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from hippo_bids.core.dwi import DwiSeries
from hippo_bids.core.image import Array, Image
from hippo_bids.core.notes import Note
from hippo_bids.core.scratch import VolumeStack, read_floats
from hippo_bids.imaging.filters import along_axes
from hippo_bids.imaging.interpolation import sinc_matrix

# Less interpolation than this hardly correlates the noise of neighbouring voxels.
_LEAST_FACTOR = 1.2
# The edge of the spectrum is blurred outwards, so one just beyond these is taken for them.
_USUAL_FACTORS = (4 / 3, 1.5, 2.0)
_SPECTRUM_VOLUMES = 4
_FEWEST_LINES = 32
# Taking the magnitude spreads some power beyond the acquired frequencies, so the fall is finite.
_LEAST_FALL = 2.5
_MOST_POWER_BEYOND = 0.15


def _power(series: DwiSeries, axis: int) -> Array:
    """Along one axis, in the most weighted volumes, whose highest frequencies are mostly noise."""
    volumes = np.argsort(np.nan_to_num(series.gradients.bvals))[-_SPECTRUM_VOLUMES:]
    lines = np.array(
        [read_floats(np.moveaxis(series.image.data[..., v], axis, -1)) for v in volumes]
    )
    return (fft.dct(lines, axis=-1) ** 2).mean(axis=(0, 1, 2))


def _edge(power: Array) -> int | None:
    """The number of frequencies below a sudden and lasting fall in power, if there is one."""
    size, width = len(power), max(2, len(power) // 24)
    logs = np.log(np.maximum(power, 1e-6 * power[size // 4] + 1e-30))
    edges = np.arange(size // 4 + 1, int(size / _LEAST_FACTOR) + 1)
    falls = np.array([logs[k - width : k].mean() - logs[k : k + width].mean() for k in edges])
    edge = int(edges[falls.argmax()])
    beyond = power[(edge + size) // 2 :].mean() / power[edge - 2 * width : edge].mean()
    return edge if falls.max() > np.log(_LEAST_FALL) and beyond < _MOST_POWER_BEYOND else None


def acquired_shape(series: DwiSeries) -> tuple[int, ...]:
    """From the spectrum, where it shows an edge along both axes of a slice; else as stated.

    Partial Fourier puts an edge on one axis only.
    """
    shape = np.array(series.image.grid.shape)
    axes = [axis for axis in range(3) if axis != series.slice_axis]
    stated = np.rint(shape[axes] / series.interpolation_factor).astype(int)
    found = stated if series.interpolation_factor >= _LEAST_FACTOR else shape[axes]
    if shape[axes].min() >= _FEWEST_LINES:
        edges = [_edge(_power(series, axis)) for axis in axes]
        if None not in edges:
            # Partial Fourier may lower one edge, so the higher one serves for both.
            factor = float(np.min(shape[axes] / np.array(edges)))
            usual = min(_USUAL_FACTORS, key=lambda usual: abs(np.log(usual / factor)))
            seen = np.rint(shape[axes] / (usual if 0.97 < usual / factor < 1.1 else factor)).astype(
                int
            )
            found = found if np.allclose(seen, found, rtol=0.06) else seen
    shape[axes] = found
    return tuple(shape.tolist())


def on_matrix(image: Image, shape: tuple[int, ...]) -> Image:
    """A 4D image sampled at fewer voxels over the same field of view.

    It is not smoothed first: at the acquired spacing, the noise of neighbours is independent again.
    """
    if image.grid.shape == shape:
        return image
    steps = np.array(image.grid.shape) / shape
    matrices = [
        sinc_matrix(size, step * (np.arange(count) + 0.5) - 0.5)
        for size, count, step in zip(image.grid.shape, shape, steps, strict=True)
    ]
    stack = VolumeStack((*shape, image.data.shape[3]), np.float32)
    nearest = np.ix_(*(np.argmax(matrix, axis=1) for matrix in matrices))
    for index in range(image.data.shape[3]):
        volume = read_floats(image.data[..., index])
        values = along_axes(matrices, volume)
        values = np.abs(values) if volume.min() >= 0 else values
        stack.put(index, values * (volume[nearest] != 0))
    to_old = np.diag([*steps, 1.0])
    to_old[:3, 3] = (steps - 1) / 2
    return Image(stack.finish(), image.affine @ to_old)


def without_zero_filling(series: DwiSeries, notes: list[Note]) -> DwiSeries:
    """BIDS counts the readout time in stored voxels, so it shrinks with their number."""
    shape, stored = acquired_shape(series), series.image.grid.shape
    if shape == stored:
        return series
    before, after = (" × ".join(map(str, sizes)) for sizes in (stored, shape))
    text = (
        f"{series.name} was interpolated by the scanner. It was resampled from {before} to the "
        f"acquired {after} voxels, on which noise and ringing can be estimated."
    )
    notes.append(Note("assumed", text, code="zero-filled"))
    readout_s = series.readout_s
    if readout_s and series.phase_axis is not None:
        readout_s *= shape[series.phase_axis] / stored[series.phase_axis]
    image = on_matrix(series.image, shape)
    return replace(series, image=image, readout_s=readout_s, interpolation_factor=1.0)
