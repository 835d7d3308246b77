"""Accuracy, robustness and speed of the built-in segmentation, on real scans.

python benchmarks/anatomy.py [oasis] [decathlon] [heads] [robustness] [refusal] [flags] [speed]
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import Rows, chosen_parts, real_data, run_measured, show
from nibabel.affines import from_matvec

from hippo_bids.anatomy import segment_hippocampi
from hippo_bids.anatomy.localise import clean_intensities, locate_brain, locate_hippocampus
from hippo_bids.anatomy.segment import segment_box, segment_side
from hippo_bids.core.box import window_around
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image, transform_points, voxel_centres_mm
from hippo_bids.core.regions import HEMISPHERES, WHOLE, dice
from hippo_bids.imaging.resample import resample
from hippo_bids.io.formats.images import read_image, read_label_image
from hippo_bids.simulate import anatomy as simulate

LEFT_CENTRE_MNI = np.array([-26.0, -22.0, -14.0])
SPEED_SCRIPT = """
import sys, pathlib
from hippo_bids.anatomy import segment_hippocampi
from hippo_bids.io.images import read_image
assert len(segment_hippocampi(read_image(pathlib.Path(sys.argv[1])))) == 2
"""


def overlap(found: Image, truth: Image) -> float:
    """Dice on the truth's grid, over a box that holds both."""
    points_mm = [found.grid.corners_mm(), voxel_centres_mm(truth)]
    truth = truth.crop(window_around(truth.grid, np.vstack(points_mm)))
    return dice(resample(found.with_data(found.data * 1.0), truth.grid).data >= 0.5, truth.data)


def reference_sides(t1w: Path, dataset: Path, derivative: str) -> dict[str, Image]:
    name = str(t1w.relative_to(dataset)).replace("_T1w", "_dseg")
    labels = read_label_image(dataset / "derivatives" / derivative / name).canonical()
    from_label = {"L": labels.data == 1, "R": labels.data == 2}
    return {hemi: labels.with_data(voxels) for hemi, voxels in from_label.items()}


def oasis(data: Path) -> Rows:
    dices, scores, flagged = [], [], 0
    volumes: dict[tuple[str, str], list[tuple[float, float]]] = {}
    icvs: dict[str, list[tuple[float, int]]] = {}
    for path in sorted(data.glob("oasis/sub-*/*/anat/*_T1w.nii.gz")):
        t1w, person = clean_intensities(read_image(path)), path.name.split("_")[0]
        brain = locate_brain(t1w)
        icvs.setdefault(person, []).append((brain.intracranial_volume_mm3, (t1w.data > 0).sum()))
        for hemi, truth in reference_sides(path, data / "oasis", "manual").items():
            found = segment_side(t1w, brain, hemi)
            dices.append(overlap(found.segmentation.mask, truth))
            scores.append(found.quality.score)
            flagged += len(found.flags)
            pair = (found.volumes_mm3[WHOLE], truth.data.sum())
            volumes.setdefault((person, hemi), []).append(pair)
    ours, experts = np.vstack(list(volumes.values())).T
    rescans = np.array([pairs for pairs in volumes.values() if len(pairs) == 2])
    change = 100 * np.ptp(rescans, axis=1) / rescans.mean(axis=1)
    yield "OASIS Dice, mean", np.mean(dices), ">= 0.825 (hippodeep 0.820)"
    yield "OASIS Dice, lowest", min(dices), ">= 0.75 (hippodeep 0.773)"
    yield "volume correlation", np.corrcoef(ours, experts)[0, 1], ">= 0.83 (hippodeep 0.82)"
    yield "volume over the experts'", ours.sum() / experts.sum()
    yield "rescan difference, largest %", change[:, 0].max(), "<= 2.5"
    yield "the experts' own, largest %", change[:, 1].max()
    yield "lowest quality score", min(scores)
    yield "flagged", flagged, "0"
    yield "ICV against stripped volume, r", np.corrcoef(np.vstack(list(icvs.values())).T)[0, 1]
    repeated = np.array([pairs for pairs in icvs.values() if len(pairs) == 2])[..., 0]
    yield "ICV rescan, largest %", 100 * (np.ptp(repeated, axis=1) / repeated.mean(axis=1)).max()


