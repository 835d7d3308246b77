"""Accuracy of vessel mapping: benchmarks/vessels.py [phantom] [maps] [frangi] [veins] [faults]."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from common import Rows, chosen_parts, real_data, show, timed
from scipy import ndimage
from skimage.filters import frangi

from hippo_bids.core import Image
from hippo_bids.imaging.phase import to_radians
from hippo_bids.io.formats.images import read_image
from hippo_bids.simulate.vessels import phantom
from hippo_bids.simulate.vessels.truth import as_gradient_echo, recall_and_precision
from hippo_bids.vessels import (
    GradientEcho,
    fit_r2star,
    map_susceptibility,
    map_vessels,
    repair_phase,
    vesselness,
)
from hippo_bids.vessels.geometry import length_density
from hippo_bids.vessels.swi import HOMODYNE_CUTOFF_PER_MM, swi_parts


def _span(values: Any) -> str:
    return f"{np.mean(values):.3f} ({np.min(values):.3f} to {np.max(values):.3f})"


def _dark_mm3(swi: Any, near: Any, voxel_mm3: float) -> float:
    return np.count_nonzero(swi[near] < 0.5 * np.nanmedian(swi)) * voxel_mm3


def physical_phantom() -> Rows:
    """Four time points at the paper's voxel size, with motion that registration must find."""
    grid = phantom.centred_grid((26.4, 26.4, 20), (0.22, 0.22, 1))
    points_mm, volume = grid.points_mm(), grid.voxel_volume_mm3
    results: dict[str, list[Any]] = {}
    for count in (15, 30, 45, 60, 75):
        rng = np.random.default_rng(200 + count)
        vessels = phantom.standard_vessels(count, rng)
        simulated = phantom.simulate_time_points(vessels, grid, rng)
        scans = [as_gradient_echo(scan) for scan in simulated]
        maps = map_vessels(scans)
        micro = [vessel for vessel in vessels if not vessel.is_major]
        arteries = [vessel for vessel in vessels if vessel.is_major and vessel.is_artery]
        veins = [vessel for vessel in vessels if vessel.is_major and not vessel.is_artery]
        near_artery, near_vein = (
            np.min([vessel.distance_mm(points_mm) for vessel in kind], axis=0) < 3
            for kind in (arteries, veins)
        )
        last = swi_parts(scans[-1], HOMODYNE_CUTOFF_PER_MM).swi
        moved = (points_mm - simulated[-1].motion[:3, 3]) @ simulated[-1].motion[:3, :3]
        near_moved = np.min([v.distance_mm(moved) for v in arteries + veins], axis=0) < 3
        length_mm = length_density(maps.microvessels, grid.voxel_size_mm).sum() * volume
        for name, value in {
            "micro": recall_and_precision(Image(maps.microvessels, grid.affine), micro),
            "arteries": recall_and_precision(Image(maps.arteries, grid.affine), arteries),
            "veins": recall_and_precision(Image(maps.veins, grid.affine), veins),
            "density": maps.microvessels.sum() * volume,
            "truth": sum(np.pi * vessel.radius_mm**2 * vessel.length_mm for vessel in micro),
            "length": length_mm / sum(vessel.length_mm for vessel in micro),
            "blooming": _dark_mm3(maps.swi, near_artery | near_vein, volume)
            / _dark_mm3(last, near_moved, volume),
        }.items():
            results.setdefault(name, []).append(value)
    for name, target in (("micro", "≥ 0.85"), ("arteries", "told apart"), ("veins", "told apart")):
        recall, precision = np.transpose(results[name])
        yield f"{name}: centreline recall", _span(recall), target
        yield f"{name}: centreline precision", _span(precision), target
    yield (
        "r of density with truth",
        np.corrcoef(results["density"], results["truth"])[0, 1],
        "≥ 0.95",
    )
    yield "found over true blood volume", _span(np.divide(results["density"], results["truth"]))
    yield "found over true length", _span(results["length"])
    yield "dark volume at major vessels, PGAC over last", _span(results["blooming"]), "< 1"

    empty = phantom.simulate_time_points([], grid, np.random.default_rng(99))
    for name, count in (("four time points", 4), ("one scan", 1)):
        maps = map_vessels([as_gradient_echo(scan) for scan in empty[:count]])
        yield f"false density, {name}, %", 100 * maps.vessels[maps.tissue].mean(), "< 0.5"


