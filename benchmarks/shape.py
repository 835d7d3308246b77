"""Accuracy, correspondence and speed of the shape model.

python benchmarks/shape.py [SECTION ...]; all sections take about 15 minutes of one core.
"""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
from common import chosen_parts, real_data, run_measured, show
from scipy import ndimage
from shape_penn import penn_label, penn_table

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.io.formats.images import read_image, read_label_image
from hippo_bids.shape import ShapeModel, fit_model, measure_model, refit_model
from hippo_bids.shape.labels import check_label
from hippo_bids.shape.lamellae import Lamellae
from hippo_bids.shape.morphometry import measure_change
from hippo_bids.shape.quality import assess_fit, check_fit
from hippo_bids.shape.rectangle import AXIS_COLUMN, ROWS
from hippo_bids.simulate.shape import crescent, ellipsoid, resampled_copy, rigid_motion

MOTION = rigid_motion(np.array([40, -70, 100]), np.array([13.0, -24, 5]))
HEAD_TURN = rigid_motion(np.array([9, -6, 12]), np.array([13.0, -24, 5]))
MIRROR = np.diag([-1.0, 1, 1, 1])
UPRIGHT = np.eye(3)
MNI_LABEL = "mni-subfields/tpl-MNI152NLin2009aSym_hemi-R_space-T1w_desc-subfields_dseg.nii.gz"
Case = tuple[str, str, Image]


def one_label(path: Path, number: int | None = None) -> Image:
    labels = read_label_image(path)
    mask = labels.data > 0 if number is None else labels.data == number
    box = ndimage.find_objects(mask.view(np.uint8))[0]
    return labels.with_data(mask).crop(tuple(slice(max(0, s.start - 4), s.stop + 4) for s in box))


def oasis_labels() -> Iterator[Case]:
    for path in sorted(real_data().glob("oasis/derivatives/manual/sub-*/*/anat/*.nii.gz")):
        for number, hemi in enumerate("LR", start=1):
            yield path.name.removesuffix("_dseg.nii.gz"), hemi, one_label(path, number)


def fit_all(title: str, cases: Iterable[Case]) -> dict[tuple[str, str], Array]:
    """Print how well the labels fit, and return their thickness maps."""
    rows, thickness = [], {}
    for name, hemi, mask in cases:
        start = time.process_time()
        model = fit_model(mask, hemi, UPRIGHT)
        thickness[name, hemi] = measure_model(model).maps["thickness"]
        seconds = time.process_time() - start
        quality = assess_fit(model, mask)
        notes = check_label(mask, hemi) + check_fit(model, quality, hemi, in_head=True)
        problems = [note.text for note in notes if note.level in ("flag", "warning")]
        if problems:
            print(name, hemi, *problems)
        rows.append(asdict(quality) | {"flagged": len(problems), "cpu_seconds": seconds})
    print(
        f"\n{title}: {len(rows)} labels (targets: mean Dice 0.95, no flipped or intersecting cell)"
    )
    table = pd.DataFrame(rows).agg(["mean", "min", "max"]).T
    show([("", "mean", "least", "most"), *table.itertuples()])
    return thickness


def compare_people(thickness: dict[tuple[str, str], Array]) -> None:
    """Each scan is fitted by itself. Taking away the mean map leaves what is individual."""
    mean_map = np.mean(list(thickness.values()), axis=0)
    rows: list[tuple[object, ...]] = [("r of thickness maps", "pairs", "mean", "least", "most")]
    for title, offset in (("", 0), (", less the mean map", mean_map)):
        pairs: dict[str, list[float]] = {"rescans": [], "different people": []}
        for first, second in itertools.combinations(thickness, 2):
            if first[1] == second[1]:
                is_rescan = first[0].split("_")[0] == second[0].split("_")[0]
                maps = [(thickness[key] - offset).ravel() for key in (first, second)]
                pairs["rescans" if is_rescan else "different people"].append(
                    np.corrcoef(maps)[0, 1]
                )
        rows += [(name + title, len(r), np.mean(r), min(r), max(r)) for name, r in pairs.items()]
    show(rows)


def oasis() -> None:
    compare_people(fit_all("OASIS expert labels", oasis_labels()))


def decathlon() -> None:
    """The side is not recorded, but every crop is stored so that it curves like a left one."""
    paths = sorted(real_data().glob("decathlon/labels/*.nii.gz"))
    fit_all("Decathlon", ((path.name, "L", one_label(path)) for path in paths))


def built_in() -> None:
    from hippo_bids.anatomy import segment_hippocampi

    cases = (
        (path.name, hemi, side.segmentation.mask)
        for path in sorted(real_data().glob("oasis/sub-*/*/anat/*_T1w.nii.gz"))
        for hemi, side in segment_hippocampi(read_image(path)).items()
    )
    compare_people(fit_all("Built-in segmentations of OASIS (rescans: r ≥ 0.9)", cases))