def decathlon(data: Path) -> Rows:
    """A crop has no head to locate, so the box starts at its centre."""
    wholes, heads = [], []
    for name in (Path(__file__).parents[1] / "training/held_out.txt").read_text().split():
        crop = read_image(data / f"decathlon/images/{name}.nii.gz")
        truth = read_label_image(data / f"decathlon/labels/{name}.nii.gz").data
        centre = from_matvec(np.eye(3), crop.grid.corners_mm().mean(axis=0))
        found = segment_box(crop, centre, "L").segmentation
        head = found.mask.with_data(found.regions()["head"])
        wholes.append(overlap(found.mask, crop.with_data(truth > 0)))
        heads.append(overlap(head, crop.with_data(truth == 1)))
    yield f"Decathlon Dice, mean of {len(wholes)} held out", np.mean(wholes), ">= 0.91"
    yield "Decathlon Dice, lowest", min(wholes)
    yield "Decathlon Dice of the head, mean", np.mean(heads)


def heads(data: Path) -> Rows:
    for dataset in (data / "philips", data / "siemens"):
        (path,) = dataset.glob("sub-*/anat/*_T1w.nii.gz")
        found = segment_hippocampi(read_image(path))
        for hemi, truth in reference_sides(path, dataset, "reference").items():
            figure = overlap(found[hemi].segmentation.mask, truth)
            yield f"{dataset.name} {hemi}, Dice with hippodeep", figure, ">= 0.75"


def _harder_copies(t1w: Image, rng: np.random.Generator) -> Iterator[tuple[str, Image, Any]]:
    still, voxel_mm = np.eye(4), max(1.5, t1w.grid.voxel_size_mm.max())
    tilt = simulate.random_movement(t1w, rng, degrees=30, shift_mm=0)
    shift = simulate.random_movement(t1w, rng, degrees=0, shift_mm=100)
    yield "tilted 30°", simulate.move_head(t1w, tilt, voxel_mm), tilt
    yield "shifted 100 mm", simulate.move_head(t1w, shift, 2), shift
    yield "bias field", simulate.add_bias_field(t1w, rng), still
    yield "MP2RAGE background", simulate.add_mp2rage_background(t1w, rng), still
    yield "2 mm", simulate.move_head(t1w, still, 2), still
    both = simulate.random_movement(t1w, rng, degrees=30, shift_mm=100)
    moved = simulate.move_head(simulate.add_bias_field(t1w, rng, ratio=2), both, 2)
    yield "all at once", simulate.add_mp2rage_background(moved, rng), both


def _perturb(path: Path, seed: int) -> tuple[dict[str, float], float, bool]:
    """Each copy's worse error in mm; for one side of the hardest copy, its Dice and any flag."""
    t1w = clean_intensities(read_image(path))
    brain = locate_brain(t1w)
    poses = {hemi: locate_hippocampus(t1w, brain, hemi)[0] for hemi in HEMISPHERES}
    errors_mm = {}
    for name, copy, movement in _harder_copies(t1w, np.random.default_rng(seed)):
        copy = clean_intensities(copy)
        try:
            moved_brain = locate_brain(copy)
        except InputError:
            errors_mm[name], moved_brain = np.inf, None
            continue
        changes = [locate_hippocampus(copy, moved_brain, h)[0] - movement @ poses[h] for h in poses]
        errors_mm[name] = max(np.linalg.norm(transform_points(c, LEFT_CENTRE_MNI)) for c in changes)
    hemi = HEMISPHERES[seed % 2]
    if not (hardest := moved_brain and segment_side(copy, moved_brain, hemi)):
        return errors_mm, 0.0, True
    mask = hardest.segmentation.mask
    moved_back = Image(mask.data, np.linalg.solve(movement, mask.affine))
    untouched = segment_side(t1w, brain, hemi).segmentation.mask
    return errors_mm, overlap(moved_back, untouched), bool(hardest.flags)