def maps_against_qsm_forward() -> Rows:
    """Balls and rods beside an air cavity, simulated by the qsm-forward package."""
    try:
        import qsm_forward
    except ImportError:
        yield "R2* and susceptibility", "skipped: pip install qsm-forward"
        return
    voxel_mm, times = (0.6, 0.6, 1.0), (0.0075, 0.015)
    for tilt_deg in (0, 30):
        grid = phantom.centred_grid((54, 78, 48), voxel_mm, tilt_deg)
        x, y, z = np.moveaxis(grid.points_mm(), -1, 0)
        shapes = [  # squared distance from the centre or axis, radius, ppm, R2*
            ((x + 8) ** 2 + (y + 14) ** 2 + z**2, 4.0, 0.1, 35.0),
            ((x - 9) ** 2 + (y + 14) ** 2 + (z + 3) ** 2, 3.0, -0.15, 30.0),
            ((x + 8) ** 2 + (y - 2) ** 2 + np.maximum(abs(z) - 8, 0) ** 2, 2.0, 0.3, 50.0),
            (np.maximum(abs(x) - 10, 0) ** 2 + (y - 11) ** 2 + (z - 4) ** 2, 2.0, 0.45, 60.0),
        ]
        air = np.linalg.norm(grid.points_mm() - grid.to_world(np.array([45, 120, 10])), axis=-1)
        chi, r2star = 9.4 * (air < 5), np.full(grid.shape, 20.0)
        for squared, radius, ppm, rate in shapes:
            chi[squared < radius**2], r2star[squared < radius**2] = ppm, rate
        b0 = grid.affine[2, :3] / voxel_mm
        field = qsm_forward.generate_field(chi, voxel_size=voxel_mm, B0_dir=b0)
        echoes = [
            qsm_forward.generate_signal(
                field, B0=3, TE=time, R2star=r2star, M0=1.0 * (air > 8), phase_offset=1 + x / 30
            )
            for time in times
        ]
        clean = np.stack(echoes, axis=-1)
        signal = phantom.add_noise(clean, np.abs(clean).max() / 40, np.random.default_rng(0))
        found_chi = map_susceptibility(
            GradientEcho(np.abs(signal), grid.affine, np.angle(signal), times, 3.0)
        ).data
        found_r2star = fit_r2star(np.abs(signal), times)
        cores = [squared < (radius - 0.6) ** 2 for squared, radius, _, _ in shapes]
        for name, found, true, target in (
            ("susceptibility", found_chi, chi, "within 15"),
            ("R2*", found_r2star, r2star, "within 5"),
        ):
            errors = [100 * (found[core].mean() / true[core].mean() - 1) for core in cores]
            figures = " ".join(f"{error:+.1f}" for error in errors)
            yield f"{name}, tilt {tilt_deg}°, error of each source, %", figures, target


def _real_scan() -> tuple[GradientEcho, Any]:
    """With its phase as stored."""
    folder = real_data() / "veins/sub-01/anat"
    magnitudes, phases = (
        [read_image(path) for path in sorted(folder.glob(f"*part-{part}_MEGRE.nii.gz"))]
        for part in ("mag", "phase")
    )
    stored = np.stack([image.data for image in phases], axis=-1)
    magnitude = np.stack([image.data for image in magnitudes], axis=-1)
    times_s = (0.004, 0.008, 0.012)
    return GradientEcho(
        magnitude, magnitudes[0].affine, to_radians(stored, folder), times_s
    ), stored


def scanner_faults() -> Rows:
    """Put into the real scan, taken to be at 7 T; a voxel that the map loses counts as zero."""
    whole, _ = _real_scan()
    assert whole.phase_rad is not None and whole.echo_times_s
    indices = np.indices(whole.grid.shape)[..., None]
    for count in (3, 2):
        phase, times_s = whole.phase_rad[..., :count], whole.echo_times_s[:count]
        clean = GradientEcho(whole.magnitude[..., :count], whole.affine, phase, times_s, 7.0)
        truth = map_susceptibility(clean).data
        known, signs = np.isfinite(truth), (-1) ** np.arange(count)
        ramps = [
            index * size * signs
            for index, size in zip(indices, clean.grid.voxel_size_mm, strict=True)
        ]
        for name, faults in (
            ("π in every second slice", [np.pi * (indices[2] % 2)]),
            ("bipolar, 0.085 rad/mm", [0.085 * ramps[0]]),
            ("bipolar, worst of 12", [s * r for s in (0.007, -0.016, 0.04, -0.3) for r in ramps]),
        ):
            found = []
            for extra in faults:
                faulty = replace(clean, phase_rad=np.angle(np.exp(1j * (phase + extra))))
                maps = [map_susceptibility(one).data for one in (faulty, repair_phase(faulty)[0])]
                values = np.nan_to_num([truth[known], *(chi[known] for chi in maps)])
                with np.errstate(invalid="ignore"):
                    found.append(np.nan_to_num(np.corrcoef(values)[0, 1:]))
            before, after = np.min(found, axis=0)
            yield f"{count} echoes, {name}: r", f"{before:.3f} to {after:.3f}", "≥ 0.95"


