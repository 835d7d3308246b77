"""Replacing lost slices by what the other volumes predict."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.diffusion.geometry import Distortion, Sampler, head_points
from hippo_bids.diffusion.motion.shells import Predictor, VolumeSet, volume_sets
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.interpolation import evaluate_spline, spline_coefficients

# Numbers of the series, the volume and the slice (in canonical orientation).
Dropout = tuple[int, int, int]


def known_dropouts(series: Sequence[Series]) -> set[Dropout]:
    """The lost slices that the screening of the raw series found."""
    return {
        (number, volume, index)
        for number, one in enumerate(series)
        for volume, index in np.argwhere(one.repairs.lost).tolist()
    }


def replace_dropouts(
    crops: Sequence[Image],
    series: Sequence[Series],
    distortion: Distortion,
    dropouts: Collection[Dropout],
) -> dict[Dropout, bool]:
    """Overwrite the lost slices in a crop of each series by the other volumes' prediction.

    Returns those that lay in the crops, and whether each could be predicted. The other volumes are
    sampled where the same tissue was. Volumes with ``slice_motion`` are left to their reslicing.
    """
    replaced = {}
    for volumes in volume_sets(series):
        present = {member: crops[member[0]] for member in volumes.members}
        splines: dict[tuple[int, int], Array] = {}
        for number, volume, index in sorted(d for d in dropouts if d[:2] in present):
            one, crop = series[number], present[number, volume]
            corner = np.rint(one.grid.to_voxel(crop.affine[:3, 3])).astype(int)
            local = index - corner[one.slice_axis]
            if not 0 <= local < crop.data.shape[one.slice_axis]:
                continue
            replaced[number, volume, index] = True
            if volume in one.slice_motion:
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
            if predicted is None:
                replaced[number, volume, index] = False
            else:
                crop.data[(*voxels.T, volume)] = predicted / samplers[number].scale(volume)
    return replaced


def _predict(
    volumes: VolumeSet,
    target: int,
    samplers: Sequence[Sampler],
    splines: dict[tuple[int, int], Array],
    grids: dict[tuple[int, int], Grid],
    dropouts: Collection[Dropout],
) -> Array | None:
    """One volume's signal at the samplers' points, from the volumes that are undamaged there."""
    signals = {}
    for row, (number, volume) in enumerate(volumes.members):
        sampler = samplers[number]
        if row == target or volume in sampler.series.slice_motion:
            continue
        positions = sampler.indices(volume)[:, sampler.series.slice_axis]
        reached = range(int(np.floor(positions.min() + 0.1)), int(positions.max() + 0.9) + 1)
        if not any((number, volume, index) in dropouts for index in reached):
            indices = sampler.indices(volume, grids[number, volume])
            signals[row] = evaluate_spline(splines[number, volume], indices) * sampler.scale(volume)
    if len(signals) < (1 if volumes.is_isotropic else 2):
        return None
    donors, known = np.array(list(signals)), np.array(list(signals.values()))
    if volumes.is_isotropic:
        return known.mean(axis=0)
    return Predictor(volumes, known, donors).weights(target, donors) @ known
