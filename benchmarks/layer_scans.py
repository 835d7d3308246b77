"""Scans of known layers, made with nothing that the product or its training uses.

One person's HippUnfold labels are set into the MNI template, whose tissue is bent to make room.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nilearn.datasets import load_mni152_template
from scipy import interpolate, ndimage, spatial
from scipy.spatial.transform import Rotation

VOXEL_MM = 0.25
_PERSON = "hippunfold-output/sub-001/{}/sub-001_hemi-{}_space-{}"
_SURFACE = "T1w_den-0p5mm_label-hipp_midthickness.surf.gii"
# The template's CSF, grey and white matter, and their intensities in a turbo spin echo.
_T1W, _T2W = (0.35, 0.62, 0.72, 0.93), (2.6, 1.7, 1.5, 1.0)
_SLAB_TILT = Rotation.from_euler("x", -35, degrees=True).as_matrix()


@dataclass(frozen=True)
class Side:
    """On a fine grid in MNI space: labels, and a T1w and a T2w without noise."""

    labels: np.ndarray
    t1w: np.ndarray
    t2w: np.ndarray
    affine: np.ndarray


def read_at(
    data: np.ndarray, affine: np.ndarray, points_mm: np.ndarray, order: int = 1
) -> np.ndarray:
    voxels = np.moveaxis(apply_affine(np.linalg.inv(affine), points_mm), -1, 0)
    return ndimage.map_coordinates(data, voxels, order=order)


def voxel_points(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    return apply_affine(affine, np.moveaxis(np.indices(shape, np.float32), 0, -1))


def template_t1w() -> tuple[np.ndarray, np.ndarray]:
    image = load_mni152_template(resolution=1)
    data = image.get_fdata(dtype=np.float32)
    return data / np.percentile(data, 99), image.affine


def _thinned(labels: np.ndarray, share: float) -> np.ndarray:
    """CA1 less ``share`` of its thickness, which white matter replaces at its outer face."""
    outside, band = (
        ndimage.distance_transform_edt(part) - 0.5 for part in (labels > 0, labels < 6)
    )
    is_ca1, thinned = labels == 2, labels.copy()
    depths = outside[is_ca1] / (outside + band)[is_ca1]
    thinned[is_ca1] = np.where(depths < share, 0, 2)
    return thinned


def make_side(data_dir: Path, hemi: str, ca1_thinning: float = 0.0) -> Side:
    own = nib.load(data_dir / _PERSON.format("surf", hemi, _SURFACE)).agg_data("pointset")
    path = data_dir / f"mni-subfields/tpl-MNI152NLin2009bSym_hemi-{hemi}_space-{_SURFACE}"
    theirs = nib.load(path).agg_data("pointset")
    turn = Rotation.align_vectors(theirs - theirs.mean(0), own - own.mean(0))[0].as_matrix()
    to_mni = from_matvec(turn, theirs.mean(0) - turn @ own.mean(0))
    own = apply_affine(to_mni, own)
    low = np.floor(own.min(0)) - 9
    shape = tuple((4 * np.ceil(own.max(0) + 9 - low)).astype(int))
    affine = from_matvec(VOXEL_MM * np.eye(3), low)
    points_mm = voxel_points(shape, affine)
    name = "cropT1w_desc-subfields_atlas-bigbrain_dseg.nii.gz"
    stored = nib.load(data_dir / _PERSON.format("anat", hemi, name))
    whole = read_at(np.asarray(stored.dataobj).astype("u1"), to_mni @ stored.affine, points_mm, 0)
    labels = _thinned(whole, ca1_thinning) if ca1_thinning else whole

    knots = points_mm[::8, ::8, ::8]
    pull = interpolate.RBFInterpolator(own[::20], (theirs - own)[::20], 20, 3, "linear")
    fading = np.exp(-0.5 * (spatial.KDTree(own).query(knots)[0] / 3.5) ** 2)[..., None]
    shifts_mm = pull(knots.reshape(-1, 3)).reshape(knots.shape) * fading
    steps = np.indices(shape, np.float32) / 8
    shifts_mm = [
        ndimage.map_coordinates(s, steps, order=1, mode="nearest")
        for s in np.moveaxis(shifts_mm, -1, 0)
    ]
    t1w = read_at(*template_t1w(), points_mm + np.stack(shifts_mm, -1))

    # White matter lines the pyramidal layer, except for the top and the end of the subiculum.
    gap_mm, nearest = ndimage.distance_transform_edt(whole == 0, VOXEL_MM, return_indices=True)
    beside = whole[tuple(nearest)]
    is_below = points_mm[..., 2] < points_mm[..., 2][tuple(nearest)] - 0.6 * gap_mm
    is_white = (gap_mm < 0.55) & (np.isin(beside, (2, 3, 4)) | ((beside == 1) & is_below))
    t1w = np.where(is_white, 0.9, t1w)
    t1w = np.where(
        labels > 0, np.array([0, 0.75, 0.7, 0.71, 0.71, 0.72, 0.68, 0.85, 0.35])[labels], t1w
    )
    return Side(labels, t1w.astype("f4"), np.interp(t1w, _T1W, _T2W).astype("f4"), affine)


def acquire(
    sides: list[Side],
    contrast: str,
    shape: tuple[int, ...],
    affine: np.ndarray,
    noise_sd: float,
    seed: int,
) -> np.ndarray:
    """Each voxel is the mean of points 0.5 mm apart or less, with Rician noise."""
    parts = np.ceil(np.linalg.norm(affine[:3, :3], axis=0) / 0.5 - 0.01).astype(int)
    head, head_affine = template_t1w()
    if contrast == "t2w":
        head = np.interp(head, _T1W, _T2W).astype("f4") * ndimage.binary_dilation(head > 0)
    image = ndimage.affine_transform(head, np.linalg.solve(head_affine, affine), 0, shape, order=1)
    for side in sides:
        fine = ndimage.gaussian_filter(getattr(side, contrast), 0.6)
        to_side, total = np.linalg.solve(side.affine, affine), 0
        corners = np.array(list(np.ndindex(2, 2, 2))) * fine.shape
        corners = apply_affine(np.linalg.inv(to_side), corners)
        first, last = (np.clip(f(corners, 0), 0, shape).astype(int) for f in (np.min, np.max))
        for step in np.ndindex(*parts):
            shift = from_matvec(np.eye(3), first + (np.array(step) + 0.5) / parts - 0.5)
            total += ndimage.affine_transform(
                fine, to_side @ shift, 0, tuple(last - first), order=1, cval=np.nan
            )
        window = image[tuple(map(slice, first, last))]
        window[:] = np.where(np.isnan(total), window, total / parts.prod())
    noise = noise_sd * np.random.default_rng(seed).standard_normal((2, *shape), np.float32)
    return 400 * np.hypot(image + noise[0], noise[1]) * (image > 0)


def slab_grid(
    voxel_mm: tuple[float, ...], slices: int, centre_mm: tuple[float, ...]
) -> tuple[tuple[int, ...], np.ndarray]:
    """Slices across the long axis, in a field of view of 150 by 120 mm."""
    shape = (round(150 / voxel_mm[0]), slices, round(120 / voxel_mm[2]))
    linear = _SLAB_TILT * voxel_mm
    return shape, from_matvec(linear, centre_mm - linear @ (np.array(shape) - 1) / 2)


def write_scan(bids: Path, name: str, data: np.ndarray, affine: np.ndarray) -> None:
    path = bids / name.split("_")[0] / "anat" / f"{name}.nii.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.rint(data).astype(np.int16), affine), path)
    description = {"Name": "Layers", "BIDSVersion": "1.9.0"}
    (bids / "dataset_description.json").write_text(json.dumps(description))


def overlaps(side: Side, path: Path, movement: np.ndarray | None = None) -> tuple[float, float]:
    """The Dice of grey matter and of the SRLM, on the truth's own voxels."""
    stored = nib.load(path)
    to_found = np.linalg.solve(
        stored.affine, side.affine if movement is None else movement @ side.affine
    )
    found = ndimage.affine_transform(
        np.asarray(stored.dataobj), to_found, 0, side.labels.shape, order=0
    )
    pairs = [(np.isin(found, kind), np.isin(side.labels, kind)) for kind in (range(1, 7), [7])]
    grey, band = (2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs)
    return float(grey), float(band)
