"""Slices that lost signal to movement during the diffusion encoding."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.geometry import Distortion, Sampler, head_points
from hippo_bids.diffusion.motion.coarse_volumes import CoarseVolumes
from hippo_bids.diffusion.motion.shells import Predictor, VolumeSet, volume_sets
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.interpolation import evaluate_spline, is_inside, spline_coefficients
from hippo_bids.imaging.resample import resample_labels

# Numbers of the series, the volume and the slice (in canonical orientation).
Dropout = tuple[int, int, int]

_FEWEST_VOLUMES = 4
_FEWEST_POINTS = 60
_LEAST_LOSS = 0.1
_STANDARD_DEVIATIONS = 5.0


def find_dropouts(
    series: Sequence[Series],
    distortion: Distortion,
    mask: Image,
    coarse: CoarseVolumes,
    threads: int = 1,
) -> set[Dropout]:
    """The slices whose mean in the brain falls well short of the other volumes' prediction.

    ``coarse`` must have been prepared.
    """
    reducers = coarse.in_plane_reducers
    grid = reducers[0].grid
    core = mask.with_data(ndimage.binary_erosion(mask.data, border_value=1))
    points = grid.to_world(np.argwhere(resample_labels(core, grid).data))
    samplers = [Sampler(one, distortion, points) for one in series]

    def search(volumes: VolumeSet) -> list[Dropout]:
        signals = np.empty((len(volumes), len(points)), np.float32)
        slices, seen = np.empty(signals.shape, int), np.ones(len(points), bool)
        for row, (number, volume) in enumerate(volumes.members):
            one, reducer = series[number], reducers[number]
            indices = samplers[number].indices(volume, reducer.grid)
            seen &= is_inside(indices, reducer.grid.shape, margin=0.01)
            slices[row] = indices[:, one.slice_axis] = np.rint(indices[:, one.slice_axis])
            data = coarse.in_plane[number, volume]
            signals[row] = ndimage.map_coordinates(data, indices.T, order=1, mode="nearest")
            signals[row] *= samplers[number].scale(volume)
        if seen.sum() < 3 * _FEWEST_POINTS:
            return []
        lost = _lost_slices(volumes, signals[:, seen], slices[:, seen])
        return [(*volumes.members[int(row)], int(index)) for row, index in np.argwhere(lost)]

    sets = [volumes for volumes in volume_sets(series) if len(volumes) >= _FEWEST_VOLUMES]
    sets.sort(key=len, reverse=True)  # so that the threads end together
    return {dropout for found in ordered_map(search, sets, threads) for dropout in found}


def _lost_slices(volumes: VolumeSet, signals: Array, slices: Array) -> Array:
    """Whether each (volume, slice) is lost, given each point's signal and slice in each volume."""
    shape = (len(volumes), slices.max() + 1)
    cells = slices + shape[1] * np.arange(shape[0])[:, None]

    def sums(values: Array) -> Array:
        return np.bincount(cells.ravel(), values.ravel(), shape[0] * shape[1]).reshape(shape)

    def shortfall(predicted: Array) -> tuple[Array, Array]:
        ratios = np.ma.masked_array(measured / np.maximum(sums(predicted), 1e-9), too_small)
        ratios = ratios / np.ma.median(ratios, axis=1)[:, None]
        deviations = np.abs(ratios - 1)
        spread = 1.48 * np.ma.maximum(np.ma.median(deviations, axis=0), np.ma.median(deviations))
        return (1 - ratios).filled(0), spread.filled(np.inf)

    measured, too_small = sums(signals), sums(np.ones_like(signals)) < _FEWEST_POINTS
    # The median makes a first guess that other dropouts cannot spoil.
    predicted = np.broadcast_to(np.median(signals, axis=0), signals.shape)
    loss, spread = shortfall(predicted)
    lost = loss > np.maximum(_LEAST_LOSS, 3 * spread)
    for _ in range(2):
        mended = np.where(lost.ravel()[cells], predicted, signals)
        predicted = Predictor(volumes, mended).each_from_the_rest(mended)
        loss, spread = shortfall(predicted)
        lost = loss > np.maximum(_LEAST_LOSS, _STANDARD_DEVIATIONS * spread)
    return lost


def replace_dropouts(
    crops: Sequence[Image],
    series: Sequence[Series],
    distortion: Distortion,
    dropouts: Collection[Dropout],
) -> list[Dropout]:
    """Overwrite the lost slices in a crop of each series by the other volumes' prediction.

    Returns those that lay in the crops. The other volumes are sampled where the same tissue was.
    """
    replaced = []
    for volumes in volume_sets(series):
        present = {member: crops[member[0]] for member in volumes.members}
        splines: dict[tuple[int, int], Array] = {}
        for number, volume, index in sorted(d for d in dropouts if d[:2] in present):
            one, crop = series[number], present[number, volume]
            corner = np.rint(one.grid.to_voxel(crop.affine[:3, 3])).astype(int)
            local = index - corner[one.slice_axis]
            if not 0 <= local < crop.data.shape[one.slice_axis]:
                continue
            splines = splines or {
                m: spline_coefficients(present[m].data[..., m[1]]) for m in present
            }
            voxels = np.indices(crop.grid.shape).take(local, one.slice_axis + 1).reshape(3, -1).T
            points = head_points(one, distortion, volume, voxels + corner)
            samplers = [Sampler(other, distortion, points) for other in series]
            grids = {member: image.grid for member, image in present.items()}
            target = volumes.members.index((number, volume))
            predicted = _predict(volumes, target, samplers, splines, grids, dropouts)
            if predicted is not None:
                crop.data[(*voxels.T, volume)] = predicted / samplers[number].scale(volume)
                replaced.append((number, volume, index))
    return replaced


def _predict(
    volumes: VolumeSet,
    target: int,
    samplers: Sequence[Sampler],
    splines: dict[tuple[int, int], Array],
    grids: dict[tuple[int, int], Grid],
    dropouts: Collection[Dropout],
) -> Array | None:
    """One volume's signal at the samplers' points, from the volumes that are sound there."""
    signals = {}
    for row, (number, volume) in enumerate(volumes.members):
        if row == target:
            continue
        sampler = samplers[number]
        positions = sampler.indices(volume)[:, sampler.series.slice_axis]
        reached = range(int(np.floor(positions.min() + 0.1)), int(positions.max() + 0.9) + 1)
        if not any((number, volume, index) in dropouts for index in reached):
            indices = sampler.indices(volume, grids[number, volume])
            signals[row] = evaluate_spline(splines[number, volume], indices) * sampler.scale(volume)
    if len(signals) < 2:
        return None
    donors, known = np.array(list(signals)), np.array(list(signals.values()))
    return Predictor(volumes, known, donors).weights(target, donors) @ known
