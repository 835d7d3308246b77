"""Motion, eddy currents and outliers, which are estimated in turn since each biases the other."""

from __future__ import annotations

from collections.abc import Sequence

from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.diffusion.geometry import Distortion
from hippo_bids.diffusion.head import HeadSteps
from hippo_bids.diffusion.motion.aligned import SliceReader
from hippo_bids.diffusion.motion.coarse_volumes import CoarseVolumes
from hippo_bids.diffusion.motion.dropouts import Dropout, known_dropouts
from hippo_bids.diffusion.motion.estimator import MotionEstimator
from hippo_bids.diffusion.motion.misfits import Misfits, find_misfits
from hippo_bids.diffusion.motion.shells import VolumeSet, volume_sets
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.verdicts import flag_direction_order


def correct_motion(
    series: list[Series],
    distortion: Distortion,
    mask: Image,
    coarse: CoarseVolumes,
    steps: HeadSteps,
    notes: list[Note],
    threads: int,
) -> tuple[list[Series], set[Dropout]]:
    """The series with the poses of their volumes and slices, and the slices to be replaced.

    The order of the gradient directions is checked here, whichever repairs are skipped.
    """
    estimator = MotionEstimator(series, distortion, mask, threads, coarse)
    dropouts = known_dropouts(series)

    def judged(aligned: list[Series], sets: Sequence[VolumeSet]) -> dict[VolumeSet, Misfits]:
        reader = SliceReader(aligned, distortion, mask, coarse)
        return find_misfits(reader, sets, dropouts, steps.slice_motion, threads)

    # The mask lies on every shell's brain only once the shells are aligned with each other.
    series = estimator.align(dropouts)
    by_set = judged(series, volume_sets(series))
    if steps.outliers:
        realigned = {
            volumes: lost
            for volumes, found in by_set.items()
            if (lost := {d for d in found.dropouts - dropouts if d[:2] not in found.slice_motion})
        }
        if realigned:
            series = estimator.align(dropouts.union(*realigned.values()))
        # The slices' poses are relative to their volume's, which may just have changed.
        if outdated := [volumes for volumes in realigned if by_set[volumes].slice_motion]:
            by_set |= judged(series, outdated)
        dropouts = dropouts.union(*(found.dropouts for found in by_set.values()))
    for volumes, found in by_set.items():
        series = found.placed(series)
        if found.is_disordered:
            notes.append(flag_direction_order(volumes, series))
    if count := sum(map(len, estimator.unaligned)):
        text = f"{count} volumes show too little of the brain for their motion to be corrected."
        notes.append(Note("warning", text, code="motion-uncorrected"))
    return series, dropouts