def robustness(data: Path) -> Rows:
    """A localisation fails if refused, or over 5 mm from that of the untouched scan."""
    paths = [*sorted(data.glob("*/sub-*/**/*_T1w.nii.gz")), data / "whole-head/T1w.nii.gz"]
    with ProcessPoolExecutor(2) as pool:
        results = list(pool.map(_perturb, paths, range(len(paths))))
    errors_mm, dices, flagged = zip(*results, strict=True)
    for name in errors_mm[0]:
        errors = np.array([scan[name] for scan in errors_mm])
        figure = f"{(errors > 5).sum()} of {len(errors)} failed, worst {errors.max():.1f} mm"
        yield name, figure, "0 failed"
    yield "all at once, Dice with untouched", f"{np.mean(dices):.3f}, lowest {min(dices):.3f}"
    yield "all at once, flagged", f"{sum(flagged)} of {len(dices)}"


def refusal(data: Path) -> Rows:
    (path,) = data.glob("philips/sub-*/anat/*_T1w.nii.gz")
    neck = read_image(path).crop(np.s_[0:170, 0:256, 0:90])
    images = simulate.brainless_images(np.random.default_rng(1)) | {"a real neck": neck}
    for name, image in images.items():
        try:
            locate_brain(clean_intensities(image))
        except InputError:
            yield name, "refused", "refused"
        else:
            yield name, "ACCEPTED", "refused"


def flags(data: Path) -> Rows:
    """Whether the flags catch what noise and a misplaced brain do to the labels."""
    rng, results = np.random.default_rng(0), []
    for path in sorted(data.glob("oasis/sub-*/*/anat/*_T1w.nii.gz"))[::3]:
        t1w = clean_intensities(read_image(path))
        brain, truth = locate_brain(t1w), reference_sides(path, data / "oasis", "manual")["L"]
        noise = rng.standard_normal(t1w.data.shape, np.float32)
        trials = [(t1w.with_data(np.abs(t1w.data + sd * noise)), brain) for sd in (0.1, 0.2, 0.4)]
        for shift_mm in (15, 30):
            wrong = simulate.random_movement(t1w, rng, 15, shift_mm) @ brain.mni_to_world
            trials.append((t1w, replace(brain, mni_to_world=wrong)))
        for scan, pose in trials:
            found = segment_side(scan, pose, "L")
            figure = overlap(found.segmentation.mask, truth) if found else 0
            results.append(
                (figure, found.quality.score if found else 0, not found or bool(found.flags))
            )
    dices, scores, caught = np.transpose(results)
    for name, chosen in (("under 0.7", dices < 0.7), ("over 0.8", dices > 0.8)):
        yield f"flagged, of those with Dice {name}", f"{caught[chosen].sum():.0f} of {chosen.sum()}"
    yield "lowest Dice that was not flagged", dices[caught == 0].min()
    yield f"quality score against Dice, r over {len(dices)}", np.corrcoef(scores, dices)[0, 1]


def speed(data: Path) -> Rows:
    t1w = data / "philips/sub-01/anat/sub-01_T1w.nii.gz"
    measured = run_measured([sys.executable, "-c", SPEED_SCRIPT, t1w])
    yield "both sides of a 1 mm head, s", measured.seconds, "< 20 (hippodeep about 3)"
    yield "CPU seconds", measured.cpu_seconds
    yield "peak memory, GB", measured.peak_gb, "< 1.5"


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (oasis, decathlon, heads, robustness, refusal, flags, speed)
    }
    for chosen in chosen_parts(parts):
        show(parts[chosen](real_data()))
