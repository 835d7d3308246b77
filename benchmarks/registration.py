"""Our rigid registrations beside SimpleITK's, on real pairs whose headers were moved.

python benchmarks/registration.py [PAIR…]

Where a pair is known to be aligned, an error is the distance from that truth. Elsewhere it is the
distance from the same method's answer for the untouched pair, which shows whether it finds one
optimum; `untouched` is how far that answer lies from the headers. All are RMS over the brain.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk  # noqa: N813
from common import chosen_parts, real_data, show
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from hippo_bids.anatomy.localise import clean_intensities, locate_brain
from hippo_bids.core.image import Array, Image, transform_points, voxel_centres_mm
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.filters import detail
from hippo_bids.imaging.masks import signal_mask
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.imaging.registration.itk import register_rigid
from hippo_bids.imaging.registration.structural import align_scan
from hippo_bids.io.formats.images import read_image
from hippo_bids.vessels.alignment import align_time_point

_VISIT = "clinical/sub-01/ses-1/anat/sub-01_ses-1"
_ALIGNED = "clinical/sub-02/anat/sub-02"
_RESCAN = "oasis/sub-0101/ses-{0}/anat/sub-0101_ses-{0}_T1w"
_ECHO = "veins/sub-01/anat/sub-01_echo-{}_part-mag_MEGRE"
# The kind, the fixed and the moving image, and whether they are known to be aligned.
PAIRS = {
    "philips": ("epi", "philips/sub-01/dwi/sub-01*_dwi", "philips/sub-01/anat/*T1w", False),
    "siemens": ("epi", "siemens/sub-01/dwi/*dir-AP_dwi", "siemens/sub-01/anat/*T1w", False),
    "t2w": ("structural", f"{_ALIGNED}_T1w", f"{_ALIGNED}_T2w", True),
    "flair": ("structural", f"{_ALIGNED}_T1w", f"{_ALIGNED}_FLAIR", True),
    "thick-t2w": ("structural", f"{_VISIT}_T1w", f"{_VISIT}_T2w", False),
    "rescan": ("structural", _RESCAN.format(1), _RESCAN.format(2), False),
    "echoes": ("echo", _ECHO.format(1), _ECHO.format(3), True),
}
# Millimetres and degrees: motion within a session, and a head put down anew.
_MOVES = {"epi": (3, 3, 15, 15), "structural": (3, 3, 15, 15), "echo": (0.5, 1, 1.5, 2)}


@dataclass(frozen=True)
class Pair:
    fixed: Image
    mask: Image
    levels_mm: tuple[float, ...]


def _by_itk(pair: Pair, moving: Image, sigma_mm: float | None = None) -> Array:
    images = [reduced(image, pair.levels_mm[-1]) for image in (pair.fixed, moving)]
    images = [detail(image, sigma_mm) for image in images] if sigma_mm else images
    try:
        return register_rigid(*images, pair.mask, None, pair.levels_mm)
    except RuntimeError:
        return np.eye(4)


def _coregistered(pair: Pair, moving: Image) -> Array:
    voxel_mm = pair.levels_mm[-1]
    return coregister(reduced(pair.fixed, voxel_mm), reduced(moving, 0.8 * voxel_mm)).transform


METHODS: dict[str, tuple[Callable[[Pair, Image], Array], tuple[str, ...]]] = {
    "SimpleITK": (_by_itk, tuple(_MOVES)),
    "SimpleITK on local contrast": (lambda p, m: _by_itk(p, m, 3 * p.levels_mm[-1]), tuple(_MOVES)),
    "coregister": (_coregistered, tuple(_MOVES)),
    "align_scan": (
        lambda pair, m: np.linalg.inv(align_scan(pair.fixed, m, pair.mask).scan_to_reference),
        ("structural",),
    ),
    "align_time_point": (lambda pair, moving: align_time_point(pair.fixed, moving), ("echo",)),
}


def _first_volume(pattern: str) -> Image:
    image = read_image(min(real_data().glob(f"{pattern}.nii.gz")), volumes=[0])
    return image.with_data(image.data[..., 0]).canonical()


def _prepare(kind: str, fixed: Image) -> Pair:
    if kind == "echo":
        return Pair(fixed, fixed.with_data(fixed.data > 0), (2.0, 1.0, 0.5))
    if kind == "epi":
        return Pair(fixed, signal_mask(fixed), (6.0, 3.0, 2.0))
    return Pair(fixed, locate_brain(clean_intensities(fixed)).brain_mask(fixed), (6.0, 3.0, 2.0))


def _movement(size: float, centre_mm: Array, rng: np.random.Generator) -> Array:
    shift, axis = (size * v / np.linalg.norm(v) for v in rng.normal(size=(2, 3)))
    movement = np.eye(4)
    movement[:3, :3] = Rotation.from_rotvec(axis, degrees=True).as_matrix()
    movement[:3, 3] = shift + centre_mm - movement[:3, :3] @ centre_mm
    return movement


def _compare(name: str) -> list[tuple]:
    kind, fixed, other, is_aligned = PAIRS[name]
    pair, moving = _prepare(kind, _first_volume(fixed)), _first_volume(other)
    points_mm, rng = voxel_centres_mm(pair.mask)[::50], np.random.default_rng(0)
    moves = [np.eye(4), *(_movement(size, points_mm.mean(axis=0), rng) for size in _MOVES[kind])]

    def apart_mm(one: Array, other: Array) -> float:
        offsets = transform_points(one, points_mm) - transform_points(other, points_mm)
        return round(float(np.sqrt((offsets**2).sum(axis=1).mean())), 2)

    rows = []
    for title, (method, kinds) in METHODS.items():
        if kind in kinds:
            start_s = time.process_time()
            answers = [
                np.linalg.solve(move, method(pair, Image(moving.data, move @ moving.affine)))
                for move in moves
            ]
            seconds = round((time.process_time() - start_s) / len(moves), 1)
            errors = [apart_mm(a, np.eye(4) if is_aligned else answers[0]) for a in answers[1:]]
            untouched = apart_mm(answers[0], np.eye(4))
            rows.append((name, title, untouched, max(errors[:2]), max(errors[2:]), seconds))
    return rows


def main() -> None:
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    header = ("pair", "method", "untouched, mm", "small moves, mm", "large moves, mm", "CPU s")
    with threadpool_limits(1):
        for name in chosen_parts(PAIRS):
            show([header, *_compare(name)])


if __name__ == "__main__":
    main()
