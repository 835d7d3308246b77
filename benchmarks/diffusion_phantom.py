"""What processing does to FA and MD in an isotropic hippocampus with fluid beside it.

python benchmarks/diffusion_phantom.py

The phantom is drawn at 0.5 mm and imaged at 2 mm by truncating its spectrum, so that it rings.
"""

from __future__ import annotations

import numpy as np
from common import show
from scipy import fft

from hippo_bids.core import DwiSeries, Image, ScalarMap, Segmentation
from hippo_bids.core.image import Array
from hippo_bids.core.maps import RegionValue
from hippo_bids.diffusion import correct_dwi
from hippo_bids.measures import summarise_maps
from hippo_bids.microstructure import Tensor
from hippo_bids.simulate.protocols import multi_shell

SIZE = 128
TABLE = multi_shell({1000.0: 30}, 2)
# Of the hippocampus, the fluid and the tissue round them: the T1w, the b=0 signal and MD.
T1W, B0, MD = np.array([[0.7, 0.25, 1], [1, 2.5, 0.75], [0.9e-3, 3e-3, 0.75e-3]])
NOISE_SD = 0.03


def _affine(voxel_mm: float, offsets_mm: float | Array) -> Array:
    affine = np.diag([voxel_mm] * 3 + [1.0])
    affine[:3, 3] = offsets_mm
    return affine


def _tissues(fluid_mm: float, atrophy: float) -> Array:
    x, y, z = (np.indices((SIZE,) * 3) - np.array([63.2, 63.5, 64.3]).reshape(3, 1, 1, 1)) / 2
    z = z - 0.3 * y
    width_mm, height_mm = np.array([7.5, 4.0]) * np.sqrt(1 - atrophy)

    def rod(margin_mm: float) -> Array:
        across = (x / (width_mm + margin_mm)) ** 2 + (z / (height_mm + margin_mm)) ** 2
        return (across < 1) & (np.abs(y) < 19 + margin_mm)

    return np.where(rod(0), 0, np.where(rod(fluid_mm) & (z > -1.5), 1, 2))


def _imaged(fine: Array) -> Array:
    """Slices are means, and in their plane the scanner keeps a quarter of the frequencies."""
    slices = fine.reshape(SIZE, SIZE, SIZE // 4, 4).mean(axis=3)
    kept = np.r_[: SIZE // 8, -SIZE // 8 : 0]
    return fft.ifft2(fft.fft2(slices, axes=(0, 1))[np.ix_(kept, kept)], axes=(0, 1)).real / 16


def measure(fluid_mm: float, atrophy: float, *skip: str) -> list[RegionValue]:
    """The rows of FA and MD."""
    tissues, rng = _tissues(fluid_mm, atrophy), np.random.default_rng(0)
    shares = np.stack([_imaged(tissues == n) for n in range(3)], axis=-1)
    signal = shares @ (B0[:, None] * np.exp(-np.outer(MD, TABLE.bvals)))
    real, imaginary = rng.normal(0, NOISE_SD, (2, *signal.shape))
    series = DwiSeries(Image(np.hypot(signal + real, imaginary), _affine(2, [0, 0, 0.75])), TABLE)
    t1w = T1W[tissues].reshape((SIZE // 2, 2) * 3).mean(axis=(1, 3, 5))
    guide = Image(t1w + rng.normal(0, 0.02, t1w.shape), _affine(1, 0.25))
    mask = Image(tissues == 0, _affine(0.5, 0))
    side = Segmentation("L", mask, mask, {})
    skipped = ("distortion", "motion", "outliers", "bias", *skip)
    box = correct_dwi(series, guide, [side], skip=skipped).boxes["L"]
    maps = Tensor().fit(box.image.data, box.gradients, box.noise_sd.data)
    images = [box.image.with_data(maps[name].values) for name in ("fa", "md")]
    return summarise_maps([ScalarMap("", "", "L", image) for image in images], side)


def main() -> None:
    rows: list[list[object]] = [["FA, super-resolved over interpolated"]]
    for skip in ((), ("denoise",)):
        sharp, smooth = (measure(0, 0, *skip, *more)[0] for more in ((), ("super-resolution",)))
        rows.append(["not denoised" if skip else "denoised", sharp.value / smooth.value])
    show(rows)
    rows = [["fluid, mm", "atrophy", "MD error, %: mean", "median", "core"]]
    for fluid_mm, atrophy in ((0, 0), (1, 0), (2, 0), (4, 0), (0, 0.35), (2, 0.35), (4, 0.35)):
        md = measure(fluid_mm, atrophy)[1]
        rows.append(
            [fluid_mm, atrophy, *(100 * (np.array([md.value, md.median, md.core]) / MD[0] - 1))]
        )
    show(rows)


if __name__ == "__main__":
    main()