def real_veins() -> Rows:
    """The projection is of the raw last echo, which owes nothing to our processing."""
    scan, stored = _real_scan()
    maps = map_vessels([scan])
    found = maps.vessels & ~maps.arteries
    dark_found, found_dark, chance = [], [], []
    for start in range(0, 40, 8):
        projection = scan.magnitude[..., start : start + 8, -1].min(axis=2)
        relative = projection / ndimage.median_filter(projection, 11)
        marked = found[..., start : start + 8].any(axis=2)
        dark_found += ndimage.binary_dilation(marked)[relative < 0.75].tolist()
        found_dark += (ndimage.minimum_filter(relative, 3) < 0.9)[marked].tolist()
        chance.append(
            [
                ndimage.binary_dilation(marked).mean(),
                (ndimage.minimum_filter(relative, 3) < 0.9).mean(),
            ]
        )
    by_chance = np.mean(chance, axis=0)
    yield (
        "projection pixels 25% dark that are segmented",
        np.mean(dark_found),
        f"chance {by_chance[0]:.2f}",
    )
    yield "segmented pixels beside one 10% dark", np.mean(found_dark), f"chance {by_chance[1]:.2f}"
    code = np.rint((stored - stored.min()) / np.ptp(stored) * 4095)
    for name, other in (
        ("magnitude × 1000", replace(scan, magnitude=1000 * scan.magnitude)),
        ("phase as 0…4095", replace(scan, phase_rad=to_radians(code, "the real scan"))),
    ):
        change = map_vessels([other]).microvessels.mean() / maps.microvessels.mean() - 1
        yield f"change of density, {name}, %", 100 * abs(change), "< 1"


def frangi_against_scikit_image() -> Rows:
    """scikit-image takes cubic voxels and does not normalise scales, so its c is ours over σ²."""
    grid = phantom.centred_grid((28, 28, 28), (0.25, 0.25, 0.25))
    rng = np.random.default_rng(0)
    tubes = phantom.random_vessels((12, 12, 12), 40, rng, radii_mm=(0.3, 0.6))
    data = 1 - phantom.blood_fraction(tubes, grid) + rng.normal(0, 0.05, grid.shape)
    image, sigmas, gamma = Image(data.astype(np.float32), np.eye(4)), (1.5, 2.0, 3.0), 0.05
    contrast = [gamma * sigma**2 for sigma in sigmas]
    theirs, their_seconds = timed(lambda: frangi(image.data, sigmas, gamma=gamma))
    ours = vesselness(image, sigmas, contrast).data
    inner = (slice(12, -12),) * 3  # it mirrors the gradient at the edge, and we the image
    yield "vesselness: r", np.corrcoef(ours[inner].ravel(), theirs[inner].ravel())[0, 1]
    yield (
        "vesselness: 99.9th percentile of the difference",
        np.quantile(abs(ours - theirs)[inner], 0.999),
    )
    for threads in (1, 2):
        runs = [
            timed(lambda n=threads: vesselness(image, sigmas, contrast, threads=n))
            for _ in range(3)
        ]
        ratio = their_seconds / np.median([seconds for _, seconds in runs])
        yield f"vesselness: speed over scikit-image, {threads} thread(s)", ratio, "≥ 20"


PARTS = {
    "phantom": physical_phantom,
    "maps": maps_against_qsm_forward,
    "frangi": frangi_against_scikit_image,
    "veins": real_veins,
    "faults": scanner_faults,
}

if __name__ == "__main__":
    for part in chosen_parts(PARTS):
        show(PARTS[part]())