def _copy_errors(mask: Image, hemi: str, voxels_mm: tuple[float, ...]) -> dict[str, list[float]]:
    copies = {
        "rotated": (Image(mask.data, MOTION @ mask.affine), hemi),
        "mirrored": (Image(mask.data, MIRROR @ mask.affine), "L" if hemi == "R" else "R"),
    }
    for voxel_mm in voxels_mm:
        copies[f"rotated onto {voxel_mm} mm voxels"] = resampled_copy(mask, voxel_mm, MOTION), hemi
    original = measure_model(fit_model(mask, hemi)).maps
    errors = {}
    for name, copy in copies.items():
        maps = measure_model(fit_model(*copy)).maps
        errors[name] = [
            np.sqrt(np.mean((maps[metric] - original[metric]) ** 2))
            for metric in ("thickness", "thickness_superior", "thickness_inferior")
        ]
    return errors


def copies() -> None:
    print("\nRMS difference from the original's map, mm (target: 0.1)")
    rows: list[tuple[object, ...]] = [("", "copy", "thickness", "worst", "superior", "inferior")]
    every_fifth = list(oasis_labels())[::5]
    for title, results in (
        ("Penn", [_copy_errors(penn_label(), "R", (0.2, 0.3, 0.5))]),
        ("6 OASIS", [_copy_errors(mask, hemi, (1.0, 0.5)) for _, hemi, mask in every_fifth]),
    ):
        for name in results[0]:
            errors = np.array([result[name] for result in results])
            total, superior, inferior = errors.mean(axis=0)
            rows.append((title, name, total, errors[:, 0].max(), superior, inferior))
    show(rows)


def _find_dent(baseline: ShapeModel, later: Image) -> tuple[str, int, float]:
    change = measure_change(baseline, refit_model(baseline, later, UPRIGHT))
    faces = np.stack([change["thickness_superior"], change["thickness_inferior"]])
    face, row, _ = np.unravel_index(faces.argmin(), faces.shape)
    lamella = Lamellae.of(baseline, 2.0).at(row / (ROWS - 1))
    return ("superior", "inferior")[face], int(lamella), faces.min()


def dent() -> None:
    print("\nA dent 0.5 mm deep and 4.7 mm wide; the later visit is moved onto new voxels")
    rows: list[tuple[object, ...]] = [
        ("label", "face", "lamella", "found", "lamella", "change, mm")
    ]
    _, hemi, expert = next(oasis_labels())
    for name, side, mask in (
        ("Penn, 0.3 mm", "R", penn_label()),
        ("MNI, 1 mm", "R", one_label(real_data() / MNI_LABEL)),
        ("OASIS, 1 mm", hemi, expert),
    ):
        baseline = fit_model(mask, side, UPRIGHT)
        lamellae = Lamellae.of(baseline, 2.0)
        for face, lamella in itertools.product(("superior", "inferior"), (8, 13, 18)):
            row = round(lamellae.middles_u[lamella - 1] * (ROWS - 1))
            centre = baseline.to_world(getattr(baseline, face)[row, AXIS_COLUMN + 6])
            voxel_mm = max(0.3, mask.grid.voxel_size_mm[0])
            later = resampled_copy(mask, voxel_mm, HEAD_TURN, (centre, 0.5))
            rows.append((name, face, lamella, *_find_dent(baseline, later)))
    show(rows)


def known() -> None:
    print("\nSimulated shapes, obliquely sampled: thickness along the long axis (target: 3%)")
    rows: list[tuple[object, ...]] = [("shape", "true, mm", "voxel, mm", "error, %")]
    middle = np.s_[ROWS // 4 : -ROWS // 4, AXIS_COLUMN]
    for true_mm, voxel_mm in itertools.product((3.0, 5.0, 8.0), (1.0, 0.5)):
        maps = measure_model(fit_model(crescent(true_mm, voxel_mm, MOTION), "R")).maps
        error = maps["thickness"][middle].mean() / true_mm - 1
        rows.append(("flat crescent", true_mm, voxel_mm, 100 * error))

        model = fit_model(ellipsoid(np.array([7, 21, true_mm / 2]), voxel_mm, MOTION), "R")
        x, y, _ = transform_points(np.linalg.inv(MOTION), model.to_world(model.medial[middle])).T
        truth = true_mm * np.sqrt(1 - (x / 7) ** 2 - (y / 21) ** 2)
        error = measure_model(model).maps["thickness"][middle].mean() / truth.mean() - 1
        rows.append(("ellipsoid", true_mm, voxel_mm, 100 * error))
    show(rows)


def speed() -> None:
    print("\nA new process reads, fits, measures and checks one label on one core")
    rows: list[tuple[object, ...]] = [("voxels", "seconds", "target", "peak GB", "target")]
    for voxels, target_s in (("1mm", 15), ("0.2mm", 60)):
        measured = run_measured([sys.executable, __file__, "--fit-one", voxels])
        rows.append((voxels, measured.seconds, target_s, measured.peak_gb, 2))
    show(rows)


def fit_one(voxels: str) -> None:
    fit_all(voxels, [next(oasis_labels()) if voxels == "1mm" else ("Penn", "R", penn_label())])


SECTIONS = {
    "penn": penn_table,
    "oasis": oasis,
    "decathlon": decathlon,
    "built-in": built_in,
    "copies": copies,
    "dent": dent,
    "known": known,
    "speed": speed,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--fit-one"]:
        fit_one(sys.argv[2])
    else:
        for section in chosen_parts(SECTIONS):
            SECTIONS[section]()
